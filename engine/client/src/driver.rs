//! One flow with its buffers, free of I/O and clocks.

use std::iter;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use tpgate_transport::{Buffers, DropReason, Instant, Ports, Protocol, SendError};

/// A bound, not a reservation. It holds the largest default SDU in the smallest segments many times.
const BUFFER_MEMORY: usize = 64 << 20;

/// One end of a flow, for a caller that has its own sockets and clock.
///
/// Give it each datagram that arrives, and call [`handle_timeout`](Self::handle_timeout) at the
/// flow's [`deadline`](Protocol::deadline). After either, take the flow's events and SDUs, and send
/// the [`transmits`](Self::transmits).
pub struct Driver<P: Protocol> {
    /// The state machine, for its events, its deadline and closing.
    pub flow: P,
    /// The memory for the flow's data: up to 32 MiB in each direction, unless the limit is changed.
    pub buffers: Buffers,
    /// When the last packet of this flow arrived.
    pub(crate) last_heard: Option<Instant>,
    pub(crate) settings: Arc<P::Settings>,
    name: P::Name,
}

impl<P: Protocol> Driver<P> {
    /// Drives a flow that exists already. A COTP flow is assigned to network connection 0.
    pub fn new(settings: Arc<P::Settings>, name: P::Name, mut flow: P, now: Instant) -> Self {
        if let Some(flow) = flow.assigned() {
            flow.assign(0, now);
        }
        Self { flow, buffers: Buffers::new(BUFFER_MEMORY), last_heard: None, settings, name }
    }

    /// Opens a flow between these ports, from the first address to the second. On a real network
    /// `entropy` must be unpredictable.
    pub fn connect(
        settings: Arc<P::Settings>,
        ports: Ports,
        [local, peer]: [IpAddr; 2],
        entropy: u64,
        now: Instant,
    ) -> Self {
        let name = P::name_for(&settings, ports, local, peer);
        Self::new(settings.clone(), name, P::connect(settings, name, entropy, now), now)
    }

    /// Answers a packet that [`Opens`](tpgate_transport::Stranger::Opens) a flow.
    pub fn accept(
        settings: Arc<P::Settings>,
        request: &P::Packet<'_>,
        entropy: u64,
        now: Instant,
    ) -> Self {
        let mut flow = P::accept(settings.clone(), request, entropy, now);
        let mut name = P::name(request);
        // A COTP flow is named by the reference that we choose for it, which must not be 0.
        if let Some(flow) = flow.assigned() {
            let (local, any) = ((entropy as u16).max(1), Ipv4Addr::UNSPECIFIED.into());
            flow.set_reference(local);
            name = P::name_for(&settings, Ports { local, peer: 0 }, any, any);
        }
        let mut driver = Self { last_heard: Some(now), ..Self::new(settings, name, flow, now) };
        // Data that is dropped goes unacknowledged, so the peer sends it again.
        let _ = driver.flow.accept_data(request, now, &mut driver.buffers);
        driver
    }

    /// The [name](Protocol::name) under which the flow's packets arrive.
    pub fn name(&self) -> P::Name {
        self.name
    }

    /// Whether a packet belongs to this flow.
    pub fn owns(&mut self, packet: &P::Packet<'_>) -> bool {
        let name = P::name(packet);
        name == self.name || Some(name) == self.flow.alias() || self.is_alone()
    }

    /// Takes the flow's packets from a datagram. Damaged ones and those of other flows are ignored.
    pub fn handle_datagram(&mut self, datagram: &[u8], now: Instant) {
        for (_, packet) in packets::<P>(&self.settings.clone(), datagram) {
            let _ = packet.and_then(|packet| self.handle_packet(&packet, now));
        }
    }

    /// Takes one packet.
    ///
    /// # Errors
    /// Why it was dropped: [`DropReason::NoFlow`] if it belongs to another flow.
    pub fn handle_packet(
        &mut self,
        packet: &P::Packet<'_>,
        now: Instant,
    ) -> Result<(), DropReason> {
        if !self.owns(packet) {
            return Err(DropReason::NoFlow);
        }
        self.last_heard = Some(now);
        self.flow.handle_packet(packet, now, &mut self.buffers)
    }

    /// Acts on the timers that are due. An early call does no harm.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.flow.handle_timeout(now, &mut self.buffers);
    }

    /// Yields the packets to send now, each for a datagram or a TPKT of its own.
    pub fn transmits(&mut self, now: Instant) -> impl Iterator<Item = Vec<u8>> {
        iter::from_fn(move || {
            let mut packet = Vec::new();
            self.flow.poll_transmit(now, &mut self.buffers, &mut packet).map(|_| packet)
        })
    }

    /// Queues one SDU.
    ///
    /// # Errors
    /// Why nothing was queued.
    pub fn send(&mut self, sdu: &[u8]) -> Result<(), SendError> {
        self.flow.send(sdu, &mut self.buffers)
    }

    /// Takes the next whole SDU from the peer.
    pub fn receive(&mut self) -> Option<Vec<u8>> {
        let mut sdu = Vec::with_capacity(self.flow.next_sdu(&self.buffers)?);
        self.flow.read_sdu(&mut self.buffers, &mut sdu);
        Some(sdu)
    }

    /// Whether the flow has a TCP connection to itself, as in COTP class 0.
    pub(crate) fn is_alone(&mut self) -> bool {
        self.flow.assigned().is_some_and(|flow| flow.is_alone())
    }
}

/// Splits a datagram into its packets, and yields the bytes of each with what they parse to. Flows
/// that share a socket are told apart by the [names](Protocol::name) of these packets.
pub fn packets<'a, P: Protocol>(
    settings: &P::Settings,
    mut datagram: &'a [u8],
) -> impl Iterator<Item = (&'a [u8], Result<P::Packet<'a>, DropReason>)> {
    let mut intact = [false];
    P::verify(&[datagram], &mut intact);
    iter::from_fn(move || {
        let len = (!datagram.is_empty()).then(|| P::separate(datagram))?;
        let bytes = datagram.split_off(..len)?;
        Some((bytes, P::parse(settings, bytes, intact[0])))
    })
}
