//! Two ends on a seeded network.

use std::collections::{BTreeMap, VecDeque};
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use super::dice::Dice;
use crate::efcp::{Connection, Settings};
use crate::{Buffers, Cause, Ending, Event, Flow, Instant, Ports, Protocol, Stranger};

pub(super) struct End {
    pub(super) flow: Option<Connection>,
    pub(super) buffers: Buffers,
    pub(super) to_send: VecDeque<Vec<u8>>,
    /// SDUs, with `None` for each gap.
    pub(super) read: Vec<Option<Vec<u8>>>,
    unfinished: Vec<u8>,
    pub(super) reads_from: Instant,
    pub(super) confirms: bool,
    pub(super) acknowledged: (usize, usize),
    pub(super) endings: Vec<Ending>,
    pub(super) totals: Vec<u64>,
}

impl End {
    fn new(memory: usize) -> Self {
        Self {
            flow: None,
            buffers: Buffers::new(memory),
            to_send: VecDeque::new(),
            read: Vec::new(),
            unfinished: Vec::new(),
            reads_from: Instant::ZERO,
            confirms: false,
            acknowledged: (0, 0),
            endings: Vec::new(),
            totals: vec![0; Connection::COUNTERS.len()],
        }
    }

    /// Does what the upper layer does.
    fn relay(&mut self, now: Instant) {
        let (Some(flow), buffers) = (&mut self.flow, &mut self.buffers) else { return };
        while let Some(event) = flow.poll_event() {
            match event {
                Event::Acknowledged { sdus, bytes } => {
                    self.acknowledged.0 += sdus as usize;
                    self.acknowledged.1 += bytes as usize;
                }
                Event::Ended { ending, .. } => self.endings.push(ending),
                Event::Opened => {}
            }
        }
        while self.to_send.pop_front_if(|sdu| flow.send(sdu, buffers).is_ok()).is_some() {}
        while now >= self.reads_from || !flow.is_open() {
            self.read.extend(flow.take_gap(buffers).map(|_| None));
            if flow.next_sdu(buffers).is_none() {
                break;
            }
            let continues = flow.sdu_continues(buffers);
            flow.read_sdu(buffers, &mut self.unfinished);
            if !continues {
                self.read.push(Some(std::mem::take(&mut self.unfinished)));
                flow.confirm(1);
            }
        }
    }

    fn receive(&mut self, settings: &Arc<Settings>, datagram: &[u8], entropy: u64, now: Instant) {
        let Ok(pdu) = Connection::parse(settings, datagram, true) else { return };
        if let Some(flow) = &mut self.flow {
            if !flow.yield_to(&pdu) {
                flow.handle_packet(&pdu, now, &mut self.buffers).ok();
                return;
            }
            flow.replace();
            assert_eq!(flow.poll_transmit(now, &mut self.buffers, &mut Vec::new()), None);
            assert!(flow.is_finished());
            self.relay(now);
            self.flow = None;
        }
        if Connection::stranger(&pdu) == Stranger::Opens {
            let flow = self.flow.insert(Connection::accept(settings.clone(), &pdu, entropy, now));
            if self.confirms {
                flow.require_confirmation();
            }
            flow.accept_data(&pdu, now, &mut self.buffers).ok();
        }
    }

    pub(super) fn counted(&self, name: &str) -> u64 {
        self.totals[Connection::COUNTERS.iter().position(|counter| counter.0 == name).unwrap()]
    }
}

pub(super) struct Pair {
    pub(super) dice: Dice,
    pub(super) settings: Arc<Settings>,
    /// The end that opens, and the one that listens.
    pub(super) ends: [End; 2],
    pub(super) now: Instant,
    /// In percent, as are the next two.
    pub(super) loss: u64,
    pub(super) duplication: u64,
    pub(super) damage: u64,
    pub(super) delays: bool,
    /// So many of the next datagrams of each end are lost.
    pub(super) doomed: [u32; 2],
    wire: BTreeMap<(Instant, u64), (usize, Vec<u8>)>,
    datagrams: u64,
}

