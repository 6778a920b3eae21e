//! `tpgate-bench`: a load tester, a link emulator and tpgate's benchmarks.

#![forbid(unsafe_code)]

mod result;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// The command could not do its job. Status 1 is for a test that ran and failed.
const TROUBLE: u8 = 2;

/// Load tests and benchmarks for tpgate and for other servers of its protocols
#[derive(Parser)]
#[command(version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
}

fn main() -> ExitCode {
    let outcome: anyhow::Result<ExitCode> = match Cli::parse().command {
    };
    outcome.unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::from(TROUBLE)
    })
}
