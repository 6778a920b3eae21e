//! A running gateway: its sockets and threads.

mod channel;
mod inheritance;
mod merge;
mod reload;
mod resolver;
mod shard;
mod shared;
mod sockets;
mod upgrade;

use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};
use std::{io, thread};

use anyhow::{Context, Result, anyhow, bail};
use crossbeam::channel::{Receiver, Sender, unbounded};
use tpgate_io::Waker;
use tpgate_shard::{Command, Group, Settings};
use tracing::{info, warn};

use crate::config::{self, Config};
use crate::records::Recorder;
use crate::{admin, ctl};
use channel::{Channel, Message};
pub(crate) use inheritance::Inheritance;
pub(crate) use shared::{Shared, routes};
use sockets::Bound;
pub(crate) use sockets::descriptors_needed;
pub(crate) use upgrade::Program;
use upgrade::{News, Successor};

const STOP_TIMEOUT: Duration = Duration::from_secs(1);
const READINESS_POLL: Duration = Duration::from_millis(5);

/// What a thread tells the control thread.
#[derive(Debug)]
pub(crate) enum Notice {
    /// A shard serves.
    Started(IoKind),
    /// `io = "auto"` could not have io_uring.
    FellBack(io::Error),
    /// A shard that takes no new flows has nothing left, or serves again after that.
    Finished,
    Unfinished,
    /// A shard has left its loop.
    Stopped,
    Failed(anyhow::Error),
    /// Something about the process that is to take over.
    Successor(News),
    PredecessorGone,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum IoKind {
    Uring,
    Epoll,
}

/// The control thread's handle. Pass everything from [`notices`](Self::notices) to
/// [`handle`](Self::handle); end with `drain`, perhaps `abort`, and `stop`.
pub(crate) struct Gateway {
    shared: Arc<Shared>,
    /// As it was last loaded. The settings in force are the shared ones.
    config: Config,
    /// For each listener of those.
    bound: Vec<Bound>,
    wakers: Vec<Waker>,
    notify: Sender<Notice>,
    notices: Receiver<Notice>,
    started: Vec<IoKind>,
    has_fallen_back: bool,
    finished: usize,
    stopped: usize,
    admin: Option<TcpListener>,
    /// Removes the control socket when the gateway ends.
    control: Option<ctl::SocketFile>,
    recorder: Option<Recorder>,
    resolver: Option<Sender<()>>,
    predecessor: Option<Channel>,
    successor: Option<Successor>,
    /// The process that took over is stopping, or has died after a further one took over.
    is_dismissed: bool,
}

impl Gateway {
    /// Returns once every shard serves.
    pub(crate) fn start(mut config: Config, mut inheritance: Option<Inheritance>) -> Result<Self> {
        sockets::raise_descriptor_limit(&config)?;
        inheritance.iter().try_for_each(|it| it.check(&config))?;
        let mut bound = sockets::bind_listeners(&mut config, |key, socket| {
            inheritance.as_mut().map_or(Ok(None), |it| it.take_sockets(key, socket))
        })?;
        sockets::add_xdp(&config, &mut bound)?;
        let admin = match inheritance.as_mut().and_then(|it| it.take_admin(&config)) {
            None => config.admin.map(sockets::bind_admin).transpose()?,
            inherited => inherited,
        };
        let wakers =
            (0..config.runtime.shards).map(|_| Waker::new()).collect::<io::Result<Vec<_>>>();
        let wakers = wakers.context("cannot create an eventfd")?;
        // It begins no flow until it has taken over, since a failure before that would lose it.
        let mut settings = config.settings.clone();
        settings.listeners.iter_mut().for_each(|listener| listener.retired = inheritance.is_some());
        let (notify, notices) = unbounded();
        let mut gateway = Self {
            shared: Arc::new(Shared::new(settings, Group::new(wakers.clone()))),
            recorder: Recorder::start(&config.log)?,
            config,
            bound,
            wakers,
            notify,
            notices,
            started: Vec::new(),
            has_fallen_back: false,
            finished: 0,
            stopped: 0,
            admin,
            control: None,
            resolver: None,
            predecessor: None,
            successor: None,
            is_dismissed: false,
        };
        gateway.start_shards(inheritance.as_mut())?;
        match inheritance {
            Some(inheritance) => gateway.take_over(inheritance)?,
            None => gateway.serve_control(false)?,
        }
        if let Some(listener) = &gateway.admin {
            let server = admin::Server::new(listener.try_clone()?, gateway.shared.clone())
                .context("cannot serve HTTP")?;
            spawn("admin".into(), &gateway.notify, move || Ok(server.run()?))?;
        }
        gateway.announce()?;
        Ok(gateway)
    }

