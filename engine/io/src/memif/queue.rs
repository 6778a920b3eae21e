//! A shard's rings on one memif interface, and the small host that lives on them.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

use super::MemifPort;
use super::control::Control;
use super::neighbours::{ANSWER_TIMEOUT, Neighbours};
use super::output::Output;
use super::ring::{Fault, Frames, Ring};
use crate::bypass::{Binding, Claim, Inbox, Queues, RESEND_WAIT, Turn};
use crate::frame::Rejection;
use crate::frame::control::{self, Outcome};
use crate::frame::ip::Identifications;
use crate::frame::link::{self, Mac};
use crate::frame::udp::{Envelope, MAX_HEAD_LEN};
use crate::{IoCounters, NextHop, Transmit};

/// Frames that one turn takes from one ring.
const BATCH: usize = 256;
/// After a turn with this many frames more are likely, and interrupts are masked until we wait.
const BUSY_FRAMES: usize = 12;
/// The memory for datagrams that wait for a neighbour's answer.
const MAX_HELD_BYTES: usize = 1 << 20;
/// One neighbour's part of that, so that a dead one leaves room for the others.
const MAX_HELD_BYTES_EACH: usize = MAX_HELD_BYTES / 4;
/// How often they are looked at while no answer comes.
const HELD_INTERVAL: Duration = Duration::from_millis(100);
/// The largest UDP payload that IPv4 and IPv6 can both carry.
const MAX_PAYLOAD: usize = 65_507;

/// One shard's part of a connection.
#[derive(Debug)]
pub(super) struct Rings {
    pub(super) receiving: Vec<Ring>,
    pub(super) output: Output,
    pub(super) control: Arc<Control>,
}

/// A datagram that waits until `neighbour` has told us its MAC address.
#[derive(Debug)]
struct Held {
    envelope: Envelope,
    neighbour: IpAddr,
    payload: Vec<u8>,
    since: Duration,
}

impl Held {
    fn cost(&self) -> usize {
        size_of::<Self>() + self.payload.len()
    }
}

#[derive(Debug)]
pub(crate) struct MemifQueues {
    rings: Claim<Rings>,
    /// The peer has broken a ring, and the connection is about to end.
    is_broken: bool,
    is_masked: bool,
    busy_poll: Duration,
    polls_until: Duration,
    frames: Frames,
    ids: Identifications,
    scratch: Vec<u8>,
    neighbours: Arc<Neighbours>,
    held: Vec<Held>,
    held_bytes: usize,
    held_bytes_for: HashMap<IpAddr, usize>,
    /// The neighbours' count of answers and the time, when the held datagrams were last looked at.
    held_check: (u64, Duration),
}

/// A locally administered MAC address that ends like the IP address, and so survives a restart.
#[inline]
fn mac_of(binding: &Binding) -> Mac {
    let (version, [a, b, c, d]) = match binding.address {
        SocketAddr::V4(address) => (4, address.ip().octets()),
        SocketAddr::V6(address) => (6, (address.ip().to_bits() as u32).to_be_bytes()),
    };
    [0x02, version, a, b, c, d]
}

impl MemifQueues {
    pub(crate) fn new(port: &MemifPort) -> io::Result<Self> {
        Ok(Self {
            rings: port.handover.claim()?,
            is_broken: false,
            is_masked: false,
            busy_poll: port.busy_poll,
            polls_until: Duration::ZERO,
            frames: Frames::default(),
            ids: Identifications::default(),
            scratch: Vec::new(),
            neighbours: port.neighbours.clone(),
            held: Vec::new(),
            held_bytes: 0,
            held_bytes_for: HashMap::new(),
            held_check: (0, Duration::ZERO),
        })
    }

    pub(crate) fn is_of(&self, port: &MemifPort) -> bool {
        self.rings.is_of(&port.handover)
    }

    fn receiving(&self) -> &[Ring] {
        self.rings.current.as_ref().filter(|_| !self.is_broken).map_or(&[], |it| &it.receiving)
    }

    /// Runs `work` on the rings, if there is a connection. A fault ends that connection.
    #[inline(always)]
    fn with_rings<T>(
        &mut self,
        work: impl FnOnce(&mut Rings, &mut Frames) -> Result<T, Fault>,
    ) -> Option<T> {
        let rings = self.rings.current.as_mut().filter(|_| !self.is_broken)?;
        let outcome = work(rings, &mut self.frames);
        if let Err(fault) = outcome {
            self.is_broken = true;
            rings.control.fail(fault);
        }
        outcome.ok()
    }

    #[inline(always)]
    fn send_datagram(&mut self, envelope: &Envelope, payload: &[u8], counters: &mut IoCounters) {
        let mut head = [0; MAX_HEAD_LEN];
        let len = envelope.write_head(&mut head, payload, &mut self.ids);
        match self.with_rings(
            #[inline(always)]
            |rings, _| rings.output.push(&head[..len], payload),
        ) {
            Some(true) => counters.bypassed_out += 1,
            _ => counters.send_errors += 1,
        }
    }

