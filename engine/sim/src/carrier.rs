//! A model peer's TPKT carrier: its TCP connections to the gateway, one after another, and their failures.

use std::time::Duration;

use fastrand::Rng;
use tpgate_transport::tpkt;

use crate::tcp::{self, Socket};

/// After a cut, before the peer connects again.
const PAUSE: Duration = Duration::from_millis(50);

/// The failure of a TCP connection that carries TPKT.
#[derive(Clone, Copy, Debug)]
pub struct Cut {
    /// It comes once the peer has written and read this many bytes.
    pub after: usize,
    /// Whether the gateway gets a reset. Otherwise the connection just falls silent.
    pub is_noticed: bool,
}

pub(crate) struct TpktCarrier<'a> {
    /// Counts the connections.
    pub(crate) number: u32,
    pub(crate) ready_at: Duration,
    /// Those that are yet to come.
    pub(crate) cuts: &'a [Cut],
    socket: Option<Socket>,
    carried: usize,
    input: Vec<u8>,
    output: Vec<u8>,
    is_finishing: bool,
}

impl<'a> TpktCarrier<'a> {
    pub(crate) fn new(cuts: &'a [Cut]) -> Self {
        let (input, output) = Default::default();
        let ready_at = Duration::ZERO;
        Self {
            number: 0,
            ready_at,
            cuts,
            socket: None,
            carried: 0,
            input,
            output,
            is_finishing: false,
        }
    }

    pub(crate) fn attach(&mut self, socket: Socket) {
        *self = Self { number: self.number + 1, socket: Some(socket), ..Self::new(self.cuts) };
    }

    pub(crate) fn send(&mut self, packet: &[u8]) {
        if !self.is_finishing {
            tpkt::frame(&mut self.output, |out| out.extend_from_slice(packet));
        }
    }

    /// Has FIN follow the output.
    pub(crate) fn finish(&mut self) {
        self.is_finishing = true;
    }

    fn allowance(&self) -> usize {
        self.cuts.first().map_or(usize::MAX, |cut| cut.after - self.carried)
    }

    fn has_packet(&self) -> bool {
        tpkt::split(&self.input).expect("the gateway sends TPKTs").is_some()
    }

    /// Writes, and reads unless a packet is waiting. Returns whether anything moved.
    pub(crate) fn transfer(&mut self, rng: &mut Rng) -> bool {
        let Some(socket) = self.socket.clone() else { return false };
        let (mut tcp, before) = (socket.borrow_mut(), self.carried);
        if tcp.is_orphan && !self.output.is_empty() {
            tcp.reset();
        }
        if !tcp.is_reset {
            let len = tcp.to_gateway.write(&self.output[..self.output.len().min(self.allowance())]);
            self.output.drain(..len);
            self.carried += len;
            if self.is_finishing && self.output.is_empty() && !tcp.to_gateway.fin {
                tcp.to_gateway.fin = true;
                return true;
            }
        }
        if !self.has_packet() {
            self.carried +=
                tcp.to_server.read(tcp::cut(rng).min(self.allowance()), &mut self.input);
        }
        self.carried > before
    }

    pub(crate) fn next_packet(&mut self) -> Option<Vec<u8>> {
        let (packet, len) = tpkt::split(&self.input).expect("the gateway sends TPKTs")?;
        let packet = packet.to_vec();
        self.input.drain(..len);
        Some(packet)
    }

    /// Lets go of a connection that is over and has been read. Says whether its end was clean.
    pub(crate) fn take_end(&mut self, now: Duration) -> Option<bool> {
        let socket = self.socket.clone().filter(|_| !self.has_packet())?;
        let (mut tcp, is_cut) = (socket.borrow_mut(), self.allowance() == 0);
        if is_cut {
            if self.cuts[0].is_noticed {
                tcp.reset();
            }
            self.cuts = &self.cuts[1..];
        } else if tcp.to_server.is_empty() && (tcp.to_server.fin || tcp.is_reset) {
            tcp.to_gateway.fin |= !tcp.is_reset;
        } else {
            return None;
        }
        (self.socket, self.ready_at, self.carried) = (None, now + PAUSE, 0);
        Some(!is_cut && tcp.to_server.fin)
    }
}
