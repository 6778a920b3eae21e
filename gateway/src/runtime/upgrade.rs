//! SIGUSR2, in the old process: starting the new one, and standing by until it serves.

use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;
use std::{env, io, process};

use anyhow::{Context, Result, ensure};
use crossbeam::channel::Sender;
use sd_notify::NotifyState;
use socket2::{Domain, Socket, Type};
use tpgate_io::Attachment;
use tpgate_shard::{Carrier, Command};
use tracing::{error, info};

use super::channel::{Channel, Message, Offer, OfferedListener};
use super::inheritance::VARIABLE;
use super::notice::{Notice, spawn};
use super::{Gateway, Successor};
use crate::shared::routes;

/// How long the new process may take for each step until it is ready.
const START_TIMEOUT: Duration = Duration::from_secs(30);

/// The path by which this program was started. An upgrade runs whatever binary is there by then.
pub(crate) struct Program(PathBuf);

impl Program {
    /// Keeps symbolic links unresolved, so that an upgrade follows a changed link. That is not possible
    /// for a program that was found through PATH.
    pub(crate) fn find() -> io::Result<Self> {
        let named = env::args_os().next().map(PathBuf::from);
        let named = named.filter(|it| it.components().count() > 1 && it.is_file());
        named.map_or_else(env::current_exe, std::path::absolute).map(Self)
    }
}

impl Gateway {
    pub(crate) fn upgrade(&mut self, program: &Program) {
        if let Err(error) = self.start_successor(program) {
            self.shared.last_change_failed.store(true, Ordering::Relaxed);
            let cause = format!("{error:#}");
            error!(cause, "the upgrade has failed, and this process goes on");
        }
    }

    fn start_successor(&mut self, program: &Program) -> Result<()> {
        ensure!(self.successor.is_none(), "one is under way; signal the new process");
        ensure!(
            process::id() != 1,
            "this is process 1, whose end would end the new one; restart the container"
        );
        let on_xdp = self.shared.settings().listeners.iter().any(|it| it.carrier == Carrier::Xdp);
        ensure!(!on_xdp, "the queues of the xdp carrier cannot be shared; restart instead");
        let (mut links, mut fds) = (Vec::new(), Vec::new());
        fds.extend(self.admin.as_ref().map(|it| it.as_fd().try_clone_to_owned()).transpose()?);
        for _ in 0..self.shared.shards() {
            let (ours, theirs) = UnixStream::pair()?;
            ours.set_nonblocking(true).and(theirs.set_nonblocking(true))?;
            links.push(ours.into());
            fds.push(theirs.into());
        }
        let sockets: Vec<_> = self.bound.iter().flat_map(|it| it.shards.clone()).collect();
        let (ours, theirs) = Socket::pair(Domain::UNIX, Type::SEQPACKET, None)?;
        let child = process::Command::new(&program.0)
            .args(env::args_os().skip(1))
            .env(VARIABLE, "1")
            .stdin(OwnedFd::from(theirs))
            .spawn()
            .with_context(|| format!("cannot start {}", program.0.display()))?;
        info!(pid = child.id(), "upgrading");
        let (channel, offer, notify) = (Channel(Arc::new(ours)), self.offer(), self.notify.clone());
        let successor =
            Successor { channel: channel.clone(), pid: child.id(), links, is_superseded: false };
        spawn("upgrade".into(), &self.notify, move || {
            let error = offer_and_listen(&channel, offer, (fds, sockets), &notify).err();
            Ok(notify.send(Notice::SuccessorGone(reap(child, error)))?)
        })?;
        self.successor = Some(successor);
        Ok(())
    }

    fn offer(&self) -> Offer {
        let settings = self.shared.settings();
        let listeners =
            self.bound.iter().zip(&settings.listeners).map(|(bound, listener)| OfferedListener {
                key: bound.key.clone(),
                address: bound.address,
                is_tun: listener.carrier == Carrier::Tun,
                has_carrier: bound.shards.iter().any(|it| it.carrier_fd().is_some()),
                has_acceptor: bound.shards.iter().any(|it| it.acceptor().is_some()),
            });
        let draining = settings.backends.iter().flat_map(|backend| {
            let servers = backend.servers.iter().filter(|server| server.draining);
            servers.map(|server| (backend.name.clone(), server.name.clone()))
        });
        let routes_out = routes(&settings).filter(|(_, route)| !route.is_available());
        Offer {
            shards: self.shared.shards(),
            is_ready: self.await_backends(&settings, Duration::ZERO).is_empty(),
            admin: self.config.admin,
            listeners: listeners.collect(),
            draining: draining.collect(),
            routes_out: routes_out.map(|(_, route)| route.settings().name.clone()).collect(),
        }
    }

