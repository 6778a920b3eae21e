//! One thread's run: open the flows, apply the load, wait for what is under way, and close.

use std::io;
use std::num::NonZero;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use fastrand::Rng;
use tpgate_io::{Io, IoCounters};

use super::admission::{Admission, BURST};
use super::card::Card;
use super::client::Client;
use super::context::{NEVER, instant};
use super::fleet::Fleet;
use super::live::{self, Live, Snapshot};
use super::phase::Phase;
use super::plan::Plan;
use super::schedule::{Ramp, Schedule};
use super::shared::Shared;
use super::stats::{CpuReading, Failure, Sample, Totals, Volume};
use crate::campaign::Campaign;
use crate::result::Late;
use crate::scenario::{Bearer, Drive, Pacing, nanos};

const MILLISECOND: u64 = 1_000_000;
/// The longest wait, after which ramps, progress and signals are looked at.
const TICK: u64 = 20 * MILLISECOND;
/// How long an interrupted run waits for replies, and any run for its flows to close.
const GRACE: u64 = 1000 * MILLISECOND;
/// A CAT_TP reset is not acknowledged, so a burst of them would leave flows behind in the server.
const CLOSES_PER_MILLISECOND: usize = 100;

pub(super) struct Worker<'a, P: Client, I> {
    io: I,
    fleet: Fleet<'a, P>,
    plan: &'a Plan,
    shared: &'a Shared<'a>,
    thread: usize,
    ramp: Ramp,
    schedule: Schedule,
    /// When the load began.
    start: u64,
    first_packet: Option<u64>,
    admission: Admission,
    /// The traffic up to the end of the warm-up.
    unmeasured: Option<Volume>,
    /// The intervals that have ended, if anything watches the run.
    past: Sample,
    next_snapshot: u64,
}

impl<'a, P: Client, I: Io> Worker<'a, P, I> {
    pub(super) fn new(io: I, plan: &'a Plan, shared: &'a Shared<'a>, thread: usize) -> Self {
        let scenario = &plan.scenario;
        let mut seeds = Rng::with_seed(scenario.seed);
        let mut rng = (0..=thread).fold(seeds.fork(), |_, _| seeds.fork());
        let rate = match scenario.drive {
            Drive::Closed => 0.0,
            Drive::Requests(rate) | Drive::Arrivals(rate) => rate / plan.threads as f64,
        };
        let (ramp, phase) =
            (Ramp::new(&scenario.ramp), (thread as f64 + 0.5) / plan.threads as f64);
        let schedule = Schedule::new(rate, ramp.clone(), scenario.pacing, phase, rng.fork());
        let fleet = Fleet::new(plan, thread, &mut rng);
        let requests = Schedule::new(rate, ramp.clone(), Pacing::Constant, phase, rng.clone());
        Self {
            io,
            fleet,
            plan,
            shared,
            thread,
            ramp,
            schedule,
            start: 0,
            first_packet: None,
            admission: Admission::new(plan, thread, requests),
            unmeasured: None,
            past: Sample::default(),
            next_snapshot: 0,
        }
    }

    pub(super) fn run(mut self) -> io::Result<Totals> {
        // By default a wait may end 50 µs late, which would count as the server's latency.
        rustix::thread::set_current_timer_slack(NonZero::new(1))?;
        self.turn(0)?;
        if self.plan.opens_flows_first() {
            self.open_flows()?;
        }
        self.shared.report_ready();
        while self.shared.start().is_none() && !self.shared.must_stop() {
            self.turn(NEVER)?;
        }
        self.start = self.shared.start().unwrap_or(self.fleet.cx.now);
        let before = self.apply_load()?;
        let cx = &self.fleet.cx;
        let at_end = Sample { open_flows: cx.open_flows() as u64, ..cx.sample.clone() };
        self.drain()?;
        let cx = &self.fleet.cx;
        let (volume, drained) = (cx.totals.volume.combine(before, u64::saturating_sub), cx.now);
        self.close_flows()?;
        self.end_last_interval(&at_end, drained);
        let IoCounters { kernel_drops, send_errors, bypassed_in, bypassed_out, .. } =
            self.io.counters();
        let (impaired, totals) = (self.fleet.wire.impaired, self.fleet.cx.totals);
        Ok(Totals {
            volume,
            impaired,
            kernel_drops,
            send_errors,
            bypassed_in,
            bypassed_out,
            ..totals
        })
    }

