//! One TCP connection, with packets in TPKTs.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr};
use std::time::Duration;

use mio::net::TcpStream;
use mio::{Interest, Registry};
use socket2::{SockRef, TcpKeepalive};
use tpgate_transport::tpkt;

use super::SOCKET;

/// The most bytes that wait to be sent, here and again in the kernel. A flow without
/// acknowledgements counts them as delivered, so the bound keeps that count close to the truth.
const HIGH_WATER: u32 = 64 << 10;
const KEEPALIVE_PROBES: u32 = 3;
/// The least and the greatest keep-alive time that Linux accepts.
const KEEPALIVE_SECONDS: (u64, u64) = (1, 32_767);

/// The result of one read.
pub(super) enum Input {
    More,
    NotYet,
    /// The connection is over: with an error, unless the peer closed it in order.
    Ended(io::Result<()>),
}

pub(super) struct Stream {
    pub(super) socket: TcpStream,
    pub(super) is_connected: bool,
    input: Vec<u8>,
    /// The part of `input` that has been handled.
    used: usize,
    output: Vec<u8>,
    /// A failed write is reported only after the rest of the input has been read.
    write_error: Option<io::Error>,
}

impl Stream {
    /// TCP gives up on an idle peer that is gone after about `keepalive`.
    pub(super) fn dial(
        peer: SocketAddr,
        keepalive: Duration,
        registry: &Registry,
    ) -> io::Result<Self> {
        let mut socket = TcpStream::connect(peer)?;
        let seconds = keepalive.as_secs() / u64::from(KEEPALIVE_PROBES + 1);
        let step = Duration::from_secs(seconds.clamp(KEEPALIVE_SECONDS.0, KEEPALIVE_SECONDS.1));
        let probes =
            TcpKeepalive::new().with_time(step).with_interval(step).with_retries(KEEPALIVE_PROBES);
        SockRef::from(&socket).set_tcp_keepalive(&probes)?;
        SockRef::from(&socket).set_tcp_notsent_lowat(HIGH_WATER)?;
        socket.set_nodelay(true)?;
        registry.register(&mut socket, SOCKET, Interest::READABLE | Interest::WRITABLE)?;
        let (input, output) = (Vec::new(), Vec::new());
        Ok(Self { socket, is_connected: false, input, used: 0, output, write_error: None })
    }

    /// Finds out whether the connection has been made by now.
    pub(super) fn check_connected(&mut self) -> io::Result<bool> {
        self.is_connected = self.socket.peer_addr().is_ok();
        if self.is_connected {
            return Ok(true);
        }
        self.socket.take_error()?.map_or(Ok(false), Err)
    }

    pub(super) fn has_room(&self) -> bool {
        self.is_connected && self.output.len() < HIGH_WATER as usize
    }

    pub(super) fn has_output(&self) -> bool {
        !self.output.is_empty()
    }

    pub(super) fn has_input(&self) -> bool {
        self.used < self.input.len()
    }

    pub(super) fn send(&mut self, packet: &[u8]) {
        tpkt::frame(&mut self.output, |out| out.extend_from_slice(packet));
        self.flush();
    }

    pub(super) fn flush(&mut self) {
        while self.has_output() && self.write_error.is_none() {
            match self.socket.write(&self.output) {
                Ok(len) => _ = self.output.drain(..len),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return,
                Err(error) => self.write_error = Some(error),
            }
        }
    }

    /// The content of the next TPKT, if that is whole.
    pub(super) fn next_tpkt(&mut self) -> io::Result<Option<&[u8]>> {
        let tpkt = tpkt::split(&self.input[self.used..]).map_err(io::Error::other)?;
        Ok(tpkt.map(|(content, len)| {
            self.used += len;
            content
        }))
    }

    /// Reads once. Call it when no whole TPKT is left.
    pub(super) fn read(&mut self, buffer: &mut [u8]) -> Input {
        self.input.drain(..std::mem::take(&mut self.used));
        match self.socket.read(buffer) {
            // A write may have taken the report of a reset. EPIPE is for a reset after FIN.
            Ok(0) => Input::Ended(match self.write_error.take() {
                Some(error) if error.kind() != ErrorKind::BrokenPipe => Err(error),
                _ if self.has_input() => Err(io::Error::other("TCP ended within a TPKT")),
                _ => Ok(()),
            }),
            Ok(len) => {
                self.input.extend_from_slice(&buffer[..len]);
                Input::More
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => Input::NotYet,
            Err(error) => Input::Ended(Err(error)),
        }
    }

    /// If this fails the connection is broken, which the next read says.
    pub(super) fn send_fin(&self) {
        let _ = self.socket.shutdown(Shutdown::Write);
    }

    pub(super) fn reset_on_drop(&self) {
        let _ = SockRef::from(&self.socket).set_linger(Some(Duration::ZERO));
    }
}
