//! The reliable service: TCP (RFC 9293) with the extensions of section 3.
//!
//! Positions in either direction are 64-bit offsets from its first data byte, and FIN takes the one
//! after the last. Sequence numbers exist only at the edges, in [`Numbering`].

mod acknowledged;
mod arrive;
mod closing;
mod confirm;
mod congestion;
pub(super) mod cookie;
mod handshake;
mod mtu;
mod negotiate;
mod pacing;
mod path;
mod reassembly;
mod receive;
mod recovery;
mod reports;
mod scoreboard;
mod send;
mod send_buffer;
pub(super) mod stranger;
mod timers;
mod transmit;
mod window;

use std::collections::VecDeque;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use super::counters::Counts;
use super::inbox::Inbox;
use super::route::{ConnectionId, Pacer};
use super::sharing::Share;
use super::{Name, Route, RouteSettings, Settings};
use crate::amplification::RepeatBudget;
use crate::events::PendingEvents;
use crate::rtt::RttEstimator;
use crate::unconfirmed::Unconfirmed;
use crate::{Buffers, Gap, Instant, SendError, Sent};
use congestion::CongestionWindow;
use negotiate::Agreed;
use path::PathState;
use reassembly::Reassembly;
use recovery::Reordering;
use scoreboard::Scoreboard;
use send_buffer::SendBuffer;
use timers::Timers;
use window::Tuning;

/// Emptied sending states that a thread keeps, so that an exchange allocates nothing.
const MAX_SPARES: usize = 4096;
/// An offset that no flow reaches.
const NO_FIN: u64 = u64::MAX;

/// Turns sequence numbers into offsets and back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Numbering {
    /// The number of the SYN.
    initial: u32,
}

impl Numbering {
    fn seq(self, offset: u64) -> u32 {
        self.initial.wrapping_add(1).wrapping_add(offset as u32)
    }

    /// The offset within 2^31 of `near`. The SYN's is -1.
    fn offset(self, seq: u32, near: u64) -> i64 {
        near as i64 + i64::from(seq.wrapping_sub(self.seq(near)).cast_signed())
    }
}

/// The states of RFC 9293, but those after ESTABLISHED follow from how far each FIN has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    SynSent,
    SynReceived,
    Established,
    /// Over, with the last segment still to be sent.
    Ended,
    TimeWait,
    Finished,
}

/// How our direction is to end, once all that is queued has been delivered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Close {
    NotYet,
    Fin,
    Reset,
}

/// The segments that are owed to the peer, apart from data.
#[derive(Clone, Copy, Debug, Default)]
struct Owed {
    syn: Option<Sent>,
    /// Our SYN-ACK waits until the upper layer lets it go.
    is_held: bool,
    acks: u8,
    /// Data found no memory. The next acknowledgement shows a closed window, so that the peer waits
    /// and does not give up.
    closed_window: bool,
    /// A keep-alive or window probe.
    probe: bool,
    /// The next segment goes whatever the congestion window and the rules on small segments say.
    forced: bool,
    /// A reset with this sequence number.
    reset: Option<u32>,
    /// Further copies of the last segment (3.7).
    copies: u8,
    /// The sequence number and length of data that came twice, for D-SACK. The length 0 is none.
    duplicate: (u32, u16),
}

/// What a connection has only while it has data to deliver.
#[derive(Debug, Default)]
struct Sending {
    buffer: SendBuffer,
    board: Scoreboard,
    last_sent: (u64, u64),
    pacer: Pacer,
    /// Under BBR, from the first segment on.
    share: Option<Share>,
    /// [`timers::Timer::Loss`] runs for a segment that may only be late, and not for the tail.
    awaits_reordering: bool,
    /// Where this round trip ends, and whether a retransmission has proved needless in it.
    round_end: u64,
    had_needless: bool,
    latest_rtt: Duration,
}

/// Sending states for reuse.
#[derive(Debug, Default)]
#[expect(clippy::vec_box, reason = "the boxes are what is reused")]
pub(crate) struct Spares(Vec<Box<Sending>>);

#[derive(Debug)]
pub(super) struct Tcp {
    settings: Arc<Settings>,
    route: Arc<Route>,
    name: Name,
    /// 6 or 106.
    protocol: u8,
    state: State,
    /// The upper layer was told that the flow is open. With T/TCP that is before the handshake ends.
    opened: bool,
    agreed: Agreed,
    connection_id: Option<Box<ConnectionId>>,
    owed: Owed,
    syn_repeats: RepeatBudget,
    path: PathState,
    pub(super) precedence: u8,
    pub(super) timers: Timers,
    pub(super) events: PendingEvents,
    pub(super) counts: Counts,
    timestamp_offset: u32,
    /// Our connection count (RFC 1644).
    count: u32,
    started_at: Instant,
    /// The millisecond, modulo 2^32, of the last answer to a rejected segment.
    challenged_at: u32,

