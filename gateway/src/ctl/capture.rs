//! `tpgate ctl capture`: packets as the shards see them, whatever the carrier.

use std::fs::OpenOptions;
use std::io::{self, IsTerminal, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use signal_hook::consts::{SIGINT, SIGTERM};

use super::pcap::Pcap;
use super::replies::Replies;
use crate::ctl_protocol::{Reply, Request, Selection};

#[derive(Debug, clap::Args)]
pub(super) struct Options {
    #[command(flatten)]
    selection: Selection,
    /// The file to write, or - for standard output
    #[arg(short, long, value_name = "FILE")]
    write: PathBuf,
    /// Stop after this many packets
    #[arg(short, long)]
    count: Option<u64>,
    /// Stop after this time [default: at Ctrl-C]
    #[arg(long, value_name = "TIME", value_parser = tpgate_text::parse_duration)]
    duration: Option<Duration>,
}

pub(super) fn run(socket: &Path, json: bool, options: &Options) -> Result<()> {
    let to_stdout = options.write == Path::new("-");
    ensure!(
        !to_stdout || !io::stdout().is_terminal(),
        "pcapng is not for a terminal; pipe it to `wireshark -k -i -`"
    );
    let interrupted = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, interrupted.clone())?;
    }
    let mut replies = Replies::to(socket, &Request::Packets(options.selection.clone()))?;
    // The first reply says that the capture has begun, so a refused request overwrites no file.
    replies.next()?;
    let file: Box<dyn Write> = if to_stdout {
        Box::new(io::stdout())
    } else {
        let file = OpenOptions::new()
            .write(true)
            .create(true)
            .truncate(true)
            .mode(0o600)
            .open(&options.write);
        Box::new(file.with_context(|| format!("cannot write {}", options.write.display()))?)
    };
    let (mut pcap, start) = (Pcap::new(file)?, Instant::now());
    writeln!(io::stderr(), "capturing")?;
    let (mut packets, mut missed) = (0, 0);
    while !interrupted.load(Ordering::Relaxed)
        && options.count.is_none_or(|count| packets < count)
        && options.duration.is_none_or(|duration| start.elapsed() < duration)
        && let Some(reply) = replies.next()?
    {
        match reply {
            Reply::Packet(packet) => {
                pcap.write(&packet)?;
                packets += 1;
            }
            Reply::Missed(count) => missed = count,
            _ => {}
        }
    }
    let summary = match json {
        true => {
            serde_json::json!({ "capture": { "packets": packets, "missed": missed } }).to_string()
        }
        false => format!("{packets} packets captured, {missed} missed"),
    };
    let out: &mut dyn Write = if to_stdout { &mut io::stderr() } else { &mut io::stdout() };
    Ok(writeln!(out, "{summary}")?)
}
