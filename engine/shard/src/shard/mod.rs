//! The loop of one core.

mod commands;
mod succession;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use arrayvec::ArrayVec;
use slab::Slab;
use tpgate_io::{Datagram, Io, Outbox, SocketId, StreamEvent, StreamId};
use tpgate_transport::{Buffers, Instant};

use crate::context::{Context, Stage};
use crate::handover::{Handover, Side};
use crate::listener::{BATCH, Listeners};
use crate::pipe::Owner;
use crate::relay::Relay;
use crate::{Group, Report, Settings};

/// How often a listener's receive queue is looked at, if it has had this many packets since.
const LOAD_INTERVAL: Duration = Duration::from_millis(2);
const BUSY_PACKETS: u64 = 32;

/// The flows and backend connections of one core.
pub struct Shard {
    listeners: Listeners,
    relay: Relay,
    cx: Context,
    secret: [u8; 16],
    /// The stage that commands have asked for.
    ordered: Stage,
    turns: u64,
    /// When the load is next looked at, and each listener's packets at the last look.
    load_check: (Instant, Vec<u64>),
}

impl Shard {
    /// Shard number `index` of `group`. `secret` keys its hash tables and its initial sequence
    /// numbers, and has to be unpredictable.
    ///
    /// # Panics
    /// If the settings have more than [`MAX_LISTENERS`](crate::MAX_LISTENERS), or refer to a backend
    /// that they lack.
    pub fn new(settings: &Settings, group: Arc<Group>, index: usize, secret: [u8; 16]) -> Self {
        let cx = Context {
            now: Instant::ZERO,
            stage: Stage::Serving,
            stage_began: Instant::ZERO,
            buffers: Buffers::new(0),
            outbox: Outbox::default(),
            counters: Vec::new(),
            overloaded: Vec::new(),
            group,
            shard: index,
            limits: settings.limits.clone(),
            handover: Handover::default(),
            networks: Slab::new(),
            records: None,
            tap: None,
        };
        let mut shard = Self {
            listeners: Listeners(Vec::new()),
            relay: Relay::default(),
            cx,
            secret,
            ordered: Stage::Serving,
            turns: 0,
            load_check: (Instant::ZERO, Vec::new()),
        };
        shard.configure(settings);
        shard
    }

    /// Sends what the last turn left, waits for input or a timer, and does the work that follows.
    ///
    /// # Errors
    /// When the I/O back end is broken.
    pub fn turn(&mut self, io: &mut impl Io) -> io::Result<()> {
        self.turn_within(io, self.wait(Instant::ZERO + io.now()))
    }

    fn turn_within(&mut self, io: &mut impl Io, wait: Option<Duration>) -> io::Result<()> {
        io.turn(&mut self.cx.outbox, wait)?;
        self.cx.now = Instant::ZERO + io.now();
        self.turns += 1;

        self.relay.resume(&mut self.listeners, &mut self.cx);
        self.check_load(io);
        self.receive(io.datagrams());
        self.receive_strays();
        for (stream, event) in io.stream_events() {
            self.handle_event(stream, event);
        }
        self.follow_handover(io);
        self.obey_commands(io)?;
        self.relay.handle_timeouts(&mut self.listeners, &mut self.cx);
        for listener in &mut self.listeners.0 {
            listener.serve(&mut self.relay, &mut self.cx);
        }
        self.update_stage();
        self.relay.flush(&mut self.cx);
        self.cx.handover.flush(&mut self.cx.outbox);
        Ok(())
    }

    /// Whether the shard was told to stop, and has no flow, connection or packet left.
    pub fn is_finished(&self) -> bool {
        self.is_drained() && self.cx.outbox.datagram_bytes() == 0
    }

    /// The shard's counters.
    pub fn report(&self, io: &impl Io) -> Report {
        let mut listeners = self.cx.counters.clone();
        for (report, listener) in listeners.iter_mut().zip(&self.listeners.0) {
            listener.report(report);
        }
        let mut report = Report {
            listeners,
            io: io.counters(),
            gateway_flows: self.cx.group.flows(),
            turns: self.turns,
            inbound_bytes: self.cx.buffers.inbound_bytes(),
            outbound_bytes: self.cx.buffers.outbound_bytes(),
            ..Report::default()
        };
        self.relay.report(&mut report, self.cx.now);
        report
    }

