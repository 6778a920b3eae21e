//! The thread that makes the connections, gives their rings to the shards, and takes them back.

use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use socket2::{Domain, SockAddr, Socket, Type};
use tracing::{info, warn};

use super::control::Control;
use super::neighbours::Neighbours;
use super::output::{Output, Sender};
use super::queue::Rings;
use super::region::Interrupt;
use super::{Connection, client, server, violation};
use crate::bypass::Handover;
use crate::sys;

/// How often the peer's eventfds are checked.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// The pause after a connection has failed or ended. It bounds the lines that a client can add to the log.
pub(super) const RETRY_WAIT: Duration = Duration::from_millis(100);

/// A connection whose rings the shards have.
pub(super) struct Session {
    control: Arc<Control>,
    /// Those that the shards raise.
    interrupts: Vec<Arc<Interrupt>>,
}

pub(super) struct Supervisor {
    pub(super) path: PathBuf,
    /// A client has none.
    pub(super) listener: Option<Socket>,
    pub(super) handovers: Vec<Arc<Handover<Rings>>>,
    pub(super) neighbours: Arc<Neighbours>,
    pub(super) stop: Arc<Interrupt>,
}

pub(super) fn dial(path: &Path) -> io::Result<Socket> {
    let socket = Socket::new(Domain::UNIX, Type::SEQPACKET.nonblocking(), None)?;
    socket.connect(&SockAddr::unix(path)?).map(|()| socket)
}

impl Supervisor {
    /// Returns when it is told to stop.
    pub(super) fn run(self, mut session: Option<Session>) {
        let socket = self.path.display();
        loop {
            if let Some(session) = session.take() {
                let reason = self.attend(&session).err();
                self.handovers.iter().for_each(|handover| handover.give(None));
                let Some(reason) = reason else { return session.control.disconnect("stopping") };
                session.control.disconnect(&reason.to_string());
                warn!(%socket, %reason, "the memif peer is disconnected");
                if self.is_stopped_before_release(session.interrupts) {
                    return;
                }
            }
            match self.connect() {
                Ok(next) => session = next,
                Err(reason) if self.listener.is_some() => {
                    warn!(%socket, %reason, "a memif client could not connect");
                }
                Err(_) => {}
            }
            if session.is_none() && self.is_stopped_within(RETRY_WAIT) {
                return;
            }
        }
    }

    /// Pauses at least once, and until the shards have given up a former session's rings. So long the
    /// peer can still block a shard by filling an eventfd.
    fn is_stopped_before_release(&self, mut interrupts: Vec<Arc<Interrupt>>) -> bool {
        while !self.is_stopped_within(RETRY_WAIT) {
            interrupts.retain(|interrupt| Arc::strong_count(interrupt) > 1);
            if interrupts.is_empty() {
                return false;
            }
            for interrupt in &interrupts {
                interrupt.clear_if_full();
            }
        }
        true
    }

    fn is_stopped_within(&self, wait: Duration) -> bool {
        sys::poll([self.stop.as_fd()], libc::POLLIN, wait).is_ok_and(|[stop]| stop)
    }

    /// As a server it waits for a client, and gives `None` if the wait ends without one.
    pub(super) fn connect(&self) -> io::Result<Option<Session>> {
        let socket = match &self.listener {
            Some(listener) => {
                sys::poll([listener.as_fd(), self.stop.as_fd()], libc::POLLIN, Duration::MAX)?;
                match listener.accept() {
                    Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(None),
                    accepted => accepted?.0,
                }
            }
            None => dial(&self.path)?,
        };
        let control = Arc::new(Control::new(socket));
        let connection = match self.listener {
            Some(_) => server::handshake(&control),
            None => client::handshake(&control, self.handovers.len()),
        };
        let connection = connection.inspect_err(|error| control.disconnect(&error.to_string()))?;
        Ok(Some(self.share_out(connection, control)))
    }

    /// Ring `n` of each direction goes to shard `n` modulo the shards.
    fn share_out(&self, connection: Connection, control: Arc<Control>) -> Session {
        let Connection { peer, sending, receiving } = connection;
        let (socket, shards) = (self.path.display(), self.handovers.len());
        let (to_us, to_peer) = (receiving.len(), sending.len());
        info!(%socket, peer, to_us, to_peer, "the memif peer is connected");
        if to_us < shards {
            warn!(%socket, "some shards have no ring; give the client {shards} transmit queues");
        }
        let interrupts = sending.iter().take(shards).map(|ring| ring.interrupt.clone()).collect();
        let senders: Vec<_> = if to_peer >= shards {
            sending.into_iter().map(Sender::Own).collect()
        } else {
            let rings: Vec<_> = sending.into_iter().map(|it| Arc::new(Mutex::new(it))).collect();
            rings.iter().cycle().take(shards).cloned().map(Sender::Shared).collect()
        };
        let mut shares: Vec<_> = (0..shards).map(|_| Vec::new()).collect();
        receiving.into_iter().enumerate().for_each(|(index, it)| shares[index % shards].push(it));
        self.neighbours.clear();
        for ((handover, receiving), sender) in self.handovers.iter().zip(shares).zip(senders) {
            let (output, control) = (Output::new(sender), control.clone());
            handover.give(Some(Rings { receiving, output, control }));
        }
        Session { control, interrupts }
    }

    /// Returns when it is told to stop, or with the reason why the connection has ended.
    fn attend(&self, Session { control, interrupts }: &Session) -> io::Result<()> {
        loop {
            let listener = self.listener.as_ref().map_or(self.stop.as_fd(), AsFd::as_fd);
            let watched = [self.stop.as_fd(), control.as_fd(), listener];
            let [stop, has_message, has_caller] = sys::poll(watched, libc::POLLIN, CHECK_INTERVAL)?;
            if interrupts.iter().filter(|interrupt| interrupt.clear_if_full()).count() > 0 {
                return Err(violation("a ring's eventfd is full"));
            } else if stop {
                return Ok(());
            } else if has_message {
                control.receive(Instant::now())?;
                return Err(violation("a message is out of turn"));
            } else if let Some(listener) = self.listener.as_ref().filter(|_| has_caller) {
                if let Ok((socket, _)) = listener.accept() {
                    Control::new(socket).disconnect("another client is connected");
                    warn!(socket = %self.path.display(), "a second memif client is turned away");
                }
                self.is_stopped_within(RETRY_WAIT);
            }
        }
    }
}
