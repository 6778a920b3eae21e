//! How much a flow may hold, and for how long: against stalled peers, stalled backends and shutdown.

use std::time::Duration;

use tpgate_transport::{Flow, Instant};

use super::Relay;
use super::linger::MAX_LINGER;
use super::session::{Life, Session, Tie};
use super::stream::Role;
use crate::CloseReason;
use crate::context::{Context, Stage};
use crate::origin::Origin;
use crate::sources::Holding;

/// From the start of a drain, the longest that a flow waits for the rest of an SDU or for an answer.
const GRACE: Duration = Duration::from_secs(1);
/// Within that, how long it waits for a further answer.
const QUIET: Duration = Duration::from_millis(200);
/// A source may be above its memory with what it is being sent, as long as each flow takes some this often.
const HOARDING: Duration = Duration::from_secs(10);
/// What waits for a peer counts in these units, so that a small exchange takes no lock.
const QUEUED_UNIT: u32 = 4096;

fn earlier(one: Option<Instant>, other: Option<Instant>) -> Option<Instant> {
    one.into_iter().chain(other).min()
}

impl Relay {
    /// Ends what has gone on too long, and returns when to look again.
    pub(super) fn watch(
        &mut self,
        flow: &mut impl Flow,
        session: &mut Session,
        origin: &Origin<'_>,
        cx: &mut Context,
    ) -> Option<Instant> {
        let is_open = session.life == Life::Open;
        let fragments = if is_open { flow.fragment_bytes(&cx.buffers) as u32 } else { 0 };
        let queued =
            if is_open && session.is_limited { self.unacknowledged(flow, session) } else { 0 };
        let held = (fragments, (queued / QUEUED_UNIT).try_into().unwrap_or(u16::MAX));
        let mut due = None;
        if held != (0, 0) || (session.ledger.fragments, session.ledger.queued) != (0, 0) {
            due = watch_peer(flow, session, held, origin, cx);
        }
        if session.has_ended() {
            return self.watch_backend(flow, session, origin, cx);
        }
        if cx.stage >= Stage::Draining { earlier(due, wind_down(flow, session, cx)) } else { due }
    }

    /// The backend's bytes that the peer has yet to acknowledge.
    pub(crate) fn unacknowledged(&self, flow: &impl Flow, session: &Session) -> u32 {
        match (session.tie, session.stream().map(|id| &self.streams[id].role)) {
            (Tie::Connection { unacknowledged, .. }, _) => unacknowledged,
            (Tie::Link { channel, .. }, Some(Role::Link(link))) if channel.announced => {
                link.credit(flow).saturating_sub(channel.credit + channel.refund)
            }
            _ => 0,
        }
    }

    /// An ended flow does not wait for ever for a backend to take its last SDUs.
    fn watch_backend(
        &mut self,
        flow: &mut impl Flow,
        session: &mut Session,
        origin: &Origin<'_>,
        cx: &mut Context,
    ) -> Option<Instant> {
        flow.next_sdu(&cx.buffers).filter(|_| !session.is_released())?;
        let left = MAX_LINGER.saturating_sub(session.ledger.since_progress(cx.now));
        if !left.is_zero() && session.reason != Some(CloseReason::Operator) {
            return Some(cx.now + left);
        }
        cx.counters[origin.id.listener()].undelivered_in +=
            u64::from(flow.stop_receiving(&mut cx.buffers));
        session.undelivered = true;
        self.serve_backend(flow, session, origin, cx);
        None
    }
}

/// Holds the peer to its source's memory and to the stall timeout.
fn watch_peer(
    flow: &mut impl Flow,
    session: &mut Session,
    held: (u32, u16),
    origin: &Origin<'_>,
    cx: &mut Context,
) -> Option<Instant> {
    let ledger = &mut session.ledger;
    let before = (ledger.fragments, ledger.queued);
    (ledger.fragments, ledger.queued) = held;
    // With SDUs unread, it may be our window that holds the peer up.
    if held.0 != before.0
        || held.1 < before.1
        || before == (0, 0)
        || (held.0 > 0 && flow.next_sdu(&cx.buffers).is_some())
    {
        ledger.note_progress(cx.now);
    }
    let idle = ledger.since_progress(cx.now);
    let is_hoarding = held.1 > 0 && idle >= HOARDING;
    if session.is_limited && (held != before || is_hoarding) {
        let holding = |(fragments, queued): (u32, u16)| Holding {
            fragments: fragments as usize,
            queued: usize::from(queued) * QUEUED_UNIT as usize,
        };
        let total = cx.group.sources.hold(origin.source(), holding(before), holding(held));
        let limit = cx.limits.memory_per_source.unwrap_or(usize::MAX);
        if (held.0 > before.0 && total.fragments > limit) || (is_hoarding && total.queued > limit) {
            session.abort(flow, CloseReason::SourceMemory, &mut cx.buffers);
        }
    }
    let stall =
        origin.listener.stall_timeout.filter(|_| held.0 > 0).map(|it| it.saturating_sub(idle));
    if stall == Some(Duration::ZERO) {
        session.abort(flow, CloseReason::Stalled, &mut cx.buffers);
    }
    earlier(stall.map(|left| cx.now + left), (held.1 > 0).then(|| cx.now + HOARDING))
}

/// Closes the flow at shutdown. Returns until when it waits for what is in flight.
fn wind_down(flow: &mut impl Flow, session: &mut Session, cx: &mut Context) -> Option<Instant> {
    if cx.stage == Stage::Aborting {
        session.abort(flow, CloseReason::Shutdown, &mut cx.buffers);
        return None;
    }
    let ledger = &session.ledger;
    let is_busy = ledger.fragments > 0 || ledger.unanswered(cx.now).is_some();
    let wait = if is_busy { GRACE } else { QUIET.saturating_sub(ledger.since_progress(cx.now)) };
    let until = (cx.now + wait).min(cx.stage_began + GRACE);
    if cx.now < until && session.is_sending() {
        return Some(until);
    }
    session.close(flow, CloseReason::Shutdown);
    None
}
