//! One direction of the network between the peers and the gateway.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;
use std::time::Duration;

use fastrand::Rng;

/// IPv4 and UDP, which count against the rate.
const HEADERS_LEN: usize = 28;

/// What one direction does to datagrams. Chances are from 0 to 1. The default is a perfect link.
#[derive(Clone, Debug, Default)]
pub struct Faults {
    /// The chance of being dropped.
    pub loss: f64,
    /// The chance of arriving twice.
    pub duplication: f64,
    /// The chance of being held up for as much as twice the delay.
    pub reordering: f64,
    /// The chance of one flipped bit, which a 16-bit checksum always catches.
    pub corruption: f64,
    /// The least time in transit.
    pub delay: Duration,
    /// The most that is added to it. Jitter keeps the order.
    pub jitter: Duration,
    /// Bits a second, and the bytes that may queue for them. Further datagrams are dropped.
    pub bottleneck: Option<(u64, usize)>,
    /// Whatever is sent at these times is lost.
    pub outages: Vec<Range<Duration>>,
}

/// The datagrams that one direction was given.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traffic {
    /// All of them.
    pub sent: u64,
    /// Those dropped by chance or in an outage.
    pub lost: u64,
    /// Those for which the bottleneck had no room.
    pub overflowed: u64,
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Packet {
    arrival: Duration,
    number: u64,
    /// The peer that sent it, or that it is for.
    pub(crate) peer: usize,
    pub(crate) bytes: Vec<u8>,
}

pub(crate) struct Link {
    pub(crate) traffic: Traffic,
    faults: Faults,
    rng: Rng,
    in_transit: BinaryHeap<Reverse<Packet>>,
    sent: u64,
    busy_until: Duration,
    last_arrival: Duration,
}

impl Link {
    pub(crate) fn new(faults: Faults, rng: Rng) -> Self {
        Self {
            traffic: Traffic::default(),
            faults,
            rng,
            in_transit: BinaryHeap::new(),
            sent: 0,
            busy_until: Duration::ZERO,
            last_arrival: Duration::ZERO,
        }
    }

    pub(crate) fn send(&mut self, peer: usize, bytes: &[u8], now: Duration) {
        self.traffic.sent += 1;
        let Some(departure) = self.pass_bottleneck(bytes.len(), now) else {
            self.traffic.overflowed += 1;
            return;
        };
        if self.happens(self.faults.loss) || self.faults.outages.iter().any(|o| o.contains(&now)) {
            self.traffic.lost += 1;
            return;
        }
        let transit = self.faults.delay + self.up_to(self.faults.jitter);
        self.last_arrival = self.last_arrival.max(departure + transit);
        for _ in 0..=u8::from(self.happens(self.faults.duplication)) {
            let (mut arrival, mut bytes) = (self.last_arrival, bytes.to_vec());
            if self.happens(self.faults.reordering) {
                arrival += self.up_to(self.faults.delay * 2);
            }
            if self.happens(self.faults.corruption) {
                let bit = self.rng.usize(..bytes.len() * 8);
                bytes[bit / 8] ^= 1 << (bit % 8);
            }
            self.sent += 1;
            self.in_transit.push(Reverse(Packet { arrival, number: self.sent, peer, bytes }));
        }
    }

    pub(crate) fn deadline(&self) -> Option<Duration> {
        self.in_transit.peek().map(|packet| packet.0.arrival)
    }

    pub(crate) fn receive(&mut self, now: Duration) -> Option<Packet> {
        self.deadline().filter(|&arrival| arrival <= now)?;
        self.in_transit.pop().map(|packet| packet.0)
    }

    /// When the datagram has left the queue, if there is room for it.
    fn pass_bottleneck(&mut self, len: usize, now: Duration) -> Option<Duration> {
        let Some((rate, queue)) = self.faults.bottleneck else { return Some(now) };
        let time_for = |bytes: usize| Duration::from_nanos(bytes as u64 * 8_000_000_000 / rate);
        if self.busy_until > now + time_for(queue) {
            return None;
        }
        self.busy_until = self.busy_until.max(now) + time_for(len + HEADERS_LEN);
        Some(self.busy_until)
    }

    fn happens(&mut self, chance: f64) -> bool {
        self.rng.f64() < chance
    }

    fn up_to(&mut self, most: Duration) -> Duration {
        Duration::from_micros(self.rng.u64(..=most.as_micros() as u64))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Sends 1,000 numbered datagrams of 100 bytes with their headers at once.
    fn arrivals(faults: Faults) -> Vec<Packet> {
        let mut link = Link::new(faults, Rng::with_seed(1));
        (0..1000).for_each(|number| link.send(number, &[0; 72], Duration::ZERO));
        std::iter::from_fn(|| link.receive(Duration::MAX)).collect()
    }

    #[test]
    fn each_fault_has_its_effect() {
        let delay = Duration::from_millis(10);
        let with = |change: fn(&mut Faults)| {
            let mut faults = Faults { delay, jitter: delay, ..Faults::default() };
            change(&mut faults);
            arrivals(faults)
        };
        assert!(with(|_| {}).iter().map(|packet| packet.peer).eq(0..1000));
        assert!((650..750).contains(&with(|f| f.loss = 0.3).len()));
        assert!((1250..1350).contains(&with(|f| f.duplication = 0.3).len()));
        assert!(!with(|f| f.reordering = 0.3).is_sorted_by_key(|packet| packet.peer));
        assert!(with(|f| f.corruption = 1.0).iter().all(|packet| packet.bytes != [0; 72]));
        assert!(with(|f| f.outages.push(Duration::ZERO..f.delay)).is_empty());
    }

    #[test]
    fn a_bottleneck_spaces_datagrams_and_drops_the_excess() {
        let packets = arrivals(Faults { bottleneck: Some((800_000, 200)), ..Faults::default() });
        assert!(packets.iter().map(|packet| packet.arrival.as_millis()).eq([1, 2, 3]));
    }
}