    fn has_flows(&self) -> bool {
        self.cx
            .counters
            .iter()
            .any(|listener| listener.half_open + listener.open + listener.closing > 0)
            || !self.cx.networks.is_empty()
    }

    /// An earlier process that still runs may have packets for a later one.
    fn is_drained(&self) -> bool {
        let handover = &self.cx.handover;
        self.cx.stage >= Stage::Draining
            && self.relay.is_idle()
            && !self.has_flows()
            && !(handover.has(Side::Predecessor) && handover.has(Side::Successor))
    }

    fn wait(&self, now: Instant) -> Option<Duration> {
        // The last packets go out without a wait, so that the shard can finish.
        if self.is_drained() && !self.is_finished() {
            return Some(Duration::ZERO);
        }
        let deadlines = self.listeners.0.iter().filter_map(|listener| listener.deadline());
        deadlines.chain(self.relay.deadline(&self.cx)).min().map(|deadline| deadline - now)
    }

    fn handle_event(&mut self, stream: StreamId, event: StreamEvent<'_>) {
        let cx = &mut self.cx;
        match Owner::of(stream) {
            Owner::Relay(index) => self.relay.handle_event(index, event, &mut self.listeners, cx),
            Owner::Handover(index) => cx.handover.handle_event(index, event, &mut cx.outbox),
            Owner::Network(index) if event == StreamEvent::Closed => {
                cx.networks.try_remove(index);
            }
            Owner::Network(index) => {
                if let Some(&Some((listener, network))) = cx.networks.get(index) {
                    self.listeners.0[listener].handle_event(network, event, &self.relay, cx);
                }
            }
        }
    }

    fn check_load(&mut self, io: &impl Io) {
        let (due, packets) = &mut self.load_check;
        if *due <= self.cx.now {
            *due = self.cx.now + LOAD_INTERVAL;
            for (number, (before, counters)) in
                packets.iter_mut().zip(&self.cx.counters).enumerate()
            {
                let is_busy = counters.packets_in - std::mem::replace(before, counters.packets_in)
                    >= BUSY_PACKETS;
                self.cx.overloaded[number] = is_busy && io.is_overloaded(SocketId(number as u16));
            }
        }
    }

    fn receive<'a>(&mut self, datagrams: impl Iterator<Item = Datagram<'a>>) {
        let mut batch = ArrayVec::<Datagram<'a>, BATCH>::new();
        for datagram in datagrams {
            if batch.is_full() || batch.first().is_some_and(|first| first.socket != datagram.socket)
            {
                self.receive_batch(&batch);
                batch.clear();
            }
            batch.push(datagram);
        }
        self.receive_batch(&batch);
    }

    fn receive_batch(&mut self, batch: &[Datagram<'_>]) {
        let Some(number) = batch.first().map(|first| usize::from(first.socket.0)) else { return };
        if let Some(listener) = self.listeners.0.get_mut(number) {
            let counters = &mut self.cx.counters[number];
            counters.packets_in += batch.len() as u64;
            counters.bytes_in +=
                batch.iter().map(|datagram| datagram.bytes.len() as u64).sum::<u64>();
            listener.receive(batch, &self.relay, &mut self.cx);
        }
    }

    /// Takes those that are queued now. Later ones come with a wake-up of their own.
    fn receive_strays(&mut self) {
        for _ in 0..self.cx.group.mailbox(self.cx.shard).strays.len() {
            let Some(stray) = self.cx.group.mailbox(self.cx.shard).strays.pop() else { break };
            let datagram = Datagram {
                socket: stray.socket,
                path: stray.path,
                bytes: &stray.bytes,
                verified: stray.verified,
            };
            // Another shard may have had a reload first.
            if let Some(listener) = self.listeners.0.get_mut(usize::from(stray.socket.0)) {
                listener.receive(&[datagram], &self.relay, &mut self.cx);
            }
        }
    }
}
