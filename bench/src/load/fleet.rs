//! The cards of one thread, and the packets and timers that reach them.

use std::collections::VecDeque;
use std::sync::Arc;

use arrayvec::ArrayVec;
use fastrand::Rng;
use tpgate_io::{Datagram, SocketId, UdpSocket};
use tpgate_shard::internals::Wheel;
use tpgate_transport::{DropReason, FlowName, Identity, Ports, Sent, Stranger};

use super::card::{Card, Phase};
use super::client::Client;
use super::context::{Context, NEVER, instant, time_of};
use super::layout::Layout;
use super::plan::Plan;
use super::wire::{Direction, Wire};
use crate::scenario::{Pause, pick};

const BATCH: usize = 64;
const TIMERS_PER_TURN: usize = 1024;

pub(super) struct Fleet<'a, P: Client> {
    pub(super) cx: Context<'a>,
    pub(super) wire: Wire,
    plan: &'a Plan,
    cards: Vec<Card<P>>,
    vacant: VecDeque<u32>,
    touched: Vec<u32>,
    layout: Layout,
    wheel: Wheel,
    /// For each profile, without an identity.
    settings: Vec<Arc<P::Settings>>,
    /// Of the next session, among those of all threads.
    session_number: u64,
    /// Not seeded: a server must not take a new run's flows for those of the last.
    entropy: Rng,
}