    /// Sends, waits until `wake` at the latest, and serves what has come.
    fn turn(&mut self, wake: u64) -> io::Result<()> {
        let wait = wake.min(self.fleet.deadline()).saturating_sub(self.shared.now()).min(TICK);
        self.io.turn(&mut self.fleet.wire.outbox, Some(Duration::from_nanos(wait)))?;
        let cx = &mut self.fleet.cx;
        cx.now = self.shared.now();
        cx.instant = instant(cx.now);
        if cx.now >= cx.measured.end && cx.scenario.drive == Drive::Closed {
            cx.may_begin = false;
        }
        self.fleet.turn(&self.io);
        self.shared.open_flows[self.thread].store(self.fleet.cx.open_flows(), Relaxed);
        if !self.shared.is_reached.load(Relaxed) {
            self.check_reach();
        }
        if let Some(live) = &self.plan.live
            && self.fleet.cx.now >= self.next_snapshot
        {
            self.publish(live);
        }
        Ok(())
    }

    fn publish(&mut self, live: &Live) {
        let cx = &self.fleet.cx;
        self.next_snapshot = cx.now + live::PERIOD;
        let (mut totals, mut whole) = (cx.totals.clone(), self.past.clone());
        let unmeasured = self.unmeasured.unwrap_or(totals.volume);
        totals.volume = totals.volume.combine(unmeasured, u64::saturating_sub);
        totals.duration = cx.now.min(cx.measured.end).saturating_sub(cx.measured.start);
        whole.merge(&cx.sample);
        whole.open_flows = cx.open_flows() as u64;
        live.publish(self.thread, Snapshot { totals, whole });
    }

    fn check_reach(&mut self) {
        let cx = &self.fleet.cx;
        let has_dialled = self.plan.target.is_on_tcp() && cx.totals.attempted > 0;
        if cx.totals.opened > 0 && cx.totals.volume.packets_received > 0 {
            self.shared.is_reached.store(true, Relaxed);
        } else if (has_dialled || cx.totals.volume.packets_sent > 0)
            && cx.now - *self.first_packet.get_or_insert(cx.now)
                >= nanos(cx.scenario.connect_timeout)
        {
            self.shared.give_up();
        }
    }

    /// Until each card has tried once, or no flow has opened for the timeout.
    fn open_flows(&mut self) -> io::Result<()> {
        self.fleet.cx.last_opened = self.fleet.cx.now;
        loop {
            let cx = &self.fleet.cx;
            let is_stuck =
                self.admission.next_connect <= cx.now && cx.now - cx.last_opened > cx.timeout;
            if cx.tried >= self.fleet.len() || is_stuck || self.shared.must_stop() {
                return Ok(());
            }
            let wake = self.replenish();
            self.turn(wake)?;
        }
    }

    /// Returns the traffic up to the end of the warm-up.
    fn apply_load(&mut self) -> io::Result<Volume> {
        let cx = &mut self.fleet.cx;
        let from = self.start + nanos(cx.scenario.warmup);
        cx.now = self.shared.now();
        cx.measured = from..from + nanos(cx.scenario.duration);
        cx.cards_queue =
            matches!(cx.scenario.drive, Drive::Requests(_)) || cx.scenario.concurrency.is_some();

        self.drive_until(from, Self::ends_early)?;
        let (began, first, before) =
            (self.shared.now(), CpuReading::take(), self.fleet.cx.totals.volume);
        self.unmeasured = Some(before);
        self.drive_until(self.fleet.cx.measured.end, Self::ends_early)?;
        let (elapsed, last) = (self.shared.now() - began, CpuReading::take());
        let cx = &mut self.fleet.cx;
        cx.measured.end = cx.measured.end.min(cx.now);
        cx.totals.duration = cx.measured.end.saturating_sub(from);
        cx.totals.cpu = last.ran.saturating_sub(first.ran);
        let wanted_cpu = cx.totals.cpu + last.waited.saturating_sub(first.waited);
        cx.totals.utilisation = (wanted_cpu as f64 / elapsed.max(TICK) as f64).min(1.0);
        Ok(before)
    }

