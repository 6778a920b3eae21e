//! `[runtime]`, `[sources]`, `[admin]` and `[log]`.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use tpgate_io::UdpOptions;
use tpgate_shard::{Limits, MAX_FLOWS, MIN_BUFFER_MEMORY};
use tracing::level_filters::LevelFilter;

use super::error::Problem;
use super::table::Table;
use super::value::Value;

/// The default `buffer_memory` is just enough for this many shards.
const MAX_SHARDS: usize = 256;
const MAX_BUFFER_MEMORY: usize = 1 << 40;
const MIN_SOURCE_MEMORY: usize = 64 << 10;
const MAX_SOURCE_MEMORY: usize = 1 << 37;
const MAX_BATCH_WAIT: Duration = Duration::from_millis(10);
const ADMIN_PORT: u16 = 9464;

#[derive(Clone, Debug)]
pub(crate) struct Runtime {
    pub(crate) shards: usize,
    pub(crate) io: IoChoice,
    pub(crate) drain_timeout: Duration,
    pub(crate) upgrade_timeout: Option<Duration>,
    pub(crate) pin: bool,
    pub(crate) batch_wait: Duration,
    pub(crate) busy_poll: Duration,
    pub(crate) gso: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum IoChoice {
    Auto,
    Uring,
    Epoll,
}

#[derive(Clone, Debug)]
pub(crate) struct Log {
    pub(crate) level: LevelFilter,
    pub(crate) format: LogFormat,
    /// Where the record of each ended flow goes. `-` is standard output.
    pub(crate) flows: Option<PathBuf>,
    pub(crate) mask_identities: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LogFormat {
    Text,
    Json,
}

pub(super) fn read(table: &Table<'_>, limits: &mut Limits) -> Result<Runtime, Problem> {
    let mut runtime = Runtime {
        shards: tpgate_io::usable_cpus().count().clamp(1, MAX_SHARDS),
        io: IoChoice::Auto,
        drain_timeout: Duration::from_secs(10),
        upgrade_timeout: Some(Duration::from_secs(15 * 60)),
        pin: true,
        batch_wait: Duration::from_micros(100),
        busy_poll: Duration::ZERO,
        gso: UdpOptions::default().gso,
    };
    let ios = [("auto", IoChoice::Auto), ("uring", IoChoice::Uring), ("epoll", IoChoice::Epoll)];
    table.set("shards", &mut runtime.shards, |value| value.integer(1..=MAX_SHARDS))?;
    table.set("io", &mut runtime.io, |value| value.choice(&ios))?;
    table
        .set("drain_timeout", &mut runtime.drain_timeout, |value| value.duration(Duration::ZERO))?;
    table.set("upgrade_timeout", &mut runtime.upgrade_timeout, |value| {
        value.or_off(|value| value.duration(Duration::ZERO))
    })?;
    table.set("new_flows", &mut limits.new_flows, read_count)?;
    table.set("batch_wait", &mut runtime.batch_wait, |value| {
        value.duration_within(Duration::ZERO..=MAX_BATCH_WAIT)
    })?;
    table.set("busy_poll", &mut runtime.busy_poll, |value| value.duration(Duration::ZERO))?;
    if runtime.io == IoChoice::Epoll {
        table.refuse(&["busy_poll"], "on epoll")?;
    }
    table.set("pin", &mut runtime.pin, |value| value.boolean())?;
    table.set("gso", &mut runtime.gso, |value| value.boolean())?;
    table.set("max_flows", &mut limits.max_flows, |value| value.integer(1..=MAX_FLOWS))?;
    table.set("max_half_open", &mut limits.max_half_open, |value| value.integer(1..=MAX_FLOWS))?;
    table.set("stranger_replies", &mut limits.stranger_replies, |value| {
        value.integer(0..=u32::MAX)
    })?;
    table.set("buffer_memory", &mut limits.buffer_memory, |value| {
        value.bytes(MIN_BUFFER_MEMORY..=MAX_BUFFER_MEMORY)
    })?;

    let needed = runtime.shards * MIN_BUFFER_MEMORY;
    if limits.buffer_memory < needed {
        let cause = format!("`buffer_memory` is too small for {} shards", runtime.shards);
        let remedy = format!("raise it to at least \"{} MiB\", or lower `shards`", needed >> 20);
        return Err(table.problem_at(&["buffer_memory", "shards"], cause, remedy));
    }
    Ok(runtime)
}

fn read_count(value: Value<'_>) -> Result<Option<u32>, Problem> {
    value.or_off(|value| value.integer(1..=u32::MAX))
}

pub(super) fn read_sources(table: &Table<'_>, limits: &mut Limits) -> Result<(), Problem> {
    limits.memory_per_source = Some(limits.buffer_memory / 4);
    table.set("max_flows", &mut limits.flows_per_source, read_count)?;
    table.set("new_flows", &mut limits.new_flows_per_source, read_count)?;
    table.set("buffer_memory", &mut limits.memory_per_source, |value| {
        value.or_off(|value| value.bytes(MIN_SOURCE_MEMORY..=MAX_SOURCE_MEMORY))
    })?;
    table.set("exempt", &mut limits.exempt, Value::networks)
}

pub(super) fn read_admin(
    table: &Table<'_>,
    folder: &Path,
) -> Result<(Option<SocketAddr>, Option<PathBuf>), Problem> {
    let mut listen = Some(SocketAddr::from((Ipv4Addr::LOCALHOST, ADMIN_PORT)));
    table.set("listen", &mut listen, |value| {
        value.or_off(|it| it.local_address("127.0.0.1:9464"))
    })?;
    let read_path = |it: Value<'_>| it.socket_path(it.text("/run/tpgate/control.sock")?, folder);
    let mut control = None;
    table.set("control", &mut control, |value| value.or_off(read_path))?;
    Ok((listen, control))
}

pub(super) fn read_log(table: &Table<'_>, folder: &Path) -> Result<Log, Problem> {
    let levels = [
        ("info", LevelFilter::INFO),
        ("off", LevelFilter::OFF),
        ("error", LevelFilter::ERROR),
        ("warn", LevelFilter::WARN),
        ("debug", LevelFilter::DEBUG),
        ("trace", LevelFilter::TRACE),
    ];
    let mut log = Log {
        level: LevelFilter::INFO,
        format: LogFormat::Text,
        flows: None,
        mask_identities: false,
    };
    table.set("level", &mut log.level, |value| value.choice(&levels))?;
    table.set("format", &mut log.format, |value| {
        value.choice(&[("text", LogFormat::Text), ("json", LogFormat::Json)])
    })?;
    table.set("flows", &mut log.flows, |value| {
        match value.text("/var/log/tpgate/flows.json")? {
            "-" => Ok(Some("-".into())),
            path => value.or_off(|_| Ok(folder.join(path))),
        }
    })?;
    table.set("mask_identities", &mut log.mask_identities, Value::boolean)?;
    if log.flows.is_none() && log.mask_identities {
        table.refuse(&["mask_identities"], "without `flows`")?;
    }
    Ok(log)
}
