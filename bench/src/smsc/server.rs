//! The SMSC's TCP connections, served on one thread.

use std::io::{self, ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use mio::net::{TcpListener, TcpStream};
use mio::{Events, Interest, Poll, Token, Waker};

use super::Handsets;
use super::centre::Centre;

const MAX_CONNECTIONS: usize = 256;
/// The listener, the waker and all connections are looked at in every turn, so one token does.
const ANY: Token = Token(0);
/// Bounds the wait after a failed accept, which no event follows.
const TICK: Duration = Duration::from_millis(100);

#[derive(Debug)]
pub(crate) struct Server {
    pub(crate) address: SocketAddr,
    listener: TcpListener,
    poll: Mutex<Poll>,
    waker: Waker,
    must_stop: AtomicBool,
    is_deserted: AtomicBool,
}

impl Server {
    /// A platform can connect from now on, and is served once [`run`](Self::run) is called.
    pub(crate) fn bind(address: SocketAddr) -> io::Result<Self> {
        let (mut listener, poll) = (TcpListener::bind(address)?, Poll::new()?);
        poll.registry().register(&mut listener, ANY, Interest::READABLE)?;
        Ok(Self {
            address: listener.local_addr()?,
            listener,
            waker: Waker::new(poll.registry(), ANY)?,
            poll: Mutex::new(poll),
            must_stop: AtomicBool::new(false),
            is_deserted: AtomicBool::new(false),
        })
    }

    /// Makes it ask the handsets for replies.
    pub(crate) fn wake(&self) {
        // If this fails, the next tick does the same.
        self.waker.wake().ok();
    }

    pub(crate) fn stop(&self) {
        self.must_stop.store(true, Ordering::Release);
        self.wake();
    }

    /// Whether there has been a moment when every platform had unbound.
    pub(crate) fn is_deserted(&self) -> bool {
        self.is_deserted.load(Ordering::Relaxed)
    }

    /// Serves until [`stop`](Self::stop).
    pub(crate) fn run(&self, centre: &mut Centre<impl Handsets>) -> io::Result<()> {
        let mut poll = self.poll.lock().map_err(|_| io::Error::other("the SMSC has failed"))?;
        let (mut events, mut buffer) = (Events::with_capacity(64), vec![0; 16 << 10]);
        let (mut connections, mut ids) = (Vec::<(usize, TcpStream)>::new(), 0..);
        loop {
            let is_last_turn = self.must_stop.load(Ordering::Acquire);
            while let Ok((mut stream, _)) = self.listener.accept() {
                let both = Interest::READABLE | Interest::WRITABLE;
                let ready =
                    stream.set_nodelay(true).and(poll.registry().register(&mut stream, ANY, both));
                match ids.next().filter(|_| ready.is_ok() && connections.len() < MAX_CONNECTIONS) {
                    Some(id) => {
                        centre.open(id);
                        connections.push((id, stream));
                    }
                    None => centre.count("smpp_connection_refused", 1),
                }
            }
            let mut has_moved = false;
            for (id, stream) in &mut connections {
                has_moved |= read(centre, *id, stream, &mut buffer);
            }
            centre.advance(Instant::now());
            connections.retain_mut(|(id, stream)| {
                let written = write(centre, *id, stream);
                has_moved |= written.is_none_or(|len| len > 0);
                if written.is_none() {
                    centre.close(*id);
                }
                written.is_some()
            });
            self.is_deserted.fetch_or(centre.is_deserted(), Ordering::Relaxed);
            if is_last_turn {
                return Ok(());
            }
            // Events come on edges, so it waits only after a turn in which nothing could move.
            let due = centre.deadline().map_or(TICK, |due| due - Instant::now());
            let wait = if has_moved { Duration::ZERO } else { due.min(TICK) };
            match poll.poll(&mut events, Some(wait)) {
                Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
                _ => {}
            }
        }
    }
}

/// Reads one buffer, and returns whether anything came of it.
fn read(
    centre: &mut Centre<impl Handsets>,
    id: usize,
    stream: &mut TcpStream,
    buffer: &mut [u8],
) -> bool {
    let Some(session) = centre.session(id).filter(|it| it.takes_input()) else { return false };
    match stream.read(buffer) {
        Err(error) if error.kind() == ErrorKind::WouldBlock => return false,
        Ok(0) | Err(_) => session.is_closing = true,
        Ok(len) => centre.handle_input(id, &buffer[..len], Instant::now()),
    }
    true
}

/// Returns how many bytes were written, or `None` if the connection is to be closed.
fn write(centre: &mut Centre<impl Handsets>, id: usize, stream: &mut TcpStream) -> Option<usize> {
    let session = centre.session(id)?;
    if session.output.is_empty() {
        return (!session.is_closing).then_some(0);
    }
    match stream.write(&session.output) {
        Ok(len) => Some(session.output.drain(..len).len()),
        Err(error) => (error.kind() == ErrorKind::WouldBlock).then_some(0),
    }
}
