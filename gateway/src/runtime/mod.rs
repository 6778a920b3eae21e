//! A running gateway: its sockets and threads.
//!
//! [`Gateway`] belongs to the control thread. [`start`], [`reload`] and [`upgrade`] each add one step
//! of its life, and [`inheritance`] is an upgrade as the new process sees it.

mod bypass;
mod host;
pub(crate) mod inheritance;
mod merge;
mod notice;
mod peers;
mod rates;
mod reload;
mod resolver;
mod shard;
pub(crate) mod sockets;
mod start;
mod transparent;
pub(crate) mod upgrade;

use std::net::TcpListener;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use crossbeam::channel::{Receiver, Sender};
use tpgate_io::Waker;
use tpgate_shard::{Command, Settings};
use tracing::{error, info, warn};

use crate::channel::{Channel, Message};
use crate::config::Config;
use crate::metrics::Metrics;
use crate::records::Recorder;
use crate::shared::{Order, Shared};
use crate::{ctl, health};
use notice::{IoKind, Notice, spawn};
use sockets::Bound;

const STOP_TIMEOUT: Duration = Duration::from_secs(1);
const READINESS_POLL: Duration = Duration::from_millis(5);

/// The control thread's handle. Pass everything from [`notices`](Self::notices) to
/// [`handle`](Self::handle); end with `drain`, perhaps `abort`, and `stop`.
pub(crate) struct Gateway {
    shared: Arc<Shared>,
    metrics: Arc<Metrics>,
    /// The file as it was last loaded. The settings in force are in `shared`.
    config: Config,
    /// The sockets of each listener of the settings in force.
    bound: Vec<Bound>,
    bypasses: bypass::Bypasses,
    wakers: Vec<Waker>,
    notify: Sender<Notice>,
    notices: Receiver<Notice>,
    /// The I/O back end of each shard that has started.
    started: Vec<IoKind>,
    has_fallen_back: bool,
    finished: usize,
    stopped: usize,
    admin: Option<TcpListener>,
    /// Removes the control socket when the gateway ends.
    control: Option<ctl::SocketFile>,
    recorder: Option<Recorder>,
    /// Dropping this ends the resolver's thread.
    resolver: Option<Sender<()>>,
    /// Absent where netlink is forbidden.
    watch: Option<host::Watch>,
    predecessor: Option<Channel>,
    successor: Option<Successor>,
    /// Whether this process has to stop: its successor is stopping, or has died after a third took over.
    must_stop: bool,
}

/// The new process of an upgrade, as the old one sees it.
struct Successor {
    channel: Channel,
    pid: u32,
    /// This end of the socket over which each shard passes packets on, until the shards take them.
    links: Vec<OwnedFd>,
    /// Whether a third process has taken over from it in turn.
    is_superseded: bool,
    /// Whether it has said `Starting`, and not yet `Serving`.
    is_starting: bool,
    /// Its own words on why it cannot serve.
    failure: Option<String>,
    /// The client of `ctl upgrade` that waits for the outcome.
    order: Option<Order>,
}

impl Gateway {
    fn send_records(&self) {
        self.command(|_| Command::Records(self.recorder.as_ref().map(|it| it.sender.clone())));
    }

    /// With `replace`, it takes the control socket's path even from a process that still listens there.
    fn serve_control(&mut self, replace: bool) -> Result<()> {
        let Some(path) = &self.config.control else { return Ok(()) };
        let (server, file) = ctl::Server::bind(path, replace, self.handler())?;
        self.control = Some(file);
        spawn("control".into(), &self.notify, move || server.run())
    }

    fn handler(&self) -> ctl::Handler {
        ctl::Handler {
            shared: self.shared.clone(),
            metrics: self.metrics.clone(),
            io: self.io_name(),
        }
    }

    /// Makes the control socket again if it has been deleted.
    fn restore_control(&mut self) {
        let is_in_place = self.control.as_ref().is_some_and(ctl::SocketFile::is_in_place);
        if !is_in_place
            && !self.shared.is_superseded()
            && let Err(error) = self.serve_control(false)
        {
            error!("{error:#}");
        }
    }

