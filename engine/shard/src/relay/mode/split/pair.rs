//! What the two legs of a split connection share.

use std::net::SocketAddr;

use tpgate_transport::Instant;

use crate::relay::mode::pairs;

/// The request is kept until the server has been dialled.
pub(super) type Pair = pairs::Pair<Status, Option<Box<Request>>>;
pub(super) type Side = pairs::Side<Status>;

/// What a client's SYN asks for.
pub(super) struct Request {
    pub(super) client: SocketAddr,
    pub(super) server: SocketAddr,
    /// The listener that has the client's flow.
    pub(super) listener: usize,
    pub(super) precedence: u8,
}

/// How far a leg has come.
#[derive(Default)]
pub(super) struct Status {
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

impl Side {
    /// The state that the other leg acts on.
    pub(super) fn news(&self) -> [bool; 5] {
        let Status { was_open, has_finished, failed_at, is_done, .. } = self.status;
        [was_open, has_finished, failed_at.is_some(), is_done, self.queue.is_full()]
    }
}
