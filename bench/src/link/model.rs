//! One direction of a link as a plain value: packets and the time go in, packets come out later.
//!
//! A packet waits in a drop-tail queue, occupies the transmitter for its length, and then travels.
//! The transmitter keeps its own time, so a caller that wakes late costs the link no capacity.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;

use super::rate::Rate;

/// The memory that packets on their way may hold in one direction.
const MAX_HELD: usize = 256 << 20;
/// About the memory that a queued packet takes beside its bytes.
const PACKET_OVERHEAD: usize = 128;

/// How one direction treats its packets.
#[derive(Clone, Debug, Default)]
pub(super) struct Profile {
    /// `None` is no limit, and so no queue.
    pub(super) rate: Option<Rate>,
    /// Bytes that may wait for the transmitter.
    pub(super) queue: u64,
    pub(super) delay: Duration,
    /// The most by which a packet's delay differs from `delay`, which is no smaller.
    pub(super) jitter: Duration,
    /// Whether jitter lets a packet overtake others.
    pub(super) reorder: bool,
    pub(super) loss: f64,
    pub(super) bit_error_rate: f64,
    pub(super) outages: Vec<Outage>,
}

/// A time in which all that is transmitted is lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Outage {
    pub(super) start: Duration,
    pub(super) length: Duration,
    /// From one start to the next, above `length`.
    pub(super) period: Option<Duration>,
}

impl Outage {
    fn covers(&self, time: Duration) -> bool {
        time.checked_sub(self.start).is_some_and(|since| {
            let phase = match self.period {
                Some(period) => since.as_nanos() % period.as_nanos(),
                None => since.as_nanos(),
            };
            phase < self.length.as_nanos()
        })
    }
}

/// What became of the packets. Each that was `received` is in exactly one of the other counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub(super) struct Counters {
    pub(super) received: u64,
    pub(super) delivered: u64,
    pub(super) lost: u64,
    pub(super) lost_in_outage: u64,
    pub(super) queue_full: u64,
    pub(super) memory_full: u64,
    pub(super) in_flight: u64,
    pub(super) received_bytes: u64,
    pub(super) delivered_bytes: u64,
}

/// One direction of a link, carrying packets of type `P`. Times count from the link's start.
#[derive(Debug)]
pub(super) struct Channel<P> {
    profile: Profile,
    random: fastrand::Rng,
    /// When the transmitter will have sent all that it has taken.
    idle_at: Duration,
    last_arrival: Duration,
    /// Packets and their lengths, by time of arrival and then in the order of sending.
    travelling: BTreeMap<(Duration, u64), (P, usize)>,
    held: usize,
    counters: Counters,
}

impl<P> Channel<P> {
    pub(super) fn new(profile: Profile, seed: u64) -> Self {
        Self {
            profile,
            random: fastrand::Rng::with_seed(seed),
            idle_at: Duration::ZERO,
            last_arrival: Duration::ZERO,
            travelling: BTreeMap::new(),
            held: 0,
            counters: Counters::default(),
        }
    }

    /// Takes a packet that is `len` bytes long on the wire.
    pub(super) fn send(&mut self, now: Duration, packet: P, len: usize) {
        self.counters.received += 1;
        self.counters.received_bytes += len as u64;
        // Every packet makes both draws, so a seed loses the same packets whatever their timing.
        let (loss_draw, jitter_draw) = (self.random.f64(), self.random.f64());
        let Some(sent_at) = self.transmit(now, len) else {
            self.counters.queue_full += 1;
            return;
        };
        if self.profile.outages.iter().any(|outage| outage.covers(sent_at)) {
            self.counters.lost_in_outage += 1;
        } else if loss_draw >= self.chance_of_survival(len) {
            self.counters.lost += 1;
        } else if self.held + len + PACKET_OVERHEAD > MAX_HELD {
            self.counters.memory_full += 1;
        } else {
            let arrival = self.arrival(sent_at, jitter_draw);
            self.held += len + PACKET_OVERHEAD;
            self.travelling.insert((arrival, self.counters.received), (packet, len));
        }
    }

    /// When the next packet arrives.
    pub(super) fn deadline(&self) -> Option<Duration> {
        self.travelling.first_key_value().map(|(&(arrival, _), _)| arrival)
    }

    /// Takes a packet that has arrived, with the time at which it did.
    pub(super) fn receive(&mut self, now: Duration) -> Option<(P, Duration)> {
        let first = self.travelling.first_entry().filter(|first| first.key().0 <= now)?;
        let ((arrival, _), (packet, len)) = first.remove_entry();
        self.held -= len + PACKET_OVERHEAD;
        self.counters.delivered += 1;
        self.counters.delivered_bytes += len as u64;
        Some((packet, arrival))
    }

