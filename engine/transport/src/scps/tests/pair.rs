//! Two hosts, joined by a link that takes 50 µs each way and loses packets by a fixed sequence.

use std::time::Duration;

use proptest::prelude::Rng;
use proptest::test_runner::{RngAlgorithm, TestRng};

use super::host::Host;
use crate::scps::Settings;
use crate::{Event, Protocol};

const DELAY: Duration = Duration::from_micros(50);
const MAX_STEPS: usize = 100_000;

pub(super) struct Pair {
    pub(super) hosts: [Host; 2],
    pub(super) loss_percent: u32,
    pub(super) lost: usize,
    random: TestRng,
}

impl Pair {
    pub(super) fn open(settings: impl Fn() -> Settings) -> Self {
        let mut server = Host::listening(settings());
        std::mem::swap(&mut server.notation.local, &mut server.notation.peer);
        let hosts = [Host::connecting(settings()), server];
        let random = TestRng::deterministic_rng(RngAlgorithm::ChaCha);
        let mut pair = Self { hosts, loss_percent: 0, lost: 0, random };
        pair.run_until(|host| host.events.contains(&Event::Opened));
        pair
    }

    /// Until both hosts are `done`.
    #[track_caller]
    pub(super) fn run_until(&mut self, done: impl Fn(&Host) -> bool) {
        for _ in 0..MAX_STEPS {
            let mut flights = self.hosts.each_mut().map(Host::packets);
            if flights.iter().all(Vec::is_empty) {
                if self.hosts.iter().all(&done) {
                    return;
                }
                let deadlines =
                    self.hosts.iter().filter_map(|host| host.connection.as_ref()?.deadline());
                let next = deadlines.min().expect("both ends wait for nothing");
                self.hosts.iter_mut().for_each(|host| host.now = next);
                continue;
            }
            flights.reverse();
            for (host, flight) in self.hosts.iter_mut().zip(flights) {
                host.now = host.now + DELAY;
                for packet in flight {
                    if self.random.next_u32() % 100 < self.loss_percent {
                        self.lost += 1;
                    } else {
                        let _ = host.receive_bytes(&packet.encode());
                    }
                }
            }
        }
        panic!("no progress");
    }
}
