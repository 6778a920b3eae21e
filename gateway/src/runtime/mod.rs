//! A running gateway: its sockets and threads.

mod resolver;
mod shard;
mod sockets;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};
use std::{io, thread};

use anyhow::{Context, Result, anyhow, bail};
use crossbeam::channel::{Receiver, Sender, bounded, unbounded};
use tpgate_io::Waker;
use tpgate_shard::{Command, Group, Report, Settings};
use tracing::{info, warn};

use crate::config::{self, Config, Socket};
use crate::{admin, ctl};

const REPORT_TIMEOUT: Duration = Duration::from_secs(2);
const STOP_TIMEOUT: Duration = Duration::from_secs(1);

/// What all threads of a gateway see.
#[derive(Debug)]
pub(crate) struct Shared {
    /// With the ports that were really bound.
    pub(crate) settings: Settings,
    group: Arc<Group>,
    draining: AtomicBool,
    stopping: AtomicBool,
}

impl Shared {
    pub(crate) fn shards(&self) -> usize {
        self.group.shards()
    }

    pub(crate) fn is_draining(&self) -> bool {
        self.draining.load(Ordering::Relaxed)
    }

    /// Each shard's report, or `None` if it does not answer in time.
    pub(crate) fn reports(&self) -> Vec<Option<Report>> {
        let ask = |shard| {
            let (reply, answer) = bounded(1);
            self.group.send(shard, Command::Report(reply)).ok().map(|()| answer)
        };
        let answers: Vec<_> = (0..self.shards()).map(ask).collect();
        let deadline = Instant::now() + REPORT_TIMEOUT;
        answers.into_iter().map(|answer| answer?.recv_deadline(deadline).ok()).collect()
    }

    /// Returns whether every shard had room for it.
    pub(crate) fn broadcast(&self, command: impl Fn() -> Command) -> bool {
        (0..self.shards()).filter(|&shard| self.group.send(shard, command()).is_err()).count() == 0
    }
}

/// What a thread tells the control thread.
#[derive(Debug)]
pub(crate) enum Notice {
    /// A shard serves.
    Started(IoKind),
    /// `io = "auto"` could not have io_uring.
    FellBack(io::Error),
    /// A draining shard has nothing left.
    Finished,
    /// A shard has left its loop.
    Stopped,
    Failed(anyhow::Error),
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
    wakers: Vec<Waker>,
    notices: Receiver<Notice>,
    started: Vec<IoKind>,
    has_fallen_back: bool,
    finished: usize,
    stopped: usize,
    /// Removes the control socket when the gateway ends.
    _control: Option<ctl::SocketFile>,
}

impl Gateway {
    /// Returns once every shard serves.
    pub(crate) fn start(mut config: Config) -> Result<Self> {
        sockets::raise_descriptor_limit(&config)?;
        let sockets = sockets::bind_listeners(&mut config)?;
        let admin = config.admin.map(sockets::bind_admin).transpose()?;
        let control = config.control.as_deref().map(ctl::Server::bind).transpose()?;
        let wakers = sockets.iter().map(|_| Waker::new()).collect::<io::Result<Vec<_>>>();
        let wakers = wakers.context("cannot create an eventfd")?;
        let shared = Arc::new(Shared {
            settings: config.settings,
            group: Arc::new(Group::new(wakers.clone())),
            draining: AtomicBool::new(false),
            stopping: AtomicBool::new(false),
        });
        let (control, control_file) = control.unzip();
        let (notify, notices) = unbounded();
        shard::spawn_all(&shared, &config.runtime, sockets, &wakers, &notify)?;
        let mut gateway = Self {
            shared,
            wakers,
            notices,
            started: Vec::new(),
            has_fallen_back: false,
            finished: 0,
            stopped: 0,
            _control: control_file,
        };
        while gateway.started.len() < gateway.shared.shards() {
            gateway.handle(gateway.notices.recv()?)?;
        }
        resolver::spawn(&gateway.shared, &notify)?;

        let admin_address = admin.as_ref().map(|listener| listener.local_addr()).transpose()?;
        if let Some(listener) = admin {
            let server = admin::Server::new(listener, gateway.shared.clone())
                .context("cannot serve HTTP")?;
            spawn("admin".into(), &notify, move || Ok(server.run()?))?;
        }
        if let Some(server) = control {
            let shared = gateway.shared.clone();
            spawn("control".into(), &notify, move || server.run(&shared))?;
        }
        gateway.announce(&config.sockets, admin_address);
        Ok(gateway)
    }

    fn announce(&self, sockets: &[Socket], admin: Option<SocketAddr>) {
        let settings = &self.shared.settings;
        for (_, backend) in settings.backends.iter().enumerate().filter(|(index, backend)| {
            !backend.servers.is_empty() && !config::is_used(settings, *index)
        }) {
            warn!(backend = %backend.name, "no listener uses this backend");
        }
        for (listener, socket) in settings.listeners.iter().zip(sockets) {
            info!(listener = %listener.name, address = %socket.accept.unwrap_or(listener.bind), "listening");
        }
        if let Some(address) = admin {
            info!(%address, "admin listening");
        }
        info!(version = %env!("CARGO_PKG_VERSION"), shards = self.shared.shards(), io = %self.io_name(), "started");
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
            Notice::Stopped => self.stopped += 1,
            Notice::Failed(error) => bail!(error),
        }
        Ok(())
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.finished == self.shared.shards()
    }

    pub(crate) fn drain(&self) {
        self.shared.draining.store(true, Ordering::Relaxed);
        self.command(|| Command::Drain);
    }

    pub(crate) fn abort(&self) {
        self.command(|| Command::Abort);
    }

    fn command(&self, command: fn() -> Command) {
        if !self.shared.broadcast(command) {
            warn!(command = ?command(), "a shard takes no commands");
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
