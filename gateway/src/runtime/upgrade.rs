//! SIGUSR2, in the old process: starting the new one, and standing by until it serves.

use std::io::{BufWriter, Write};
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

use super::inheritance::VARIABLE;
use super::notice::{Notice, spawn};
use super::{Gateway, STOP_TIMEOUT, Successor};
use crate::channel::{Channel, Message, Offer, OfferedListener};
use crate::ctl;
use crate::ctl_protocol::{self, Change, Reply};
use crate::shared::{Order, routes};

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
    /// Begins an upgrade. `order` gets the outcome once that is known.
    pub(crate) fn upgrade(&mut self, program: &Program, order: Option<Order>) {
        match self.start_successor(program) {
            Ok(successor) => self.successor = Some(Successor { order, ..successor }),
            Err(error) => self.fail_upgrade(format!("{error:#}"), order),
        }
    }

    fn fail_upgrade(&self, cause: String, order: Option<Order>) {
        self.shared.note_outcome(Change::Upgrade, Some(&cause));
        error!(cause, "the upgrade has failed, and this process goes on");
        if let Some(order) = order {
            order.answer(Err(cause));
        }
    }

    fn start_successor(&self, program: &Program) -> Result<Successor> {
        ensure!(self.successor.is_none(), "one is under way; signal the new process");
        ensure!(
            process::id() != 1,
            "this is process 1, whose end would end the new one; restart the container"
        );
        ensure!(
            !self.bypasses.has_memif(),
            "a memif client's rings cannot be shared; restart instead"
        );
        ensure!(
            self.bound.iter().all(|it| it.interception.is_none()),
            "the connections of [[transparent]] cannot be handed over; restart instead"
        );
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
        let successor = Successor {
            channel: channel.clone(),
            pid: child.id(),
            links,
            is_superseded: false,
            is_starting: false,
            failure: None,
            order: None,
        };
        let handler = Arc::new(self.handler());
        spawn("upgrade".into(), &self.notify, move || {
            let error = offer_and_listen(&channel, offer, (fds, sockets), &handler, &notify).err();
            Ok(notify.send(Notice::SuccessorGone(reap(child, error)))?)
        })?;
        Ok(successor)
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
            answers_requests: true,
            xdp_devices: self.bypasses.xdp_devices(),
            route_rates: self.route_rates(),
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
                // A new process of an earlier release says nothing after `Ready`.
                let order = successor.order.take_if(|_| !successor.is_starting);
                let pid = successor.pid;
                let mut links = std::mem::take(&mut successor.links).into_iter();
                self.shared.broadcast(|_| links.next().map_or(Command::Sweep, Command::HandOver));
                let _ = sd_notify::notify(&[NotifyState::MainPid(pid)]);
                // If the new process has died, `SuccessorGone` follows.
                let _ = successor.channel.send(&Message::Go, None);
                // A shard answers commands in order, so after this none of ours takes a new flow.
                self.shared.reports();
                info!(pid, "handed over");
                self.set_superseded(true);
                order.into_iter().for_each(|order| order.answer(Ok(pid)));
            }
            Message::Starting => successor.is_starting = true,
            Message::Serving => {
                successor.is_starting = false;
                successor.order.take().into_iter().for_each(|it| it.answer(Ok(successor.pid)));
            }
            Message::Failed(cause) => successor.failure = Some(cause),
            Message::Reopen => self.reopen(),
            Message::Superseded(is_superseded) => successor.is_superseded = is_superseded,
            Message::Stop => self.must_stop = true,
            _ => {}
        }
    }

    pub(super) fn handle_successor_exit(&mut self, cause: &str) {
        let Some(successor) = self.successor.take() else { return };
        if successor.is_superseded {
            // A third process now reads the sockets too, and we have no link to it.
            error!(cause, "the process between this one and the newest has gone");
            self.must_stop = true;
            self.abort();
        } else if !self.must_stop && !self.shared.is_draining() {
            if self.shared.is_superseded() {
                let _ =
                    sd_notify::notify(&[NotifyState::MainPid(process::id()), NotifyState::Ready]);
                self.set_superseded(false);
                if let Err(error) = self.serve_control(true) {
                    error!("{error:#}");
                }
            }
            let own_words = successor.failure.map_or(String::new(), |words| format!(": {words}"));
            self.fail_upgrade(format!("{cause}{own_words}"), successor.order);
        }
    }

    /// Leaves this process's final figures to the next one, which adds them to its own.
    pub(super) fn send_totals(&self) -> Result<()> {
        let Some(successor) = self.successor.as_ref().filter(|_| self.shared.is_superseded())
        else {
            return Ok(());
        };
        let totals = [Reply::Status(self.handler().status()), Reply::Metrics(self.metrics.text()?)];
        let stream = successor.channel.open_stream(&Message::Totals)?;
        stream.set_write_timeout(Some(STOP_TIMEOUT))?;
        let mut out = BufWriter::new(stream);
        totals.iter().try_for_each(|reply| ctl_protocol::write(&mut out, reply))?;
        Ok(out.flush()?)
    }

    fn set_superseded(&self, is_superseded: bool) {
        self.shared.superseded.store(is_superseded, Ordering::Relaxed);
        self.tell_predecessor(&Message::Superseded(is_superseded));
    }

    pub(super) fn tell_predecessor(&self, message: &Message) {
        self.predecessor.iter().for_each(|channel| channel.tell(message));
    }
}

/// Sends the offer and its descriptors, then passes on the new process's messages until an error.
/// The end of that process is such an error.
fn offer_and_listen(
    channel: &Channel,
    offer: Offer,
    (fds, sockets): (Vec<OwnedFd>, Vec<Attachment>),
    handler: &Arc<ctl::Handler>,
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
        match channel.receive()? {
            // If there is no thread for it, the closed stream ends the request.
            (Message::Request, Some(stream)) => drop(ctl::serve_successor(stream.into(), handler)),
            (message, _) => {
                if matches!(message, Message::Ready) {
                    channel.0.set_read_timeout(None)?;
                }
                notify.send(Notice::FromSuccessor(message))?;
            }
        }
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
