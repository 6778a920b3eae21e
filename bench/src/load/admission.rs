//! When a card without a session may connect, unless an arrival rate decides that.

use super::client::Client;
use super::context::NEVER;
use super::fleet::Fleet;
use super::phase::Phase;
use super::plan::Plan;
use super::schedule::Schedule;
use crate::scenario::nanos;

const MILLISECOND: u64 = 1_000_000;
/// The most that is begun in one turn, so that replies are not left waiting.
pub(super) const BURST: usize = 256;

#[derive(Debug)]
pub(super) struct Admission {
    handshakes: usize,
    /// Between two handshakes, at the connect rate.
    spacing: u64,
    /// The earliest that the connect rate allows.
    pub(super) next_connect: u64,
    /// Each scheduled request lets one failed card connect again. A server that ends every flow
    /// therefore gets no more handshakes than it would have got requests.
    retries: Schedule,
    retries_left: u64,
}

impl Admission {
    /// `requests` is this thread's schedule, at a constant pace.
    pub(super) fn new(plan: &Plan, thread: usize, requests: Schedule) -> Self {
        let (scenario, second) = (&plan.scenario, 1000 * MILLISECOND);
        Self {
            handshakes: plan.part(scenario.handshakes, thread).max(1),
            spacing: scenario.connect_rate.map_or(0, |rate| plan.threads as u64 * second / rate),
            next_connect: 0,
            retries_left: requests.clone().skip_to(nanos(scenario.warmup + scenario.duration)),
            retries: requests,
        }
    }

    /// Connects cards until as many as wanted are there. Returns when to go on.
    /// `start` is when the load began, and [`NEVER`] before that.
    pub(super) fn replenish<P: Client>(&mut self, fleet: &mut Fleet<'_, P>, start: u64) -> u64 {
        for _ in 0..BURST {
            let (cx, now) = (&fleet.cx, fleet.cx.now);
            let present = fleet.len() - cx.count(Phase::Vacant);
            if !cx.may_begin || present >= cx.wanted || cx.count(Phase::Opening) >= self.handshakes
            {
                return NEVER;
            }
            if self.next_connect > now {
                return self.next_connect;
            }
            if fleet.has_only_failed_cards() {
                if let Some(later) = self.take_retry(now, start) {
                    return later;
                }
                fleet.readmit();
            }
            if fleet.connect(now).is_none() {
                return NEVER;
            }
            // A short hold-up is made up for, and a long one gives no burst.
            self.next_connect =
                self.next_connect.max(now.saturating_sub(MILLISECOND)) + self.spacing;
        }
        fleet.cx.now
    }

    /// Uses up a retry, or else returns when there will be one.
    fn take_retry(&mut self, now: u64, start: u64) -> Option<u64> {
        if self.retries_left == 0 || start == NEVER {
            return Some(NEVER);
        }
        // Retries that were not needed lapse, or a healthy hour would end in a burst of them.
        let patience = self.retries.spacing().max(MILLISECOND);
        self.retries.skip_to(now.saturating_sub(start).saturating_sub(patience));
        let due = start.saturating_add(self.retries.next());
        if due > now {
            return Some(due);
        }
        self.retries.advance();
        self.retries_left -= 1;
        None
    }
}
