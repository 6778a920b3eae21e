//! A flow as its upper layer sees it.

use std::time::Duration;

use crate::{Buffers, Cause, Ending, Identity};

/// Bytes of a best-effort flow that did not cross, or may not have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gap {
    /// Counted from the flow's first byte in that direction.
    pub offset: u64,
    /// How many.
    pub len: u64,
}

/// Something that the upper layer has to know.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// The handshake is complete.
    Opened,
    /// The peer has acknowledged further data.
    Acknowledged {
        /// SDUs that it now has whole.
        sdus: u32,
        /// Bytes, those of an SDU's first segments included.
        bytes: u32,
    },
    /// The flow is over. SDUs that arrived before can still be read.
    Ended {
        /// Why.
        ending: Ending,
        /// SDUs that were queued and that the peer never acknowledged.
        undelivered: u32,
    },
}

/// Why [`Flow::send`] took nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SendError {
    /// The handshake is incomplete, or the flow is closing.
    #[error("the flow is not open")]
    NotOpen,
    /// The protocol cannot carry an empty SDU.
    #[error("an empty SDU cannot be sent")]
    Empty,
    /// The SDU is above [`Flow::max_sdu`].
    #[error("the SDU is larger than the peer takes")]
    TooLarge,
    /// Try again once buffers have been freed.
    #[error("no buffer memory is free")]
    NoBuffers,
}

/// A flow as its upper layer sees it, the same for every protocol.
pub trait Flow {
    /// The next event. `Opened` comes first, unless the handshake fails, and `Ended` last.
    fn poll_event(&mut self) -> Option<Event>;

    /// What the peer said about itself in the handshake.
    fn identity(&self) -> &Identity;

    /// The largest SDU that the peer takes.
    fn max_sdu(&self) -> usize;

    /// Queues one SDU.
    ///
    /// # Errors
    /// Nothing of the SDU is queued then.
    fn send(&mut self, sdu: &[u8], buffers: &mut Buffers) -> Result<(), SendError>;

    /// The length of the next whole SDU from the peer. Unread SDUs close the peer's window.
    fn next_sdu(&self, buffers: &Buffers) -> Option<usize>;

    /// Appends that SDU to `out`.
    fn read_sdu(&mut self, buffers: &mut Buffers, out: &mut Vec<u8>);

    /// Acknowledges no more data, because nobody would read it. Discards the unread SDUs and
    /// returns their number.
    fn stop_receiving(&mut self, buffers: &mut Buffers) -> u32;

    /// Ends the flow once the peer has acknowledged all that is queued. Where each direction closes
    /// on its own, a normal close also waits for the peer's, and its SDUs arrive until then.
    fn close(&mut self, cause: Cause);

    /// Ends the flow now.
    fn abort(&mut self, cause: Cause, buffers: &mut Buffers);

    /// Whether the flow is a stream of bytes, which keeps no boundaries between SDUs. An SDU is
    /// then what has arrived, up to 65,535 bytes, and may be [read in part](Self::read_part).
    fn is_stream(&self) -> bool {
        false
    }

    /// Appends the first `len` bytes of a stream's next SDU to `out`. For other flows `len` is the
    /// SDU's length.
    fn read_part(&mut self, _len: usize, buffers: &mut Buffers, out: &mut Vec<u8>) {
        self.read_sdu(buffers, out);
    }

    /// The unacknowledged bytes that it takes to keep the path busy, if the protocol knows.
    fn send_pipe(&self) -> usize {
        0
    }

    /// The unacknowledged bytes that the flow wants to hold now: those that it has sent, and a
    /// little to send next. Queue more while there are fewer. Unlike [`send_pipe`](Self::send_pipe)
    /// it follows the path, and rises when the flow sends, so ask each time that the flow is served.
    /// `None` if the protocol does not know.
    fn send_goal(&self) -> Option<usize> {
        None
    }

