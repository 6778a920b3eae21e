//! Replies as text. Nothing needs escaping: a peer's bytes arrive as digits or hexadecimal.

use std::io::{self, Write};
use std::time::Duration;

use bytesize::ByteSize;
use humantime::format_duration;

use crate::ctl_protocol::{
    Change, Done, FlowRecord, ProcessStatus, Reply, RouteState, ServerStatus, Status, Traffic,
};

const TRAFFIC: [&str; 7] =
    ["FLOWS", "OPENED", "PACKETS IN", "PACKETS OUT", "SDUS", "RESENT", "DROPPED"];
const NARROW_TRAFFIC: [&str; 7] =
    ["FLOWS", "OPENED", "PKTS IN", "PKTS OUT", "SDUS", "RESENT", "DROPPED"];
/// A text is not shortened to fewer characters than this.
const SHORTEST_CELL: usize = 8;
const GAP: &str = "  ";

pub(super) fn reply(reply: &Reply, out: &mut impl Write) -> io::Result<()> {
    match reply {
        Reply::Status(now) => status(now, None, None, out),
        Reply::Flow(record) => flow(record, out),
        Reply::Servers(all) => servers(all, None, out),
        Reply::Routes(all) => routes(all, out),
        Reply::LogLevel(level) => writeln!(out, "the log level is {level}"),
        Reply::Done(Done { change: Change::Reload, .. }) => writeln!(out, "reloaded"),
        Reply::Done(Done { pid, .. }) => writeln!(out, "upgraded: process {pid} has taken over"),
        _ => Ok(()),
    }
}

/// The first `texts` columns are set left, and the others right. Texts are shortened to fit `columns`.
fn table(
    head: &[&str],
    texts: usize,
    rows: impl Iterator<Item = Vec<String>>,
    columns: Option<usize>,
    out: &mut impl Write,
) -> io::Result<()> {
    let rows: Vec<_> =
        std::iter::once(head.iter().map(|&it| it.into()).collect()).chain(rows).collect();
    let widths =
        (0..head.len()).map(|column| rows.iter().map(|row| row[column].chars().count()).max());
    let mut widths: Vec<_> = widths.flatten().collect();
    let total = widths.iter().sum::<usize>() + GAP.len() * (widths.len() - 1);
    for _ in columns.unwrap_or(total)..total {
        let widest = widths[..texts].iter_mut().filter(|width| **width > SHORTEST_CELL).max();
        widest.into_iter().for_each(|width| *width -= 1);
    }
    for row in &rows {
        let cells = row.iter().zip(&widths).enumerate().map(|(column, (cell, &width))| match cell
            .chars()
            .count()
        {
            len if len > width => format!("{cell:.*}…", width - 1),
            _ if column < texts => format!("{cell:<width$}"),
            _ => format!("{cell:>width$}"),
        });
        writeln!(out, "{}", cells.collect::<Vec<_>>().join(GAP).trim_end())?;
    }
    Ok(())
}

fn seconds(millis: u64) -> String {
    format_duration(Duration::from_secs(millis / 1000)).to_string()
}

/// A figure in at most five characters, up to 10¹⁶.
fn abbreviated(figure: u64) -> String {
    let units = [(1_000, "k"), (1_000_000, "M"), (1_000_000_000, "G")];
    match units.into_iter().find(|(factor, _)| figure / factor < 10_000) {
        _ if figure < 100_000 => figure.to_string(),
        Some((factor, unit)) => format!("{}{unit}", figure / factor),
        None => format!("{}T", figure / 1_000_000_000_000),
    }
}

/// Shows rates a second if there is an earlier status to compare with, and otherwise totals. With
/// `columns`, the tables are made narrow enough for them.
pub(super) fn status(
    now: &Status,
    before: Option<&Status>,
    columns: Option<usize>,
    out: &mut impl Write,
) -> io::Result<()> {
    let state = match () {
        () if now.draining => "draining".into(),
        () if now.obstacles.is_empty() => "ready".into(),
        () => format!("not ready: {}", now.obstacles.join("; ")),
    };
    let (uptime, unit) =
        (seconds(now.uptime_ms), if before.is_some() { ", rates a second" } else { "" });
    writeln!(
        out,
        "tpgate {}, pid {}, {}, up {uptime}, {state}{unit}",
        now.version, now.pid, now.io
    )?;
    if let Some(it) = &now.last_failure {
        writeln!(out, "the last {} failed at {}: {}", it.change.name(), it.time, it.cause)?;
    }
    writeln!(out)?;
    if now.processes.len() > 1 {
        processes(&now.processes, out)?;
        writeln!(out)?;
    }
    let (heads, names, show): (_, _, fn(u64) -> String) = match columns {
        Some(_) => (NARROW_TRAFFIC, 1, abbreviated),
        None => (TRAFFIC, 3, |figure| figure.to_string()),
    };
    let millis = before.map_or(1000, |it| now.uptime_ms.saturating_sub(it.uptime_ms).max(1));
    let figures = |now: Traffic, before: Option<Traffic>| {
        let totals = |it: Traffic| {
            [it.opened, it.packets_received, it.packets_sent, it.sdus, it.retransmissions, it.drops]
        };
        let changes = totals(now).into_iter().zip(totals(before.unwrap_or_default()));
        let rates = changes.map(|(now, before)| now.saturating_sub(before) * 1000 / millis);
        std::iter::once(now.flows).chain(rates).map(show).collect::<Vec<_>>()
    };
    let listeners = now.listeners.iter().map(|it| {
        let before = before.and_then(|all| all.listeners.iter().find(|old| old.name == it.name));
        let protocol = format!("{}/{}", it.protocol, it.carrier);
        let texts = [it.name.clone(), protocol, it.address.to_string()];
        [&texts[..names], &figures(it.traffic, before.map(|old| old.traffic))].concat()
    });
    let head = [&["LISTENER", "PROTOCOL", "ADDRESS"][..names], &heads].concat();
    table(&head, names, listeners, columns, out)?;
    writeln!(out)?;
    let shards = now.shards.iter().enumerate().map(|(index, it)| {
        let before = before.and_then(|all| all.shards.get(index));
        let buffers = if it.up { ByteSize(it.buffer_bytes).to_string() } else { "silent".into() };
        [vec![index.to_string(), buffers], figures(it.traffic, before.map(|old| old.traffic))]
            .concat()
    });
    table(&[&["SHARD", "BUFFERS"], &heads[..]].concat(), 1, shards, columns, out)?;
    writeln!(out)?;
    servers(&now.servers, columns, out)
}

