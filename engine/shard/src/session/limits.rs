//! Holds each source to its share of the memory, and closes flows at shutdown.
//!
//! A peer gateway is one source with many flows, and in an outage all of them stall. So a source at its
//! limit is slowed down wherever that is possible, and loses a flow only where it is not.

use std::net::IpAddr;
use std::time::Duration;

use tpgate_transport::{Flow, Instant};

use super::handle::FlowMut;
use super::state::{Session, State};
use crate::env::{Env, Stage};
use crate::flow::Origin;
use crate::group::Usage;
use crate::report::CloseReason;

/// From the start of a drain, the longest that a flow waits for the rest of an SDU or for a response.
const DRAIN_GRACE: Duration = Duration::from_secs(1);
/// Within that time, how long a flow that has had its response waits for a further one.
const DRAIN_QUIET: Duration = Duration::from_millis(200);
/// A flow has stalled when its peer has acknowledged nothing for this long.
const SEND_STALL: Duration = Duration::from_secs(10);
/// Data for a peer is charged to its source in these units, so that a small exchange takes no lock.
pub(crate) const QUEUED_UNIT: u32 = 4096;

impl Session {
    /// Whether the flow holds data that is no whole SDU yet, and its source is above the limit for that.
    /// `inbound_bytes` is the shard's total. While that is within its share of the limit, no lock is taken.
    #[inline]
    pub(crate) fn has_too_many_fragments(
        &self,
        inbound_bytes: usize,
        source: impl FnOnce() -> IpAddr,
        env: &Env,
    ) -> bool {
        self.fragments > 0
            && self.is_limited()
            && env.limits.memory_per_source.is_some_and(|limit| {
                inbound_bytes > env.share(limit)
                    && env.group.sources.usage(source()).fragments > limit
            })
    }
}

impl<F: Flow> FlowMut<'_, F> {
    /// Holds the peer to its source's memory limit and to the stall timeout, and returns when to look
    /// again. `queued` is the number of bytes for the peer that count against its source.
    /// `is_paced` says that the backend mode asks [`source_is_full`](Self::source_is_full) before it
    /// adds to them.
    #[inline]
    pub(crate) fn enforce_limits(
        &mut self,
        queued: u32,
        is_paced: bool,
        origin: &Origin<'_>,
    ) -> Option<Instant> {
        let is_open = self.session.state == State::Open;
        let fragments =
            if is_open { self.transport.fragment_bytes(self.buffers) as u32 } else { 0 };
        let queued = (queued / QUEUED_UNIT).try_into().unwrap_or(u16::MAX);
        let before = (self.session.fragments, self.session.queued);
        if (fragments, queued) == (0, 0) && before == (0, 0) {
            return None;
        }
        (self.session.fragments, self.session.queued) = (fragments, queued);
        self.check_usage(usage(before), usage((fragments, queued)), is_paced, origin)
    }

    /// Whether the backend's `waiting` bytes have to wait, because the flow's source has too much to
    /// acknowledge. The last quarter of the limit is for flows whose peers have taken all that they had.
    #[inline]
    pub(crate) fn source_is_full(
        &self,
        unacknowledged: u32,
        waiting: usize,
        origin: &Origin<'_>,
    ) -> bool {
        let is_small = waiting == 0 || unacknowledged as usize + waiting < QUEUED_UNIT as usize;
        !is_small
            && self.session.is_limited()
            && self.env.limits.memory_per_source.is_some_and(|limit| {
                let share = if unacknowledged < QUEUED_UNIT { limit } else { limit / 4 * 3 };
                self.env.group.sources.usage(origin.source()).queued >= share
            })
    }

    /// Whether memory for data to peers is running out, and flows of other sources could need it.
    fn crowds_others_out(&self, origin: &Origin<'_>) -> bool {
        let group = &self.env.group;
        self.buffers.is_outbound_scarce() && group.flows() > group.sources.flows(origin.source())
    }

    fn check_usage(
        &mut self,
        before: Usage,
        held: Usage,
        is_paced: bool,
        origin: &Origin<'_>,
    ) -> Option<Instant> {
        let env = self.env;
        // While SDUs are unread it may be our window that holds the peer up, so that is no stall.
        if held.fragments != before.fragments
            || held.queued < before.queued
            || before == Usage::default()
            || (held.fragments > 0 && self.next_sdu().is_some())
        {
            self.session.note_progress(env.now);
        }
        let idle = self.session.since_progress(env.now);
        let is_send_stalled = !is_paced && held.queued > 0 && idle >= SEND_STALL;
        if self.session.is_limited() && (held != before || is_send_stalled) {
            let total = env.group.sources.update(origin.source(), before, held);
            let limit = env.limits.memory_per_source.unwrap_or(usize::MAX);
            // A stream's fragments are only data out of order, which the listener can refuse to keep.
            let has_grown = held.fragments > before.fragments && !self.transport.is_stream();
            if (has_grown && total.fragments > limit)
                || (is_send_stalled && total.queued > limit && self.crowds_others_out(origin))
            {
                self.abort(CloseReason::SourceMemory);
            }
        }
        let timeout = origin.listener.stall_timeout.filter(|_| held.fragments > 0);
        let left = timeout.map(|timeout| timeout.saturating_sub(idle));
        if left == Some(Duration::ZERO) {
            self.abort(CloseReason::Stalled);
        }
        let recheck = (!is_paced && held.queued > 0).then_some(SEND_STALL);
        left.into_iter().chain(recheck).min().map(|it| env.now + it)
    }

    /// Closes the flow at shutdown, or returns until when it waits for what is in flight.
    pub(crate) fn drain(&mut self) -> Option<Instant> {
        let (env, session) = (self.env, &*self.session);
        if env.stage == Stage::Aborting {
            self.abort(CloseReason::Shutdown);
            return None;
        }
        let is_busy = session.fragments > 0 || session.awaits_response();
        let quiet = DRAIN_QUIET.saturating_sub(session.since_progress(env.now));
        let until = env.now + if is_busy { DRAIN_GRACE } else { quiet };
        let until = until.min(env.stage_began + DRAIN_GRACE);
        if env.now < until && session.is_sending() {
            return Some(until);
        }
        self.close(CloseReason::Shutdown);
        None
    }
}

fn usage((fragments, queued): (u32, u16)) -> Usage {
    Usage { fragments: fragments as usize, queued: usize::from(queued) * QUEUED_UNIT as usize }
}
