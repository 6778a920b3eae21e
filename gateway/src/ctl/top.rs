//! `tpgate ctl top`: the status again and again, with rates.

use std::io::{self, IsTerminal, Write};
use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::{Result, bail};

use super::print;
use super::replies::Replies;
use crate::ctl_protocol::{self, Reply, Request, Status};

const HOME: &str = "\x1b[H";
const CLEAR_LINE: &str = "\x1b[K";
const CLEAR_BELOW: &str = "\x1b[J";
const SHORTEST_INTERVAL: Duration = Duration::from_millis(10);
/// Failures in a row that are waited out, since an upgrade replaces the socket.
const RETRIES: u32 = 2;

#[derive(Debug, clap::Args)]
pub(super) struct Options {
    /// The time between two views
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = tpgate_text::parse_duration)]
    interval: Duration,
    /// Stop after this many views [default: at Ctrl-C]
    #[arg(long)]
    count: Option<u64>,
}

pub(super) fn run(socket: &Path, json: bool, options: &Options) -> Result<()> {
    let mut before = status(socket)?;
    for _ in 0..options.count.unwrap_or(u64::MAX) {
        let next = || {
            thread::sleep(options.interval.max(SHORTEST_INTERVAL));
            status(socket)
        };
        let now = (0..RETRIES).fold(next(), |outcome, _| outcome.or_else(|_| next()))?;
        if json {
            ctl_protocol::write(&mut io::stdout(), &Reply::Status(now.clone()))?;
        } else {
            let mut view = Vec::new();
            print::status(&now, (before.pid == now.pid).then_some(&before), &mut view)?;
            show(&String::from_utf8_lossy(&view))?;
        }
        before = now;
    }
    Ok(())
}

fn status(socket: &Path) -> Result<Status> {
    let Some(Reply::Status(status)) = Replies::to(socket, &Request::Status)?.next()? else {
        bail!("the reply is no status")
    };
    Ok(status)
}

/// On a terminal each view replaces the last, cut to fit so that nothing scrolls.
fn show(view: &str) -> io::Result<()> {
    let mut out = io::stdout();
    if !out.is_terminal() {
        return writeln!(out, "{view}");
    }
    let size = rustix::termios::tcgetwinsize(&out).ok().filter(|it| it.ws_row > 1 && it.ws_col > 1);
    let (rows, columns) = size.map_or((u16::MAX, u16::MAX), |it| (it.ws_row - 1, it.ws_col - 1));
    let lines = view.lines().take(rows.into());
    let lines: String =
        lines.map(|line| format!("{line:.*}{CLEAR_LINE}\n", columns.into())).collect();
    write!(out, "{HOME}{lines}{CLEAR_BELOW}").and_then(|()| out.flush())
}
