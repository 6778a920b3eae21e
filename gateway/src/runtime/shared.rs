//! What all threads of a gateway see.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use crossbeam::channel::{Sender, bounded};
use tpgate_shard::{Command, Group, ProtocolSettings, Report, Settings};
use tpgate_transport::scps::Route;

const REPLY_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub(crate) struct Shared {
    /// With the ports that were really bound.
    settings: Mutex<Arc<Settings>>,
    /// Held by whoever changes them, from reading to publishing.
    editing: Mutex<()>,
    /// SCPS-TP routes that a reload has replaced, as long as flows use them.
    pub(super) former_routes: Mutex<Vec<Weak<Route>>>,
    pub(super) group: Arc<Group>,
    pub(crate) started: Instant,
    pub(super) draining: AtomicBool,
    pub(super) superseded: AtomicBool,
    pub(super) stopping: AtomicBool,
    /// Whether the last reload or upgrade failed.
    pub(super) is_stale: AtomicBool,
}

pub(super) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Every SCPS-TP route, with its listener's name.
pub(crate) fn routes(settings: &Settings) -> impl Iterator<Item = (&str, &Arc<Route>)> {
    settings.listeners.iter().flat_map(|listener| {
        let scps =
            if let ProtocolSettings::Scps(scps) = &listener.protocol { Some(scps) } else { None };
        scps.into_iter()
            .flat_map(|scps| scps.all_routes())
            .map(|route| (listener.name.as_str(), route))
    })
}

impl Shared {
    pub(super) fn new(settings: Settings, group: Group) -> Self {
        Self {
            settings: Mutex::new(Arc::new(settings)),
            editing: Mutex::default(),
            former_routes: Mutex::default(),
            group: Arc::new(group),
            started: Instant::now(),
            draining: AtomicBool::default(),
            superseded: AtomicBool::default(),
            stopping: AtomicBool::default(),
            is_stale: AtomicBool::default(),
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

    /// Whether another process takes the new flows.
    pub(crate) fn is_superseded(&self) -> bool {
        self.superseded.load(Ordering::Relaxed)
    }

    pub(crate) fn is_stale(&self) -> bool {
        self.is_stale.load(Ordering::Relaxed)
    }

    /// Each shard's report, or `None` if it does not answer in time.
    pub(crate) fn reports(&self) -> Vec<Option<Report>> {
        let ask = |shard| {
            let (reply, answer) = bounded(1);
            self.group.send(shard, Command::Report(reply)).ok().map(|()| answer)
        };
        let answers: Vec<_> = (0..self.shards()).map(ask).collect();
        let deadline = Instant::now() + REPLY_TIMEOUT;
        answers.into_iter().map(|answer| answer?.recv_deadline(deadline).ok()).collect()
    }

    pub(crate) fn ask<T>(
        &self,
        shard: usize,
        command: impl FnOnce(Sender<T>) -> Command,
    ) -> Result<T> {
        let (reply, answer) = bounded(1);
        let sent = self.group.send(shard, command(reply)).ok();
        let answer = sent.and_then(|()| answer.recv_timeout(REPLY_TIMEOUT).ok());
        answer.ok_or_else(|| anyhow::anyhow!("shard {shard} does not answer"))
    }

    /// Returns whether every shard had room for it.
    pub(crate) fn broadcast(&self, mut command: impl FnMut(usize) -> Command) -> bool {
        (0..self.shards()).filter(|&shard| self.group.send(shard, command(shard)).is_err()).count()
            == 0
    }

    /// Keeps others from changing the settings, once every shard has shown that it takes commands.
    pub(crate) fn edit(&self) -> Result<MutexGuard<'_, ()>> {
        let editing = lock(&self.editing);
        ensure!(self.reports().iter().all(Option::is_some), "a shard does not answer");
        Ok(editing)
    }

    /// `sockets` gives each shard its sockets for listeners that have none.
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