    fn ends_early(&self) -> bool {
        self.shared.must_stop()
            || self.fleet.is_spent()
            || self.fleet.cx.campaign.is_some_and(Campaign::is_over)
    }

    /// Everything that was due ends in a reply or a failure, unless the run is interrupted.
    fn drain(&mut self) -> io::Result<()> {
        self.drive_until(NEVER, |worker| worker.is_drained() || worker.shared.must_stop())?;
        if self.shared.is_reached.load(Relaxed) {
            self.drive_until(self.fleet.cx.now + GRACE, Self::is_drained)?;
        }
        self.skip_schedule(NEVER, Failure::Interrupted);
        self.fleet.cx.may_begin = false;
        Ok(())
    }

    fn is_drained(&self) -> bool {
        let cx = &self.fleet.cx;
        let sessions_go_on = cx.may_begin && cx.count(Phase::Opening) + cx.open_flows() > 0;
        self.next_due().is_none()
            && cx.count(Phase::Exchanging) + cx.count(Phase::AwaitingClose) == 0
            && !(sessions_go_on && matches!(cx.scenario.drive, Drive::Arrivals(_)))
    }

    fn drive_until(&mut self, end: u64, is_done: impl Fn(&Self) -> bool) -> io::Result<()> {
        while self.fleet.cx.now < end && !is_done(self) {
            let wake = self.drive().min(self.interval_end()).min(end);
            self.turn(wake)?;
            while self.fleet.cx.now >= self.interval_end() {
                self.end_interval(self.interval_end());
            }
        }
        Ok(())
    }

    /// Begins what is due, and returns when there is more to begin.
    fn drive(&mut self) -> u64 {
        let (has_backlog, cards) = (self.next_due().is_some(), self.fleet.len());
        let cx = &mut self.fleet.cx;
        let (now, end) = (cx.now, cx.measured.end);
        match cx.scenario.drive {
            Drive::Closed => {
                cx.may_begin = now < end;
                cx.wanted = (self.ramp.level(now - self.start) * cards as f64).round() as usize;
                let most = cx.scenario.concurrency.map(|most| self.plan.part(most, self.thread));
                let more = (0..BURST).all(|_| match most {
                    Some(most) => self.fleet.draw_ready(most),
                    None => self.fleet.take_ready(Card::set_off),
                });
                self.replenish().min(if more { now } else { NEVER })
            }
            Drive::Requests(_) => {
                cx.may_begin = now < end || has_backlog;
                self.replenish().min(self.begin_due(|fleet, due| {
                    fleet.take_ready(|card, cx| {
                        cx.record_lag(due, card.since);
                        card.begin(due, cx);
                    })
                }))
            }
            Drive::Arrivals(_) => {
                cx.may_begin = now < end + cx.timeout;
                self.begin_due(|fleet, due| {
                    fleet
                        .connect(due)
                        .map(|vacant_since| fleet.cx.record_lag(due, vacant_since))
                        .is_some()
                })
            }
        }
    }

    fn replenish(&mut self) -> u64 {
        self.admission.replenish(&mut self.fleet, self.shared.start().unwrap_or(NEVER))
    }

    fn next_due(&self) -> Option<u64> {
        Some(self.start.saturating_add(self.schedule.next()))
            .filter(|&due| due < self.fleet.cx.measured.end && self.room_in_schedule() > 0)
    }

