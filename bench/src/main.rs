//! The `tpgate-bench` program.

fn main() -> std::process::ExitCode {
    tpgate_bench::main()
}
