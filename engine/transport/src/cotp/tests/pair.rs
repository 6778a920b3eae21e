//! Two connections that talk to each other over a network with faults.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use super::host::{Host, MEMORY, settings};
use crate::cotp::{Class, Need, Settings};
use crate::{Assigned, Cause, Ending, Event, Flow, Instant};

const TICK: Duration = Duration::from_millis(5);
const TPKT_HEADER: usize = 4;

/// SplitMix64.
pub(super) struct Random(pub(super) u64);

impl Random {
    pub(super) fn within(&mut self, range: Range<usize>) -> usize {
        self.0 = self.0.wrapping_add(0x9E37_79B9_7F4A_7C15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xBF58_476D_1CE4_E5B9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94D0_49BB_1331_11EB);
        range.start + (mixed ^ mixed >> 31) as usize % range.len()
    }

    pub(super) fn percent(&mut self, chance: usize) -> bool {
        self.within(0..100) < chance
    }

    pub(super) fn settings(&mut self, class: u8) -> Settings {
        let needs = [Need::Required, Need::Preferred, Need::Waived];
        Settings {
            extended_format: self.percent(50),
            checksum: needs[self.within(0..3)],
            flow_control: needs[self.within(0..3)],
            expedited: self.percent(80),
            tpdu_size: self.within(128..600) as u16,
            credit: if self.percent(30) { 1 } else { self.within(1..40) as u16 },
            ack_delay: TICK * self.within(0..4) as u32,
            handshake_timeout: Duration::from_secs(60),
            min_timeout: Duration::from_millis(30),
            max_timeout: Duration::from_millis(400),
            max_retries: 60,
            window_time: Duration::from_millis(self.within(200..2000) as u64),
            ..settings(class)
        }
    }

    /// Some are expedited. Each is unlike the others.
    pub(super) fn sdus(&mut self, count: usize, longest: usize) -> Vec<String> {
        let sdu = |index| match self.percent(15) {
            true => format!("!{index}"),
            false => format!("{index};").repeat(self.within(1..longest / 3)),
        };
        (0..count).map(sdu).collect()
    }
}

/// Says when its seed has failed.
pub(super) struct Seed(pub(super) u64);

impl Drop for Seed {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("seed {}", self.0);
        }
    }
}

#[derive(Default)]
pub(super) struct Faults {
    /// In percent, for each of loss, duplication and damage. It also turns reordering on.
    pub(super) datagrams: usize,
    /// The bytes that each network connection carries before it is cut.
    pub(super) cuts: VecDeque<usize>,
    /// Whether the responder learns of a cut.
    pub(super) is_noticed: bool,
}

struct End {
    host: Host,
    unsent: VecDeque<String>,
    sent: Vec<String>,
    confirmed: usize,
    /// What is on its way to this end, and when it arrives.
    inbox: Vec<(Instant, Vec<u8>)>,
}

pub(super) struct Pair {
    /// The initiator and the responder.
    ends: [End; 2],
    closer: usize,
    faults: Faults,
    random: Random,
    pub(super) carried: Vec<Vec<u8>>,
}

impl Pair {
    pub(super) fn new(
        settings: [Settings; 2],
        sdus: [Vec<String>; 2],
        faults: Faults,
        seed: u64,
    ) -> Self {
        let mut random = Random(seed);
        let ([ours, theirs], [requests, replies]) = (settings, sdus);
        let mut ends = [(Host::connecting(ours), requests), (Host::listening(theirs), replies)]
            .map(|(host, sdus)| End {
                host,
                unsent: sdus.into(),
                sent: vec![],
                confirmed: 0,
                inbox: vec![],
            });
        ends[1].host.reference = 0x1234;
        ends.iter_mut().for_each(|end| end.host.confirming = random.percent(30));
        if ends[0].host.confirming {
            ends[0].host.flow().require_confirmation();
        }
        Self { ends, closer: random.within(0..2), faults, random, carried: Vec::new() }
    }

    /// Runs until both have sent everything and one has closed, and checks what arrived.
    pub(super) fn run(&mut self) {
        for tick in 0.. {
            assert!(
                tick < 100_000,
                "stalled: {:#?}",
                self.ends.each_ref().map(|end| &end.host.connection)
            );
            for side in 0..2 {
                self.ends[side].host.now = self.ends[side].host.now + TICK;
                self.deliver(side);
                self.act(side);
                self.transmit(side);
            }
            self.close_class_0();
            if self.ends.iter().all(|end| end.host.ending().is_some()) {
                break;
            }
        }
        for side in 0..2 {
            let [end, peer] = self.ends.get_disjoint_mut([side, 1 - side]).unwrap();
            let ending = if side == self.closer { Ending::Closed } else { Ending::PeerClosed };
            assert_eq!(end.host.ending(), Some(ending));
            end.host.reading = true;
            end.host.run(400_000);
            assert!(end.host.connection.is_none() && end.unsent.is_empty());
            check_order(&peer.sent, &end.host.sdus);
        }
        let closer = &self.ends[self.closer];
        let acknowledged = closer.host.events.iter().map(|event| match event {
            Event::Acknowledged { sdus, .. } => *sdus as usize,
            _ => 0,
        });
        assert_eq!(acknowledged.sum::<usize>(), closer.sent.len());
    }

