//! `tpgate-bench load`: many simulated peers against one server.
//!
//! A [`plan`] is run as a [`trial`], with a [`worker`] on each thread. A worker decides when its
//! [`fleet`] of cards acts, and each [`card`] plays the script on a protocol's state machine.

mod abort;
mod addresses;
mod admission;
mod card;
mod carriers;
mod client;
mod context;
mod exchange;
mod fleet;
mod layout;
mod live;
mod metrics;
mod modem;
mod phase;
mod plain;
mod plan;
mod progress;
mod schedule;
mod search;
mod series;
mod shared;
mod sorted;
mod stats;
mod summary;
mod target;
mod tcp;
mod trial;
mod wire;
mod worker;

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::{Context, ensure};
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;
use tpgate_transport::{cattp, cotp, efcp, scps};

use crate::campaign::{self, Campaign};
use crate::report::table;
use crate::result::RunResult;
use crate::scenario::{Options, Scenario, Source};
use client::Client;
use plan::{Machine, Plan};
use target::{Dialect, Scheme, Target};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// cattp://, scps:// or efcp://HOST:PORT[/TRANSPORT-PORT], cotp://HOST:PORT[/TSAP], or udp://
    /// or tcp://HOST:PORT for a plain echo
    url: String,
    /// A scenario file. Flags overrule its keys
    #[arg(long, value_name = "FILE")]
    scenario: Option<PathBuf>,
    #[command(flatten)]
    mode: Mode,
    #[command(flatten)]
    options: Options,
    #[command(flatten)]
    cards: campaign::Options,
    #[command(flatten)]
    dialect: Dialect,
    #[command(flatten)]
    machine: Machine,
}

#[derive(Debug, clap::Args)]
#[group(id = "load_mode")]
struct Mode {
    /// Print the settings, and send nothing
    #[arg(long, conflicts_with_all = ["json", "html", "histogram_log"])]
    check: bool,
    /// Run again and again, to find the highest rate that keeps the thresholds
    #[arg(long)]
    search: bool,
    /// Print the result as one JSON object
    #[arg(long)]
    json: bool,
    /// Write the result as a self-contained HTML page too
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Write an HdrHistogram interval log
    #[arg(long, value_name = "FILE", conflicts_with = "search")]
    histogram_log: Option<PathBuf>,
}

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let (mut source, options) = Source::read(args.scenario.as_deref(), args.options)?;
    let card_options = args.cards.over(&mut source)?;
    let cards = card_options.read_cards()?;
    let secure = cards.as_ref().map(|cards| card_options.fleet(cards.len()));
    let scenario = Scenario::new(&source, options, secure)?;
    let mut plan = Plan::new(scenario, Target::resolve(&args.url, args.dialect)?, args.machine)?;
    if let Some(cards) = cards {
        ensure!(matches!(plan.target.scheme, Scheme::Cattp), "secure cards speak only cattp://");
        ensure!(
            !args.mode.search,
            "secure cards keep their counters from trial to trial: drop --search"
        );
        let mut campaign = Campaign::new(card_options, cards, plan.scenario.seed)?;
        if !args.mode.check
            && let Some(address) = campaign.start()?
        {
            eprintln!("the SMSC is listening on {address}");
        }
        plan.campaign = Some(Arc::new(campaign));
    }
    match plan.target.scheme {
        Scheme::Cattp => run_with::<cattp::Connection>(&plan, &args.mode),
        Scheme::Scps => run_with::<scps::Connection>(&plan, &args.mode),
        Scheme::Cotp => run_with::<cotp::Connection>(&plan, &args.mode),
        Scheme::Efcp => run_with::<efcp::Connection>(&plan, &args.mode),
        Scheme::Plain => run_with::<plain::Plain>(&plan, &args.mode),
    }
}

fn run_with<P: Client>(plan: &Plan, mode: &Mode) -> anyhow::Result<ExitCode> {
    P::check(plan)?;
    if mode.search {
        search::check(&plan.scenario)?;
    }
    if mode.check {
        let mut text = String::new();
        plan.describe().iter().try_for_each(|(key, value)| table::row(&mut text, key, value))?;
        io::stdout().write_all(text.as_bytes())?;
        return Ok(ExitCode::SUCCESS);
    }
    // A wrong path shows now, and not after the run. An older report stays until there is a new one.
    if let Some(path) = &mode.html {
        writing(path, File::options().append(true).create(true).open(path))?;
    }
    let mut log =
        mode.histogram_log.as_ref().map(|path| writing(path, File::create(path))).transpose()?;
    if let (Some(address), Some(live)) = (&plan.scenario.metrics, &plan.live) {
        let address = address.resolve().and_then(|address| metrics::serve(address, live.clone()));
        eprintln!("metrics are at http://{}/metrics", address.context("cannot serve the metrics")?);
    }
    let signal = catch_signals()?;
    let result = if mode.search {
        search::run(plan, |plan| trial::run::<P>(plan, &signal, None))
    } else {
        trial::run::<P>(plan, &signal, log.as_mut().map(|log| log as _))
    };
    // Pushes have used counters up even if the run has failed.
    let saved = plan.campaign.as_deref().map_or(Ok(()), Campaign::save);
    let result = result?;
    publish(&result, mode)?;
    saved?;
    Ok(match signal.load(Ordering::Relaxed) {
        0 if result.has_passed() => ExitCode::SUCCESS,
        0 => ExitCode::FAILURE,
        signal => ExitCode::from(128 + signal as u8),
    })
}

fn writing<T>(path: &Path, outcome: io::Result<T>) -> anyhow::Result<T> {
    outcome.with_context(|| format!("cannot write {}", path.display()))
}

/// The first signal is kept in the result. A second one ends the process.
fn catch_signals() -> io::Result<Arc<AtomicUsize>> {
    let (number, has_come) = (Arc::<AtomicUsize>::default(), Arc::default());
    for signal in [SIGINT, SIGTERM] {
        flag::register_conditional_default(signal, Arc::clone(&has_come))?;
        flag::register(signal, Arc::clone(&has_come))?;
        flag::register_usize(signal, Arc::clone(&number), signal as usize)?;
    }
    Ok(number)
}

fn publish(result: &RunResult, mode: &Mode) -> anyhow::Result<()> {
    let printed = if mode.json {
        for limit in &result.generator.limits {
            eprintln!("warning: the generator itself was the limit. {limit}");
        }
        writeln!(io::stdout(), "{}", serde_json::to_string(result)?)
    } else {
        write!(io::stdout(), "{}", table::Table(result))
    };
    if let Some(path) = &mode.html {
        writing(path, std::fs::write(path, crate::report::html(std::slice::from_ref(result))))?;
    }
    printed.context("cannot print the result")
}
