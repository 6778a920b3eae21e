//! What the two legs of a split connection share.

use std::net::SocketAddr;

use tpgate_transport::Instant;

use crate::flow::FlowId;
use crate::relay::mode::queue::Queue;

pub(super) struct Pair {
    /// A stream without a socket. It holds the timer, and waits for memory.
    pub(super) stream: usize,
    pub(super) client: Half,
    pub(super) server: Half,
    /// It is kept until the server has been dialled.
    pub(super) request: Option<Box<Request>>,
}

impl Pair {
    /// A leg's own half, and the other one.
    pub(super) fn halves(&mut self, is_server: bool) -> (&mut Half, &mut Half) {
        let Self { client, server, .. } = self;
        if is_server { (server, client) } else { (client, server) }
    }
}

/// What a client's SYN asks for.
pub(super) struct Request {
    pub(super) client: SocketAddr,
    pub(super) server: SocketAddr,
    /// The listener that has the client's flow.
    pub(super) listener: usize,
    pub(super) precedence: u8,
}

/// One leg, as the other sees it.
#[derive(Default)]
pub(super) struct Half {
    /// The flow, while it is bound to the pair.
    pub(super) flow: Option<FlowId>,
    /// The data for this leg's peer.
    pub(super) queue: Queue,
    pub(super) was_open: bool,
    /// The peer has sent FIN, and all of its data is in the other leg's queue.
    pub(super) has_finished: bool,
    /// When the flow ended without a FIN each way.
    pub(super) failed_at: Option<Instant>,
    /// The peer has answered the SYN with a reset.
    pub(super) was_refused: bool,
    /// The flow has ended, and has passed on all that it will.
    pub(super) is_done: bool,
}

impl Half {
    /// The state that the other leg acts on.
    pub(super) fn news(&self) -> [bool; 5] {
        let has_failed = self.failed_at.is_some();
        [self.was_open, self.has_finished, has_failed, self.is_done, self.queue.is_full()]
    }
}
