//! A listener's flows on one shard.
//!
//! [`Endpoint`] is generic over the protocol, so packets meet no dynamic call. The shard sees it as
//! a [`Listener`], which it calls once for each batch.

mod admit;
mod agenda;
mod arrive;
mod placement;
mod serve;

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use siphasher::sip::SipHasher24;
use tpgate_io::{Datagram, SocketId, Steering};
use tpgate_transport::{Flow, Instant, Protocol, Refusal, cattp, scps};

use crate::context::Context;
use crate::flow_id::FlowId;
use crate::key::FlowKey;
use crate::rate::RateLimit;
use crate::relay::{Relay, Session};
use crate::table::Table;
use crate::wheel::Wheel;
use crate::{Carrier, Limits, ListenerReport, ListenerSettings, ProtocolCounter, ProtocolSettings};
use agenda::Agenda;

/// Datagrams whose checksums are verified together.
pub(crate) const BATCH: usize = 64;

/// The peer of a flow that the gateway opens.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Target {
    pub(crate) peer: SocketAddr,
    pub(crate) port: u16,
    /// Our address and the peer's inside the packets, where they are not the carrier's.
    pub(crate) inner: Option<(IpAddr, IpAddr)>,
}

pub(crate) trait Listener {
    /// Takes up to [`BATCH`] datagrams.
    fn receive(&mut self, batch: &[Datagram<'_>], relay: &Relay, cx: &mut Context);

    /// Runs the timers, and lets each flow that had any input relay, send and set its timer.
    fn serve(&mut self, relay: &mut Relay, cx: &mut Context);

    /// A flow that is still in the table. It will be served in this turn.
    fn touch(&mut self, id: FlowId) -> Option<(&mut dyn Flow, &mut Session)>;

    /// Has every flow served, over as many turns as that takes.
    fn sweep(&mut self);

    /// Opens a flow.
    fn dial(
        &mut self,
        target: Target,
        session: Session,
        cx: &mut Context,
    ) -> Result<FlowId, Refusal>;

    /// When [`serve`](Self::serve) next has work.
    fn deadline(&self) -> Option<Instant>;

    /// Fills in what the listener counts by itself.
    fn report(&self, report: &mut ListenerReport);
}

/// All listeners of a shard.
pub(crate) struct Listeners(pub(crate) Vec<Box<dyn Listener>>);

impl Listeners {
    /// `id` may be any number that a backend sent.
    pub(crate) fn touch(&mut self, id: FlowId) -> Option<(&mut dyn Flow, &mut Session)> {
        self.0.get_mut(id.listener())?.touch(id)
    }

    pub(crate) fn sweep(&mut self) {
        self.0.iter_mut().for_each(|listener| listener.sweep());
    }
}

/// The one place that turns a protocol's name into its type.
pub(crate) fn new(
    number: usize,
    settings: &ListenerSettings,
    limits: &Limits,
    shards: usize,
    secrets: [[u8; 16]; 2],
) -> Box<dyn Listener> {
    match &settings.protocol {
        ProtocolSettings::Scps(protocol) => Box::new(Endpoint::<scps::Connection>::new(
            number,
            settings,
            protocol.clone(),
            limits,
            shards,
            secrets,
        )),
        ProtocolSettings::Cattp(protocol) => Box::new(Endpoint::<cattp::Connection>::new(
            number,
            settings,
            protocol.clone(),
            limits,
            shards,
            secrets,
        )),
    }
}

struct Entry<P> {
    flow: P,
    session: Session,
    /// Whether it is in the queue of flows to serve.
    touched: bool,
    /// Whether its alias has been noted.
    aliased: bool,
    /// It was dialled from a wildcard address, and that key is kept as an alias.
    relinked: bool,
}

struct Endpoint<P: Protocol> {
    number: usize,
    settings: ListenerSettings,
    protocol: Arc<P::Settings>,
    /// Without it, the group's directory says which shard has a flow.
    steering: Option<Steering>,
    table: Table<FlowKey<P::Name>, Entry<P>>,
    aliases: HashMap<FlowKey<P::Name>, u32>,
    wheel: Wheel,
    touched: Agenda,
    /// The slots that a sweep has yet to visit. It goes round, so that a new one starves none.
    sweep: u32,
    sweep_slot: u32,
    sweep_end: u32,
    /// Closed flows that may wait for late packets. Further ones are forgotten at once.
    max_closing: usize,
    stranger_replies: RateLimit,
    cookies_valid_until: Instant,
    protocol_totals: Vec<u64>,
    /// A keyed hash of a counter: unpredictable, and repeatable in a simulation.
    entropy: (SipHasher24, u64),
}

impl<P: Protocol> Endpoint<P> {
    fn new(
        number: usize,
        settings: &ListenerSettings,
        protocol: P::Settings,
        limits: &Limits,
        shards: usize,
        [table_secret, entropy_secret]: [[u8; 16]; 2],
    ) -> Self {
        Self {
            number,
            settings: settings.clone(),
            protocol: Arc::new(protocol),
            steering: settings
                .protocol
                .ports_offset()
                .filter(|_| settings.carrier == Carrier::Udp)
                .map(|offset| Steering::new(shards, offset)),
            table: Table::new(&table_secret),
            wheel: Wheel::default(),
            touched: Agenda::default(),
            aliases: HashMap::new(),
            cookies_valid_until: Instant::ZERO,
            protocol_totals: vec![0; P::COUNTERS.len()],
            sweep: 0,
            sweep_slot: 0,
            sweep_end: 0,
            max_closing: limits.max_flows.min(crate::MAX_FLOWS).div_ceil(shards),
            stranger_replies: RateLimit::new(limits.stranger_replies, shards),
            entropy: (SipHasher24::new_with_key(&entropy_secret), 0),
        }
    }

    fn socket(&self) -> SocketId {
        SocketId(self.number as u16)
    }

    fn touch_slot(&mut self, slot: u32) -> Option<&mut Entry<P>> {
        let (entry, ..) = self.table.get_mut(slot)?;
        if !std::mem::replace(&mut entry.touched, true) {
            self.touched.push(slot, entry.flow.precedence());
        }
        Some(entry)
    }
}

impl<P: Protocol> Listener for Endpoint<P> {
    fn receive(&mut self, batch: &[Datagram<'_>], relay: &Relay, cx: &mut Context) {
        self.arrive_all(batch, relay, cx);
    }

    fn serve(&mut self, relay: &mut Relay, cx: &mut Context) {
        self.serve_all(relay, cx);
    }

    fn touch(&mut self, id: FlowId) -> Option<(&mut dyn Flow, &mut Session)> {
        self.table
            .get_mut(id.slot())
            .filter(|&(_, _, generation)| generation == id.generation())?;
        self.touch_slot(id.slot())
            .map(|entry| (&mut entry.flow as &mut dyn Flow, &mut entry.session))
    }

    fn sweep(&mut self) {
        (self.sweep, self.sweep_end) = (self.table.slots(), self.table.slots());
    }

    fn dial(
        &mut self,
        target: Target,
        session: Session,
        cx: &mut Context,
    ) -> Result<FlowId, Refusal> {
        self.connect(target, session, cx)
    }

    fn deadline(&self) -> Option<Instant> {
        if self.touched.is_empty() && self.sweep == 0 {
            self.wheel.deadline()
        } else {
            Some(Instant::ZERO)
        }
    }

    fn report(&self, report: &mut ListenerReport) {
        report.timers = self.wheel.armed();
        let counters = P::COUNTERS.iter().zip(&self.protocol_totals);
        report.protocol =
            counters.map(|(&(name, help), &value)| ProtocolCounter { name, help, value }).collect();
    }
}
