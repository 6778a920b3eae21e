//! The loop of one core.

mod commands;
mod input;
mod stage;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tpgate_io::Io;
use tpgate_transport::{Buffers, Instant};

use crate::env::{Env, Stage};
use crate::group::Group;
use crate::listener::{Listener, ListenerFlows, Turn};
use crate::relay::{Relay, RelayMut};
use crate::report::Report;
use crate::settings::Settings;
use crate::tcp::{Acceptor, Owner, Sockets};
use crate::upgrade::Upgrade;

/// The flows and backend connections of one core.
pub struct Shard {
    env: Env,
    listeners: Vec<Box<dyn Listener>>,
    /// One for each listener. Only those with a TCP socket ever accept.
    acceptors: Vec<Acceptor>,
    relay: Relay,
    buffers: Buffers,
    sockets: Sockets,
    upgrade: Upgrade,
    secret: [u8; 16],
    /// The stage that commands have asked for.
    ordered_stage: Stage,
    turns: u64,
    next_load_check: Instant,
}

impl Shard {
    /// Shard number `index` of `group`. `secret` keys its hash tables and its initial sequence
    /// numbers, and has to be unpredictable.
    ///
    /// # Panics
    /// If the settings have more than [`MAX_LISTENERS`](crate::MAX_LISTENERS), or refer to a backend
    /// that they lack.
    pub fn new(settings: &Settings, group: Arc<Group>, index: usize, secret: [u8; 16]) -> Self {
        let mut shard = Self {
            env: Env {
                now: Instant::ZERO,
                stage: Stage::Serving,
                stage_began: Instant::ZERO,
                group,
                shard: index,
                listeners: Vec::new(),
                limits: settings.limits.clone(),
                records: None,
                tap: None,
            },
            listeners: Vec::new(),
            acceptors: Vec::new(),
            relay: Relay::new(&secret, index),
            buffers: Buffers::new(0),
            sockets: Sockets::default(),
            upgrade: Upgrade::default(),
            secret,
            ordered_stage: Stage::Serving,
            turns: 0,
            next_load_check: Instant::ZERO,
        };
        shard.configure(settings);
        shard
    }

    /// Sends what the last turn left, waits for input or a timer, and does the work that follows.
    ///
    /// # Errors
    /// When the I/O back end is broken.
    pub fn turn(&mut self, io: &mut impl Io) -> io::Result<()> {
        let now = Instant::ZERO + io.now();
        self.turn_within(io, self.deadline().map(|deadline| deadline - now))
    }

    fn turn_within(&mut self, io: &mut impl Io, wait: Option<Duration>) -> io::Result<()> {
        io.turn(&mut self.sockets.outbox, wait)?;
        self.env.now = Instant::ZERO + io.now();
        self.turns += 1;

        // Input only updates state and wakes flows.
        self.with_relay(|relay, flows| relay.resume(flows));
        self.check_load(io);
        if self.env.group.mailbox(self.env.shard).has_mail_from_shards() {
            self.end_replaced_flows();
            self.receive_strays();
        }
        self.receive_datagrams(io.datagrams_with_senders());
        io.stream_events().for_each(|(stream, event)| self.handle_stream_event(stream, event));
        self.follow_upgrade(io);
        self.handle_commands(io)?;
        self.with_relay(|relay, flows| relay.handle_timeouts(flows));
        self.acceptors.iter_mut().for_each(|it| it.handle_timeout(self.env.now, &mut self.sockets));

        // Then each flow that was woken is served once, and each stream is written once.
        let (listeners, mut turn) = self.split();
        listeners.iter_mut().for_each(|listener| listener.serve(&mut turn));
        self.update_stage();
        self.with_relay(|relay, _| relay.flush());
        if self.upgrade.successor.is_open() {
            self.upgrade.successor.write(&mut self.sockets.outbox);
        }
        Ok(())
    }

    /// Whether the shard was told to stop, and has no flow, connection or packet left.
    pub fn is_finished(&self) -> bool {
        self.is_drained() && self.sockets.outbox.datagram_bytes() == 0
    }

    /// The shard's counters.
    pub fn report(&self, io: &impl Io) -> Report {
        let is_for_backend = |owner: &Owner| match *owner {
            Owner::Acceptor(listener) => self.env.listeners[listener].outbound.is_some(),
            owner => matches!(owner, Owner::Relay(_)),
        };
        let mut report = Report {
            listeners: self.listeners.iter().map(|listener| listener.report()).collect(),
            io: io.counters(),
            gateway_flows: self.env.group.flows(),
            turns: self.turns,
            inbound_bytes: self.buffers.inbound_bytes(),
            outbound_bytes: self.buffers.outbound_bytes(),
            streams: self.sockets.owners().filter(is_for_backend).count(),
            ..Report::default()
        };
        self.relay.report(&mut report);
        report
    }

    fn deadline(&self) -> Option<Instant> {
        // The last packets go out without a wait, so that the shard can finish.
        if self.is_drained() && !self.is_finished() {
            return Some(Instant::ZERO);
        }
        let listeners = self.listeners.iter().filter_map(|listener| listener.deadline());
        let acceptors = self.acceptors.iter().filter_map(|acceptor| acceptor.retry_at);
        listeners.chain(acceptors).chain(self.relay.deadline(self.buffers.outbound_bytes())).min()
    }

    /// The listeners, and the other parts that they borrow.
    fn split(&mut self) -> (&mut [Box<dyn Listener>], Turn<'_>) {
        let Self { listeners, env, buffers, sockets, relay, upgrade, .. } = self;
        (listeners, Turn { env, buffers, sockets, relay, upgrade })
    }

    /// Runs `work` on the relay, with the listeners' flows at hand.
    fn with_relay<T>(&mut self, work: impl FnOnce(&mut RelayMut, &mut ListenerFlows) -> T) -> T {
        let Self { listeners, env, buffers, sockets, relay, .. } = self;
        work(&mut relay.with_sockets(sockets, env), &mut ListenerFlows { listeners, buffers, env })
    }
}
