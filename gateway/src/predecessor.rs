//! The process that this one has taken over from, while it still carries flows.
//!
//! Control requests are passed on to it, and it passes them on to its own predecessor. Its totals are
//! kept when it has gone, so that no counter runs backwards.

use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use anyhow::{Result, anyhow};

use crate::channel::{Channel, Message};
use crate::ctl_protocol::{self, ProcessStatus, Reply, Request, Status, Traffic};

/// Longer than the old process itself waits for a silent shard.
const REPLY_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a scrape waits for the old process to begin its answer.
const SCRAPE_WAIT: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(crate) struct Predecessor {
    channel: Channel,
    pid: u32,
    pub(crate) answers_requests: bool,
    is_gone: AtomicBool,
    latest: Mutex<Figures>,
    /// The answer that a scrape has waited for in vain. No scrape waits again until it has come.
    overdue: Mutex<Option<Answer>>,
}

/// What the old process has last said about itself.
#[derive(Clone, Debug, Default)]
struct Figures {
    status: Option<Status>,
    metrics: String,
    /// The process sent these as it left, so an answer that was still on its way is older.
    are_final: bool,
}

/// The old process's replies to one request.
#[derive(Debug)]
pub(crate) struct Answer {
    input: BufReader<UnixStream>,
    pid: u32,
}

impl Answer {
    /// Waits up to `wait` for the first byte or the end.
    fn has_begun(&mut self, wait: Duration) -> bool {
        // Setting a timeout fails only if it is zero.
        let _ = self.input.get_ref().set_read_timeout(Some(wait.max(Duration::from_micros(1))));
        let outcome = self.input.fill_buf().map(drop);
        let _ = self.input.get_ref().set_read_timeout(Some(REPLY_TIMEOUT));
        !outcome.is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
    }

    /// The next reply, an `Error` included. It is `None` at the end, and when the process has gone.
    pub(crate) fn next(&mut self) -> Result<Option<Reply>> {
        match ctl_protocol::read(&mut self.input) {
            Ok(Reply::End) => Ok(None),
            Ok(Reply::Flow(mut record)) => {
                // Each process numbers its flows by itself.
                if !record.flow.contains('@') {
                    record.flow = format!("{}@{}", record.flow, self.pid);
                }
                Ok(Some(Reply::Flow(record)))
            }
            Ok(reply) => Ok(Some(reply)),
            Err(error) => unless_gone(&error, self.pid),
        }
    }
}

/// A process that has gone has no flows, so its missing answer is no error.
fn unless_gone<T>(error: &io::Error, pid: u32) -> Result<Option<T>> {
    match error.kind() {
        ErrorKind::UnexpectedEof | ErrorKind::BrokenPipe | ErrorKind::ConnectionReset => Ok(None),
        _ => Err(anyhow!("the older process {pid} does not answer: {error}")),
    }
}

impl Predecessor {
    pub(crate) fn new(channel: Channel, pid: u32, answers_requests: bool) -> Self {
        let (is_gone, latest, overdue) = Default::default();
        Self { channel, pid, answers_requests, is_gone, latest, overdue }
    }

    pub(crate) fn is_gone(&self) -> bool {
        self.is_gone.load(Ordering::SeqCst)
    }

    /// Returns when the process has gone.
    pub(crate) fn watch(&self) {
        loop {
            match self.channel.receive() {
                Ok((Message::Totals, Some(stream))) => self.read_totals(stream),
                Ok(_) => {}
                // A process that leaves requests unread resets the channel, ahead of its last message.
                Err(error) if error.kind() == ErrorKind::ConnectionReset => {}
                Err(_) => return self.is_gone.store(true, Ordering::SeqCst),
            }
        }
    }

    fn read_totals(&self, stream: OwnedFd) {
        let mut input = BufReader::new(UnixStream::from(stream));
        while let Ok(reply) = ctl_protocol::read(&mut input) {
            self.keep(Some(reply), true);
        }
    }

