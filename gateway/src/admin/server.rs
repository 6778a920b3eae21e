//! The admin thread: non-blocking connections, bounded in number, size and time.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use mio::net::{TcpListener, TcpStream};
use mio::{Events, Interest, Poll, Token, Waker};

use super::endpoints::{Endpoints, METRICS};
use super::http;
use super::scraper::Scraper;
use crate::metrics::Metrics;
use crate::shared::Shared;

/// A further client displaces the oldest, so silent clients cannot lock a probe out.
pub(crate) const MAX_CLIENTS: usize = 64;
const CLIENT_TIMEOUT: Duration = Duration::from_secs(10);
/// What a client may send after its request before it is cut off.
const MAX_DISCARDED_BYTES: usize = 256 << 10;
const ACCEPTS_PER_TURN: usize = 16;
const ACCEPT_RETRY: Duration = Duration::from_millis(100);
const SPARE_DESCRIPTORS: usize = 4;
const LISTENER: Token = Token(0);
const SCRAPER: Token = Token(1);

pub(crate) struct Server {
    poll: Poll,
    listener: TcpListener,
    /// When to accept again without an event, because the backlog was not emptied.
    accept_at: Option<Instant>,
    /// Tokens only grow, so the first client is the oldest.
    clients: BTreeMap<Token, Client>,
    last_token: Token,
    /// Descriptors in reserve, so that probes are still answered when flows have taken all the others.
    spares: Vec<OwnedFd>,
    endpoints: Endpoints,
    scraper: Scraper,
}

impl Server {
    pub(crate) fn new(
        listener: std::net::TcpListener,
        shared: Arc<Shared>,
        metrics: Arc<Metrics>,
    ) -> io::Result<Self> {
        listener.set_nonblocking(true)?;
        let (poll, mut listener) = (Poll::new()?, TcpListener::from_std(listener));
        poll.registry().register(&mut listener, LISTENER, Interest::READABLE)?;
        let endpoints = Endpoints { shared, metrics };
        let waker = Waker::new(poll.registry(), SCRAPER)?;
        let scraper = Scraper::spawn(endpoints.clone(), waker, MAX_CLIENTS)?;
        let mut server = Self {
            poll,
            listener,
            accept_at: None,
            clients: BTreeMap::new(),
            last_token: SCRAPER,
            spares: Vec::new(),
            endpoints,
            scraper,
        };
        server.refill_spares();
        Ok(server)
    }

    fn refill_spares(&mut self) {
        while self.spares.len() < SPARE_DESCRIPTORS
            && let Ok(spare) = self.listener.as_fd().try_clone_to_owned()
        {
            self.spares.push(spare);
        }
    }

    pub(crate) fn run(mut self) -> io::Result<()> {
        let mut events = Events::with_capacity(MAX_CLIENTS + 2);
        loop {
            let oldest = self.clients.values().next().map(|client| client.deadline);
            let deadline = oldest.into_iter().chain(self.accept_at).min();
            let timeout = deadline.map(|at| at.saturating_duration_since(Instant::now()));
            match self.poll.poll(&mut events, timeout) {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                result => result?,
            }
            for event in &events {
                match event.token() {
                    LISTENER => self.accept_at = Some(Instant::now()),
                    SCRAPER => self.deliver_scrapes(),
                    token => self.serve(token),
                }
            }
            let now = Instant::now();
            self.clients.retain(|_, client| now < client.deadline);
            if self.accept_at.is_some_and(|at| at <= now) {
                self.accept_at = self.accept().map(|wait| now + wait);
            }
            self.refill_spares();
        }
    }

    /// Accepts some clients. If more may be waiting, it returns how soon to accept again.
    fn accept(&mut self) -> Option<Duration> {
        // The process that has taken over answers on the same socket.
        if self.endpoints.shared.is_superseded() {
            return Some(ACCEPT_RETRY);
        }
        for _ in 0..ACCEPTS_PER_TURN {
            match self.listener.accept() {
                Ok((stream, _)) => self.add_client(stream),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return None,
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                // Most likely there is no descriptor left.
                Err(_) if self.spares.pop().is_some() => {}
                Err(_) => return Some(ACCEPT_RETRY),
            }
        }
        Some(Duration::ZERO)
    }

    fn add_client(&mut self, mut stream: TcpStream) {
        if self.clients.len() == MAX_CLIENTS {
            self.clients.pop_first();
        }
        self.last_token.0 += 1;
        let interest = Interest::READABLE | Interest::WRITABLE;
        if self.poll.registry().register(&mut stream, self.last_token, interest).is_ok() {
            let (deadline, phase) = (Instant::now() + CLIENT_TIMEOUT, Phase::Reading(Vec::new()));
            self.clients.insert(self.last_token, Client { stream, deadline, phase });
        }
    }

    fn deliver_scrapes(&mut self) {
        while let Some((token, response)) = self.scraper.take_response() {
            if let Some(client) = self.clients.get_mut(&token) {
                client.phase = Phase::Writing { response, written: 0 };
                self.serve(token);
            }
        }
    }

    fn serve(&mut self, token: Token) {
        let Some(client) = self.clients.get_mut(&token) else { return };
        let outcome = client.advance(&self.endpoints, |request| self.scraper.ask(token, request));
        if !outcome.is_err_and(|error| error.kind() == ErrorKind::WouldBlock) {
            self.clients.remove(&token);
        }
    }
}

struct Client {
    stream: TcpStream,
    deadline: Instant,
    phase: Phase,
}

enum Phase {
    Reading(Vec<u8>),
    /// The scraper has the request.
    Waiting,
    Writing {
        response: Vec<u8>,
        written: usize,
    },
    /// Closing with unread input would reset the connection, and could destroy the response.
    Lingering {
        discarded: usize,
    },
}

impl Client {
    /// Goes on until the socket would block, or the connection is over.
    fn advance(
        &mut self,
        endpoints: &Endpoints,
        scrape: impl FnOnce(Vec<u8>) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut chunk = [0; 4096];
        loop {
            match &mut self.phase {
                Phase::Reading(request) => {
                    let len = self.stream.read(&mut chunk)?;
                    if len == 0 {
                        return Ok(());
                    }
                    request.extend_from_slice(&chunk[..len]);
                    if http::path(request) == Some(METRICS) {
                        scrape(std::mem::take(request))?;
                        self.phase = Phase::Waiting;
                        return Err(ErrorKind::WouldBlock.into());
                    }
                    if let Some(response) = http::answer(request, |path| endpoints.get(path)) {
                        self.phase = Phase::Writing { response, written: 0 };
                    }
                }
                Phase::Waiting => return Err(ErrorKind::WouldBlock.into()),
                Phase::Writing { response, written } => {
                    *written += self.stream.write(&response[*written..])?;
                    if *written == response.len() {
                        self.stream.shutdown(Shutdown::Write)?;
                        self.phase = Phase::Lingering { discarded: 0 };
                    }
                }
                Phase::Lingering { discarded } => {
                    let len = self.stream.read(&mut chunk)?;
                    *discarded += len;
                    if len == 0 || *discarded > MAX_DISCARDED_BYTES {
                        return Ok(());
                    }
                }
            }
        }
    }
}