    ours: Numbering,
    /// SND.UNA, SND.NXT, and the end of what is queued.
    acked: u64,
    sent: u64,
    queued: u64,
    /// What our SYN carried (RFC 1644).
    sent_with_syn: u16,
    close: Close,
    closed_first: bool,
    sending: Option<Box<Sending>>,
    #[expect(clippy::box_collection, reason = "only best effort needs more than a pointer")]
    pub(super) abandoned: Option<Box<VecDeque<Gap>>>,
    peer_window: u32,
    max_peer_window: u32,
    /// SND.WL1: the offset of the segment that gave the window.
    peer_window_at: i64,
    /// The data of a full segment that we send.
    segment_len: u16,
    congestion: CongestionWindow,
    size_search: Option<Box<mtu::Search>>,
    /// A hash of the peer's address in the carrier, which tells paths apart.
    carrier: u32,
    /// The upper layer has queued all that we asked for, and may have more.
    has_met_goal: bool,
    pub(super) rtt: RttEstimator,
    /// In microseconds. `None` until data has measured it.
    min_rtt: Option<NonZeroU32>,
    reordering: Reordering,
    /// The peer has sent a SACK option, and has not just agreed to.
    peer_sacks: bool,
    /// Since when the peer has owed an answer, or never.
    waiting_since: Instant,
    /// Timeouts or probes since the last answer.
    retries: u8,
    tail_probed: bool,
    last_data_sent: Instant,
    echo_congestion: bool,
    announce_reduction: bool,

    theirs: Numbering,
    /// RCV.NXT, the right edge that we announced, and the last acknowledgement that we sent.
    received: u64,
    edge: u64,
    last_ack: u64,
    /// Bytes since then, in order or not.
    unacknowledged: u32,
    /// The offset of the peer's FIN, or [`NO_FIN`].
    peer_fin: u64,
    /// TS.Recent, and when it was taken.
    recent_timestamp: u32,
    timestamp_taken_at: Instant,
    takes_data: bool,
    tuning: Tuning,
    /// How long the path has let a segment be overtaken.
    reordering_millis: u16,
    early: Option<Box<Reassembly>>,
    pub(super) inbox: Inbox,
    /// The offset at which each SDU that was read begins, modulo 2^32.
    pub(super) unconfirmed: Unconfirmed,
}

impl Tcp {
    fn link(&self) -> &RouteSettings {
        self.route.settings()
    }

    pub(super) fn max_sdu(&self) -> usize {
        self.settings.max_sdu()
    }

    pub(super) fn send_pipe(&self) -> usize {
        self.link().send_pipe() as usize
    }

    fn min_rtt(&self) -> Duration {
        Duration::from_micros(self.min_rtt.map_or(0, |micros| micros.get().into()))
    }

    fn is_waiting(&self) -> bool {
        self.waiting_since != Instant::NEVER
    }

    fn has_peer_fin(&self) -> bool {
        self.received > self.peer_fin
    }

    pub(super) fn peer_finished(&self) -> bool {
        self.has_peer_fin() && self.inbox.is_empty() && self.takes_data
    }

    pub(super) fn is_finished(&self) -> bool {
        self.state == State::Finished
    }

    fn is_live(&self) -> bool {
        matches!(self.state, State::SynSent | State::SynReceived | State::Established)
    }

    pub(super) fn alias(&self) -> Option<Name> {
        (self.agreed.peer_id != 0)
            .then(|| Name::compressed(self.name.local, self.name.peer, self.agreed.peer_id))
    }

    pub(super) fn send(&mut self, sdu: &[u8], buffers: &mut Buffers) -> Result<(), SendError> {
        if !self.opened || !self.is_live() || self.close != Close::NotYet {
            return Err(SendError::NotOpen);
        }
        if SendBuffer::cost(sdu.len()) > buffers.outbound.available() {
            return Err(SendError::NoBuffers);
        }
        let start = self.queued;
        self.queued += sdu.len() as u64;
        self.sending(&mut buffers.spares).buffer.push(&mut buffers.outbound, start, sdu);
        self.has_met_goal = self.queued - self.acked >= self.send_goal() as u64;
        Ok(())
    }

    fn sending(&mut self, spares: &mut Spares) -> &mut Sending {
        self.sending.get_or_insert_with(|| spares.0.pop().unwrap_or_default())
    }

    fn board(&mut self) -> Option<&mut Scoreboard> {
        self.sending.as_mut().map(|sending| &mut sending.board)
    }

    fn drop_sending(&mut self, buffers: &mut Buffers) {
        if let Some(mut sending) = self.sending.take() {
            sending.buffer.clear(&mut buffers.outbound);
            sending.board.clear();
            (sending.pacer, sending.share, sending.round_end) = Default::default();
            (sending.awaits_reordering, sending.had_needless, sending.latest_rtt) =
                Default::default();
            if buffers.spares.0.len() < MAX_SPARES {
                buffers.spares.0.push(sending);
            }
        }
        self.owed.copies = 0;
    }
}
