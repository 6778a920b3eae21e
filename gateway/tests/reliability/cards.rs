//! A fleet's thread.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};
use std::net::UdpSocket;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{self, Duration};

use tpgate_client::{Driver, packets};
use tpgate_transport::{Cause, Ending, Event, Instant, Ports, Stranger};

use crate::fleet::{Plan, Shared};
use crate::kind::Peer;

const TICK: Duration = Duration::from_millis(3);
/// Packets to read, and timers to serve, before the other has its turn.
const READS: usize = 1024;
const TIMERS: usize = 64;
const FIRST_PORT: u16 = 1024;

/// An SDU starts with its flow's serial number, which is unique in this process, and its own.
pub(crate) const LABEL_LEN: usize = 8;
static SERIALS: AtomicU32 = AtomicU32::new(0);

pub(crate) fn sdu(serial: u32, number: u32, len: usize) -> Vec<u8> {
    let label = [serial.to_be_bytes(), number.to_be_bytes()];
    label.as_flattened().iter().copied().cycle().take(len).collect()
}

struct Card<P: Peer> {
    driver: Driver<P>,
    serial: u32,
    /// The SDUs after which it closes, once that is known.
    quota: Option<u32>,
    sent: u32,
    echoed: u32,
    next_sdu: Instant,
    is_open: bool,
    has_ended: bool,
    /// The time of its valid entry in `timers`. Entries with other times are stale.
    wakes: Option<Instant>,
}

struct Cards<P: Peer> {
    socket: UdpSocket,
    plan: Plan,
    settings: Arc<P::Settings>,
    /// By serial number.
    cards: HashMap<u32, Card<P>>,
    serials: HashMap<P::Name, u32>,
    timers: BinaryHeap<Reverse<(Instant, u32)>>,
    now: Instant,
}

pub(crate) fn run<P: Peer>(socket: UdpSocket, plan: Plan, shared: &Mutex<Shared>) {
    let mut cards = Cards::<P> {
        socket,
        plan,
        settings: Arc::new(P::settings()),
        cards: HashMap::new(),
        serials: HashMap::new(),
        timers: BinaryHeap::new(),
        now: Instant::ZERO,
    };
    let (origin, mut lasting, mut brief, mut has_finished) = (time::Instant::now(), 0, 0, false);
    loop {
        thread::sleep(TICK);
        let shared = &mut *shared.lock().unwrap();
        let elapsed = origin.elapsed();
        cards.now = Instant::ZERO + elapsed;
        if shared.is_dropped {
            return;
        } else if !shared.is_finishing {
            let due = f64::from(plan.lasting) * elapsed.div_duration_f64(plan.interval);
            for _ in (lasting..plan.lasting.min(due as u32)).take(TIMERS) {
                lasting += 1;
                cards.begin(None, shared);
            }
            for _ in (brief..(f64::from(plan.churn) * elapsed.as_secs_f64()) as u32).take(TIMERS) {
                brief += 1;
                cards.begin(Some(plan.brief_sdus), shared);
            }
        } else if !std::mem::replace(&mut has_finished, true) {
            cards.plan.loss = 0.0;
            for card in cards.cards.values_mut() {
                card.quota.get_or_insert(card.sent + 1);
            }
        }
        cards.receive(shared);
        cards.expire(shared);
    }
}

impl<P: Peer> Cards<P> {
    fn begin(&mut self, quota: Option<u32>, shared: &mut Shared) {
        let local = FIRST_PORT + (shared.tally.begun % u32::from(u16::MAX - FIRST_PORT)) as u16;
        let driver =
            P::dial(self.settings.clone(), Ports { local, peer: self.plan.port }, self.now);
        let serial = SERIALS.fetch_add(1, Ordering::Relaxed);
        assert!(
            self.serials.insert(driver.name(), serial).is_none(),
            "the fleet has run out of ports"
        );
        let card = Card {
            driver,
            serial,
            quota,
            sent: 0,
            echoed: 0,
            next_sdu: self.now,
            is_open: false,
            has_ended: false,
            wakes: None,
        };
        self.cards.insert(serial, card);
        shared.tally.begun += 1;
        self.serve(serial, shared);
    }