    /// Whether the peer has closed its direction alone, and all that it sent has been read. The
    /// flow goes on until [`close`](Self::close).
    fn peer_finished(&self) -> bool {
        false
    }

    /// The gap that comes next in the peer's data. No later SDU shows until it has been taken.
    fn take_gap(&mut self, _buffers: &mut Buffers) -> Option<Gap> {
        None
    }

    /// The oldest of our bytes that were given up unacknowledged. [`Event::Acknowledged`] counts
    /// them in its bytes, since they have left the queue, but not in its SDUs.
    fn take_abandoned(&mut self) -> Option<Gap> {
        None
    }

    /// The bytes that have arrived and are no whole SDU yet, in order or not.
    fn fragment_bytes(&self, buffers: &Buffers) -> usize;

    /// For a [stream](Self::is_stream), the buffer memory that holds the peer's data, unread or out of order.
    fn stream_memory(&self) -> usize {
        0
    }

    /// From now on an SDU is acknowledged only once it has been read and
    /// [confirmed](Self::confirm). Call it on [`Event::Opened`], before the flow next sends. Unconfirmed SDUs count
    /// against the peer's window. It has no effect on a flow without acknowledgements.
    fn require_confirmation(&mut self);

    /// Lets the peer know of the `count` oldest SDUs that were read and not yet confirmed, each
    /// part of a stream being one. A higher count confirms all of them. The acknowledgement may wait
    /// for data that is sent in the same turn, and no longer.
    fn confirm(&mut self, count: u32);

    /// The smoothed round trip, once it has been measured.
    fn round_trip(&self) -> Option<Duration> {
        None
    }

    /// The largest expedited SDU that the peer takes. 0 if the flow has no such service.
    fn max_expedited(&self) -> usize {
        0
    }

    /// Queues an SDU that may overtake those of [`send`](Self::send), and that no later one
    /// overtakes. [`Event::Acknowledged`] counts it as any other.
    ///
    /// # Errors
    /// Nothing of the SDU is queued then.
    fn send_expedited(&mut self, _sdu: &[u8], _buffers: &mut Buffers) -> Result<(), SendError> {
        Err(SendError::TooLarge)
    }

    /// Whether the SDU of [`next_sdu`](Self::next_sdu) is an expedited one.
    fn next_is_expedited(&self) -> bool {
        false
    }

    /// With partial delivery, whether what [`next_sdu`](Self::next_sdu) shows is a part that more will
    /// follow. Only an SDU's last part counts for [`confirm`](Self::confirm).
    fn sdu_continues(&self, _buffers: &Buffers) -> bool {
        false
    }

    /// What our end is called where ports do not say: the local TSAP.
    fn service(&self) -> &[u8] {
        &[]
    }

    /// The user data of the peer's half of the handshake.
    fn connect_data(&self) -> &[u8] {
        &[]
    }

    /// The user data with which the peer ended the flow.
    fn disconnect_data(&self) -> &[u8] {
        &[]
    }

    /// Gives the next close this user data, as far as the protocol carries it.
    fn set_disconnect_data(&mut self, _data: &[u8]) {}

    /// Gives the next close or refusal this reason code, if the protocol's codes are those of ISO 8073.
    fn set_disconnect_reason(&mut self, _code: u8) {}

    /// Keeps back our answer to the peer's request until [`answer`](Self::answer), where the protocol
    /// can. Call it before the flow first sends. A close before the answer is a refusal.
    fn hold_answer(&mut self) {}

    /// Lets an answer that was [held](Self::hold_answer) go, with this user data.
    fn answer(&mut self, _connect_data: &[u8]) {}

    /// Raises the flow's precedence to this, where the protocol has one. Call it before the flow first sends.
    fn raise_precedence(&mut self, _precedence: u8) {}

    /// Flows of higher precedence are served first.
    fn precedence(&self) -> u8 {
        0
    }
}
