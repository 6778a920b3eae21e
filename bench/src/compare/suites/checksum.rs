//! The Internet checksum, against the textbook loop and a well-known crate.

use std::hint::black_box;
use std::time::Duration;

use anyhow::ensure;
use nix::time::ClockId;

use crate::compare::lab::Lab;
use crate::compare::suite::{Bound, Contender, Ratio, Sample, Suite};

const LEN: usize = 1400;
const BATCH: u32 = 1000;
const TIME: Duration = Duration::from_millis(50);

const OURS: Checksum = Checksum("tpgate", tpgate_checksum::internet);
const PORTABLE: Checksum = Checksum("tpgate-portable", tpgate_checksum::internet_portable);
const LOOP: Checksum = Checksum("16-bit-loop", word_loop);
const CRATE: Checksum =
    Checksum("internet-checksum", |bytes| u16::from_be_bytes(internet_checksum::checksum(bytes)));

#[derive(Debug)]
struct Checksum(&'static str, fn(&[u8]) -> u16);

pub(super) fn suite() -> Suite {
    let ratio = |to: Checksum, least| Ratio::new(OURS.name(), to.name(), Bound::AtLeast(least));
    Suite {
        name: "checksum",
        method: "The checksum of 1,400 bytes that are in the cache, for 50 ms. The loop adds one\n\
                 16-bit word at a time, and the compiler is free to vectorise it.",
        unit: "gigabytes per CPU-second",
        rounds: 9,
        contenders: [OURS, PORTABLE, LOOP, CRATE].map(|c| Box::new(c) as Box<dyn Contender>).into(),
        ratios: vec![ratio(LOOP, 3.0), ratio(CRATE, 1.0)],
        ..Suite::default()
    }
}

/// As in RFC 1071, 4.1.
fn word_loop(bytes: &[u8]) -> u16 {
    let (words, odd) = bytes.as_chunks();
    let mut sum = odd.first().map_or(0, |&byte| u32::from(byte) << 8);
    for &word in words {
        sum += u32::from(u16::from_be_bytes(word));
    }
    while sum > 0xFFFF {
        sum = (sum & 0xFFFF) + (sum >> 16);
    }
    !(sum as u16)
}

impl Contender for Checksum {
    fn name(&self) -> String {
        self.0.to_owned()
    }

    fn measure(&self, _: &Lab, _: Duration) -> anyhow::Result<Sample> {
        let mut bytes = [0; LEN];
        fastrand::Rng::with_seed(1).fill(&mut bytes);
        ensure!(self.1(&bytes) == word_loop(&bytes), "it computes something else");
        let cpu_time = || ClockId::CLOCK_THREAD_CPUTIME_ID.now().map(Duration::from);
        let (start, mut calls) = (cpu_time()?, 0);
        while cpu_time()? - start < TIME {
            for _ in 0..BATCH {
                black_box(self.1(black_box(&bytes)));
            }
            calls += BATCH;
        }
        let nanoseconds = (cpu_time()? - start).as_nanos() as f64 / f64::from(calls);
        Ok(Sample { value: LEN as f64 / nanoseconds, details: vec![("nanoseconds", nanoseconds)] })
    }
}
