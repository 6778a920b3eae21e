//! A listener's flows on one shard.
//!
//! [`Endpoint`] is generic over the protocol, so packets meet no dynamic call. The shard sees it as
//! a [`Listener`], which it calls once for each batch.

mod admit;
mod agenda;
mod arrive;
mod dial;
mod listing;
mod networks;
mod placement;
mod send;
mod serve;
mod tpkt;

use std::any::Any;
use std::collections::{HashMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use siphasher::sip::SipHasher24;
use tpgate_io::{Datagram, Steering, StreamEvent};
use tpgate_transport::{Flow, Instant, Protocol, Refusal, cattp, cotp, efcp, scps};

use crate::context::Context;
use crate::flow_id::FlowId;
use crate::key::FlowKey;
use crate::rate::SharedRate;
use crate::relay::{Relay, Session};
use crate::table::Table;
use crate::wheel::Wheel;
use crate::{
    Carrier, Filter, FlowInfo, FlowPage, ListenerReport, ListenerSettings, ProtocolCounter,
    ProtocolSettings,
};
use agenda::Agenda;
use networks::Networks;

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

    /// Takes an event of one of its network connections.
    fn handle_event(
        &mut self,
        network: usize,
        event: StreamEvent<'_>,
        relay: &Relay,
        cx: &mut Context,
    );

    /// New flows get these settings, which are of the same protocol and carrier.
    fn reload(&mut self, settings: &ListenerSettings);

    /// Starts or stops accepting network connections, as the settings and the stage say.
    fn review(&mut self, cx: &mut Context);

    /// Describes the flows that `filter` means, among those from this slot on.
    fn list(&mut self, filter: &Filter, slot: u32, relay: &Relay, cx: &Context) -> FlowPage;

    fn describe(&mut self, id: FlowId, relay: &Relay, cx: &Context) -> Option<FlowInfo>;

    /// Runs the timers, and lets each flow that had any input relay, send and set its timer.
    fn serve(&mut self, relay: &mut Relay, cx: &mut Context);

    /// A flow that is still in the table. It will be served in this turn.
    fn touch(&mut self, id: FlowId) -> Option<(&mut dyn Flow, &mut Session)>;

    /// Says that the flow in this slot is about to be touched. Returns whether that was worth saying.
    fn expect(&self, slot: u32) -> bool;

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

    /// As [`Listener::expect`].
    pub(crate) fn expect(&self, id: FlowId) -> bool {
        self.0.get(id.listener()).is_some_and(|listener| listener.expect(id.slot()))
    }

    pub(crate) fn sweep(&mut self) {
        self.0.iter_mut().for_each(|listener| listener.sweep());
    }
}

/// Evaluates `$body` with the protocol's type and settings. It is the one place that turns a name
/// into a type.
macro_rules! with_protocol {
    ($protocol:expr, $P:ident, $settings:ident => $body:expr) => {
        match $protocol {
            ProtocolSettings::Cattp($settings) => {
                type $P = cattp::Connection;
                $body
            }
            ProtocolSettings::Cotp($settings) => {
                type $P = cotp::Connection;
                $body
            }
            ProtocolSettings::Efcp($settings) => {
                type $P = efcp::Connection;
                $body
            }
            ProtocolSettings::Scps($settings) => {
                type $P = scps::Connection;
                $body
            }
        }
    };
}

