//! Runs the two directions of a link in real time.

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};

use super::model::{Channel, Profile};
use super::summary::{DirectionSummary, Summary};

/// Packets read from one descriptor before those that are due get their turn.
pub(super) const BATCH: usize = 32;
/// Room for the largest IP packet.
pub(super) const MAX_PACKET: usize = 1 << 16;
/// Bounds the wait after a signal that came just before the sleep. It also bounds the kernel's
/// slack in ending the sleep, which is a thousandth of its length.
const LONGEST_SLEEP: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug)]
pub(super) enum Direction {
    Forward,
    Back,
}

pub(super) const DIRECTIONS: [Direction; 2] = [Direction::Forward, Direction::Back];

/// Where packets enter and leave the link. Nothing here blocks.
pub(super) trait Endpoints {
    type Packet;

    /// One of these is readable when [`read`](Self::read) has work.
    fn descriptors(&self) -> Vec<BorrowedFd<'_>>;

    /// Passes on some of the waiting packets, each with its length on the wire.
    fn read(&mut self, take: impl FnMut(Direction, Self::Packet, usize)) -> anyhow::Result<()>;

    fn write(&mut self, direction: Direction, packet: Self::Packet) -> io::Result<()>;
}

#[derive(Debug)]
struct Lane<P> {
    channel: Channel<P>,
    refused: u64,
    total_lateness: Duration,
    max_lateness: Duration,
}

pub(super) struct Emulator<E: Endpoints> {
    ends: E,
    lanes: [Lane<E::Packet>; 2],
    seed: u64,
    start: Instant,
}

impl<E: Endpoints> Emulator<E> {
    pub(super) fn new(ends: E, profiles: [Profile; 2], seed: u64) -> Self {
        let mut seeds = fastrand::Rng::with_seed(seed);
        let lanes = profiles.map(|profile| Lane {
            channel: Channel::new(profile, seeds.u64(..)),
            refused: 0,
            total_lateness: Duration::ZERO,
            max_lateness: Duration::ZERO,
        });
        Self { ends, lanes, seed, start: Instant::now() }
    }

    pub(super) fn run(&mut self, duration: Duration, stop: &AtomicBool) -> anyhow::Result<()> {
        while !stop.load(Ordering::Relaxed) && self.start.elapsed() < duration {
            let deadlines = self.lanes.iter().filter_map(|lane| lane.channel.deadline());
            if self.wait_for_packets(deadlines.fold(duration, Duration::min))? {
                self.ends.read(|direction, packet, len| {
                    self.lanes[direction as usize].channel.send(self.start.elapsed(), packet, len);
                })?;
            }
            DIRECTIONS.into_iter().for_each(|direction| self.deliver(direction));
        }
        Ok(())
    }

    /// `ppoll` counts in nanoseconds, where `epoll_wait` would round to milliseconds.
    fn wait_for_packets(&self, deadline: Duration) -> nix::Result<bool> {
        let descriptors = self.ends.descriptors().into_iter();
        let mut polled: Vec<_> = descriptors.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        let sleep = deadline.saturating_sub(self.start.elapsed()).min(LONGEST_SLEEP);
        match ppoll(&mut polled, Some(sleep.into()), None) {
            Err(Errno::EINTR) => Ok(false),
            ready => Ok(ready? > 0),
        }
    }

    fn deliver(&mut self, direction: Direction) {
        let lane = &mut self.lanes[direction as usize];
        let now = self.start.elapsed();
        while let Some((packet, due)) = lane.channel.receive(now) {
            let lateness = self.start.elapsed().saturating_sub(due);
            lane.total_lateness += lateness;
            lane.max_lateness = lane.max_lateness.max(lateness);
            lane.refused += u64::from(self.ends.write(direction, packet).is_err());
        }
    }

    pub(super) fn summary(&self) -> Summary {
        let [forward, back] = self.lanes.each_ref().map(|lane| {
            let counters = lane.channel.counters();
            let mean = lane.total_lateness.as_micros() / u128::from(counters.delivered.max(1));
            DirectionSummary {
                counters,
                refused: lane.refused,
                mean_lateness_us: mean as u64,
                max_lateness_us: lane.max_lateness.as_micros() as u64,
            }
        });
        Summary { seconds: self.start.elapsed().as_secs_f64(), seed: self.seed, forward, back }
    }
}
