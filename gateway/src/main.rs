//! The `tpgate` program.

fn main() -> std::process::ExitCode {
    tpgate::main()
}