impl Pair {
    pub(super) fn new(dice: Dice, settings: Settings) -> Self {
        let (ports, ip) = (Ports { local: 200, peer: 80 }, Ipv4Addr::LOCALHOST.into());
        let (name, settings) = (Connection::name_for(&settings, ports, ip, ip), Arc::new(settings));
        let mut ends = [(); 2].map(|()| End::new(dice.pick(&[1 << 15, 1 << 24])));
        ends[0].flow =
            Some(Connection::connect(settings.clone(), name, dice.below(u64::MAX), Instant::ZERO));
        let (loss, duplication) = (dice.pick(&[0, 3, 15]), dice.pick(&[0, 10]));
        let (now, wire, delays) = (Instant::ZERO, BTreeMap::new(), dice.percent(75));
        Self {
            dice,
            settings,
            ends,
            now,
            loss,
            duplication,
            damage: 0,
            delays,
            doomed: [0; 2],
            wire,
            datagrams: 0,
        }
    }

    fn post(&mut self, from: usize, mut datagram: Vec<u8>) {
        let dice = &self.dice;
        assert!(datagram.len() <= self.settings.max_pdu.into());
        let is_doomed = self.doomed[from] > 0;
        self.doomed[from] -= u32::from(is_doomed);
        if is_doomed || dice.percent(self.loss) {
            return;
        }
        while dice.percent(self.damage) {
            let (at, any) =
                (dice.below(datagram.len().min(60) as u64) as usize, dice.below(256) as u8);
            datagram[at] =
                dice.pick(&[any, 0, 0xFF, datagram[at] ^ (1 << (any % 8)), 0xC0 + any % 16]);
        }
        let longest = self.settings.pdu_lifetime.as_micros() as u64 - 1;
        for _ in 0..=u8::from(dice.percent(self.duplication)) {
            let delay = if self.delays {
                dice.pick(&[0, dice.below(longest), dice.below(longest), longest])
            } else {
                100
            };
            self.datagrams += 1;
            let arrival = self.now + Duration::from_micros(delay);
            self.wire.insert((arrival, self.datagrams), (1 - from, datagram.clone()));
        }
    }

    fn serve(&mut self, side: usize) {
        let (now, end, mut sent) = (self.now, &mut self.ends[side], Vec::new());
        if let Some(flow) =
            end.flow.as_mut().filter(|flow| flow.deadline().is_some_and(|at| at <= now))
        {
            flow.handle_timeout(now, &mut end.buffers);
        }
        end.relay(now);
        let Some(flow) = &mut end.flow else { return };
        let mut out = Vec::new();
        while flow.poll_transmit(now, &mut end.buffers, &mut out).is_some() {
            sent.push(std::mem::take(&mut out));
            assert!(sent.len() < 5000, "it sends without end");
        }
        flow.take_counters(&mut end.totals);
        if flow.is_finished() {
            end.relay(now);
            end.flow = None;
        }
        sent.into_iter().for_each(|datagram| self.post(side, datagram));
    }

    /// Runs until `is_done` or for `time`, and returns whether it was done.
    pub(super) fn run(&mut self, time: Duration, is_done: impl Fn(&Self) -> bool) -> bool {
        let end = self.now + time;
        for _ in 0..200_000 {
            self.serve(0);
            self.serve(1);
            if is_done(self) || self.now == end {
                return is_done(self);
            }
            let deadlines = self.ends.iter().filter_map(|end| end.flow.as_ref()?.deadline());
            let readers = self.ends.iter().map(|end| end.reads_from).filter(|&at| at > self.now);
            let arrival = self.wire.keys().next().map(|key| key.0);
            self.now =
                deadlines.chain(readers).chain(arrival).fold(end, Instant::min).max(self.now);
            while let Some(first) =
                self.wire.first_entry().filter(|first| first.key().0 <= self.now)
            {
                let (to, datagram) = first.remove();
                self.ends[to].receive(
                    &self.settings,
                    &datagram,
                    self.dice.below(u64::MAX),
                    self.now,
                );
            }
        }
        panic!("it never comes to rest");
    }

    /// Ends both flows, and checks that nothing is left of them.
    pub(super) fn finish(&mut self) {
        self.loss = 100;
        self.run(self.settings.pdu_lifetime, |_| false);
        for end in &mut self.ends {
            end.flow.iter_mut().for_each(|flow| flow.abort(Cause::Normal, &mut end.buffers));
        }
        assert!(self.run(self.settings.delta_t() * 3, |pair| {
            pair.ends.iter().all(|end| end.flow.is_none())
        }));
        assert!(
            self.ends
                .iter()
                .all(|end| end.buffers.inbound_bytes() + end.buffers.outbound_bytes() == 0)
        );
    }
}
