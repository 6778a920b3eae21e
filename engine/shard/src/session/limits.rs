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
use crate::settings::MIN_BUFFER_MEMORY;

/// From the start of a drain, the longest that a flow waits for the rest of an SDU or for a response.
const DRAIN_GRACE: Duration = Duration::from_secs(1);
/// Within that time, how long a flow that has had its response waits for a further one.
const DRAIN_QUIET: Duration = Duration::from_millis(200);
/// A flow has stalled when its peer has acknowledged nothing for this long.
const SEND_STALL: Duration = Duration::from_secs(10);
/// Data for a peer is charged to its source in these units, so that a small exchange takes no lock.
pub(crate) const QUEUED_UNIT: u32 = 4096;
/// A stream with less memory than this may use the last quarter of its source's limit. It holds an
/// initial window.
const SMALL_STREAM: u32 = 32 << 10;

/// Which data a stream may not keep, since its source's streams hold too much.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Excess {
    /// What its backend is not ready for.
    pub(crate) unread: bool,
    pub(crate) out_of_order: bool,
}

/// A source's limit is for the whole gateway, but its flows may all be on one shard. So once more than
/// `eighths` of a shard's memory for one direction is `used`, only that shard's part of the limit holds.
fn limit_in_force(limit: usize, used: usize, eighths: usize, env: &Env) -> usize {
    let memory = env.share(env.limits.buffer_memory).max(MIN_BUFFER_MEMORY) / 2;
    if used > memory / 8 * eighths { env.share(limit) } else { limit }
}

fn has_other_sources(source: IpAddr, env: &Env) -> bool {
    env.group.accepted_flows() > env.group.sources.flows(source)
}

impl Session {
    /// For a stream. `used` is the shard's memory for data from peers. While that is well within the
    /// shard's part of the limit, no lock is taken.
    #[inline]
    pub(crate) fn excess(&self, used: usize, source: impl FnOnce() -> IpAddr, env: &Env) -> Excess {
        let Some(limit) = env.limits.memory_per_source.filter(|&limit| {
            self.inbound > 0 && self.is_limited() && used > env.share(limit) / 4 * 3
        }) else {
            return Excess::default();
        };
        let source = source();
        let held = env.group.sources.usage(source).streams;
        // From half of the memory on, no flow with a stalled backend gets any, so one source stays below.
        let quarters = if self.inbound < SMALL_STREAM { 4 } else { 3 };
        let unread = held > limit_in_force(limit, used, quarters, env) / 4 * quarters;
        // Holes soon close, so a source that is alone on a lossy link need not leave room.
        let out_of_order = held > limit
            || (held > limit_in_force(limit, used, 4, env) && has_other_sources(source, env));
        Excess { unread, out_of_order }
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
        let inbound = match self.session.state {
            State::Open if self.transport.is_stream() => self.transport.stream_memory(),
            State::Open => self.transport.fragment_bytes(self.buffers),
            _ => 0,
        };
        let inbound = inbound.try_into().unwrap_or(u32::MAX);
        let queued = (queued / QUEUED_UNIT).try_into().unwrap_or(u16::MAX);
        let before = (self.session.inbound, self.session.queued);
        if (inbound, queued) == (0, 0) && before == (0, 0) {
            return None;
        }
        (self.session.inbound, self.session.queued) = (inbound, queued);
        self.check_usage(self.usage(before), self.usage((inbound, queued)), is_paced, origin)
    }

    fn usage(&self, (inbound, queued): (u32, u16)) -> Usage {
        let (inbound, queued) = (inbound as usize, usize::from(queued) * QUEUED_UNIT as usize);
        let (streams, fragments) =
            if self.transport.is_stream() { (inbound, 0) } else { (0, inbound) };
        Usage { fragments, streams, queued }
    }

    /// Whether the peer has begun an SDU or left a hole, as of the last [check](Self::enforce_limits).
    fn has_fragments(&self) -> bool {
        self.session.inbound > 0
            && (!self.transport.is_stream() || self.transport.fragment_bytes(self.buffers) > 0)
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
                let (quarters, eighths) =
                    if unacknowledged < QUEUED_UNIT { (4, 7) } else { (3, 6) };
                let limit = limit_in_force(limit, self.buffers.outbound_bytes(), eighths, self.env);
                self.env.group.sources.usage(origin.source()).queued >= limit / 4 * quarters
            })
    }

    /// Whether memory for data to peers is running out, and flows of other sources could need it.
    fn crowds_others_out(&self, origin: &Origin<'_>) -> bool {
        self.buffers.is_outbound_scarce() && has_other_sources(origin.source(), self.env)
    }

    fn check_usage(
        &mut self,
        before: Usage,
        held: Usage,
        is_paced: bool,
        origin: &Origin<'_>,
    ) -> Option<Instant> {
        let (env, has_fragments) = (self.env, self.has_fragments());
        // While SDUs are unread it may be our window that holds the peer up, so that is no stall.
        if (held.fragments, held.streams) != (before.fragments, before.streams)
            || held.queued < before.queued
            || if has_fragments { self.next_sdu().is_some() } else { before.queued == 0 }
        {
            self.session.note_progress(env.now);
        }
        let idle = self.session.since_progress(env.now);
        let is_send_stalled = !is_paced && held.queued > 0 && idle >= SEND_STALL;
        if self.session.is_limited() && (held != before || is_send_stalled) {
            let total = env.group.sources.update(origin.source(), before, held);
            let limit = env.limits.memory_per_source.unwrap_or(usize::MAX);
            // The listener can refuse a stream's data, but an SDU needs all of its parts to free any.
            if (held.fragments > before.fragments && total.fragments > limit)
                || (is_send_stalled && total.queued > limit && self.crowds_others_out(origin))
            {
                self.abort(CloseReason::SourceMemory);
            }
        }
        let timeout = origin.listener.stall_timeout.filter(|_| has_fragments);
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
        let is_busy = self.has_fragments() || session.awaits_response();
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
