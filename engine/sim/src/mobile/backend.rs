//! An OTA server in connection mode, which speaks first and starts again on each new connection.

use std::collections::VecDeque;
use std::time::Duration;

use tpgate_relay::Framing;

use super::card::ICCID;
use crate::tcp::Socket;

pub(super) const FRAMING: Framing = Framing::U16;
/// A PROXY v2 header with IPv4 addresses, and the TLV with a card's ICCID at its end.
const PROXY_LEN: usize = 16 + 12 + 3 + ICCID.len();

/// The command of `len` bytes.
pub(super) fn command(len: usize) -> Vec<u8> {
    let mut bytes = Vec::from_iter(0..=250).repeat(len.div_ceil(251));
    bytes.truncate(len);
    bytes
}

/// The server's end of one flow. It sends each command once the one before has been answered.
pub(super) struct Backend {
    socket: Socket,
    input: Vec<u8>,
    output: Vec<u8>,
    knows_card: bool,
    /// The pause before each command that is still to be sent, and its length.
    commands: VecDeque<(Duration, usize)>,
    /// When the next of them goes, unless an answer is awaited.
    pub(super) deadline: Option<Duration>,
    /// When the newest went.
    pub(super) commanded_at: Duration,
    pub(super) is_done: bool,
}

impl Backend {
    pub(super) fn new(socket: Socket, commands: &[(Duration, usize)], now: Duration) -> Self {
        Self {
            socket,
            input: Vec::new(),
            output: Vec::new(),
            knows_card: false,
            commands: commands.iter().copied().collect(),
            deadline: commands.first().map(|(pause, _)| now + *pause),
            commanded_at: now,
            is_done: false,
        }
    }

    /// Returns whether any bytes moved.
    pub(super) fn serve(&mut self, now: Duration) -> bool {
        let mut tcp = self.socket.borrow_mut();
        let read = tcp.to_server.read(usize::MAX, &mut self.input);
        if !self.knows_card && self.input.len() >= PROXY_LEN {
            assert!(self.input[..PROXY_LEN].ends_with(&ICCID), "the backend is told another ICCID");
            self.input.drain(..PROXY_LEN);
            self.knows_card = true;
        }
        if self.knows_card
            && let Some((_, len)) = FRAMING.split(&self.input, 1 << 16).expect("a sound framing")
        {
            self.input.drain(..len);
            self.deadline = self.commands.front().map(|(pause, _)| now + *pause);
            self.is_done = self.deadline.is_none();
        }
        if self.deadline.take_if(|at| *at <= now).is_some()
            && let Some((_, len)) = self.commands.pop_front()
        {
            FRAMING.write_prefix(len, &mut self.output);
            self.output.extend(command(len));
            self.commanded_at = now;
        }
        let written = if tcp.is_reset { 0 } else { tcp.to_gateway.write(&self.output) };
        self.output.drain(..written);
        read + written > 0
    }
}
