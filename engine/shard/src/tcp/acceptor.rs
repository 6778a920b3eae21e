//! Keeps accepts outstanding on a TCP listener, for TPKT peers or for an outbound's clients.

use std::time::Duration;

use tpgate_io::{Reads, SocketId, StreamCommand, StreamId};
use tpgate_transport::Instant;

use super::sockets::{Owner, Sockets};

/// The connections that a listener can accept in one turn.
const OUTSTANDING: usize = 16;
/// The pause after a failure, which most often means that no descriptor is left.
const RETRY_PAUSE: Duration = Duration::from_millis(50);

pub(crate) struct Acceptor {
    listener: usize,
    is_enabled: bool,
    outstanding: Vec<StreamId>,
    pub(crate) retry_at: Option<Instant>,
}

impl Acceptor {
    pub(crate) fn new(listener: usize) -> Self {
        Self { listener, is_enabled: false, outstanding: Vec::new(), retry_at: None }
    }

    pub(crate) fn set_enabled(&mut self, is_enabled: bool, sockets: &mut Sockets) {
        (self.is_enabled, self.retry_at) = (is_enabled, None);
        (self.outstanding.len()..OUTSTANDING).for_each(|_| self.accept(sockets));
        // An accept may have a connection by now, which closing it would lose.
        for &id in self.outstanding.iter().filter(|_| !is_enabled) {
            sockets.outbox.command(id, StreamCommand::StopAccepting);
        }
    }

    /// The stream has its connection, and the caller finds it another owner.
    pub(crate) fn accepted(&mut self, id: StreamId, sockets: &mut Sockets) {
        self.outstanding.retain(|&other| other != id);
        self.accept(sockets);
    }

    pub(crate) fn failed(&mut self, id: StreamId, now: Instant, sockets: &mut Sockets) {
        self.outstanding.retain(|&other| other != id);
        sockets.close(id, StreamCommand::Close);
        self.retry_at = self.retry_at.or(self.is_enabled.then(|| now + RETRY_PAUSE));
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant, sockets: &mut Sockets) {
        if self.retry_at.is_some_and(|at| at <= now) {
            self.set_enabled(true, sockets);
        }
    }

    fn accept(&mut self, sockets: &mut Sockets) {
        if self.is_enabled {
            let accept = StreamCommand::Accept(SocketId(self.listener as u16), Reads::Paced);
            self.outstanding.push(sockets.open(Owner::Acceptor(self.listener), accept));
        }
    }
}
