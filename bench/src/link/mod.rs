//! `tpgate-bench link`: a slow, long or lossy link, as a UDP relay or between two TUN devices.

mod emulator;
mod model;
mod options;
mod rate;
mod summary;
mod tun;
mod udp;

use std::net::SocketAddr;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use anyhow::bail;
use signal_hook::consts::{SIGINT, SIGTERM};

use emulator::{Emulator, Endpoints};

#[derive(Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("mode").required(true).args(["to", "tun"]))]
pub(crate) struct Args {
    /// Relay UDP datagrams to this server
    #[arg(long, value_name = "HOST:PORT", value_parser = resolve)]
    to: Option<SocketAddr>,
    /// Where the relay's clients send to
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:0", value_parser = resolve, conflicts_with = "tun")]
    listen: SocketAddr,
    /// Join two TUN devices instead, creating them if need be. Forward is from NEAR to FAR
    #[arg(long, num_args = 2, value_names = ["NEAR", "FAR"], action = clap::ArgAction::Set)]
    tun: Vec<String>,
    /// The same seed loses and delays the same packets
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Stop after this time [default: at Ctrl-C or SIGTERM]
    #[arg(long, value_name = "TIME", value_parser = tpgate_text::parse_duration)]
    duration: Option<Duration>,
    /// Print the counters as one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    properties: Box<options::Properties>,
}

/// A literal address is kept as it is, so an IPv4-mapped one still gets an IPv6 socket.
fn resolve(text: &str) -> anyhow::Result<SocketAddr> {
    text.parse().or_else(|_| Ok(tpgate_text::Address::parse(text)?.resolve_one()?))
}

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let profiles = args.properties.profiles()?;
    let stop = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, Arc::clone(&stop))?;
    }
    match (args.to, args.tun.as_slice()) {
        (Some(server), _) => {
            let relay = udp::Relay::bind(args.listen, server)?;
            eprintln!("relaying {} to {server}", relay.local_addr()?);
            emulate(Emulator::new(relay, profiles, args.seed), &args, &stop)
        }
        (None, [near, far]) => {
            let devices = tun::Devices::open([near, far])?;
            eprintln!("joining {near} to {far}");
            emulate(Emulator::new(devices, profiles, args.seed), &args, &stop)
        }
        _ => bail!("give --to or --tun"),
    }
}

/// The counters are printed even if the link fails.
fn emulate(
    mut emulator: Emulator<impl Endpoints>,
    args: &Args,
    stop: &AtomicBool,
) -> anyhow::Result<ExitCode> {
    let outcome = emulator.run(args.duration.unwrap_or(Duration::MAX), stop);
    let summary = emulator.summary();
    if args.json {
        println!("{}", serde_json::to_string(&summary)?);
    } else {
        print!("{summary}");
    }
    outcome.map(|()| ExitCode::SUCCESS)
}
