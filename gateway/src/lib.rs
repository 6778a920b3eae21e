//! The `tpgate` program: command line, configuration, control thread and admin endpoints.
//!
//! This library is the program's body, and has no API. Imports point one way: the commands use
//! `runtime`, which starts the servers in `admin` and `ctl`. All three see the running shards through
//! `shared` and `health`, and an older process through `predecessor`. `config` uses none of them.

#![forbid(unsafe_code)]
#![allow(unreachable_pub, missing_docs, reason = "public under the feature for fuzzing")]

mod admin;
mod carriers;
mod channel;
mod check;
mod config;
mod connect;
mod ctl;
mod ctl_protocol;
mod demo;
mod doctor;
mod health;
mod logging;
mod manuals;
mod metrics;
mod predecessor;
mod record_file;
mod records;
mod run;
mod runtime;
mod shared;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, CommandFactory, Parser, Subcommand};

use config::{Config, ConfigError};

/// For the fuzz targets only. It may change in any release.
#[cfg(feature = "unstable-internals")]
#[doc(hidden)]
pub mod internals {
    pub use crate::admin::http;
    pub use crate::channel::{Message, Offer, OfferedListener};
    pub use crate::check::describe;
    pub use crate::config::Config;
    pub use crate::connect::input::read_line;
    pub use crate::ctl_protocol::{Reply, Request, Selection, Servers, Signal};
}

/// The status that clap gives a wrong command line.
const EXIT_USAGE: u8 = 2;

/// A transport gateway: CAT_TP, SCPS-TP, ISO 8073 and EFCP flows to ordinary TCP services.
#[derive(Debug, Parser)]
#[command(version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Run a gateway, echo backends and simulated peers on loopback, and check every byte
    Demo,
    /// Run the gateway until SIGTERM or SIGINT. SIGHUP reloads, SIGUSR1 reopens files, and SIGUSR2 upgrades
    Run(ConfigFile),
    /// Validate a configuration file
    Check(ConfigFile),
    /// Check this host against a configuration, and print the command that mends each finding
    Doctor(doctor::Options),
    /// Send standard input to a peer as SDUs, and write its SDUs to standard output
    Connect(connect::Options),
    /// Control a running gateway
    Ctl(ctl::Options),
    /// Write man pages and shell completions into a folder
    #[command(hide = true)]
    Manuals { folder: PathBuf },
}

#[derive(Debug, Args)]
struct ConfigFile {
    /// The configuration, in TOML
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
}

/// Runs the command that the process's arguments name.
#[doc(hidden)]
pub fn main() -> ExitCode {
    execute(Cli::parse().command).unwrap_or_else(|error| {
        // With stderr gone, the status is all that is left to report with.
        let _ = writeln!(io::stderr(), "error: {error:#}");
        if error.is::<ConfigError>() { EXIT_USAGE.into() } else { ExitCode::FAILURE }
    })
}

fn execute(command: Command) -> anyhow::Result<ExitCode> {
    match command {
        Command::Demo => demo::run().map(|()| ExitCode::SUCCESS),
        Command::Run(file) => run::run(&file.config),
        Command::Check(file) => {
            let mut out = io::BufWriter::new(io::stdout());
            check::describe(&file.config, &Config::load(&file.config)?, &mut out)?;
            out.flush()?;
            Ok(ExitCode::SUCCESS)
        }
        Command::Manuals { folder } => {
            manuals::write(&Cli::command(), &folder).map(|()| ExitCode::SUCCESS)
        }
        Command::Doctor(options) => doctor::run(&options),
        Command::Connect(options) => connect::run(&options),
        Command::Ctl(options) => ctl::run(&options).map(|()| ExitCode::SUCCESS),
    }
}