    fn deliver(&mut self, side: usize) {
        let now = self.ends[side].host.now;
        self.ends[side].inbox.sort_by_key(|(at, _)| *at);
        while self.ends[side].inbox.first().is_some_and(|(at, _)| *at <= now)
            && self.ends[side].host.connection.as_ref().is_none_or(|flow| flow.takes_input())
        {
            let end = &mut self.ends[side];
            let (_, nsdu) = end.inbox.remove(0);
            if let Some(left) = self.faults.cuts.front_mut() {
                let Some(rest) = left.checked_sub(TPKT_HEADER + nsdu.len()) else {
                    return self.cut();
                };
                *left = rest;
            }
            end.host.deliver(&nsdu).ok();
            // A CR on a new network connection is a new flow, unless the old one was seen to fail.
            if std::mem::take(&mut end.host.other_requests) > 0 && end.host.events.is_empty() {
                end.host.connection = None;
                end.host.deliver(&nsdu).unwrap();
            }
        }
    }

    fn close_class_0(&mut self) {
        let [closer, peer] = self.ends.get_disjoint_mut([self.closer, 1 - self.closer]).unwrap();
        let is_class_0 =
            peer.host.connection.as_ref().is_some_and(|flow| flow.class() == Class::Zero);
        if is_class_0 && closer.host.ending().is_some() && peer.inbox.is_empty() {
            peer.host.reading = true;
            peer.host.lose_network(true);
            peer.host.output();
        }
    }

    fn cut(&mut self) {
        self.faults.cuts.pop_front();
        let [initiator, responder] = &mut self.ends;
        initiator.host.lose_network(false);
        if self.faults.is_noticed {
            responder.host.lose_network(false);
        }
        responder.host.network = initiator.host.network;
        for end in [&mut *initiator, responder] {
            end.host.output();
            end.inbox.clear();
        }
        if initiator.host.connection.as_ref().is_some_and(|flow| flow.wants_network()) {
            initiator.host.reassign();
        }
    }

    fn act(&mut self, side: usize) {
        let [end, peer] = self.ends.get_disjoint_mut([side, 1 - side]).unwrap();
        end.host.reading ^= self.random.percent(if end.host.reading { 5 } else { 20 });
        if end.host.events.first() != Some(&Event::Opened) || end.host.ending().is_some() {
            return;
        }
        while self.random.percent(60)
            && let Some(sdu) = end.unsent.pop_front()
        {
            let has_service = end.host.flow().max_expedited() > 0;
            let sdu = if has_service { sdu } else { sdu.replace('!', "?") };
            end.host.queue(&sdu).unwrap();
            end.sent.push(sdu);
        }
        let count = self.random.within(0..end.host.sdus.len() - end.confirmed + 1);
        end.host.flow().confirm(count as u32);
        end.confirmed += count;
        let has_all = peer.unsent.is_empty() && end.confirmed == peer.sent.len();
        if side == self.closer && end.unsent.is_empty() && has_all {
            end.host.flow().close(Cause::Normal);
        }
    }

    fn transmit(&mut self, side: usize) {
        let may_damage = self.ends[0].host.settings.checksum != Need::Waived;
        let [end, peer] = self.ends.get_disjoint_mut([side, 1 - side]).unwrap();
        let (chance, random) = (self.faults.datagrams, &mut self.random);
        // A passing shortage of memory makes classes 3 and 4 reduce the credit.
        end.host.buffers.set_limit(if random.percent(3) { 4096 } else { MEMORY });
        let output = end.host.output();
        end.host.buffers.set_limit(MEMORY);
        for nsdu in output {
            let copies = usize::from(!random.percent(chance)) + usize::from(random.percent(chance));
            for mut copy in vec![nsdu.clone(); copies] {
                if may_damage && random.percent(chance) {
                    copy[random.within(0..nsdu.len())] ^= 1 << random.within(0..8);
                }
                let delay = if chance > 0 { random.within(2..7) } else { 1 };
                peer.inbox.push((end.host.now + TICK * delay as u32, copy));
            }
            self.carried.push(nsdu);
        }
    }
}

/// Each kind arrives once and in order, and nothing overtakes an expedited TSDU.
fn check_order(sent: &[String], received: &[String]) {
    for is_expedited in [false, true] {
        let of_kind = |sdu: &&String| sdu.starts_with('!') == is_expedited;
        assert!(sent.iter().filter(of_kind).eq(received.iter().filter(of_kind)));
    }
    for (place, sdu) in sent.iter().enumerate().filter(|(_, sdu)| sdu.starts_with('!')) {
        let earlier = received.iter().take_while(|other| *other != sdu);
        assert!(earlier.into_iter().all(|other| sent[..place].contains(other)));
    }
}