pub(crate) fn new(
    number: usize,
    settings: &ListenerSettings,
    secrets: [[u8; 16]; 2],
    cx: &Context,
) -> Box<dyn Listener> {
    with_protocol!(&settings.protocol, P, protocol => {
        Box::new(Endpoint::<P>::new(number, settings, protocol.clone(), secrets, cx))
    })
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
    table: Table<P::Name, Entry<P>>,
    aliases: HashMap<FlowKey<P::Name>, u32>,
    /// The alias under which a repeated request finds an assigned flow, by slot.
    requests: HashMap<u32, FlowKey<P::Name>>,
    networks: Networks,
    /// The flows that peers began, oldest first, until each is open.
    handshakes: VecDeque<FlowId>,
    wheel: Wheel,
    touched: Agenda,
    /// The slots that a sweep has yet to visit. It goes round, so that a new one starves none.
    sweep: u32,
    sweep_slot: u32,
    sweep_end: u32,
    stranger_replies: SharedRate,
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
        [table_secret, entropy_secret]: [[u8; 16]; 2],
        cx: &Context,
    ) -> Self {
        Self {
            number,
            settings: settings.clone(),
            protocol: Arc::new(protocol),
            steering: settings
                .protocol
                .ports_offset()
                .filter(|_| settings.carrier == Carrier::Udp)
                .map(|offset| Steering::new(cx.group.shards(), offset)),
            table: Table::new(&table_secret),
            wheel: Wheel::default(),
            touched: Agenda::default(),
            aliases: HashMap::new(),
            requests: HashMap::new(),
            networks: Networks::default(),
            handshakes: VecDeque::new(),
            cookies_valid_until: Instant::ZERO,
            protocol_totals: vec![0; P::COUNTERS.len()],
            sweep: 0,
            sweep_slot: 0,
            sweep_end: 0,
            stranger_replies: SharedRate::default(),
            entropy: (SipHasher24::new_with_key(&entropy_secret), 0),
        }
    }

    /// Whether its packets travel on TCP connections.
    fn has_networks(&self) -> bool {
        P::IS_ASSIGNED && self.settings.carrier == Carrier::Tpkt
    }

    fn entry(&mut self, id: FlowId) -> Option<&mut Entry<P>> {
        let (entry, generation) = self.table.value_mut(id.slot())?;
        (generation == id.generation()).then_some(entry)
    }

    fn touch_slot(&mut self, slot: u32) -> Option<&mut Entry<P>> {
        let (entry, _) = self.table.value_mut(slot)?;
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
        if self.has_networks() {
            self.resume_networks(relay, cx);
        }
        self.serve_all(relay, cx);
        if self.has_networks() {
            self.flush_networks(cx);
        }
    }

    fn handle_event(
        &mut self,
        network: usize,
        event: StreamEvent<'_>,
        relay: &Relay,
        cx: &mut Context,
    ) {
        self.network_event(network, event, relay, cx);
    }

    fn reload(&mut self, settings: &ListenerSettings) {
        let protocol: Box<dyn Any> =
            with_protocol!(&settings.protocol, _P, it => Box::new(it.clone()));
        if let Ok(protocol) = protocol.downcast::<P::Settings>() {
            (self.settings, self.protocol) = (settings.clone(), protocol.into());
        }
    }

    fn review(&mut self, cx: &mut Context) {
        if self.has_networks() {
            self.review_networks(cx);
        }
    }

    fn list(&mut self, filter: &Filter, slot: u32, relay: &Relay, cx: &Context) -> FlowPage {
        self.page(filter, slot, relay, cx)
    }

    fn describe(&mut self, id: FlowId, relay: &Relay, cx: &Context) -> Option<FlowInfo> {
        self.entry(id)?;
        self.info(id.slot(), &Filter::default(), relay, cx)
    }

    fn touch(&mut self, id: FlowId) -> Option<(&mut dyn Flow, &mut Session)> {
        self.entry(id)?;
        self.touch_slot(id.slot())
            .map(|entry| (&mut entry.flow as &mut dyn Flow, &mut entry.session))
    }

    fn expect(&self, slot: u32) -> bool {
        let is_large = self.table.prefetch_slot(slot);
        if is_large {
            self.wheel.prefetch_timer(slot);
        }
        is_large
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
            self.wheel.deadline().into_iter().chain(self.networks.deadline()).min()
        } else {
            Some(Instant::ZERO)
        }
    }

    fn report(&self, report: &mut ListenerReport) {
        report.timers = self.wheel.armed();
        report.networks = self.networks.connected();
        let counters = P::COUNTERS.iter().zip(&self.protocol_totals);
        report.protocol =
            counters.map(|(&(name, help), &value)| ProtocolCounter { name, help, value }).collect();
    }
}
