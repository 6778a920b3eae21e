//! Model backends.

mod connection;
mod mux;

use std::time::Duration;

use fastrand::Rng;

use crate::Pace;
use crate::application::{Application, Reader};
use crate::tcp::{self, Socket};
pub(crate) use connection::ConnectionServer;
pub(crate) use mux::MuxServer;

/// A server produces no more while this much waits for its kernel.
const HIGH_WATER: usize = 16 << 10;

/// The backend's end of one TCP connection.
pub(crate) trait Server {
    fn wire(&mut self) -> &mut Wire;

    /// Uses the wire's input and adds to its output. `applications` has every flow's backend side.
    fn serve(&mut self, applications: &mut [Application<'_>], now: Duration, rng: &mut Rng);

    /// Opens a flow, if this is the right connection to do so.
    fn dial(&mut self, _flow: usize, _server: Option<usize>) -> bool {
        false
    }
}

/// How a connection ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Hangup {
    Fin,
    Reset,
}

/// A server's socket with its buffers.
pub(crate) struct Wire {
    socket: Socket,
    pub(crate) reader: Reader,
    input: Vec<u8>,
    output: Vec<u8>,
    /// What follows the input, and what is to follow the output.
    incoming_end: Option<Hangup>,
    outgoing_end: Option<Hangup>,
    /// The server has no more use for it.
    pub(crate) is_done: bool,
}

impl Wire {
    pub(crate) fn new(socket: Socket, pace: Pace) -> Self {
        Self {
            socket,
            reader: Reader::new(pace),
            input: Vec::new(),
            output: Vec::new(),
            incoming_end: None,
            outgoing_end: None,
            is_done: false,
        }
    }

    /// Returns whether anything came.
    pub(crate) fn read(&mut self, now: Duration, rng: &mut Rng) -> bool {
        let mut tcp = self.socket.borrow_mut();
        if !tcp.to_server.is_empty() {
            return self.reader.takes_turn(now)
                && tcp.to_server.read(tcp::cut(rng), &mut self.input) > 0;
        }
        let end =
            tcp.to_server.fin.then_some(Hangup::Fin).or(tcp.is_reset.then_some(Hangup::Reset));
        std::mem::replace(&mut self.incoming_end, end) != end
    }

    /// Returns whether anything went.
    pub(crate) fn write(&mut self) -> bool {
        let mut tcp = self.socket.borrow_mut();
        if tcp.is_orphan && !self.output.is_empty() {
            tcp.reset();
        }
        let len = if tcp.is_reset { self.output.len() } else { tcp.to_gateway.write(&self.output) };
        self.output.drain(..len);
        match self.outgoing_end.filter(|_| self.output.is_empty() && !tcp.is_reset) {
            Some(Hangup::Fin) if !tcp.to_gateway.fin => tcp.to_gateway.fin = true,
            Some(Hangup::Reset) => tcp.reset(),
            _ => return len > 0,
        }
        true
    }

    fn is_reset(&self) -> bool {
        self.socket.borrow().is_reset
    }

    fn takes_output(&self) -> bool {
        self.output.len() < HIGH_WATER && self.outgoing_end.is_none()
    }

    /// Ends our direction, and the server's interest once the gateway has ended its own.
    fn answer_hangup(&mut self) {
        self.outgoing_end.get_or_insert(Hangup::Fin);
        self.output.clear();
        self.is_done = true;
    }
}