    pub(super) fn handle_successor_message(&mut self, message: Message) {
        let Some(successor) = &mut self.successor else { return };
        match message {
            // This process was told to stop meanwhile, so the new one has to stop too.
            Message::Ready if self.shared.is_draining() => {
                drop(successor.channel.send(&Message::Stop, None))
            }
            Message::Ready => {
                let mut links = std::mem::take(&mut successor.links).into_iter();
                self.shared.broadcast(|_| links.next().map_or(Command::Sweep, Command::HandOver));
                let _ = sd_notify::notify(&[NotifyState::MainPid(successor.pid)]);
                // If the new process has died, `SuccessorGone` follows.
                let _ = successor.channel.send(&Message::Go, None);
                info!(pid = successor.pid, "handed over");
                self.set_superseded(true);
            }
            Message::Superseded(is_superseded) => successor.is_superseded = is_superseded,
            Message::Stop => self.must_stop = true,
            _ => {}
        }
    }

    pub(super) fn handle_successor_exit(&mut self, cause: &str) {
        if self.successor.take().is_some_and(|it| it.is_superseded) {
            // A third process now reads the sockets too, and we have no link to it.
            error!(cause, "the process between this one and the newest has gone");
            self.must_stop = true;
            self.abort();
        } else if !self.must_stop && !self.shared.is_draining() {
            self.shared.last_change_failed.store(true, Ordering::Relaxed);
            if self.shared.is_superseded() {
                let _ =
                    sd_notify::notify(&[NotifyState::MainPid(process::id()), NotifyState::Ready]);
                self.set_superseded(false);
                if let Err(error) = self.serve_control(true) {
                    error!("{error:#}");
                }
            }
            error!(cause, "the upgrade has failed, and this process goes on");
        }
    }

    fn set_superseded(&self, is_superseded: bool) {
        self.shared.superseded.store(is_superseded, Ordering::Relaxed);
        self.tell_predecessor(&Message::Superseded(is_superseded));
    }

    /// An error is ignored, since it only means that the old process has ended.
    pub(super) fn tell_predecessor(&self, message: &Message) {
        self.predecessor.iter().for_each(|channel| drop(channel.send(message, None)));
    }
}

/// Sends the offer and its descriptors, then passes on the new process's messages until an error.
/// The end of that process is such an error.
fn offer_and_listen(
    channel: &Channel,
    offer: Offer,
    (fds, sockets): (Vec<OwnedFd>, Vec<Attachment>),
    notify: &Sender<Notice>,
) -> Result<()> {
    channel.0.set_write_timeout(Some(START_TIMEOUT))?;
    channel.0.set_read_timeout(Some(START_TIMEOUT))?;
    channel.send(&Message::Offer(offer), None)?;
    let of_sockets = sockets
        .iter()
        .flat_map(|it| it.carrier_fd().into_iter().chain(it.acceptor().map(AsFd::as_fd)));
    for fd in fds.iter().map(AsFd::as_fd).chain(of_sockets) {
        channel.send(&Message::Descriptor, Some(fd))?;
    }
    drop((fds, sockets));
    loop {
        let (message, _) = channel.receive()?;
        channel.0.set_read_timeout(None)?;
        notify.send(Notice::FromSuccessor(message))?;
    }
}

/// Waits for the new process to end, or kills it if it has timed out. Returns the cause for the log.
fn reap(mut child: process::Child, error: Option<anyhow::Error>) -> String {
    let error = error.and_then(|error| error.downcast::<io::Error>().ok());
    if error.is_some_and(|error| error.kind() == io::ErrorKind::WouldBlock) {
        let _ = child.kill().and_then(|()| child.wait());
        return format!("the new process was not ready within {START_TIMEOUT:?}");
    }
    match child.wait() {
        Ok(status) => format!("the new process has ended with {status}"),
        Err(error) => format!("the new process has gone: {error}"),
    }
}