    fn receive(&mut self, shared: &mut Shared) {
        let (mut datagram, settings) = ([0; 2048], self.settings.clone());
        for _ in 0..READS {
            let Ok(len) = self.socket.recv(&mut datagram) else { return };
            if fastrand::f32() < self.plan.loss {
                continue;
            }
            for packet in packets::<P>(&settings, &datagram[..len]).map(|(_, it)| it.unwrap()) {
                if let Some(&serial) = self.serials.get(&P::name(&packet)) {
                    let driver = &mut self.cards.get_mut(&serial).unwrap().driver;
                    let _ = driver.handle_packet(&packet, self.now);
                    self.serve(serial, shared);
                } else if P::stranger(&packet) == Stranger::Mistaken {
                    let mut answer = Vec::new();
                    P::disown(&packet, &mut answer);
                    let _ = self.socket.send(&answer);
                }
            }
        }
    }

    fn expire(&mut self, shared: &mut Shared) {
        let mut served = 0;
        while let Some(&Reverse((due, serial))) = self.timers.peek()
            && due <= self.now
            && served < TIMERS
        {
            self.timers.pop();
            if let Some(card) = self.cards.get_mut(&serial)
                && card.wakes.take_if(|wakes| *wakes == due).is_some()
            {
                served += 1;
                card.driver.handle_timeout(self.now);
                self.serve(serial, shared);
            }
        }
    }

    fn serve(&mut self, serial: u32, shared: &mut Shared) {
        let card = self.cards.get_mut(&serial).unwrap();
        card.take_news(&self.plan, shared);
        let next_sdu = card.send(&self.plan, self.now);
        for packet in card.driver.transmits(self.now) {
            if fastrand::f32() >= self.plan.loss {
                // An error is one more loss.
                let _ = self.socket.send(&packet);
            }
        }
        card.take_news(&self.plan, shared);
        if card.driver.flow.is_finished() {
            self.serials.remove(&card.driver.name());
            self.cards.remove(&serial);
        } else if let Some(due) = card.driver.flow.deadline().into_iter().chain(next_sdu).min()
            && card.wakes.is_none_or(|wakes| due < wakes)
        {
            card.wakes = Some(due);
            self.timers.push(Reverse((due, serial)));
        }
    }
}

impl<P: Peer> Card<P> {
    fn take_news(&mut self, plan: &Plan, shared: &mut Shared) {
        let (tally, serial) = (&mut shared.tally, self.serial);
        while let Some(echo) = self.driver.receive() {
            if echo != sdu(serial, self.echoed, plan.sdu_len) {
                let label = echo.get(..LABEL_LEN);
                tally.faults.push(format!("flow {serial}: {label:?} for SDU {}", self.echoed));
            }
            (self.echoed, tally.echoes) = (self.echoed + 1, tally.echoes + 1);
            tally.connected += u32::from(self.echoed == 1);
            tally.lasting += u32::from(self.echoed == 1 && self.quota.is_none());
        }
        while let Some(event) = self.driver.flow.poll_event() {
            match event {
                Event::Opened => self.is_open = true,
                Event::Acknowledged { sdus, .. } => {
                    *shared.acknowledged.entry(serial).or_default() += sdus
                }
                Event::Ended { ending, .. } => {
                    (self.has_ended, tally.ended) = (true, tally.ended + 1);
                    let is_normal = matches!(ending, Ending::Closed | Ending::PeerClosed);
                    let story = format!("flow {serial}, after {} SDUs: {ending}", self.echoed);
                    match self.echoed {
                        0 => tally.turned_away.push(story),
                        echoed if is_normal && self.quota == Some(echoed) => {}
                        _ => tally.faults.push(story),
                    }
                }
                _ => {}
            }
        }
    }

    /// Returns the time at which the next SDU is due.
    fn send(&mut self, plan: &Plan, now: Instant) -> Option<Instant> {
        while self.is_open && !self.has_ended {
            if self.quota == Some(self.echoed) || self.driver.flow.peer_finished() {
                self.is_open = false;
                self.driver.flow.close(Cause::Normal);
            } else if self.quota == Some(self.sent) || self.sent >= self.echoed + plan.ahead {
                break;
            } else if now < self.next_sdu {
                return Some(self.next_sdu);
            } else {
                self.next_sdu = now + plan.interval;
                let sdu = sdu(self.serial, self.sent, plan.sdu_len);
                self.sent += u32::from(self.driver.send(&sdu).is_ok());
            }
        }
        None
    }
}
