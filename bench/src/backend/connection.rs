//! One TCP connection from the gateway.

use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::time::{Duration, Instant};

use anyhow::Context;
use mio::net::TcpStream;
use socket2::SockRef;

use super::behaviour::{Delayed, Reply, Service};
use super::framed::FramedStream;
use super::http;
use super::mux::Link;

/// A connection is not read while more than this waits to be written.
const MAX_BACKLOG: usize = 64 << 20;

#[derive(Clone, Debug)]
pub(super) enum Codec {
    Framed(FramedStream),
    Mux(Link),
    Http,
}

#[derive(Debug)]
pub(super) struct Connection {
    stream: TcpStream,
    codec: Codec,
    /// The start of a frame whose rest has not arrived.
    input: Vec<u8>,
    output: Vec<u8>,
    written: usize,
    pub(super) delayed: Delayed,
    /// This connection's entry in the server's timers.
    pub(super) timer: Option<Instant>,
    pub(super) readable: bool,
    /// FIN has arrived, so a short read does not mean that there is no more to learn.
    pub(super) fin_is_queued: bool,
    at_end: bool,
    sent_fin: bool,
}

impl Connection {
    pub(super) fn new(stream: TcpStream, mut codec: Codec, service: &mut Service) -> Self {
        let (mut output, mut delayed, due) = (Vec::new(), Delayed::default(), service.due());
        match &mut codec {
            Codec::Http => {}
            Codec::Mux(_) => Link::write_hello(&mut output),
            Codec::Framed(framed) => {
                let send = |reply: Reply<&[u8]>| framed.send(reply, due, &mut delayed, &mut output);
                framed.progress = service.behaviour.open(&mut service.rng, send);
            }
        }
        Self {
            stream,
            codec,
            input: Vec::new(),
            output,
            written: 0,
            delayed,
            timer: None,
            readable: false,
            fin_is_queued: false,
            at_end: false,
            sent_fin: false,
        }
    }

    pub(super) fn wants_to_read(&self) -> bool {
        self.readable && self.output.len() - self.written + self.delayed.bytes < MAX_BACKLOG
    }

    /// Reads once and writes what it can. Returns whether the connection goes on.
    pub(super) fn serve(
        &mut self,
        service: &mut Service,
        scratch: &mut [u8],
    ) -> anyhow::Result<bool> {
        if self.wants_to_read() {
            match self.stream.read(scratch) {
                Ok(0) => (self.readable, self.at_end) = (false, true),
                Ok(len) => {
                    // epoll(7): a short read empties a stream, which saves a call for each batch.
                    self.readable = len == scratch.len() || self.fin_is_queued;
                    self.receive(&scratch[..len], service)?;
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => self.readable = false,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                // This is no fault: the gateway passes on a card's reset as a TCP reset.
                Err(_) => return Ok(false),
            }
        }
        self.release_delayed();
        Ok(self.flush().and_then(|()| self.finish()).unwrap_or(false))
    }

    fn receive(&mut self, fresh: &[u8], service: &mut Service) -> anyhow::Result<()> {
        let in_place = self.input.is_empty();
        if !in_place {
            self.input.extend_from_slice(fresh);
        }
        let input = if in_place { fresh } else { &self.input };
        let (delayed, out) = (&mut self.delayed, &mut self.output);
        let used = match &mut self.codec {
            Codec::Framed(framed) => framed.receive(input, service, delayed, out),
            Codec::Mux(link) => link.receive(input, service, delayed, out),
            Codec::Http => http::receive(input, service, delayed, out),
        }
        .context("do --mode, --framing and --proxy-protocol agree with the gateway?")?;
        if in_place {
            self.input.extend_from_slice(&fresh[used..]);
        } else {
            self.input.drain(..used);
        }
        Ok(())
    }

    fn release_delayed(&mut self) {
        let Some(now) = self.delayed.next_due().map(|_| Instant::now()) else { return };
        while let Some((flow, reply)) = self.delayed.pop(now) {
            match &mut self.codec {
                Codec::Framed(framed) => {
                    framed.send(reply.as_borrowed(), None, &mut self.delayed, &mut self.output)
                }
                Codec::Http => http::send(reply.as_borrowed(), &mut self.output),
                Codec::Mux(link) => link.send(flow, reply.as_borrowed(), &mut self.output),
            }
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        while self.written < self.output.len() {
            match self.stream.write(&self.output[self.written..]) {
                Ok(len) => self.written += len,
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        if self.written * 2 >= self.output.len() {
            self.output.drain(..std::mem::take(&mut self.written));
        }
        Ok(())
    }

    /// Passes on the end of the flow once all is written. Returns whether the connection goes on.
    fn finish(&mut self) -> io::Result<bool> {
        if !self.output.is_empty() || self.delayed.next_due().is_some() {
            return Ok(true);
        }
        match self.codec {
            Codec::Framed(FramedStream { ending: Some(Reply::Fail), .. }) => {
                SockRef::from(&self.stream).set_linger(Some(Duration::ZERO))?;
                return Ok(false);
            }
            Codec::Framed(FramedStream { ending: Some(_), .. }) if !self.sent_fin => {
                self.sent_fin = true;
                self.stream.shutdown(Shutdown::Write)?;
            }
            _ => {}
        }
        Ok(!self.at_end)
    }
}
