//! An SMPP transceiver.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use tpgate_ota::smpp::{Message, Pdu, command, status};

/// How long [`Smsc::poll`] waits for news.
const TICK: Duration = Duration::from_millis(10);
const TIMEOUT: Duration = Duration::from_secs(60);

pub(crate) enum Event {
    /// The response to the request with this sequence number.
    Response {
        sequence: u32,
        status: u32,
    },
    Delivery(Message),
}

pub(crate) struct Smsc {
    stream: TcpStream,
    input: Vec<u8>,
    output: Vec<u8>,
    sequence: u32,
}

impl Smsc {
    pub(crate) fn bind(address: &str, system_id: &str, password: &str) -> Result<Self> {
        let stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(TICK))?;
        stream.set_write_timeout(Some(TIMEOUT))?;
        let mut smsc = Self { stream, input: Vec::new(), output: Vec::new(), sequence: 0 };
        smsc.call(command::BIND_TRANSCEIVER, &format!("{system_id}\0{password}\0\0\x34\0\0\0"))?;
        Ok(smsc)
    }

    pub(crate) fn unbind(mut self) -> Result<()> {
        self.call(command::UNBIND, "")
    }

    /// Queues a request for the next [`poll`](Self::poll), and returns its sequence number.
    pub(crate) fn request(&mut self, command: u32, body: &[u8]) -> u32 {
        self.sequence += 1;
        Pdu { command, status: status::OK, sequence: self.sequence, body }.write(&mut self.output);
        self.sequence
    }

    fn call(&mut self, command: u32, body: &str) -> Result<()> {
        let (own, start) = (self.request(command, body.as_bytes()), Instant::now());
        while start.elapsed() < TIMEOUT {
            for event in self.poll()? {
                if let Event::Response { sequence, status } = event
                    && sequence == own
                {
                    ensure!(status == status::OK, "the SMSC answered with status {status:#04x}");
                    return Ok(());
                }
            }
        }
        bail!("the SMSC does not answer")
    }

    /// Sends what is queued, and returns what has come.
    pub(crate) fn poll(&mut self) -> Result<Vec<Event>> {
        self.stream.write_all(&std::mem::take(&mut self.output)).context("the SMSC has gone")?;
        let mut buffer = [0; 1 << 16];
        match self.stream.read(&mut buffer) {
            Err(error) if error.kind() == std::io::ErrorKind::WouldBlock => {}
            Ok(0) | Err(_) => bail!("the SMSC has gone"),
            Ok(len) => self.input.extend_from_slice(&buffer[..len]),
        }
        let (mut rest, mut events) = (&self.input[..], Vec::new());
        while let Some(pdu) = Pdu::take(&mut rest)? {
            match pdu.command {
                command::RESPONSE.. => {
                    events.push(Event::Response { sequence: pdu.sequence, status: pdu.status });
                }
                command::DELIVER_SM => {
                    events.extend(Message::parse(pdu.body).map(Event::Delivery));
                    pdu.response(status::OK, b"\0").write(&mut self.output);
                }
                _ => pdu.response(status::OK, &[]).write(&mut self.output),
            }
        }
        self.input.drain(..self.input.len() - rest.len());
        Ok(events)
    }
}
