//! A COTP flow on TCP. Classes 1 and 3 make a new connection after each one that is lost.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use mio::Registry;
use tpgate_transport::{DropReason, Instant, Protocol};

use super::stream::{Input, Stream};
use crate::driver::{Driver, packets};

const RECONNECT_WAIT: Duration = Duration::from_millis(100);
const READS_PER_TURN: usize = 16;

pub(crate) struct Tpkt {
    /// Our address on the first connection.
    pub(super) local: SocketAddr,
    peer: SocketAddr,
    keepalive: Duration,
    pub(super) stream: Option<Stream>,
    /// Whether any TCP connection has been made.
    pub(super) has_connected: bool,
    redial_at: Option<Instant>,
    /// Whether the socket or the stream may hold more than the last turn took.
    has_backlog: bool,
    /// Why the last connection broke, or was not made.
    pub(super) error: Option<io::Error>,
    /// Whether the last connection ended with packets unwritten.
    pub(super) has_lost_output: bool,
}

impl Tpkt {
    pub(super) fn dial(
        peer: SocketAddr,
        keepalive: Duration,
        registry: &Registry,
    ) -> io::Result<Self> {
        let stream = Stream::dial(peer, keepalive, registry)?;
        Ok(Self {
            local: stream.socket.local_addr()?,
            peer,
            keepalive,
            stream: Some(stream),
            has_connected: false,
            redial_at: None,
            has_backlog: false,
            error: None,
            has_lost_output: false,
        })
    }

    pub(super) fn deadline<P: Protocol>(&self, driver: &mut Driver<P>) -> Option<Instant> {
        if self.has_backlog && takes_input(driver) { Some(Instant::ZERO) } else { self.redial_at }
    }

    pub(super) fn transmit<P: Protocol>(&mut self, driver: &mut Driver<P>, now: Instant) {
        let Some(stream) = &mut self.stream else { return };
        stream.flush();
        while stream.has_room()
            && let Some(packet) = driver.transmits(now).next()
        {
            stream.send(&packet);
        }
    }

    pub(super) fn receive<P: Protocol>(
        &mut self,
        driver: &mut Driver<P>,
        now: Instant,
        buffer: &mut [u8],
        registry: &Registry,
    ) {
        self.has_backlog = false;
        if self.redial_at.take_if(|at| *at <= now).is_some() {
            let dialled = Stream::dial(self.peer, self.keepalive, registry);
            self.stream = dialled.map_err(|error| self.error = Some(error)).ok();
        }
        let input = self.read(driver, now, buffer).unwrap_or_else(|error| Input::Ended(Err(error)));
        let Some(flow) = driver.flow.assigned() else { return };
        if let Input::Ended(outcome) = input
            && let Some(stream) = self.stream.take()
        {
            if stream.is_connected {
                flow.lose_network(outcome.is_ok(), now, &mut driver.buffers);
            }
            (self.has_lost_output, self.error) = (stream.has_output(), outcome.err());
        }
        if flow.wants_network() && self.stream.is_none() {
            self.redial_at.get_or_insert(now + RECONNECT_WAIT);
        }
    }

    fn read<P: Protocol>(
        &mut self,
        driver: &mut Driver<P>,
        now: Instant,
        buffer: &mut [u8],
    ) -> io::Result<Input> {
        let Some(stream) = &mut self.stream else { return Ok(Input::NotYet) };
        if !stream.is_connected {
            if !stream.check_connected()? {
                return Ok(Input::NotYet);
            }
            (self.has_connected, self.error) = (true, None);
            if let Some(flow) = driver.flow.assigned() {
                flow.assign(0, now);
            }
        }
        let mut reads = 0;
        while reads < READS_PER_TURN && takes_input(driver) {
            match stream.next_tpkt()? {
                Some(content) => deliver(driver, content, now)?,
                None => match stream.read(buffer) {
                    Input::More => reads += 1,
                    other => return Ok(other),
                },
            }
        }
        self.has_backlog = true;
        Ok(Input::More)
    }
}

/// A class without flow control of its own holds the peer back by leaving TCP unread.
fn takes_input<P: Protocol>(driver: &mut Driver<P>) -> bool {
    driver.flow.assigned().is_none_or(|flow| flow.takes_input())
}

/// Nothing is sent twice on TCP, so a TPDU that is invalid or finds no memory ends the connection.
fn deliver<P: Protocol>(driver: &mut Driver<P>, tpkt: &[u8], now: Instant) -> io::Result<()> {
    let failure = |reason: DropReason| {
        io::Error::other(format!("a TPDU could not be taken ({})", <&str>::from(reason)))
    };
    for (_, packet) in packets::<P>(&driver.settings.clone(), tpkt) {
        if driver.handle_packet(&packet.map_err(failure)?, now) == Err(DropReason::NoBuffers) {
            return Err(failure(DropReason::NoBuffers));
        }
    }
    Ok(())
}
