//! The blocking calls on a flow.

use std::net::UdpSocket;
use std::sync::Arc;
use std::time::Duration;

use tpgate_text::{Scheme, Url};
use tpgate_transport::{Cause, SendError};

use crate::error::{Error, ErrorKind, Result};
use crate::open;
use crate::options::Options;
use crate::shared::{Opened, QUEUED_SDUS, Request, Shared, State};

/// One flow of any of the four protocols.
///
/// A thread serves the flow's packets and timers, whether or not a call is under way. All methods
/// take `&self`, so one thread can send while another receives.
///
/// Dropping a connection [aborts](Self::abort) its flow, so that the peer cannot take an unfinished
/// transfer for a whole one. Call [`close`](Self::close) to deliver what was sent.
///
/// # Errors
/// Once the flow has failed, each call returns that failure. [`receive`](Self::receive) first
/// returns the SDUs that had arrived.
pub struct Connection {
    shared: Arc<Shared>,
}

impl Connection {
    /// Opens a flow, and waits for its handshake. The addresses of a host name are tried in turn.
    pub fn connect(url: &Url, options: &Options) -> Result<Self> {
        let connection = Self::start(url, options)?;
        connection.opened().map(|_| connection)
    }

    /// Resolves the host name and starts to connect, but leaves the wait for the handshake to later
    /// calls. Another thread can thus abort it.
    pub fn start(url: &Url, options: &Options) -> Result<Self> {
        Ok(Self { shared: open::connect(url, options)? })
    }

    /// Waits for the first peer that opens a flow to a blocking socket, which then serves that peer
    /// alone. The socket's read timeout limits the wait for each datagram.
    pub fn accept(socket: UdpSocket, scheme: Scheme, options: &Options) -> Result<Self> {
        let connection = Self { shared: open::accept(socket, scheme, options)? };
        connection.opened().map(|_| connection)
    }

    /// Limits how long each later call may wait before it fails with [`ErrorKind::TimedOut`]. By
    /// default a call waits for as long as the flow lives.
    pub fn set_timeout(&self, timeout: Option<Duration>) {
        self.shared.lock().timeout = timeout;
    }

    /// Waits for the handshake, and returns what it settled.
    pub fn opened(&self) -> Result<Opened> {
        self.wait(|state| state.opened.clone().map(Ok).or_else(|| end_of_sending(state)))
    }

    /// Queues one SDU, which must not be empty or above [`Opened::max_sdu`]. It waits while the peer
    /// is too far behind. After an error nothing of the SDU has been queued.
    pub fn send(&self, sdu: &[u8]) -> Result<()> {
        let invalid = |error| Err(Error::new(ErrorKind::Invalid, error));
        self.wait(|state| match state.opened.as_ref().map(|opened| opened.max_sdu) {
            _ if state.has_ended || state.outcome.is_some() => end_of_sending(state),
            _ if state.request.is_some() => Some(Err(not_open())),
            Some(_) if sdu.is_empty() => Some(invalid(SendError::Empty)),
            Some(max_sdu) if sdu.len() > max_sdu => Some(invalid(SendError::TooLarge)),
            Some(_) if state.outgoing.len() < QUEUED_SDUS => {
                state.outgoing.push_back(sdu.to_vec());
                Some(self.wake_worker_if(state.outgoing.len() == 1))
            }
            _ => None,
        })
    }

    /// Waits until the peer has acknowledged all that was sent. On a flow without acknowledgements
    /// it waits until the kernel has taken it.
    pub fn flush(&self) -> Result<()> {
        self.wait(|state| {
            let is_delivered = state.outgoing.is_empty() && !state.has_undelivered;
            is_delivered.then_some(Ok(())).or_else(|| state.outcome.clone())
        })
    }

    /// Waits for the peer's next SDU. `None` means that the peer's data has ended normally. SDUs
    /// that are not received close the peer's window.
    pub fn receive(&self) -> Result<Option<Vec<u8>>> {
        self.wait(|state| match (state.incoming.pop_front(), &state.outcome) {
            (Some(sdu), _) => {
                let was_full = state.incoming.len() + 1 == QUEUED_SDUS;
                Some(self.wake_worker_if(was_full).and(sdu.map(Some)))
            }
            (None, Some(outcome)) => Some(outcome.clone().map(|()| None)),
            (None, None) => state.peer_finished.then_some(Ok(None)),
        })
    }

    /// Delivers all that was sent, closes the flow normally, and waits for its end. SDUs that arrived
    /// before can still be received. An SCPS-TP flow ends only when the peer has closed too.
    pub fn close(&self) -> Result<()> {
        self.request(Request::Close).and_then(|()| self.closed())
    }

    /// Like [`close`](Self::close), but stays for replies until no data has moved in either direction
    /// for `quiet`, and gives the peer this `cause`. The replies have to be received meanwhile.
    pub fn close_when_quiet(&self, quiet: Duration, cause: Cause) -> Result<()> {
        self.request(Request::CloseWhenQuiet(quiet, cause)).and_then(|()| self.closed())
    }

    /// Waits until either side has ended the flow.
    pub fn closed(&self) -> Result<()> {
        self.wait(|state| state.outcome.clone())
    }

    /// Ends the flow at once, unless it has ended, and discards what is not delivered. The peer is
    /// told with one packet, where the protocol has one. Calls that are waiting fail.
    pub fn abort(&self, cause: Cause) {
        if self.request(Request::Abort(cause)).is_ok() {
            drop(self.shared.changed.wait_while(self.shared.lock(), |it| it.outcome.is_none()));
        }
    }

    fn request(&self, request: Request) -> Result<()> {
        let mut state = self.shared.lock();
        if !matches!(state.request, Some(Request::Abort(_))) {
            state.request = Some(request);
        }
        self.wake_worker_if(state.outcome.is_none())
    }

    fn wake_worker_if(&self, is_needed: bool) -> Result<()> {
        if is_needed { Ok(self.shared.waker.wake()?) } else { Ok(()) }
    }

    /// Calls `attempt` after each change of the state, until it has a result or the time is up.
    fn wait<T>(&self, mut attempt: impl FnMut(&mut State) -> Option<Result<T>>) -> Result<T> {
        let (state, mut result) = (self.shared.lock(), None);
        let timeout = state.timeout.unwrap_or(Duration::MAX);
        let waited = self.shared.changed.wait_timeout_while(state, timeout, |state| {
            result = attempt(state);
            result.is_none()
        });
        drop(waited);
        result.unwrap_or_else(|| Err(Error::new(ErrorKind::TimedOut, "the call timed out")))
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.abort(Cause::Unavailable);
    }
}

fn not_open() -> Error {
    Error::new(ErrorKind::Closed, SendError::NotOpen)
}

/// The error for a call that needs an open flow, once the flow has ended.
fn end_of_sending<T>(state: &State) -> Option<Result<T>> {
    state.outcome.clone().map(|outcome| outcome.and(Err(not_open())))
}
