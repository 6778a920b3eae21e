//! An example OTA platform.
//!
//! `push` wakes the cards by SMS, and tries again where one fails. `serve` answers the gateway's HTTP
//! requests with secured commands. It keeps no state, so any number of servers can share a campaign.
//! They tell `push` of each result through a [`journal`], which stands for a platform's database.

#![forbid(unsafe_code)]

mod campaign;
mod cards;
mod http;
mod journal;
mod push;
mod script;
mod serve;
mod smsc;

use std::process::ExitCode;

use clap::Parser;

/// Runs a script of remote commands on a list of cards
#[derive(Parser)]
enum Command {
    /// Answer the requests of a gateway whose backend has mode = "http"
    Serve(serve::Args),
    /// Wake every card by SMS, try again where one fails, and print a summary
    Push(push::Args),
}

fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Serve(args) => serve::run(&args),
        Command::Push(args) => push::run(&args),
    };
    outcome.unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::from(2)
    })
}
