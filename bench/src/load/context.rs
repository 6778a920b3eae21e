//! What the cards of one thread share. Times are nanoseconds from the trial's epoch.

use std::collections::{HashSet, VecDeque};
use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;
use tpgate_transport::{Buffers, Instant};

use super::phase::Phase;
use super::stats::{Failure, Sample, Totals};
use crate::campaign::Campaign;
use crate::result::{Histogram, Timings};
use crate::scenario::{Cursor, Scenario, nanos};

pub(super) const NEVER: u64 = u64::MAX;
/// A bound, not a reservation.
const BUFFER_MEMORY: usize = 2 << 30;

pub(super) fn instant(time: u64) -> Instant {
    Instant::ZERO + Duration::from_nanos(time)
}

pub(super) fn time_of(instant: Instant) -> u64 {
    instant.as_micros().saturating_mul(1000)
}

pub(super) struct Context<'a> {
    pub(super) scenario: &'a Scenario,
    pub(super) campaign: Option<&'a Campaign>,
    /// The slot and port of each secure card that has vanished, and so answers no packet.
    pub(super) vanished: HashSet<(u32, u16)>,
    pub(super) timeout: u64,
    pub(super) now: u64,
    /// `now`, as the protocols take it.
    pub(super) instant: Instant,
    /// What is due within this counts.
    pub(super) measured: Range<u64>,
    /// Cards queue for each request, because a rate decides or the load has not started.
    pub(super) cards_queue: bool,
    pub(super) may_begin: bool,
    /// Cards above this number leave.
    pub(super) wanted: usize,
    /// The cards in each phase.
    pub(super) census: [usize; Phase::COUNT],
    /// Those in [`Phase::Ready`], oldest first, and some that have left it since.
    pub(super) ready: VecDeque<u32>,
    pub(super) last_opened: u64,
    /// Sessions whose first handshake is over, whatever came of it.
    pub(super) tried: usize,
    pub(super) buffers: Buffers,
    pub(super) scratch: Vec<u8>,
    pub(super) rng: Rng,
    pub(super) totals: Totals,
    pub(super) sample: Sample,
}

impl<'a> Context<'a> {
    pub(super) fn new(
        scenario: &'a Scenario,
        campaign: Option<&'a Campaign>,
        cards: usize,
        rng: Rng,
    ) -> Self {
        let mut census = [0; Phase::COUNT];
        census[Phase::Vacant as usize] = cards;
        let steps = vec![Histogram::default(); scenario.script.timed_steps().len()];
        Self {
            scenario,
            campaign,
            vanished: HashSet::new(),
            timeout: nanos(scenario.timeout),
            now: 0,
            instant: Instant::ZERO,
            measured: NEVER..NEVER,
            cards_queue: true,
            may_begin: true,
            wanted: cards,
            census,
            ready: VecDeque::new(),
            last_opened: 0,
            tried: 0,
            buffers: Buffers::new(BUFFER_MEMORY),
            scratch: Vec::new(),
            rng,
            totals: Totals {
                timings: Timings { steps, ..Timings::default() },
                ..Totals::default()
            },
            sample: Sample::default(),
        }
    }

    pub(super) fn count(&self, phase: Phase) -> usize {
        self.census[phase as usize]
    }

    pub(super) fn open_flows(&self) -> usize {
        self.census[Phase::Ready as usize..=Phase::AwaitingClose as usize].iter().sum()
    }

    pub(super) fn if_measuring(&self, count: u64) -> u64 {
        if self.measured.contains(&self.now) { count } else { 0 }
    }

    /// Records the latency of exchanges, whether they succeeded or were given up.
    pub(super) fn record_latency(&mut self, due: u64, count: u64) {
        let latency = self.now.saturating_sub(due);
        self.sample.latency.record(latency, count);
        if self.measured.contains(&due) {
            self.totals.timings.latency.record(latency, count);
        }
    }

    /// Records an exchange's latency for its step too.
    #[inline]
    pub(super) fn record_step(&mut self, cursor: Cursor, due: u64) {
        if let Some(step) = self.totals.timings.steps.get_mut(cursor.step_index())
            && self.measured.contains(&due)
        {
            step.record(self.now.saturating_sub(due), 1);
        }
    }

    pub(super) fn record_exchange(&mut self, due: u64) {
        self.record_latency(due, 1);
        self.sample.exchanges += 1;
        self.totals.exchanges_in_time += self.if_measuring(1);
        self.totals.exchanges += u64::from(self.measured.contains(&due));
    }

    pub(super) fn record_failures(&mut self, failure: Failure, count: u64) {
        self.sample.failures += count;
        self.totals.count_failures(failure, count);
    }

    #[inline]
    pub(super) fn count_packet(&mut self, is_retransmission: bool) {
        self.totals.volume.packets_sent += 1;
        self.totals.volume.retransmissions += u64::from(is_retransmission);
        self.sample.retransmissions += u64::from(is_retransmission);
    }

    pub(super) fn discard(&mut self, reason: &'static str) {
        *self.totals.discarded.entry(reason).or_default() += 1;
    }

    /// Something that was due is begun now, on a card that has been free since `free_since`.
    pub(super) fn record_lag(&mut self, due: u64, free_since: u64) {
        if self.measured.contains(&due) {
            self.totals.timings.lag.record(self.now.saturating_sub(due.max(free_since)), 1);
            self.totals.queued += u64::from(free_since > due);
        }
    }
}