impl<'a, P: Client> Fleet<'a, P> {
    pub(super) fn new(plan: &'a Plan, thread: usize, sockets: &[UdpSocket], rng: &mut Rng) -> Self {
        let (scenario, cards) = (&plan.scenario, plan.part(plan.scenario.flows, thread));
        let sources = sockets.iter().map(|socket| socket.local_addr().ip());
        let settings = |profile| Arc::new(P::settings(profile, Identity::default(), plan.threads));
        Self {
            cx: Context::new(scenario, cards, rng.fork()),
            wire: Wire::new(plan.target.address, sources, scenario.impairments, rng),
            plan,
            cards: (0..cards as u32).map(Card::new).collect(),
            vacant: (0..cards as u32).collect(),
            touched: Vec::new(),
            layout: Layout::new(cards, sockets.len()),
            wheel: Wheel::default(),
            settings: scenario.profiles.iter().map(settings).collect(),
            session_number: thread as u64,
            entropy: Rng::new(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.cards.len()
    }

    pub(super) fn deadline(&self) -> u64 {
        self.wheel.deadline().map_or(NEVER, time_of).min(self.wire.next_due().unwrap_or(NEVER))
    }

    /// Opens a session on a vacant card, and returns since when that was vacant.
    pub(super) fn connect(&mut self, due: u64) -> Option<u64> {
        let slot = self.vacant.pop_front()?;
        let (card, scenario) = (&mut self.cards[slot as usize], self.cx.scenario);
        let (profiles, vacant_since) = (&scenario.profiles, card.since);
        let ticket = self.cx.rng.u64(..profiles.iter().map(|profile| profile.weight).sum::<u64>());
        let profile = pick(profiles.iter().map(|profile| profile.weight), ticket);
        let settings = match &scenario.iccids {
            Some(iccids) => Arc::new(P::settings(
                &profiles[profile],
                iccids.nth(self.session_number),
                self.plan.threads,
            )),
            None => self.settings[profile].clone(),
        };
        self.session_number += self.plan.threads as u64;
        (card.profile, card.port) = (profile as u8, self.layout.next_port(slot, card.port));
        let path = self.wire.path(self.layout.socket(slot));
        let ports = Ports { local: card.port, peer: self.plan.target.port };
        let name = P::name_for(&settings, ports, path.local, path.peer.ip());
        card.connect(
            P::connect(settings, name, self.entropy.u64(..), self.cx.instant),
            due,
            &mut self.cx,
        );
        self.serve(slot);
        Some(vacant_since)
    }

    /// Lets `act` start the card that has been ready for longest. Returns whether there was one.
    pub(super) fn take_ready(&mut self, act: impl FnOnce(&mut Card<P>, &mut Context<'_>)) -> bool {
        while let Some(slot) = self.cx.ready.pop_front() {
            let card = &mut self.cards[slot as usize];
            card.in_ready_queue = false;
            if card.phase == Phase::Ready {
                act(card, &mut self.cx);
                self.serve(slot);
                return true;
            }
        }
        false
    }

    /// Starts any ready card, unless `most` are busy. Returns whether it did.
    pub(super) fn draw_ready(&mut self, most: usize) -> bool {
        let cx = &mut self.cx;
        if cx.count(Phase::Exchanging) >= most || cx.ready.is_empty() {
            return false;
        }
        cx.ready.swap(0, cx.rng.usize(..cx.ready.len()));
        self.take_ready(Card::set_off)
    }

    /// Ends a card's session, and returns whether it had one.
    pub(super) fn dismiss(&mut self, slot: usize) -> bool {
        let is_present = self.cards[slot].phase != Phase::Vacant;
        if is_present {
            self.cards[slot].leave(&mut self.cx);
            self.serve(slot as u32);
        }
        is_present
    }

    /// Takes a turn's datagrams, and serves the cards that they and the timers concern.
    pub(super) fn turn<'d>(&mut self, datagrams: impl Iterator<Item = Datagram<'d>>) {
        let mut batch = ArrayVec::<_, BATCH>::new();
        let server = self.plan.target.address;
        for Datagram { socket, path, bytes, .. } in datagrams {
            if (path.peer.ip(), path.peer.port()) != (server.ip(), server.port()) {
                self.discard("other_sender");
            } else if self.wire.is_clean {
                batch.push((socket, bytes));
                if batch.is_full() {
                    self.arrive_all(&batch.take());
                }
            } else {
                self.wire.impair(Direction::In, socket, self.cx.now, bytes.to_vec());
            }
        }
        self.arrive_all(&batch);
        while let Some((socket, bytes)) = self.wire.release(self.cx.now) {
            self.arrive_all(&[(socket, &bytes)]);
        }
        for index in 0..self.touched.len() {
            let slot = self.touched[index];
            self.cards[slot as usize].is_touched = false;
            self.serve(slot);
        }
        self.touched.clear();
        let mut budget = TIMERS_PER_TURN;
        while let Some(slot) = self.wheel.pop(self.cx.instant, &mut budget) {
            if let Some(flow) = &mut self.cards[slot as usize].flow {
                flow.handle_timeout(self.cx.instant, &mut self.cx.buffers);
            }
            self.serve(slot);
        }
    }

    fn arrive_all(&mut self, batch: &[(SocketId, &[u8])]) {
        let payloads: ArrayVec<&[u8], BATCH> = batch.iter().map(|&(_, bytes)| bytes).collect();
        let mut intact = [false; BATCH];
        P::verify(&payloads, &mut intact[..batch.len()]);
        self.cx.totals.volume.packets_received += batch.len() as u64;
        for (&(socket, bytes), intact) in batch.iter().zip(intact) {
            if let Err(reason) = self.arrive(socket, bytes, intact) {
                self.discard(reason.into());
            }
        }
    }

    fn arrive(&mut self, socket: SocketId, bytes: &[u8], intact: bool) -> Result<(), DropReason> {
        // Whose packet it is shows only once it is parsed, so any profile that takes it will do.
        let parse = |profile: usize| P::parse(&self.settings[profile], bytes, intact);
        let packet = parse(0)
            .or_else(|reason| (1..self.settings.len()).find_map(|p| parse(p).ok()).ok_or(reason))?;
        let port = P::name(&packet).ports().local;
        let slot = self.layout.slot(socket, port);
        let card = self.cards.get_mut(slot as usize).filter(|card| card.port == port);
        let Some(Card { flow: Some(flow), profile, is_touched, .. }) = card else {
            // The server has missed the end of a session, and would hold on to it.
            if P::stranger(&packet) == Stranger::Mistaken {
                self.cx.totals.volume.packets_sent += 1;
                self.wire.send(socket, self.cx.now, &Pause::NONE, |out| {
                    P::disown(&packet, out);
                    Some(Sent::Fresh)
                });
            }
            return Err(DropReason::NoFlow);
        };
        if self.settings.len() > 1 {
            parse(usize::from(*profile))?;
        }
        if !std::mem::replace(is_touched, true) {
            self.touched.push(slot);
        }
        flow.handle_packet(&packet, self.cx.instant, &mut self.cx.buffers)
    }

    fn discard(&mut self, reason: &'static str) {
        *self.cx.totals.discarded.entry(reason).or_default() += 1;
    }

    fn serve(&mut self, slot: u32) {
        let (card, cx) = (&mut self.cards[slot as usize], &mut self.cx);
        card.serve(cx);
        if let Some(flow) = &mut card.flow {
            let socket = self.layout.socket(slot);
            let delay = &cx.scenario.profiles[usize::from(card.profile)].delay;
            while let Some(sent) = self.wire.send(socket, cx.now, delay, |out| {
                flow.poll_transmit(cx.instant, &mut cx.buffers, out)
            }) {
                cx.totals.volume.packets_sent += 1;
                cx.totals.volume.retransmissions += u64::from(sent == Sent::Again);
                cx.sample.retransmissions += u64::from(sent == Sent::Again);
            }
        }
        card.release_if_finished(cx);
        // A vacant card has no timer and takes no packet, so it is not served again.
        if card.phase == Phase::Vacant {
            self.vacant.push_back(slot);
        }
        let deadline = card.deadline(cx.now);
        // Rounded up, because the wheel sees only whole microseconds.
        self.wheel.set(slot, (deadline != NEVER).then(|| instant(deadline.saturating_add(999))));
    }
}