    pub(super) fn counters(&self) -> Counters {
        Counters { in_flight: self.travelling.len() as u64, ..self.counters }
    }

    /// When the packet's last bit leaves, unless the queue has no room. An idle transmitter takes
    /// a packet of any length.
    fn transmit(&mut self, now: Duration, len: usize) -> Option<Duration> {
        let Some(rate) = self.profile.rate else { return Some(now) };
        let bits = len as u128 * 8;
        let backlog = rate.capacity(now, self.idle_at);
        if backlog > 0 && backlog + bits > u128::from(self.profile.queue) * 8 {
            return None;
        }
        let start = self.idle_at.max(now);
        self.idle_at = start + rate.airtime(bits, start);
        Some(self.idle_at)
    }

    /// One wrong bit fails the link's frame check.
    fn chance_of_survival(&self, len: usize) -> f64 {
        let all_bits_right = ((-self.profile.bit_error_rate).ln_1p() * len as f64 * 8.0).exp();
        (1.0 - self.profile.loss) * all_bits_right
    }

    fn arrival(&mut self, sent_at: Duration, jitter_draw: f64) -> Duration {
        let Profile { delay, jitter, reorder, .. } = self.profile;
        let arrival = sent_at + delay.saturating_sub(jitter) + jitter.mul_f64(2.0 * jitter_draw);
        self.last_arrival = self.last_arrival.max(arrival);
        if reorder { arrival } else { self.last_arrival }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::link::rate::Swing;

    fn ms(millis: u64) -> Duration {
        Duration::from_millis(millis)
    }

    fn geo() -> Profile {
        let rate = Some(Rate::Fixed(20_000_000));
        Profile { rate, queue: 1_500_000, delay: ms(300), ..Profile::default() }
    }

    /// Sends numbered packets at even intervals, and returns those that arrive.
    fn carry(
        profile: Profile,
        seed: u64,
        (count, len, gap): (u32, usize, Duration),
    ) -> (Vec<(u32, Duration)>, Counters) {
        let mut channel = Channel::new(profile, seed);
        (0..count).for_each(|number| channel.send(gap * number, number, len));
        let arrived = std::iter::from_fn(|| channel.receive(Duration::MAX)).collect();
        let c = channel.counters();
        assert_eq!(
            c.received,
            c.delivered + c.lost + c.lost_in_outage + c.queue_full + c.memory_full
        );
        assert_eq!(channel.held, 0);
        (arrived, c)
    }

    fn numbers(arrived: &[(u32, Duration)]) -> Vec<u32> {
        arrived.iter().map(|&(number, _)| number).collect()
    }

    #[test]
    fn a_packet_takes_its_airtime_and_the_delay() {
        let mut channel = Channel::new(geo(), 1);
        channel.send(ms(5), 'a', 1500);
        let due = ms(305) + Duration::from_micros(600);
        assert_eq!(channel.deadline(), Some(due));
        assert_eq!(channel.receive(due - Duration::from_nanos(1)), None);
        assert_eq!(channel.counters().in_flight, 1);
        assert_eq!(channel.receive(due), Some(('a', due)));
    }

    #[test]
    fn an_overloaded_link_carries_exactly_its_rate() {
        let (arrived, counters) = carry(geo(), 1, (20_000, 1500, Duration::from_micros(200)));
        assert!(arrived.windows(2).all(|pair| pair[1].1 - pair[0].1 == Duration::from_micros(600)));
        // Four seconds at the rate, and a full queue.
        assert!(counters.delivered.abs_diff(6667 + 1000) <= 1, "{counters:?}");
    }

    #[test]
    fn a_swinging_link_carries_the_rate_of_the_moment_and_keeps_its_queue() {
        for (abrupt, expected) in [(true, [25, 25, 5, 5, 25]), (false, [25, 21, 9, 5, 25])] {
            let swing = Swing { low: 5_000_000, high: 25_000_000, period: ms(8000), abrupt };
            let profile = Profile { rate: Some(Rate::Swinging(swing)), delay: ms(0), ..geo() };
            let gap = Duration::from_micros(100);
            let (arrived, _) = carry(profile, 1, (100_000, 1250, gap));
            // A packet has 10,000 bits, so ten in 100 ms are 1 Mbit/s.
            let mbit_per_s = |start| {
                let span = ms(start)..ms(start + 100);
                (arrived.iter().filter(|(_, at)| span.contains(at)).count() + 5) / 10
            };
            assert_eq!([0, 1150, 2750, 4000, 8000].map(mbit_per_s), expected);
            // Every packet that finds the queue full has 1,200 ahead of it, whatever the rate.
            for (place, &(number, _)) in arrived.iter().enumerate().skip(3000) {
                let ahead = place - arrived.partition_point(|&(_, at)| at <= gap * number);
                assert!((1195..=1205).contains(&ahead), "{ahead} at {number}");
            }
        }
    }

    #[test]
    fn a_burst_fills_the_queue_and_loses_its_tail() {
        let (arrived, counters) = carry(Profile { queue: 10_000, ..geo() }, 1, (15, 1000, ms(0)));
        assert_eq!(numbers(&arrived), Vec::from_iter(0..10));
        assert_eq!(counters.queue_full, 5);
    }

    #[test]
    fn an_idle_link_takes_a_packet_above_the_queue_size() {
        let (_, counters) = carry(Profile { queue: 100, ..geo() }, 1, (3, 1500, ms(1)));
        assert_eq!(counters.delivered, 3);
    }

    #[test]
    fn loss_has_its_rate_and_wastes_airtime() {
        let lossy = Profile { loss: 0.05, queue: u64::MAX, ..geo() };
        let (arrived, counters) = carry(lossy, 1, (40_000, 1500, ms(0)));
        assert!((1800..2200).contains(&counters.lost), "{counters:?}");
        let (number, arrival) = *arrived.last().unwrap();
        assert_eq!(arrival, ms(300) + Duration::from_micros(600) * (number + 1));
    }

    #[test]
    fn bit_errors_hit_long_packets_more() {
        let noisy = || Profile { bit_error_rate: 1e-5, ..Profile::default() };
        // 1 - (1 - 1e-5)^12000 is 11.3%, and 1 - (1 - 1e-5)^800 is 0.80%.
        assert!((4250..4800).contains(&carry(noisy(), 1, (40_000, 1500, ms(0))).1.lost));
        assert!((240..400).contains(&carry(noisy(), 1, (40_000, 100, ms(0))).1.lost));
    }

    #[test]
    fn certain_loss_spares_nothing() {
        for (loss, bit_error_rate) in [(1.0, 0.0), (0.0, 1.0)] {
            let profile = Profile { loss, bit_error_rate, ..Profile::default() };
            assert_eq!(carry(profile, 1, (100, 28, ms(0))).1.lost, 100);
        }
    }

    #[test]
    fn the_seed_alone_picks_the_losses() {
        let survivors =
            |seed, gap| numbers(&carry(Profile { loss: 0.2, ..geo() }, seed, (500, 100, gap)).0);
        assert_eq!(survivors(7, ms(0)), survivors(7, ms(3)));
        assert_ne!(survivors(7, ms(0)), survivors(8, ms(0)));
    }

    #[test]
    fn jitter_stays_in_bounds_and_reorders_only_if_allowed() {
        for reorder in [false, true] {
            let profile = Profile { delay: ms(50), jitter: ms(10), reorder, ..Profile::default() };
            let (arrived, _) = carry(profile, 1, (2000, 100, ms(5)));
            let delays = || arrived.iter().map(|&(number, arrival)| arrival - ms(5) * number);
            assert!((ms(40)..ms(41)).contains(&delays().min().unwrap()));
            assert!((ms(59)..ms(60)).contains(&delays().max().unwrap()));
            assert_eq!(numbers(&arrived).is_sorted(), !reorder);
        }
    }

    #[test]
    fn outages_lose_what_is_sent_in_them() {
        let outages = vec![
            Outage { start: ms(1), length: ms(2), period: None },
            Outage { start: ms(5), length: ms(1), period: Some(ms(3)) },
        ];
        let profile = Profile { outages, delay: ms(100), ..Profile::default() };
        let (arrived, counters) = carry(profile, 1, (12, 100, ms(1)));
        assert_eq!(numbers(&arrived), [0, 3, 4, 6, 7, 9, 10]);
        assert_eq!(counters.lost_in_outage, 5);
    }

    #[test]
    fn memory_is_bounded_without_a_rate() {
        let (_, counters) =
            carry(Profile::default(), 1, (5000, (1 << 16) - PACKET_OVERHEAD, ms(0)));
        assert_eq!((counters.delivered, counters.memory_full), (4096, 904));
    }
}