    /// How much more the schedule may ask for, which a fixed total of sessions limits.
    fn room_in_schedule(&self) -> u64 {
        match self.plan.scenario.drive {
            Drive::Arrivals(_) => self.fleet.sessions_left,
            _ if self.fleet.is_spent() => 0,
            _ => u64::MAX,
        }
    }

    /// The schedule waits while no card is free, so what is late keeps the time when it was due.
    fn begin_due(&mut self, begin: impl Fn(&mut Fleet<'a, P>, u64) -> bool) -> u64 {
        let now = self.fleet.cx.now;
        self.skip_schedule(now.saturating_sub(self.fleet.cx.timeout), Failure::NotSent);
        for _ in 0..BURST {
            match self.next_due() {
                Some(due) if due > now => return due,
                Some(due) if begin(&mut self.fleet, due) => self.schedule.advance(),
                _ => return NEVER,
            }
        }
        now
    }

    /// Gives up what was due before `time`.
    fn skip_schedule(&mut self, time: u64, failure: Failure) {
        let measured = self.fleet.cx.measured.clone();
        let time = time.min(measured.end);
        for time in [time.min(measured.start), time] {
            let count = self.schedule.skip_to(time.saturating_sub(self.start));
            let count = count.min(self.room_in_schedule());
            let cx = &mut self.fleet.cx;
            if count > 0 {
                cx.record_failures(failure, count);
                if matches!(cx.scenario.drive, Drive::Requests(_)) {
                    cx.record_latency(time - 1, count);
                } else {
                    self.fleet.sessions_left -= count;
                }
            }
        }
    }

    /// No interval spans the end of the warm-up, and the last one takes in the late replies.
    fn interval_end(&self) -> u64 {
        let cx = &self.fleet.cx;
        let start = self.start + cx.sample.start;
        match start + nanos(self.plan.interval) {
            end if start < cx.measured.start => end.min(cx.measured.start),
            end if end < cx.measured.end => end,
            _ => NEVER,
        }
    }

    fn end_interval(&mut self, end: u64) {
        let (cx, end) = (&mut self.fleet.cx, end.saturating_sub(self.start));
        let sample = std::mem::replace(&mut cx.sample, Sample { start: end, ..Sample::default() });
        if self.plan.live.is_some() {
            self.past.merge(&sample);
        }
        self.shared.send(Sample { end, open_flows: cx.open_flows() as u64, ..sample });
    }

    /// `at_end` is how the interval stood when the measurement ended.
    fn end_last_interval(&mut self, at_end: &Sample, end: u64) {
        let sample = std::mem::take(&mut self.fleet.cx.sample);
        let late = Some(Late {
            failures: sample.failures.saturating_sub(at_end.failures),
            retransmissions: sample.retransmissions.saturating_sub(at_end.retransmissions),
        });
        let end = end.saturating_sub(self.start);
        self.shared.send(Sample { end, late, open_flows: at_end.open_flows, ..sample });
    }

    fn close_flows(&mut self) -> io::Result<()> {
        let mut slots = 0..self.fleet.len();
        while !slots.is_empty() {
            let mut room = CLOSES_PER_MILLISECOND.div_ceil(self.plan.threads);
            while room > 0
                && let Some(slot) = slots.next()
            {
                room -= usize::from(self.fleet.dismiss(slot));
            }
            let next = self.shared.now() + MILLISECOND;
            while self.fleet.cx.now < next {
                self.turn(next)?;
            }
        }
        let round_trip = self.plan.scenario.bearers().map(Bearer::longest_round_trip).max();
        let limit = self.fleet.cx.now + GRACE + round_trip.map_or(0, nanos);
        while self.fleet.cx.now < limit
            && (self.fleet.cx.count(Phase::Closing) > 0 || self.fleet.is_sending())
        {
            self.turn(limit)?;
        }
        self.turn(0)
    }
}
