//! The cards of one thread, and the packets and timers that reach them.

mod arrive;
mod mobile;

use std::collections::VecDeque;
use std::sync::Arc;

use fastrand::Rng;
use tpgate_io::{Io, Path};
use tpgate_shard::internals::Wheel;
use tpgate_transport::{Identity, Ports, Sent};

use super::card::{Card, within_push};
use super::client::Client;
use super::context::{Context, NEVER, instant, time_of};
use super::layout::Layout;
use super::modem::Modem;
use super::phase::Phase;
use super::plan::Plan;
use super::tcp::Connections;
use super::wire::Wire;
use crate::scenario::{Drive, pick};

const TIMERS_PER_TURN: usize = 1024;

pub(super) struct Fleet<'a, P: Client> {
    pub(super) cx: Context<'a>,
    pub(super) wire: Wire,
    /// In place of the wire's sockets.
    tcp: Option<Connections>,
    plan: &'a Plan,
    cards: Vec<Card<P>>,
    /// For each card whose session has a bearer. It is empty if the scenario has none.
    modems: Vec<Option<Modem<'a>>>,
    vacant: VecDeque<u32>,
    /// Vacant cards whose session has failed. They wait for the rate of requests to readmit them.
    failed: VecDeque<u32>,
    /// This thread's part of a fixed total.
    pub(super) sessions_left: u64,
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
    pub(super) fn new(plan: &'a Plan, thread: usize, rng: &mut Rng) -> Self {
        let (scenario, cards) = (&plan.scenario, plan.part(plan.scenario.flows, thread));
        let addresses = plan.addresses.map(|all| all.of_thread(thread, plan.threads));
        let settings = |profile| Arc::new(P::settings(profile, Identity::default(), plan));
        let (is_on_tcp, mut entropy) = (plan.target.is_on_tcp(), Rng::new());
        let modems = if scenario.bearers().next().is_some() { cards } else { 0 };
        Self {
            cx: Context::new(scenario, plan.campaign.as_deref(), cards, rng.fork()),
            wire: Wire::new(
                plan.target.address,
                plan.sources_of(thread),
                addresses,
                scenario.impairments,
                rng,
            ),
            tcp: is_on_tcp.then(|| Connections::new(plan.target.address, cards)),
            plan,
            cards: (0..cards as u32).map(|slot| Card::new(slot, entropy.u16(..))).collect(),
            modems: (0..modems).map(|_| None).collect(),
            vacant: (0..cards as u32).collect(),
            failed: VecDeque::new(),
            sessions_left: scenario
                .sessions
                .map_or(u64::MAX, |n| plan.part(n as usize, thread) as u64),
            touched: Vec::new(),
            layout: Layout::new(cards, if is_on_tcp { cards } else { plan.sockets }),
            wheel: Wheel::default(),
            settings: scenario.profiles.iter().map(settings).collect(),
            session_number: thread as u64,
            entropy,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.cards.len()
    }

    pub(super) fn deadline(&self) -> u64 {
        self.wheel.deadline().map_or(NEVER, time_of).min(self.wire.next_due().unwrap_or(NEVER))
    }

    pub(super) fn has_only_failed_cards(&self) -> bool {
        self.vacant.is_empty() && !self.failed.is_empty() && self.sessions_left > 0
    }

    /// Lets the card that failed first connect again.
    pub(super) fn readmit(&mut self) {
        self.vacant.extend(self.failed.pop_front());
    }

    /// Whether the last of a fixed total of sessions has ended.
    pub(super) fn is_spent(&self) -> bool {
        self.sessions_left == 0 && self.cx.count(Phase::Opening) + self.cx.open_flows() == 0
    }

    /// Opens a session on a vacant card, and returns since when that was vacant.
    pub(super) fn connect(&mut self, due: u64) -> Option<u64> {
        let slot = *self.vacant.front().filter(|_| self.sessions_left > 0)?;
        if let Some(campaign) = self.cx.campaign {
            self.cards[slot as usize].secure = Some(campaign.begin_session()?);
        }
        self.vacant.pop_front();
        self.sessions_left -= 1;
        let (card, scenario) = (&mut self.cards[slot as usize], self.cx.scenario);
        let (profiles, vacant_since) = (&scenario.profiles, card.since);
        let ticket = self.cx.rng.u64(..profiles.iter().map(|profile| profile.weight).sum::<u64>());
        let profile = pick(profiles.iter().map(|profile| profile.weight), ticket);
        let session_number = self.session_number;
        self.session_number += self.plan.threads as u64;
        (card.profile, card.port) =
            (profile as u8, self.layout.next_port(slot, card.port, card.serial));
        (card.serial, card.awaits_network) = (card.serial.wrapping_add(1), self.tcp.is_some());
        if let Some(modem) = self.modems.get_mut(slot as usize) {
            let bearer = profiles[profile].bearer.as_ref();
            *modem = bearer.map(|bearer| Modem::new(bearer, session_number, self.cx.rng.u64(..)));
        }
        let flow = self.new_flow(slot, session_number);
        self.cards[slot as usize].connect(flow, due, &mut self.cx);
        self.serve(slot);
        Some(vacant_since)
    }

    /// Begins a connection from the card's present port, with the ICCID of this session.
    fn new_flow(&mut self, slot: u32, session_number: u64) -> P {
        let (now, mut entropy) = (self.cx.now, self.entropy.u64(..));
        if let Some(modem) = self.modem(slot) {
            // CAT_TP takes its initial sequence number from the lowest 16 bits.
            entropy = entropy << 16 | u64::from(modem.connect(now));
        }
        let (card, scenario) = (&self.cards[slot as usize], self.cx.scenario);
        let profile = usize::from(card.profile);
        let settings = match (&card.secure, &scenario.iccids) {
            (Some(session), _) => {
                let profile = within_push(&scenario.profiles[profile], session);
                Arc::new(P::settings(&profile, session.identity.clone(), self.plan))
            }
            (None, Some(iccids)) => {
                let identity = iccids.nth(session_number);
                Arc::new(P::settings(&scenario.profiles[profile], identity, self.plan))
            }
            (None, None) => self.settings[profile].clone(),
        };
        let path = match &mut self.tcp {
            Some(tcp) => {
                tcp.open(slot, &mut self.wire.outbox);
                Path::DEVICE
            }
            None => self.wire.path(self.layout.socket(slot), slot),
        };
        let ports = Ports { local: card.port, peer: self.plan.target.port };
        let name = P::session_name(&settings, ports, &path, card.serial);
        let mut flow = P::connect(settings, name, entropy, self.cx.instant);
        if let Some(flow) = flow.assigned() {
            flow.assign(0, self.cx.instant);
        }
        flow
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

    /// Takes what a turn has brought, and serves the cards that it and the timers concern.
    pub(super) fn turn(&mut self, io: &impl Io) {
        self.take_datagrams(io.datagrams());
        io.stream_events().for_each(|(id, event)| self.take_stream_event(id, event));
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

    /// Whether packets are still on their way out.
    pub(super) fn is_sending(&self) -> bool {
        self.wire.next_due().is_some() || self.tcp.as_ref().is_some_and(|tcp| !tcp.is_empty())
    }

    /// Serves a card that has no bearer.
    #[inline]
    fn serve_wired(&mut self, slot: u32) {
        let (card, cx, wire) = (&mut self.cards[slot as usize], &mut self.cx, &mut self.wire);
        card.serve(cx);
        if let Some(flow) = &mut card.flow {
            let socket = self.layout.socket(slot);
            let delay = &cx.scenario.profiles[usize::from(card.profile)].delay;
            loop {
                let write = |out: &mut _| flow.poll_transmit(cx.instant, &mut cx.buffers, out);
                let sent = match &mut self.tcp {
                    Some(tcp) => tcp.send(slot, &mut wire.outbox, write),
                    None => wire.send(socket, slot, cx.now, delay, write),
                };
                let Some(sent) = sent else { break };
                cx.count_packet(sent == Sent::Again);
                card.has_repeated |= sent == Sent::Again;
            }
        }
    }

    fn serve(&mut self, slot: u32) {
        let restart_at = if self.modem(slot).is_some() {
            self.serve_mobile(slot)
        } else {
            self.serve_wired(slot);
            NEVER
        };
        let (card, cx, wire) = (&mut self.cards[slot as usize], &mut self.cx, &mut self.wire);
        card.release_if_finished(cx);
        match &mut self.tcp {
            Some(tcp) if card.flow.is_some() => tcp.flush(slot, &mut wire.outbox),
            Some(tcp) => {
                tcp.close(slot, !card.was_aborted && !card.awaits_network, &mut wire.outbox)
            }
            None => {}
        }
        // A vacant card has no timer and takes no packet, so it is not served again.
        if card.phase == Phase::Vacant {
            let waits =
                card.has_failed && matches!(cx.scenario.drive, Drive::Requests(rate) if rate > 0.0);
            if waits { &mut self.failed } else { &mut self.vacant }.push_back(slot);
        }
        let deadline = card.deadline(cx.now).min(restart_at);
        // Rounded up, because the wheel sees only whole microseconds.
        self.wheel.set(slot, (deadline != NEVER).then(|| instant(deadline.saturating_add(999))));
    }
}
