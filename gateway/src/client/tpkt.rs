//! A flow on TCP connections: one, or in COTP's classes 1 and 3 a new one after each that is lost.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use mio::Registry;
use tpgate_transport::{Instant, Protocol};

use super::end::End;
use super::stream::{Input, Stream};

const RECONNECT_WAIT: Duration = Duration::from_millis(100);
const READS_PER_TURN: usize = 16;

pub(super) struct Tpkt {
    peer: SocketAddr,
    patience: Duration,
    pub(super) stream: Option<Stream>,
    /// How many connections have been made.
    pub(super) connections: u32,
    redial_at: Option<Instant>,
    /// The socket or the stream may hold more than the last turn took.
    pub(super) has_backlog: bool,
    /// Why the last connection broke, or was not made.
    pub(super) error: Option<io::Error>,
    /// The last connection ended with packets unwritten.
    pub(super) has_lost_output: bool,
}

impl Tpkt {
    pub(super) fn open(
        peer: SocketAddr,
        patience: Duration,
        registry: &Registry,
    ) -> io::Result<Self> {
        Ok(Self {
            peer,
            patience,
            stream: Some(Stream::dial(peer, patience, registry)?),
            connections: 0,
            redial_at: None,
            has_backlog: false,
            error: None,
            has_lost_output: false,
        })
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.redial_at
    }

    pub(super) fn transmit<P: Protocol>(&mut self, end: &mut End<P>, now: Instant) {
        let Some(stream) = &mut self.stream else { return };
        stream.flush();
        while stream.has_room()
            && stream.push(|out| _ = end.flow.poll_transmit(now, &mut end.buffers, out))
        {
            stream.flush();
        }
    }

    pub(super) fn receive<P: Protocol>(
        &mut self,
        end: &mut End<P>,
        now: Instant,
        buffer: &mut [u8],
        registry: &Registry,
    ) {
        self.has_backlog = false;
        if self.redial_at.take_if(|at| *at <= now).is_some() {
            let dialled = Stream::dial(self.peer, self.patience, registry);
            self.stream = dialled.map_err(|error| self.error = Some(error)).ok();
        }
        if let Some(outcome) = self.serve(end, now, buffer).unwrap_or_else(|error| Some(Err(error)))
            && let Some(stream) = self.stream.take()
        {
            if stream.is_connected
                && let Some(flow) = end.flow.assigned()
            {
                flow.lose_network(outcome.is_ok(), now, &mut end.buffers);
            }
            (self.has_lost_output, self.error) = (stream.has_output(), outcome.err());
        }
        let is_wanted = end.flow.assigned().is_some_and(|flow| flow.wants_network());
        if is_wanted && self.stream.is_none() && self.connections > 0 {
            self.redial_at.get_or_insert(now + RECONNECT_WAIT);
        }
    }

    /// Gives how the connection has ended, if it has.
    fn serve<P: Protocol>(
        &mut self,
        end: &mut End<P>,
        now: Instant,
        buffer: &mut [u8],
    ) -> io::Result<Option<io::Result<()>>> {
        let Some(stream) = &mut self.stream else { return Ok(None) };
        if !stream.is_connected {
            if !stream.check_connected()? {
                return Ok(None);
            }
            (self.connections, self.error) = (self.connections.wrapping_add(1).max(1), None);
            if let Some(flow) = end.flow.assigned() {
                flow.assign(self.connections, now);
            }
        }
        let mut reads = 0;
        while reads < READS_PER_TURN && end.takes_input() {
            if let Some(content) = stream.next_tpkt()? {
                end.take_in_order(content, now)?;
                continue;
            }
            match stream.read(buffer) {
                Input::More => reads += 1,
                Input::NotYet => return Ok(None),
                Input::Ended(outcome) => return Ok(Some(outcome)),
            }
        }
        self.has_backlog = true;
        Ok(None)
    }
}
