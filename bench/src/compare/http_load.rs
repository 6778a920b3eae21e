//! A closed loop of POSTs on kept-alive connections, as the load for an HTTP proxy.

use std::io::{ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{bail, ensure};
use mio::net::TcpStream;
use mio::{Events, Interest, Poll, Token};
use tpgate_relay::http::{self, ResponseParser};

use super::lab::Lab;

const POLL_INTERVAL: Duration = Duration::from_millis(20);

struct Client {
    stream: TcpStream,
    parser: ResponseParser,
    /// What the parser has left over.
    input: Vec<u8>,
}

pub(super) struct HttpLoad {
    poll: Poll,
    clients: Vec<Client>,
    request: Vec<u8>,
    body: Vec<u8>,
}

impl HttpLoad {
    /// Connects, and sends each client's first request. `size` is small enough for one write.
    pub(super) fn start(proxy: SocketAddr, clients: usize, size: usize) -> anyhow::Result<Self> {
        let (mut request, body) = (Vec::new(), vec![b'x'; size]);
        let mut fields = http::write_start("POST", "/", &proxy.to_string(), &[], &mut request);
        fields.number("Content-Length", size as u64);
        fields.finish();
        request.extend_from_slice(&body);
        let mut load = Self { poll: Poll::new()?, clients: Vec::new(), request, body };
        for number in 0..clients {
            let stream = std::net::TcpStream::connect(proxy)?;
            stream.set_nodelay(true).and(stream.set_nonblocking(true))?;
            let mut stream = TcpStream::from_std(stream);
            load.poll.registry().register(&mut stream, Token(number), Interest::READABLE)?;
            load.clients.push(Client { stream, parser: Default::default(), input: Vec::new() });
            load.send(number)?;
        }
        Ok(load)
    }

    /// Keeps every client busy for this time, and returns the number of responses.
    pub(super) fn run(&mut self, lab: &Lab, time: Duration) -> anyhow::Result<u64> {
        let (mut events, mut buffer) = (Events::with_capacity(1024), vec![0; 64 << 10]);
        let (start, mut responses) = (Instant::now(), 0);
        while start.elapsed() < time {
            ensure!(!lab.is_interrupted(), "interrupted");
            self.poll.poll(&mut events, Some(POLL_INTERVAL))?;
            for Token(number) in events.iter().map(mio::event::Event::token) {
                if self.receive(number, &mut buffer)? {
                    responses += 1;
                    self.send(number)?;
                }
            }
        }
        Ok(responses)
    }

    fn send(&mut self, number: usize) -> anyhow::Result<()> {
        let client = &mut self.clients[number];
        client.parser.start(self.body.len());
        Ok(client.stream.write_all(&self.request)?)
    }

    /// Returns whether the response is complete. One read takes all, since the buffer is far larger.
    fn receive(&mut self, number: usize, buffer: &mut [u8]) -> anyhow::Result<bool> {
        let Client { stream, parser, input } = &mut self.clients[number];
        match stream.read(buffer) {
            Ok(0) => bail!("the proxy closed a connection"),
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
            result => input.extend_from_slice(&buffer[..result?]),
        }
        input.drain(..parser.parse(input)?);
        let Some(response) = parser.response() else { return Ok(false) };
        ensure!(
            response.body == self.body,
            "a response with status {} is no echo",
            response.status
        );
        Ok(true)
    }
}
