//! Answers requests for the metrics on a thread of its own. They can wait for an older process, and
//! the probes must not wait behind them.

use std::{io, thread};

use crossbeam::channel::{Receiver, Sender, bounded};
use mio::{Token, Waker};

use super::endpoints::Endpoints;
use super::http;

/// A client, and its request or the response to it.
type Message = (Token, Vec<u8>);

/// The thread ends when this is dropped.
pub(super) struct Scraper {
    requests: Sender<Message>,
    responses: Receiver<Message>,
}

impl Scraper {
    /// `waker` is woken for each response. Up to `capacity` requests wait.
    pub(super) fn spawn(endpoints: Endpoints, waker: Waker, capacity: usize) -> io::Result<Self> {
        let ((requests, inbox), (outbox, responses)) =
            (bounded::<Message>(capacity), bounded(capacity));
        let work = move || {
            inbox.iter().try_for_each(|(client, request)| {
                let response = http::answer(&request, |path| endpoints.get(path));
                outbox.send((client, response.unwrap_or_default())).ok()?;
                waker.wake().ok()
            })
        };
        thread::Builder::new().name("metrics".into()).spawn(work)?;
        Ok(Self { requests, responses })
    }

    /// Fails if too many requests wait.
    pub(super) fn ask(&self, client: Token, request: Vec<u8>) -> io::Result<()> {
        self.requests.try_send((client, request)).map_err(io::Error::other)
    }

    pub(super) fn take_response(&self) -> Option<Message> {
        self.responses.try_recv().ok()
    }
}