fn processes(all: &[ProcessStatus], out: &mut impl Write) -> io::Result<()> {
    let rows = all.iter().enumerate().map(|(position, it)| {
        let state = match it.flows {
            None => "does not answer",
            Some(_) if position == 0 => "takes new flows",
            Some(_) => "finishes its flows",
        };
        let (pid, flows) = (it.pid.to_string(), it.flows.map(|flows| flows.to_string()));
        let cells =
            [Some(pid), it.version.clone(), Some(state.into()), it.uptime_ms.map(seconds), flows];
        cells.map(|cell| cell.unwrap_or_else(|| "-".into())).into()
    });
    table(&["PROCESS", "VERSION", "STATE", "UP", "FLOWS"], 3, rows, None, out)
}

fn servers(all: &[ServerStatus], columns: Option<usize>, out: &mut impl Write) -> io::Result<()> {
    let rows = all.iter().map(|it| {
        let state = [
            if it.up { "up" } else { "down" },
            if it.backup { ", backup" } else { "" },
            if it.draining { ", draining" } else { "" },
        ];
        vec![it.backend.clone(), it.server.clone(), state.concat(), it.flows.to_string()]
    });
    table(&["BACKEND", "SERVER", "STATE", "FLOWS"], 3, rows, columns, out)
}

fn routes(all: &[RouteState], out: &mut impl Write) -> io::Result<()> {
    let rows = all.iter().map(|it| {
        let (prefix, state) =
            (it.prefix.as_deref().unwrap_or("default"), if it.up { "up" } else { "out" });
        let [rate, estimate] =
            [it.rate, it.estimate].map(|bits| bits.map_or("-".into(), |bits| bits.to_string()));
        vec![it.listener.clone(), it.route.clone(), prefix.into(), state.into(), rate, estimate]
    });
    table(&["LISTENER", "ROUTE", "PREFIX", "STATE", "BIT/S", "ESTIMATE"], 4, rows, None, out)
}

/// The columns have fixed widths, since measuring them would mean holding a million rows.
pub(super) fn flow_row(it: &FlowRecord, is_first: bool, out: &mut impl Write) -> io::Result<()> {
    let mut row = |[flow, listener, identity, peer, state, age, received, sent]: [&str; 8]| {
        writeln!(
            out,
            "{flow:<22} {listener:<12} {identity:<20} {peer:<21} {state:<7} {age:>11} {received:>9} {sent:>9}"
        )
    };
    if is_first {
        row(["FLOW", "LISTENER", "IDENTITY", "PEER", "STATE", "AGE", "BYTES IN", "BYTES OUT"])?;
    }
    let identity = if it.identity.is_empty() { "-" } else { &it.identity };
    let (received, sent) = (it.bytes_from_peer.to_string(), it.bytes_to_peer.to_string());
    let (peer, age) = (it.peer.to_string(), seconds(it.duration_ms));
    row([&it.flow, &it.listener, identity, &peer, &it.state, &age, &received, &sent])
}

fn flow(it: &FlowRecord, out: &mut impl Write) -> io::Result<()> {
    let backend = it.backend.as_ref().zip(it.server.as_ref());
    let bytes = format!("{} from the peer, {} to it", it.bytes_from_peer, it.bytes_to_peer);
    let lines = [
        ("flow", Some(it.flow.clone())),
        ("listener", Some(format!("{} ({})", it.listener, it.protocol))),
        ("identity", Some(it.identity.clone()).filter(|it| !it.is_empty())),
        ("peer", Some(format!("{}, port {}", it.peer, it.peer_port))),
        ("source", (it.source != it.peer.ip()).then(|| it.source.to_string())),
        ("local", Some(format!("{}, port {}", it.local, it.local_port))),
        ("backend", backend.map(|(name, at)| format!("{name} at {at}"))),
        ("state", Some(it.state.clone())),
        ("reason", it.reason.clone()),
        ("began", Some(format!("{}, {} ago", it.began, seconds(it.duration_ms)))),
        ("bytes", Some(bytes)),
        ("retransmissions", Some(it.retransmissions.to_string())),
        ("round trip", it.round_trip_us.map(|us| format!("{:?}", Duration::from_micros(us)))),
    ];
    let mut lines = lines.into_iter().filter_map(|(name, value)| Some((name, value?)));
    lines.try_for_each(|(name, value)| writeln!(out, "{name:<16} {value}"))
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_large_figure_gets_a_factor() {
        let figures = [99_999, 100_000, 9_999_999, 10_000_000, 10u64.pow(13)];
        assert_eq!(figures.map(super::abbreviated), ["99999", "100k", "9999k", "10M", "10T"]);
    }
}
