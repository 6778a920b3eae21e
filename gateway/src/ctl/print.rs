//! Replies as text. Nothing needs escaping: a peer's bytes arrive as digits or hexadecimal.

use std::io::{self, Write};
use std::time::Duration;

use bytesize::ByteSize;
use humantime::format_duration;

use crate::ctl_protocol::{FlowRecord, Reply, RouteState, ServerStatus, Status, Traffic};

const TRAFFIC: [&str; 7] =
    ["FLOWS", "OPENED", "PACKETS IN", "PACKETS OUT", "SDUS", "RESENT", "DROPPED"];

pub(super) fn reply(reply: &Reply, out: &mut impl Write) -> io::Result<()> {
    match reply {
        Reply::Status(now) => status(now, None, out),
        Reply::Flow(record) => flow(record, out),
        Reply::Servers(all) => servers(all, out),
        Reply::Routes(all) => routes(all, out),
        Reply::LogLevel(level) => writeln!(out, "the log level is {level}"),
        _ => Ok(()),
    }
}

/// The first `texts` columns are set left, and the others right.
fn table(
    head: &[&str],
    texts: usize,
    rows: impl Iterator<Item = Vec<String>>,
    out: &mut impl Write,
) -> io::Result<()> {
    let rows: Vec<_> =
        std::iter::once(head.iter().map(|&it| it.into()).collect()).chain(rows).collect();
    let widths =
        (0..head.len()).map(|column| rows.iter().map(|row| row[column].chars().count()).max());
    let widths: Vec<_> = widths.flatten().collect();
    for row in &rows {
        let cells = row.iter().zip(&widths).enumerate().map(|(column, (cell, &width))| {
            if column < texts { format!("{cell:<width$}") } else { format!("{cell:>width$}") }
        });
        writeln!(out, "{}", cells.collect::<Vec<_>>().join("  ").trim_end())?;
    }
    Ok(())
}

fn seconds(millis: u64) -> String {
    format_duration(Duration::from_secs(millis / 1000)).to_string()
}

/// Shows rates a second if there is an earlier status to compare with, and otherwise totals.
pub(super) fn status(
    now: &Status,
    before: Option<&Status>,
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
        "tpgate {}, pid {}, {}, up {uptime}, {state}{unit}\n",
        now.version, now.pid, now.io
    )?;
    let millis = before.map_or(1000, |it| now.uptime_ms.saturating_sub(it.uptime_ms).max(1));
    let figures = |now: Traffic, before: Option<Traffic>| {
        let totals = |it: Traffic| {
            [it.opened, it.packets_received, it.packets_sent, it.sdus, it.retransmissions, it.drops]
        };
        let changes = totals(now).into_iter().zip(totals(before.unwrap_or_default()));
        let rates = changes.map(|(now, before)| now.saturating_sub(before) * 1000 / millis);
        std::iter::once(now.flows).chain(rates).map(|it| it.to_string()).collect::<Vec<_>>()
    };
    let listeners = now.listeners.iter().map(|it| {
        let before = before.and_then(|all| all.listeners.iter().find(|old| old.name == it.name));
        let protocol = format!("{}/{}", it.protocol, it.carrier);
        let names = vec![it.name.clone(), protocol, it.address.to_string()];
        [names, figures(it.traffic, before.map(|old| old.traffic))].concat()
    });
    table(&[&["LISTENER", "PROTOCOL", "ADDRESS"], &TRAFFIC[..]].concat(), 3, listeners, out)?;
    writeln!(out)?;
    let shards = now.shards.iter().enumerate().map(|(index, it)| {
        let before = before.and_then(|all| all.shards.get(index));
        let buffers = if it.up { ByteSize(it.buffer_bytes).to_string() } else { "silent".into() };
        [vec![index.to_string(), buffers], figures(it.traffic, before.map(|old| old.traffic))]
            .concat()
    });
    table(&[&["SHARD", "BUFFERS"], &TRAFFIC[..]].concat(), 1, shards, out)?;
    writeln!(out)?;
    servers(&now.servers, out)
}

fn servers(all: &[ServerStatus], out: &mut impl Write) -> io::Result<()> {
    let rows = all.iter().map(|it| {
        let state =
            [if it.up { "up" } else { "down" }, if it.draining { ", draining" } else { "" }];
        vec![it.backend.clone(), it.server.clone(), state.concat(), it.flows.to_string()]
    });
    table(&["BACKEND", "SERVER", "STATE", "FLOWS"], 3, rows, out)
}

fn routes(all: &[RouteState], out: &mut impl Write) -> io::Result<()> {
    let rows = all.iter().map(|it| {
        let (prefix, state) =
            (it.prefix.as_deref().unwrap_or("default"), if it.up { "up" } else { "out" });
        let rate = it.rate.map_or("-".into(), |rate| rate.to_string());
        vec![it.listener.clone(), it.route.clone(), prefix.into(), state.into(), rate]
    });
    table(&["LISTENER", "ROUTE", "PREFIX", "STATE", "BIT/S"], 4, rows, out)
}

/// The columns have fixed widths, since measuring them would mean holding a million rows.
pub(super) fn flow_row(it: &FlowRecord, is_first: bool, out: &mut impl Write) -> io::Result<()> {
    let mut row = |[flow, listener, identity, peer, state, age, received, sent]: [&str; 8]| {
        writeln!(
            out,
            "{flow:<16} {listener:<12} {identity:<20} {peer:<21} {state:<7} {age:>11} {received:>9} {sent:>9}"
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
