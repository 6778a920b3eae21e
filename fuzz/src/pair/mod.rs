//! Two live ends of a protocol, with the fuzzer as the network and as both applications.
//!
//! An input is the opener's settings, how the other end's differ, and then steps. A forged packet
//! gets its lengths and checksums repaired, so that it reaches the state machine. Whatever happens:
//!
//! - nothing panics, and no end sends without end or keeps a buffer;
//! - each end's packets pass the other's checksum;
//! - until a packet is forged, what an end reads is what the other sent.

mod end;
mod seeds;
mod step;

use std::time::Duration;

use tpgate_transport::{Instant, Protocol};

use crate::Input;
use end::End;
pub use seeds::{answer_to_opener, seeds};
use step::Step;

const MAX_STEPS: usize = 400;

/// What the harness has to know of a protocol.
pub trait Subject {
    type Flow: Protocol;

    /// The `bits` of the seeds.
    const PRESETS: &[u32];

    /// For how long its data is right, if the protocol counts on packets to grow no older.
    const PACKET_LIFETIME: Option<Duration> = None;

    /// Valid settings for any `bits`.
    fn settings(bits: Bits) -> <Self::Flow as Protocol>::Settings;

    /// Makes lengths and checksums fit the packet, as far as it has any.
    fn repair(bits: Bits, packet: &mut [u8]);

    /// Whether data can neither go missing nor come twice with these settings.
    fn is_reliable(_bits: [Bits; 2]) -> bool {
        true
    }

    /// Whether the ends have IPv6 addresses, by the opener's bits.
    fn is_ipv6(_bits: Bits) -> bool {
        false
    }
}

/// The fuzzer's choice of one end's settings. The highest three bits are the harness's.
#[derive(Clone, Copy)]
pub struct Bits(u32);

impl Bits {
    pub fn has(self, bit: u32) -> bool {
        self.0 >> bit & 1 == 1
    }

    /// Whether both are the same below `bit`.
    pub fn agree_below(self, other: Self, bit: u32) -> bool {
        (self.0 ^ other.0).trailing_zeros() >= bit
    }

    /// Chooses by the two bits from `bit` on.
    pub fn pick<T: Copy>(self, bit: u32, choices: [T; 4]) -> T {
        choices[(self.0 >> bit & 3) as usize]
    }
}

pub fn run<S: Subject>(input: &[u8]) {
    let mut input = Input(input);
    let (bits, difference) = (input.u32(), input.u32());
    let mut pair = Pair::<S>::new([bits, bits ^ difference].map(Bits));
    for _ in 0..MAX_STEPS {
        if input.is_empty() {
            break;
        }
        let (side, step) = Step::read(&mut input);
        pair.take(side, step);
    }
    for end in &mut pair.ends {
        end.finish(pair.now);
    }
}

struct Pair<S: Subject> {
    /// The first opens the flow.
    ends: [End<S::Flow>; 2],
    now: Instant,
}

impl<S: Subject> Pair<S> {
    fn new(bits: [Bits; 2]) -> Self {
        let is_reliable = S::is_reliable(bits);
        let ends = bits.map(|bits| End::new(S::settings(bits), bits, is_reliable));
        let mut pair = Self { ends, now: Instant::ZERO };
        pair.ends[0].connect(S::is_ipv6(bits[0]), pair.now);
        pair.serve(0);
        pair
    }

    fn take(&mut self, side: usize, step: Step<'_>) {
        let (end, now) = (&mut self.ends[side], self.now);
        match step {
            Step::Deliver(count) => {
                for _ in 0..count {
                    let Some(packet) = end.arriving.pop_front() else { break };
                    end.receive(&packet, now);
                }
            }
            Step::Lose => drop(end.arriving.pop_front()),
            Step::Repeat(index) => {
                if let Some(packet) = end.waiting(index) {
                    end.receive(&packet, now);
                }
            }
            Step::Damage { at, mask } => {
                if let Some(mut packet) = end.waiting(0) {
                    let at = usize::from(at) % packet.len();
                    packet[at] ^= mask;
                    self.forge(side, packet);
                }
            }
            Step::Replace(packet) => match end.arriving.pop_front() {
                Some(genuine) if genuine == packet => end.receive(packet, now),
                _ => self.forge(side, packet.to_vec()),
            },
            Step::Insert(packet) => self.forge(side, packet.to_vec()),
            Step::Wait(millis) => self.now = now + Duration::from_millis(millis.into()),
            Step::Expire => self.now = end.deadline().map_or(now, |deadline| deadline.max(now)),
            Step::Act(action, argument) => end.act(action, argument, now),
        }
        if S::PACKET_LIFETIME.is_some_and(|lifetime| self.now > Instant::ZERO + lifetime) {
            self.distrust_data();
        }
        self.serve(side);
    }

    fn distrust_data(&mut self) {
        self.ends.iter_mut().for_each(|end| end.trusts_data = false);
    }

    fn forge(&mut self, side: usize, mut packet: Vec<u8>) {
        self.distrust_data();
        S::repair(self.ends[side].bits, &mut packet);
        self.ends[side].receive(&packet, self.now);
    }

    fn serve(&mut self, side: usize) {
        let sent = self.ends[side].serve(self.now);
        assert!(sent.iter().all(|packet| end::is_intact::<S::Flow>(packet)), "a bad checksum");
        self.ends[1 - side].arriving.extend(sent);
    }
}
