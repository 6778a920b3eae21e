//! `tpgate-bench`: a load tester, a link emulator and tpgate's benchmarks.
//!
//! This library is the program's body, and has no API.

#![forbid(unsafe_code)]
#![allow(unreachable_pub, missing_docs, reason = "public under the feature for fuzzing")]

mod backend;
mod campaign;
mod card_list;
mod compare;
mod link;
mod load;
mod report;
mod result;
mod scenario;
mod smsc;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// For the fuzz targets only. It may change in any release.
#[cfg(feature = "unstable-internals")]
#[doc(hidden)]
pub mod internals {
    pub use crate::backend::behaviour::{Behaviour, Delayed, Service};
    pub use crate::backend::framed::FramedStream;
    pub use crate::backend::mux::Link;
    pub use crate::campaign::card_file;
    pub use crate::report::html;
    pub use crate::result::{FORMAT_VERSION, RunResult, merge};
    pub use crate::scenario::Scenario;
    pub use crate::smsc::centre::Centre;
    pub use crate::smsc::{Handsets, Reply, Route};
}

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
    /// Load a server with simulated cards, and measure how many it serves and how fast
    Load(Box<load::Args>),
    /// Write the secure cards of a load test, with their keys, for a platform to import
    Cards(campaign::command::Args),
    /// Serve as an echo, sink or scripted backend behind the gateway
    Backend(backend::Args),
    /// Measure tpgate beside other programs on this machine, in interleaved runs
    Compare(compare::Args),
    /// Emulate a slow, long or lossy link, as a UDP relay or between two TUN devices
    Link(link::Args),
    /// Turn the results of load tests into one HTML page, or merge those of several machines
    Report(report::Args),
}

/// Runs the command that the process's arguments name.
#[doc(hidden)]
pub fn main() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Load(args) => load::run(*args),
        Command::Cards(args) => campaign::command::run(args),
        Command::Backend(args) => backend::run(args),
        Command::Compare(args) => compare::run(args),
        Command::Link(args) => link::run(args),
        Command::Report(args) => report::run(args),
    };
    outcome.unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::from(TROUBLE)
    })
}
