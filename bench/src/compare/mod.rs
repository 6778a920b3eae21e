//! `tpgate-bench compare`: tpgate beside other programs, in interleaved runs.

mod baseline;
mod cpu;
mod gateway;
mod haproxy;
mod http_load;
mod lab;
mod namespace;
mod nginx;
mod outcome;
mod plot;
mod process;
mod rig;
mod rounds;
mod stream;
mod suite;
mod suites;
mod table;
mod window;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, ensure};
use clap::builder::PossibleValuesParser;

use lab::Lab;
use outcome::Comparison;

/// What a shell reports for a command that Ctrl-C ended.
const INTERRUPTED: u8 = 130;

#[derive(Debug, clap::Args)]
#[command(args_conflicts_with_subcommands = true, disable_help_subcommand = true)]
pub(crate) struct Args {
    /// Run only this suite. May be repeated
    #[arg(long, value_name = "NAME", value_parser = suite_names())]
    only: Vec<String>,
    /// Measure only the contender of this name. In long-link, those with all of these tags, such as
    /// 100Mbit,600ms,5% or tpgate-pair,swing. May be repeated
    #[arg(long, value_name = "TAGS")]
    case: Vec<String>,
    /// How often each server is measured [default: the suite's own]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: Option<u32>,
    /// The measured time of one run, in whole seconds [default: the suite's own]
    #[arg(long, value_name = "TIME", value_parser = whole_seconds)]
    duration: Option<Duration>,
    /// The gateway's binary [default: tpgate, beside this program]
    #[arg(long, value_name = "PATH")]
    tpgate: Option<PathBuf>,
    /// Print the results as one JSON object
    #[arg(long)]
    json: bool,
    /// Write a chart of each suite into this folder, as SUITE.svg
    #[arg(long, value_name = "DIR")]
    plot: Option<PathBuf>,
    #[command(subcommand)]
    internal: Option<Internal>,
}

/// What `compare` starts this program as. These may change in any release.
#[derive(Debug, clap::Subcommand)]
enum Internal {
    #[command(name = "internal-launch", hide = true)]
    Launch(process::Launch),
    #[command(name = "internal-echo", hide = true)]
    Echo(baseline::echo::Args),
    #[command(name = "internal-xdp-echo", hide = true)]
    XdpEcho(baseline::xdp_echo::Args),
    #[command(name = "internal-relay", hide = true)]
    Relay(baseline::relay::Args),
    #[command(name = "internal-platform", hide = true)]
    Platform(baseline::platform::Args),
}

fn suite_names() -> PossibleValuesParser {
    PossibleValuesParser::new(suites::all().iter().map(|suite| suite.name))
}

fn whole_seconds(text: &str) -> anyhow::Result<Duration> {
    let duration = tpgate_text::parse_duration(text)?;
    ensure!(
        duration.subsec_nanos() == 0 && (1..=3600).contains(&duration.as_secs()),
        "expected whole seconds, from 1s to 1h"
    );
    Ok(duration)
}

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    match &args.internal {
        Some(Internal::Launch(launch)) => Err(launch.exec()),
        Some(Internal::Echo(echo)) => baseline::echo::run(echo),
        Some(Internal::XdpEcho(echo)) => baseline::xdp_echo::run(echo),
        Some(Internal::Relay(relay)) => baseline::relay::run(relay),
        Some(Internal::Platform(platform)) => baseline::platform::run(platform),
        None => compare(args),
    }
}

fn compare(args: Args) -> anyhow::Result<ExitCode> {
    let mut suites = suites::all();
    suites.retain(|suite| args.only.is_empty() || args.only.iter().any(|name| name == suite.name));
    suites.iter_mut().for_each(|suite| suite.select(&args.case));
    suites.retain(|suite| !suite.contenders.is_empty());
    ensure!(!suites.is_empty(), "--case: no contender has that name, or all of those tags");
    // The lab narrows this thread's CPUs, so the machine is described first.
    let mut comparison = Comparison::on_this_machine();
    let lab = Lab::new(args.tpgate)?;
    if let Some(folder) = &args.plot {
        std::fs::create_dir_all(folder)
            .with_context(|| format!("--plot: cannot create {}", folder.display()))?;
    }
    comparison.warnings = lab.warnings();
    for warning in &comparison.warnings {
        eprintln!("warning: {warning}");
    }
    for suite in suites {
        if !lab.is_interrupted() {
            let duration = args.duration.filter(|_| !suite.duration.is_zero());
            let rounds = args.rounds.unwrap_or(suite.rounds);
            comparison.suites.push(suite.run(&lab, rounds, duration.unwrap_or(suite.duration)));
        }
    }
    comparison.interrupted = lab.is_interrupted();
    if args.json {
        println!("{}", serde_json::to_string(&comparison)?);
    } else {
        print!("{comparison}");
    }
    if let Some(folder) = &args.plot {
        comparison.suites.iter().try_for_each(|suite| plot::write(suite, folder))?;
    }
    Ok(if comparison.interrupted {
        ExitCode::from(INTERRUPTED)
    } else if comparison.has_failures() {
        ExitCode::FAILURE
    } else {
        ExitCode::SUCCESS
    })
}
