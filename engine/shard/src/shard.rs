//! The loop of one core.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use arrayvec::ArrayVec;
use siphasher::sip128::SipHasher24;
use tpgate_io::{Datagram, Io, Outbox, SocketId};
use tpgate_transport::{Buffers, Instant};

use crate::context::{Context, Stage};
use crate::listener::{self, BATCH, Listeners};
use crate::relay::Relay;
use crate::{
    Command, Group, ListenerReport, MAX_FLOWS, MAX_LISTENERS, MIN_BUFFER_MEMORY, Report, Settings,
};

/// How often a listener's receive queue is looked at, if it has had this many packets since.
const LOAD_INTERVAL: Duration = Duration::from_millis(2);
const BUSY_PACKETS: u64 = 32;

/// The flows and backend connections of one core.
pub struct Shard {
    listeners: Listeners,
    relay: Relay,
    cx: Context,
    turns: u64,
    /// When the load is next looked at, and each listener's packets at the last look.
    load_check: (Instant, Vec<u64>),
}

impl Shard {
    /// Shard number `index` of `group`. `secret` keys its hash tables and its initial sequence
    /// numbers, and has to be unpredictable.
    ///
    /// # Panics
    /// If the settings have more than [`MAX_LISTENERS`], or refer to a backend that they lack.
    pub fn new(settings: &Settings, group: Arc<Group>, index: usize, secret: [u8; 16]) -> Self {
        assert!(settings.listeners.len() <= MAX_LISTENERS, "too many listeners");
        let known = |backend| backend < settings.backends.len();
        assert!(
            settings.listeners.iter().all(|listener| listener.backends().all(known)),
            "unknown backend"
        );

        let (limits, shards) = (&settings.limits, group.shards());
        let mut cx = Context {
            now: Instant::ZERO,
            stage: Stage::Serving,
            buffers: Buffers::new((limits.buffer_memory / shards).max(MIN_BUFFER_MEMORY)),
            outbox: Outbox::default(),
            counters: vec![ListenerReport::default(); settings.listeners.len()],
            overloaded: vec![false; settings.listeners.len()],
            group,
            shard: index,
            max_flows: limits.max_flows.min(MAX_FLOWS),
            half_open: 0,
            max_half_open: limits.max_half_open.div_ceil(shards),
        };
        let secrets = SipHasher24::new_with_key(&secret);
        let listeners = settings.listeners.iter().enumerate().map(|(number, listener)| {
            let secret = |purpose| secrets.hash(&[number as u8, purpose]).as_bytes();
            listener::new(number, listener, limits, shards, [secret(0), secret(1)])
        });
        Self {
            listeners: Listeners(listeners.collect()),
            relay: Relay::new(settings, &mut cx),
            cx,
            turns: 0,
            load_check: (Instant::ZERO, vec![0; settings.listeners.len()]),
        }
    }

    /// Sends what the last turn left, waits for input or a timer, and does the work that follows.
    ///
    /// # Errors
    /// When the I/O back end is broken.
    pub fn turn(&mut self, io: &mut impl Io) -> io::Result<()> {
        let wait = self.wait(Instant::ZERO + io.now());
        io.turn(&mut self.cx.outbox, wait)?;
        self.cx.now = Instant::ZERO + io.now();
        self.turns += 1;

        self.relay.resume(&mut self.listeners, &mut self.cx);
        self.check_load(io);
        self.receive(io.datagrams());
        self.receive_strays();
        self.obey_commands(io);
        for (stream, event) in io.stream_events() {
            self.relay.handle_event(stream, event, &mut self.listeners, &mut self.cx);
        }
        self.relay.handle_timeouts(&mut self.listeners, &mut self.cx);
        for listener in &mut self.listeners.0 {
            listener.serve(&mut self.relay, &mut self.cx);
        }
        self.relay.flush(&mut self.cx);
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

    fn is_drained(&self) -> bool {
        self.cx.stage > Stage::Serving
            && self.relay.is_idle()
            && self
                .cx
                .counters
                .iter()
                .all(|listener| listener.half_open + listener.open + listener.closing == 0)
    }

    fn wait(&self, now: Instant) -> Option<Duration> {
        // The last packets go out without a wait, so that the shard can finish.
        if self.is_drained() && !self.is_finished() {
            return Some(Duration::ZERO);
        }
        let deadlines = self.listeners.0.iter().filter_map(|listener| listener.deadline());
        deadlines.chain(self.relay.deadline(&self.cx)).min().map(|deadline| deadline - now)
    }

    fn obey_commands(&mut self, io: &impl Io) {
        while let Some(command) = self.cx.group.mailbox(self.cx.shard).commands.pop() {
            match command {
                // Whoever asked may have stopped waiting.
                Command::Report(reply) => drop(reply.try_send(self.report(io))),
                Command::Addresses { backend, server, addresses } => {
                    self.relay.set_addresses(backend, server, addresses);
                }
                Command::Sweep => self.listeners.sweep(),
                Command::Drain => self.enter(Stage::Draining),
                Command::Abort => self.enter(Stage::Aborting),
            }
        }
    }

    fn enter(&mut self, stage: Stage) {
        self.cx.stage = self.cx.stage.max(stage);
        self.listeners.sweep();
        self.relay.drain();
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
            self.listeners.0[usize::from(stray.socket.0)].receive(
                &[datagram],
                &self.relay,
                &mut self.cx,
            );
        }
    }
}