    /// Stores the figures in `reply`, and returns the latest ones.
    fn keep(&self, reply: Option<Reply>, is_final: bool) -> Figures {
        let mut latest = self.latest.lock().unwrap_or_else(PoisonError::into_inner);
        latest.are_final |= is_final;
        match reply.filter(|_| is_final || !latest.are_final) {
            Some(Reply::Status(status)) => latest.status = Some(status),
            Some(Reply::Metrics(metrics)) => latest.metrics = metrics,
            _ => {}
        }
        latest.clone()
    }

    /// Passes a request on. It gives `None` if the process has gone, or is of a release that takes none.
    pub(crate) fn ask(&self, request: &Request) -> Result<Option<Answer>> {
        if !self.answers_requests || self.is_gone() {
            return Ok(None);
        }
        let line = serde_json::to_string(request)? + "\n";
        let stream = self.channel.open_stream(&Message::Request).and_then(|mut stream| {
            stream.set_read_timeout(Some(REPLY_TIMEOUT))?;
            stream.write_all(line.as_bytes()).map(|()| stream)
        });
        match stream {
            Ok(stream) => Ok(Some(Answer { input: BufReader::new(stream), pid: self.pid })),
            Err(error) => unless_gone(&error, self.pid),
        }
    }

    /// The one reply to a request, unless the process refuses it or has gone.
    pub(crate) fn reply_to(&self, request: &Request) -> Result<Option<Reply>> {
        let reply = self.ask(request)?.map(|mut answer| answer.next()).transpose()?.flatten();
        Ok(reply.filter(|reply| !matches!(reply, Reply::Error(_))))
    }

    /// Its metrics. A silent process keeps its last ones, as a silent shard does.
    pub(crate) fn metrics(&self) -> String {
        let mut overdue = self.overdue.lock().unwrap_or_else(PoisonError::into_inner);
        let collect = |overdue: &mut Option<Answer>, wait| {
            let answer = overdue.take_if(|answer| answer.has_begun(wait));
            self.keep(answer.and_then(|mut it| it.next().ok().flatten()), false).metrics
        };
        let last = collect(&mut overdue, Duration::ZERO);
        if overdue.is_some() {
            return last;
        }
        *overdue = self.ask(&Request::Metrics).ok().flatten();
        collect(&mut overdue, SCRAPE_WAIT)
    }

    /// Adds its flows and totals to this process's `status`.
    pub(crate) fn add_to(&self, status: &mut Status) {
        let reply = self.reply_to(&Request::Status).ok().flatten();
        let has_answered = reply.is_some();
        let (older, is_gone) = (self.keep(reply, false).status, self.is_gone());
        if !has_answered && !is_gone {
            status.processes.push(ProcessStatus { pid: self.pid, ..ProcessStatus::default() });
        }
        let Some(older) = older else { return };
        let counted = |it: Traffic| Traffic { flows: if is_gone { 0 } else { it.flows }, ..it };
        for (shard, old) in status.shards.iter_mut().zip(older.shards) {
            shard.traffic.add(counted(old.traffic));
            shard.buffer_bytes += if is_gone { 0 } else { old.buffer_bytes };
        }
        for old in older.listeners {
            match status.listeners.iter_mut().find(|it| it.name == old.name) {
                Some(listener) => listener.traffic.add(counted(old.traffic)),
                None if counted(old.traffic).flows > 0 => status.listeners.push(old),
                None => {}
            }
        }
        if is_gone {
            return;
        }
        for mut old in older.servers.into_iter().filter(|server| server.flows > 0) {
            let mut servers = status.servers.iter_mut();
            match servers.find(|it| it.backend == old.backend && it.server == old.server) {
                Some(server) => server.flows += old.flows,
                None => {
                    old.draining = true;
                    status.servers.push(old);
                }
            }
        }
        status.processes.extend(older.processes.into_iter().filter(|_| has_answered));
    }
}