    /// SIGUSR1: opens the file of flow records again, in this process and the older ones.
    pub(crate) fn reopen(&mut self) {
        self.tell_predecessor(&Message::Reopen);
        self.restore_control();
        match Recorder::start(&self.config.log) {
            Ok(recorder) => {
                self.recorder = recorder;
                self.send_records();
                info!("reopened the files");
            }
            Err(error) => error!("{error:#}; the records go on to the old file"),
        }
    }

    /// Waits until every backend in use has a server up. After `timeout` it returns the obstacles.
    fn await_backends(&self, settings: &Settings, timeout: Duration) -> Vec<String> {
        let deadline = Instant::now() + timeout;
        loop {
            let obstacles = health::obstacles(settings, &self.shared.reports());
            if obstacles.is_empty() || Instant::now() >= deadline {
                return obstacles;
            }
            thread::sleep(READINESS_POLL);
        }
    }

    fn announce_listener(&self, listener: usize) {
        let bound = &self.bound[listener];
        let address = bound.shards[0].acceptor().map_or(bound.address, |it| it.local_addr());
        info!(listener = %self.shared.settings().listeners[listener].name, %address, "listening");
    }

    pub(crate) fn config(&self) -> &Config {
        &self.config
    }

    pub(crate) fn shared(&self) -> &Shared {
        &self.shared
    }

    pub(crate) fn io_name(&self) -> &'static str {
        match (self.started.contains(&IoKind::Uring), self.started.contains(&IoKind::Epoll)) {
            (true, true) => "uring+epoll",
            (true, false) => "uring",
            (false, _) => "epoll",
        }
    }

    pub(crate) fn notices(&self) -> Receiver<Notice> {
        self.notices.clone()
    }

    /// An error means that a thread has died, and that the process must end.
    pub(crate) fn handle(&mut self, notice: Notice) -> Result<()> {
        match notice {
            Notice::Started(io) => self.started.push(io),
            Notice::FellBack(reason) if !self.has_fallen_back => {
                self.has_fallen_back = true;
                warn!(%reason, "io_uring is not usable, falling back to epoll");
            }
            Notice::FellBack(_) => {}
            Notice::Finished => self.finished += 1,
            Notice::Unfinished => self.finished -= 1,
            Notice::FromSuccessor(message) => self.handle_successor_message(message),
            Notice::SuccessorGone(cause) => self.handle_successor_exit(&cause),
            Notice::PredecessorGone => {
                self.predecessor = None;
                self.handle_carrier_change();
            }
            Notice::HostChanged => self.handle_host_change(),
            Notice::Stopped => self.stopped += 1,
            Notice::Failed(error) => bail!(error),
        }
        Ok(())
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.finished == self.shared.shards() && self.predecessor.is_none() && !self.is_awaited()
    }

    /// Whether a client of `ctl upgrade` has yet to get its answer from this process.
    fn is_awaited(&self) -> bool {
        !self.shared.is_draining() && self.successor.as_ref().is_some_and(|it| it.order.is_some())
    }

    pub(crate) fn must_stop(&self) -> bool {
        self.must_stop
    }

    pub(crate) fn drain(&self) {
        self.shared.draining.store(true, Ordering::Relaxed);
        self.command(|_| Command::Drain);
        self.tell_predecessor(&Message::Stop);
    }

    pub(crate) fn abort(&self) {
        self.command(|_| Command::Abort);
    }

    fn command(&self, command: impl FnMut(usize) -> Command) {
        if !self.shared.broadcast(command) {
            warn!("a shard takes no commands");
        }
    }

    /// Ends the shards' loops. A shard that is stuck is left behind after [`STOP_TIMEOUT`].
    pub(crate) fn stop(mut self) -> Result<()> {
        // Without its totals the next process keeps the last ones that it has asked for.
        let _ = self.send_totals();
        self.bypasses.detach_xdp();
        self.shared.stopping.store(true, Ordering::SeqCst);
        self.wakers.iter().for_each(Waker::wake);
        let deadline = Instant::now() + STOP_TIMEOUT;
        while self.stopped < self.shared.shards()
            && let Ok(notice) = self.notices.recv_deadline(deadline)
        {
            self.handle(notice)?;
        }
        self.recorder.into_iter().for_each(Recorder::finish);
        Ok(())
    }
}
