//! `tpgate ctl top`: the status again and again, with rates.

use std::io::{self, Write};
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, bail};
use crossbeam::channel::never;

use super::print;
use super::replies::Replies;
use super::terminal::{self, Keyboard};
use crate::ctl_protocol::{self, Reply, Request, Status};

const SHORTEST_INTERVAL: Duration = Duration::from_millis(10);
/// Failures in a row that are waited out, since an upgrade replaces the socket.
const RETRIES: u32 = 2;
/// Below this many columns the view is always narrow, so that it does not change with the figures.
const WIDE: usize = 110;

#[derive(Debug, clap::Args)]
pub(super) struct Options {
    /// The time between two views
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = tpgate_text::parse_duration)]
    interval: Duration,
    /// Stop after this many views [default: at q or Ctrl-C]
    #[arg(long)]
    count: Option<u64>,
}

pub(super) fn run(socket: &Path, json: bool, options: &Options) -> Result<()> {
    let mut before = status(socket)?;
    let keyboard = Keyboard::open()?;
    let quit = keyboard.as_ref().map_or_else(never, |keyboard| keyboard.quit.clone());
    for _ in 0..options.count.unwrap_or(u64::MAX) {
        let next = || match quit.recv_timeout(options.interval.max(SHORTEST_INTERVAL)) {
            Ok(()) => Ok(None),
            Err(_) => status(socket).map(Some),
        };
        let outcome = (0..RETRIES).fold(next(), |outcome, _| outcome.or_else(|_| next()));
        let Some(now) = outcome? else { break };
        if json {
            ctl_protocol::write(&mut io::stdout(), &Reply::Status(now.clone()))?;
        } else {
            show(&now, (before.pid == now.pid).then_some(&before))?;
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

fn show(now: &Status, before: Option<&Status>) -> io::Result<()> {
    let render = |columns| {
        let mut view = Vec::new();
        print::status(now, before, columns, &mut view)?;
        String::from_utf8(view).map_err(io::Error::other)
    };
    let Some((rows, columns)) = terminal::room() else {
        return writeln!(io::stdout(), "{}", render(None)?);
    };
    let view = render((columns < WIDE).then_some(columns))?;
    let fits = view.lines().all(|line| line.chars().count() <= columns);
    terminal::show(&if fits { view } else { render(Some(columns))? }, (rows, columns))
}
