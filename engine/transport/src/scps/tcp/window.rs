//! The window that we offer. Unless it is configured, it follows the path and the reader.

use std::time::Duration;

use super::{NO_FIN, Tcp};
use crate::Instant;
use crate::pool::Pool;
use crate::time::ShortInstant;

/// The least that a window shrinks to.
const MIN_SIZE: u64 = 256 << 10;
/// At first the window suffices for this many bytes a second, which are 25 Mbit/s.
const FIRST_RATE: u64 = 3_125_000;
/// How many round trips of data the window holds: of what arrives while the reader keeps up, which
/// leaves room for a sender's Startup, and otherwise of what is read.
const ARRIVAL_GAIN: u64 = 4;
const READING_GAIN: f64 = 2.5;
/// Over less time, the hosts' scheduling counts for more than the round trip.
const MIN_PERIOD: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug)]
pub(super) struct Tuning {
    size: u32,
    /// The start of this round trip, the reader's offset then, and the bytes that have arrived since.
    since: ShortInstant,
    read_before: u32,
    arrived: u32,
}

impl Tuning {
    pub(super) fn new(now: Instant) -> Self {
        Self { size: MIN_SIZE as u32, since: ShortInstant::new(now), read_before: 0, arrived: 0 }
    }
}

impl Tcp {
    fn is_tuned(&self) -> bool {
        self.link().receive_pipe.is_none() && !self.agreed.best_effort
    }

    /// What waits behind a hole does not count, or every loss would stop the sender.
    fn window_size(&self) -> usize {
        match self.is_tuned() {
            true => (self.tuning.size as usize + self.early_bytes())
                .min(self.link().receive_limit() as usize),
            false => self.link().receive_pipe() as usize,
        }
    }

    /// The most that the peer may have been allowed to send beyond what was read.
    pub(super) fn receive_pipe(&self) -> usize {
        let link = self.link();
        let offered =
            if self.is_tuned() { self.edge.saturating_sub(self.inbox.offset()) } else { 0 };
        offered.clamp(link.receive_pipe().into(), link.receive_limit().into()) as usize
    }

    fn resize_window(&mut self, size: u64) {
        self.tuning.size = size.max(MIN_SIZE).min(self.link().receive_limit().into()) as u32;
    }

    /// A peer that knows the path starts at full speed. One that delays its handshake gains no memory by it.
    pub(super) fn open_window(&mut self) {
        let rate = FIRST_RATE.max(self.route.rate().unwrap_or(0) / 4);
        let rtt = self.round_trip().min(self.initial_timeout());
        self.resize_window((rate as f64 * rtt.as_secs_f64()) as u64);
    }

    /// For data that is about to be taken.
    pub(super) fn tune_window(&mut self, len: usize, now: Instant) {
        let (period, elapsed) = (self.round_trip().max(MIN_PERIOD), self.tuning.since.elapsed(now));
        let Tuning { size, read_before, arrived, .. } = self.tuning;
        let (offset, backlog) = (self.inbox.offset() as u32, self.inbox.readable());
        if elapsed >= period {
            // Only a reader that lags says anything of its speed.
            if backlog > size as usize / 4 {
                let read =
                    f64::from(offset.wrapping_sub(read_before)) * period.div_duration_f64(elapsed);
                self.resize_window(((READING_GAIN * read) as u64).max((size / 2).into()));
            }
            self.tuning =
                Tuning { size: self.tuning.size, read_before: offset, ..Tuning::new(now) };
        } else if backlog == 0 && ARRIVAL_GAIN * u64::from(arrived) > size.into() {
            self.resize_window(ARRIVAL_GAIN * u64::from(arrived));
        }
        self.tuning.arrived = self.tuning.arrived.saturating_add(len as u32);
    }

    /// Its size, less what nobody has read, and no more than memory backs. It is closed only by
    /// unread data, whose reading opens it again.
    fn window_to_offer(&self, pool: &Pool) -> usize {
        let shift = self.agreed.shifts.map_or(0, |(_, ours)| ours);
        let least = usize::from(self.agreed.mss).max(1 << shift);
        let backed = (self.early_bytes() + pool.available_without_reserve() / 2)
            .max(least)
            .min(self.window_size());
        backed
            .min(usize::from(u16::MAX) << shift)
            .saturating_sub(self.inbox.readable().max(self.withheld() as usize))
    }

    /// The right edge never moves back, and moves on only in worthwhile steps (RFC 9293 3.8.6.2.2).
    pub(super) fn extend_window(&mut self, pool: &Pool, in_syn: bool) {
        let offer =
            self.window_to_offer(pool).min(if in_syn { u16::MAX.into() } else { usize::MAX });
        let (left, step) = (self.announced_window(), self.window_step());
        if offer >= left + step || (offer >= step && left < step) {
            self.edge = self.edge.max(self.received + offer as u64);
        }
    }

    /// What is left of the window, rounded down as scaling shows it to the peer.
    fn announced_window(&self) -> usize {
        let shift = self.agreed.shifts.map_or(0, |(_, ours)| ours);
        (self.edge.saturating_sub(self.received) as usize) >> shift << shift
    }

    fn window_step(&self) -> usize {
        usize::from(self.agreed.mss).min(self.window_size() / 2)
    }

    /// Whether the peer has to hear that the window has opened. It never holds unless
    /// [`Self::extend_window`] would move the edge, or updates would not stop.
    pub(super) fn window_update_due(&self, pool: &Pool) -> bool {
        let shift = self.agreed.shifts.map_or(0, |(_, ours)| ours);
        let left = self.announced_window();
        // Until a peer has sent as much, a SYN's window is wide enough and costs no update.
        let in_use = self.received.max(1 << 16).min(self.window_size() as u64) as usize;
        let is_narrow = left < (in_use / 4).max(self.window_step());
        is_narrow
            && self.peer_fin == NO_FIN
            && self.window_to_offer(pool)
                >= (2 * left).max(left + self.window_step()).max(1 << shift)
    }
}