    fn start_shards(&mut self, inheritance: Option<&mut Inheritance>) -> Result<()> {
        self.send_records();
        let links = inheritance.map(|it| it.take_links(&self.bound)).unwrap_or_default();
        let (runtime, links) = (&self.config.runtime, links.into_iter());
        shard::spawn_all(&self.shared, runtime, &self.bound, links, &self.wakers, &self.notify)?;
        while self.started.len() < self.shared.shards() {
            self.handle(self.notices.recv()?)?;
        }
        self.resolver = Some(resolver::spawn(&self.shared, &self.notify)?);
        Ok(())
    }

    fn send_records(&self) {
        self.command(|_| Command::Records(self.recorder.as_ref().map(|it| it.sender.clone())));
    }

    /// `displaces` a socket that another process listens on.
    fn serve_control(&mut self, displaces: bool) -> Result<()> {
        let Some(path) = &self.config.control else { return Ok(()) };
        let (server, file) =
            ctl::Server::bind(path, displaces, self.shared.clone(), self.io_name())?;
        self.control = Some(file);
        spawn("control".into(), &self.notify, move || server.run())
    }

    /// Waits until every backend that `settings` use has a server up, and else says which have none.
    fn await_backends(&self, settings: &Settings, patience: Duration) -> Vec<String> {
        let deadline = Instant::now() + patience;
        loop {
            let obstacles = admin::obstacles(settings, &self.shared.reports());
            if obstacles.is_empty() || Instant::now() >= deadline {
                return obstacles;
            }
            thread::sleep(READINESS_POLL);
        }
    }

    fn announce(&self) -> Result<()> {
        let settings = self.shared.settings();
        for (index, backend) in settings.backends.iter().enumerate() {
            if !backend.servers.is_empty() && !config::is_used(&settings, index) {
                warn!(backend = %backend.name, "no listener uses this backend");
            }
        }
        (0..self.bound.len()).for_each(|listener| self.announce_listener(listener));
        if let Some(listener) = &self.admin {
            info!(address = %listener.local_addr()?, "admin listening");
        }
        info!(version = %env!("CARGO_PKG_VERSION"), shards = self.shared.shards(), io = %self.io_name(), "started");
        Ok(())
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
            Notice::Successor(news) => self.hear_of_successor(news),
            Notice::PredecessorGone => self.predecessor = None,
            Notice::Stopped => self.stopped += 1,
            Notice::Failed(error) => bail!(error),
        }
        Ok(())
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.finished == self.shared.shards() && self.predecessor.is_none()
    }

    pub(crate) fn is_dismissed(&self) -> bool {
        self.is_dismissed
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

    /// Ends the shards' loops, without waiting long for one that is stuck.
    pub(crate) fn stop(mut self) -> Result<()> {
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

/// Starts a thread whose error or panic becomes [`Notice::Failed`].
fn spawn(
    name: String,
    notify: &Sender<Notice>,
    work: impl FnOnce() -> Result<()> + Send + 'static,
) -> Result<()> {
    let (notify, context) = (notify.clone(), format!("the {name} thread failed"));
    let supervised = move || {
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
        if let Err(error) = outcome.unwrap_or_else(|_| Err(anyhow!("it panicked"))) {
            let _ = notify.send(Notice::Failed(error.context(context)));
        }
    };
    let spawned = thread::Builder::new().name(name).spawn(supervised);
    spawned.map(drop).context("cannot start a thread; raise RLIMIT_NPROC or the cgroup's pids.max")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn failure_of(work: fn() -> Result<()>) -> String {
        let (notify, notices) = unbounded();
        spawn("shard-3".into(), &notify, work).unwrap();
        let Ok(Notice::Failed(error)) = notices.recv() else { panic!("no failure was reported") };
        format!("{error:#}")
    }

    #[test]
    fn the_control_thread_hears_of_errors_and_panics() {
        assert_eq!(failure_of(|| bail!("ring broke")), "the shard-3 thread failed: ring broke");
        assert_eq!(failure_of(|| panic!("a bug")), "the shard-3 thread failed: it panicked");
    }
}
