//! The state that a gateway's control threads share, and their way to ask and command the shards.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, Weak};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, ensure};
use crossbeam::channel::{Receiver, Sender, bounded};
use tpgate_shard::{Command, Group, ProtocolSettings, Report, Settings};
use tpgate_transport::scps::Route;

use crate::carriers::Carriers;
use crate::ctl_protocol::{Change, Failure};
use crate::predecessor::Predecessor;

const REPLY_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub(crate) struct Shared {
    /// The settings in force, with the ports that were really bound.
    settings: Mutex<Arc<Settings>>,
    /// A thread that changes the settings holds this lock, from reading them to publishing them.
    editing: Mutex<()>,
    /// SCPS-TP routes that a reload has replaced. Signals still reach them while flows use them.
    pub(crate) former_routes: Mutex<Vec<Weak<Route>>>,
    pub(crate) group: Arc<Group>,
    pub(crate) carriers: Carriers,
    pub(crate) started: Instant,
    pub(crate) draining: AtomicBool,
    pub(crate) superseded: AtomicBool,
    pub(crate) stopping: AtomicBool,
    /// Why the last reload or upgrade failed, unless one has succeeded since.
    last_failure: Mutex<Option<Failure>>,
    /// The way from `ctl` to the control thread.
    pub(crate) orders: (Sender<Order>, Receiver<Order>),
    /// Only one capture runs at a time, and holds this lock.
    pub(crate) capturing: Mutex<()>,
    pub(crate) predecessor: OnceLock<Predecessor>,
}

/// A reload or an upgrade that a client of `ctl` waits for.
#[derive(Debug)]
pub(crate) struct Order {
    pub(crate) change: Change,
    /// Takes the process that serves afterwards, or the cause of the failure.
    pub(crate) outcome: Sender<Result<u32, String>>,
    /// Disconnects once the client has been given the outcome.
    pub(crate) delivered: Receiver<()>,
}

impl Order {
    /// Waits briefly for the delivery, since a process that has handed over may exit at once.
    pub(crate) fn answer(self, outcome: Result<u32, String>) {
        if self.outcome.send(outcome).is_ok() {
            let _ = self.delivered.recv_timeout(REPLY_TIMEOUT);
        }
    }
}

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Every SCPS-TP route, with its listener's name.
pub(crate) fn routes(settings: &Settings) -> impl Iterator<Item = (&str, &Arc<Route>)> {
    let of_scps = settings.listeners.iter().filter_map(|listener| match &listener.protocol {
        ProtocolSettings::Scps(scps) => Some((listener.name.as_str(), scps)),
        _ => None,
    });
    of_scps.flat_map(|(name, scps)| scps.all_routes().map(move |route| (name, route)))
}

impl Shared {
    pub(crate) fn new(settings: Settings, group: Group) -> Self {
        Self {
            settings: Mutex::new(Arc::new(settings)),
            editing: Mutex::default(),
            former_routes: Mutex::default(),
            group: Arc::new(group),
            carriers: Carriers::default(),
            started: Instant::now(),
            draining: AtomicBool::default(),
            superseded: AtomicBool::default(),
            stopping: AtomicBool::default(),
            last_failure: Mutex::default(),
            orders: bounded(0),
            capturing: Mutex::default(),
            predecessor: OnceLock::new(),
        }
    }

    pub(crate) fn settings(&self) -> Arc<Settings> {
        lock(&self.settings).clone()
    }

    pub(crate) fn former_routes(&self) -> Vec<Arc<Route>> {
        lock(&self.former_routes).iter().filter_map(Weak::upgrade).collect()
    }

    pub(crate) fn shards(&self) -> usize {
        self.group.shards()
    }

    pub(crate) fn is_draining(&self) -> bool {
        self.draining.load(Ordering::Relaxed)
    }

    /// Whether an upgrade has made another process take the new flows.
    pub(crate) fn is_superseded(&self) -> bool {
        self.superseded.load(Ordering::Relaxed)
    }

    pub(crate) fn last_failure(&self) -> Option<Failure> {
        lock(&self.last_failure).clone()
    }

    /// Notes how a change has gone. `cause` is `None` if it has succeeded.
    pub(crate) fn note_outcome(&self, change: Change, cause: Option<&str>) {
        let time = humantime::format_rfc3339_seconds(SystemTime::now()).to_string();
        *lock(&self.last_failure) =
            cause.map(|cause| Failure { change, time, cause: cause.into() });
    }

    /// Each shard's report, or `None` if it does not answer in time.
    pub(crate) fn reports(&self) -> Vec<Option<Report>> {
        let ask = |shard| {
            let (reply, answer) = bounded(1);
            self.group.send(shard, Command::Report(reply)).ok().map(|()| answer)
        };
        let answers: Vec<_> = (0..self.shards()).map(ask).collect();
        let deadline = Instant::now() + REPLY_TIMEOUT;
        let mut reports: Vec<Option<Report>> =
            answers.into_iter().map(|answer| answer?.recv_deadline(deadline).ok()).collect();
        // The predecessor's totals are added to ours, and have the packets that it has passed on.
        if self.predecessor.get().is_some_and(|older| older.answers_requests) {
            for listener in reports.iter_mut().flatten().flat_map(|it| &mut it.listeners) {
                listener.packets_in -= listener.inherited_packets;
                listener.bytes_in -= listener.inherited_bytes;
            }
        }
        reports
    }

    /// Sends one shard a command that has a reply, and waits for the reply.
    pub(crate) fn ask<T>(
        &self,
        shard: usize,
        command: impl FnOnce(Sender<T>) -> Command,
    ) -> Result<T> {
        let (reply, answer) = bounded(1);
        let sent = self.group.send(shard, command(reply)).ok();
        let answer = sent.and_then(|()| answer.recv_timeout(REPLY_TIMEOUT).ok());
        answer.with_context(|| format!("shard {shard} does not answer"))
    }

    /// Sends each shard a command, and returns whether all their mailboxes had room.
    pub(crate) fn broadcast(&self, mut command: impl FnMut(usize) -> Command) -> bool {
        (0..self.shards()).filter(|&shard| self.group.send(shard, command(shard)).is_err()).count()
            == 0
    }

    /// Locks the settings for a change. It fails if a shard does not answer, which would miss the change.
    pub(crate) fn edit(&self) -> Result<MutexGuard<'_, ()>> {
        let editing = lock(&self.editing);
        ensure!(self.reports().iter().all(Option::is_some), "a shard does not answer");
        Ok(editing)
    }

    /// Puts `settings` in force. `sockets` gives a shard's sockets for the listeners that are new.
    pub(crate) fn publish(
        &self,
        settings: Settings,
        sockets: impl Fn(usize) -> Vec<(usize, tpgate_io::Attachment)>,
    ) -> Result<()> {
        let settings = Arc::new(settings);
        lock(&self.settings).clone_from(&settings);
        let reload =
            |shard| Command::Reload { settings: settings.clone(), sockets: sockets(shard) };
        ensure!(self.broadcast(reload), "a shard takes no commands");
        Ok(())
    }
}