    /// Does the work of [`Queues::send`] for any train.
    #[inline(never)]
    fn send_train(&mut self, train: &Transmit<'_>, from: &Binding, turn: Turn<'_>) -> bool {
        let (next_hop, destination) = (train.next_hop, train.path.peer);
        let is_sendable = train.segment <= MAX_PAYLOAD && self.rings.current.is_some();
        let Some(source) = from.source(&train.path).filter(|_| is_sendable) else { return false };
        if !next_hop.is_fresh() {
            self.send_unrouted(train, from, turn);
            return true;
        }
        let envelope = Envelope { next_hop, source_mac: mac_of(from), source, destination };
        for payload in train.bytes.chunks(train.segment) {
            self.send_datagram(&envelope, payload, turn.counters);
        }
        true
    }

    /// Sends the frame in `scratch`. Whoever misses it asks again.
    fn send_scratch(&mut self, counters: &mut IoCounters) {
        let frame = std::mem::take(&mut self.scratch);
        if self.with_rings(|rings, _| rings.output.push(&frame, &[])) != Some(true) {
            counters.send_errors += 1;
        }
        self.scratch = frame;
    }

    /// The neighbour with this address. It is asked, if that is due.
    fn resolve(
        &mut self,
        envelope: &Envelope,
        address: IpAddr,
        Turn { now, counters }: Turn<'_>,
    ) -> Option<NextHop> {
        let (hop, must_ask) = self.neighbours.find(address, now);
        if must_ask {
            let asker = (envelope.source_mac, envelope.source.ip());
            control::solicit(asker, address, &mut self.ids, &mut self.scratch);
            self.send_scratch(counters);
        }
        hop
    }

    /// Keeps a datagram for later, if there is room.
    fn hold(&mut self, held: Held, counters: &mut IoCounters) {
        let for_neighbour = self.held_bytes_for.get(&held.neighbour).copied().unwrap_or(0);
        if self.held_bytes >= MAX_HELD_BYTES || for_neighbour >= MAX_HELD_BYTES_EACH {
            counters.send_errors += 1;
            return;
        }
        self.held_bytes += held.cost();
        self.held_bytes_for.insert(held.neighbour, for_neighbour + held.cost());
        self.held.push(held);
    }

    /// Sends a train whose flow has no next hop, or one that has been silent.
    #[cold]
    fn send_unrouted(
        &mut self,
        train: &Transmit<'_>,
        from: &Binding,
        Turn { now, counters }: Turn<'_>,
    ) {
        let Some(source) = from.source(&train.path) else { return };
        let (next_hop, destination, router) = (train.next_hop, train.path.peer, from.router);
        let mut envelope = Envelope { next_hop, source_mac: mac_of(from), source, destination };
        let neighbour = router.unwrap_or(envelope.destination.ip());
        // Without a router, a peer that came through one would be asked for in vain. And the router
        // is outside any VLAN, so it does not lead to a peer within one.
        if !next_hop.is_known() || (router.is_some() && !next_hop.is_tagged()) {
            envelope.next_hop =
                self.resolve(&envelope, neighbour, Turn { now, counters }).unwrap_or(next_hop);
        }
        for payload in train.bytes.chunks(train.segment) {
            if envelope.next_hop.is_known() {
                self.send_datagram(&envelope, payload, counters);
            } else {
                let held = Held { envelope, neighbour, payload: payload.into(), since: now };
                self.hold(held, counters);
            }
        }
    }

    fn send_held(&mut self, now: Duration, counters: &mut IoCounters) {
        let (answers, (seen, checked_at)) = (self.neighbours.answers(), self.held_check);
        if answers == seen && now < checked_at + HELD_INTERVAL {
            return;
        }
        self.held_check = (answers, now);
        self.held_bytes = 0;
        self.held_bytes_for.clear();
        for held in std::mem::take(&mut self.held) {
            match self.resolve(&held.envelope, held.neighbour, Turn { now, counters }) {
                Some(next_hop) => {
                    self.send_datagram(
                        &Envelope { next_hop, ..held.envelope },
                        &held.payload,
                        counters,
                    );
                }
                None if now < held.since + ANSWER_TIMEOUT => self.hold(held, counters),
                None => counters.send_errors += 1,
            }
        }
    }

    /// Handles ARP, ND and pings, and returns whether the frame was one of those for us.
    #[cold]
    fn handle_control(
        &mut self,
        bytes: &[u8],
        inbox: &Inbox,
        Turn { now, counters }: Turn<'_>,
    ) -> bool {
        let Some(frame) = &link::parse(bytes) else { return false };
        let our_mac = |address| inbox.owner(address).map(mac_of);
        match control::handle(frame, our_mac, &mut self.ids, &mut self.scratch) {
            Some(Outcome::Echoed) if !self.has_room_for_echo() => counters.send_errors += 1,
            Some(Outcome::Answered | Outcome::Echoed) => self.send_scratch(counters),
            // We ask outside any VLAN, so a station within one has not been asked.
            Some(Outcome::Neighbour(_, hop)) if hop.is_tagged() => return false,
            Some(Outcome::Neighbour(address, hop)) => self.neighbours.learn(address, hop, now),
            None => return false,
        }
        true
    }

