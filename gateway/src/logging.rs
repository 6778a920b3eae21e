//! Structured logs to stderr, through a queue, so that a stalled reader stalls no shard.

use std::io::{self, IsTerminal, Write};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};
use std::{env, panic, thread};

use crossbeam::channel::{Sender, bounded};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::prelude::*;
use tracing_subscriber::{Registry, reload};

use crate::config::{Log, LogFormat};

const QUEUED_LINES: usize = 4096;
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

static DROPPED_LINES: AtomicU64 = AtomicU64::new(0);
static LEVEL: OnceLock<reload::Handle<LevelFilter, Registry>> = OnceLock::new();

enum Message {
    Line(Vec<u8>),
    Flush(Sender<()>),
}

/// The log's thread. Dropping this handle waits briefly for the queued lines to be written.
pub(crate) struct Logger(Sender<Message>);

impl Logger {
    pub(crate) fn start(log: &Log) -> io::Result<Self> {
        let (sender, messages) = bounded(QUEUED_LINES);
        thread::Builder::new()
            .name("log".into())
            .spawn(move || messages.into_iter().for_each(deliver))?;

        let queue = Queue(sender.clone());
        let (level, handle) = reload::Layer::new(log.level);
        LEVEL.get_or_init(|| handle);
        let registry = tracing_subscriber::registry().with(level);
        let lines = tracing_subscriber::fmt::layer()
            .with_writer(move || queue.clone())
            .with_target(false)
            .with_ansi(
                io::stderr().is_terminal()
                    && env::var_os("NO_COLOR").is_none_or(|value| value.is_empty()),
            );
        match log.format {
            LogFormat::Text => registry.with(lines).init(),
            LogFormat::Json => {
                registry.with(lines.with_ansi(false).json().flatten_event(true)).init()
            }
        }
        // The default hook would wait for stderr, and would break a stream of JSON.
        panic::set_hook(Box::new(|panic| {
            tracing::error!(thread = thread::current().name(), "{panic}")
        }));
        Ok(Self(sender))
    }
}

impl Drop for Logger {
    fn drop(&mut self) {
        let deadline = Instant::now() + FLUSH_TIMEOUT;
        let (done, flushed) = bounded(1);
        if self.0.send_deadline(Message::Flush(done), deadline).is_ok() {
            let _ = flushed.recv_deadline(deadline);
        }
    }
}

pub(crate) fn set_level(level: LevelFilter) {
    // This has no effect when no logger has been started.
    LEVEL.get().map(|handle| handle.reload(level));
}

/// Lines lost so far to a full queue or a failing file.
pub(crate) fn dropped_lines() -> u64 {
    DROPPED_LINES.load(Ordering::Relaxed)
}

fn deliver(message: Message) {
    match message {
        Message::Line(line) => count_if_lost(io::stderr().write_all(&line).is_err()),
        Message::Flush(done) => drop(done),
    }
}

pub(crate) fn count_if_lost(is_lost: bool) {
    if is_lost {
        DROPPED_LINES.fetch_add(1, Ordering::Relaxed);
    }
}

/// The subscriber writes each event whole, in one call.
#[derive(Clone)]
struct Queue(Sender<Message>);

impl Write for Queue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        count_if_lost(self.0.try_send(Message::Line(line.to_vec())).is_err());
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