    fn has_room_for_echo(&self) -> bool {
        self.rings.current.as_ref().is_some_and(|rings| rings.output.has_room_for_echo())
    }

    fn set_masked(&mut self, is_masked: bool) {
        if std::mem::replace(&mut self.is_masked, is_masked) != is_masked {
            self.receiving().iter().for_each(|ring| ring.set_masked(is_masked));
        }
    }

    fn has_frames(&self) -> bool {
        self.receiving().iter().any(|ring| ring.waiting() > 0)
    }
}

impl Queues for MemifQueues {
    fn has_news(&self) -> bool {
        self.rings.has_news()
    }

    fn renew(&mut self, counters: &mut IoCounters) {
        counters.send_errors += self.rings.renew().map_or(0, |former| former.output.waiting());
        (self.is_broken, self.is_masked) = (false, false);
        self.receiving().iter().for_each(|ring| ring.set_masked(false));
    }

    fn fds(&self) -> Vec<RawFd> {
        let interrupts = self.receiving().iter().map(|ring| ring.interrupt.as_fd().as_raw_fd());
        interrupts.chain(self.rings.fd()).collect()
    }

    fn send(&mut self, train: &Transmit<'_>, from: &Binding, turn: Turn<'_>) -> bool {
        // A lone IPv4 datagram has a copy of the code that keeps its addresses in registers.
        if let (SocketAddr::V4(peer), IpAddr::V4(local)) = (train.path.peer, train.path.local)
            && let SocketAddr::V4(bound) = from.address
            && !local.is_unspecified()
            && (1..=train.segment.min(MAX_PAYLOAD)).contains(&train.bytes.len())
            && train.next_hop.is_fresh()
            && self.rings.current.is_some()
        {
            let (source, destination) = ((local, bound.port()).into(), peer.into());
            let envelope = Envelope {
                next_hop: train.next_hop,
                source_mac: mac_of(from),
                source,
                destination,
            };
            self.send_datagram(&envelope, train.bytes, turn.counters);
            return true;
        }
        std::hint::cold_path();
        self.send_train(train, from, turn)
    }

    fn flush(&mut self, turn: Turn<'_>) -> Option<Duration> {
        let now = turn.now;
        if !self.held.is_empty() {
            self.send_held(now, turn.counters);
        }
        let waiting = self.with_rings(|it, _| it.output.flush(turn).map(|()| it.output.waiting()));
        if now < self.polls_until || self.has_frames() {
            return Some(Duration::ZERO);
        }
        // DPDK reads the flag without a fence, so it may miss that interrupts are wanted again. The
        // first wait after that is therefore short.
        let was_masked = self.is_masked;
        self.set_masked(false);
        if was_masked && self.has_frames() {
            return Some(Duration::ZERO);
        }
        (was_masked || waiting.unwrap_or(0) > 0 || !self.held.is_empty()).then_some(RESEND_WAIT)
    }

    fn receive(&mut self, inbox: &mut Inbox, Turn { now, counters }: Turn<'_>) {
        self.frames.clear();
        let dropped = self.with_rings(|Rings { receiving, .. }, frames| {
            let dropped = receiving.iter_mut().map(|ring| ring.receive(BATCH, frames)).sum();
            if frames.is_full() {
                // The rings that got no room come earlier in the next turn.
                receiving.rotate_left(1);
            }
            dropped
        });
        counters.bad_frames += dropped.unwrap_or(0u64);
        // Moving the vectors leaves their bytes where the inbox points.
        let frames = std::mem::take(&mut self.frames);
        for bytes in frames.iter() {
            let Some(frame) = link::parse(bytes) else {
                counters.bad_frames += 1;
                continue;
            };
            match inbox.take(&frame, mac_of) {
                Ok(()) => counters.bypassed_in += 1,
                Err(Rejection::Foreign)
                    if self.handle_control(bytes, inbox, Turn { now, counters }) => {}
                Err(rejection) => counters.count_rejection(rejection),
            }
        }
        if frames.count() > 0 {
            self.polls_until = now.saturating_add(self.busy_poll);
        }
        if frames.count() >= BUSY_FRAMES || now < self.polls_until {
            self.set_masked(true);
        }
        self.frames = frames;
    }

    fn is_half_full(&self) -> bool {
        self.receiving().iter().any(Ring::is_half_full)
    }

    fn report(&self, counters: &mut IoCounters) {
        counters.bypass_queues += self.receiving().len() as u64;
    }
}
