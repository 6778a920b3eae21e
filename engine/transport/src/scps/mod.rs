//! SCPS-TP (CCSDS 714.0), both ends: TCP with the extensions for space links, and UDP. Numbers in
//! comments are its clauses.

mod bbr;
mod counters;
mod inbox;
mod name;
mod route;
mod route_index;
mod settings;
mod sharing;
mod tcp;
mod udp;
mod wire;

#[cfg(test)]
mod tests;

use std::sync::{Arc, LazyLock};
use std::time::Duration;

pub use name::Name;
pub use route::Route;
pub use settings::{
    BestEffort, Compression, Congestion, Loss, Prefix, Preset, RouteSettings, Service, Settings,
    Snack,
};
pub(crate) use tcp::Spares;
pub use wire::Packet;

use crate::{
    Buffers, Cause, DropReason, Event, Flow, Gap, Identity, Instant, Ports, Protocol, Refusal,
    SendError, Sent, Stranger,
};
use name::Kind;
use tcp::Tcp;
use udp::Udp;
use wire::Body;

/// One SCPS-TP flow: a connection, or the datagrams between two ports. [`Protocol`] gives the calling order.
#[derive(Debug)]
pub struct Connection(Inner);

#[derive(Debug)]
#[expect(clippy::large_enum_variant, reason = "connections are the rule, and stay inline")]
enum Inner {
    Tcp(Tcp),
    Udp(Udp),
}

/// Evaluates the expression for whichever kind of flow it is.
macro_rules! either {
    ($inner:expr, $flow:ident => $body:expr) => {
        match $inner {
            Inner::Tcp($flow) => $body,
            Inner::Udp($flow) => $body,
        }
    };
}

impl Connection {
    fn tcp(&self) -> Option<&Tcp> {
        if let Inner::Tcp(tcp) = &self.0 { Some(tcp) } else { None }
    }

    fn tcp_mut(&mut self) -> Option<&mut Tcp> {
        if let Inner::Tcp(tcp) = &mut self.0 { Some(tcp) } else { None }
    }
}

impl Flow for Connection {
    fn poll_event(&mut self) -> Option<Event> {
        either!(&mut self.0, flow => flow.events.poll())
    }

    fn identity(&self) -> &Identity {
        static NONE: LazyLock<Identity> = LazyLock::new(Identity::default);
        &NONE
    }

    fn max_sdu(&self) -> usize {
        either!(&self.0, flow => flow.max_sdu())
    }

    fn send(&mut self, sdu: &[u8], buffers: &mut Buffers) -> Result<(), SendError> {
        match sdu.len() {
            0 => Err(SendError::Empty),
            len if len > self.max_sdu() => Err(SendError::TooLarge),
            _ => either!(&mut self.0, flow => flow.send(sdu, buffers)),
        }
    }

    #[inline]
    fn next_sdu(&self, buffers: &Buffers) -> Option<usize> {
        either!(&self.0, flow => flow.inbox.next_sdu(&buffers.inbound))
    }

    fn read_sdu(&mut self, buffers: &mut Buffers, out: &mut Vec<u8>) {
        self.read_part(usize::MAX, buffers, out);
    }

    fn read_part(&mut self, len: usize, buffers: &mut Buffers, out: &mut Vec<u8>) {
        match &mut self.0 {
            Inner::Tcp(tcp) => tcp.read(len, buffers, out),
            Inner::Udp(udp) => udp.inbox.read(&mut buffers.inbound, len, out),
        }
    }

    fn stop_receiving(&mut self, buffers: &mut Buffers) -> u32 {
        either!(&mut self.0, flow => flow.stop_receiving(buffers))
    }

    fn close(&mut self, cause: Cause) {
        either!(&mut self.0, flow => flow.close(cause));
    }

    fn abort(&mut self, _cause: Cause, buffers: &mut Buffers) {
        either!(&mut self.0, flow => flow.abort(buffers));
    }

    fn fragment_bytes(&self, _buffers: &Buffers) -> usize {
        self.tcp().map_or(0, |tcp| tcp.inbox.unfinished() + tcp.early_bytes())
    }

    fn stream_memory(&self) -> usize {
        self.tcp().filter(|tcp| tcp.inbox.is_stream()).map_or(0, Tcp::inbound_memory)
    }

    fn require_confirmation(&mut self) {
        if let Some(tcp) = self.tcp_mut() {
            tcp.unconfirmed.require();
        }
    }

    fn confirm(&mut self, count: u32) {
        if let Some(tcp) = self.tcp_mut() {
            tcp.confirm(count);
        }
    }

    fn round_trip(&self) -> Option<Duration> {
        self.tcp()?.rtt.smoothed()
    }

    fn is_stream(&self) -> bool {
        either!(&self.0, flow => flow.inbox.is_stream())
    }

    fn send_pipe(&self) -> usize {
        self.tcp().map_or(0, Tcp::send_pipe)
    }

    fn send_goal(&self) -> Option<usize> {
        self.tcp().map(Tcp::send_goal)
    }

    fn peer_finished(&self) -> bool {
        self.tcp().is_some_and(Tcp::peer_finished)
    }

    fn take_gap(&mut self, buffers: &mut Buffers) -> Option<Gap> {
        self.tcp_mut()?.inbox.take_gap(&mut buffers.inbound)
    }

    fn take_abandoned(&mut self) -> Option<Gap> {
        self.tcp_mut()?.abandoned.as_mut()?.pop_front()
    }

    fn hold_answer(&mut self) {
        self.tcp_mut().into_iter().for_each(Tcp::hold_answer);
    }

    fn answer(&mut self, _connect_data: &[u8]) {
        self.tcp_mut().into_iter().for_each(Tcp::answer);
    }

    fn raise_precedence(&mut self, precedence: u8) {
        let precedence = precedence.min(*Settings::PRECEDENCE.end());
        either!(&mut self.0, flow => flow.precedence = flow.precedence.max(precedence));
    }

    fn precedence(&self) -> u8 {
        either!(&self.0, flow => flow.precedence)
    }
}

impl Protocol for Connection {
    type Settings = Settings;
    type Packet<'a> = Packet<'a>;
    type Name = Name;

    const NAME: &'static str = "scps";
    const COUNTERS: &'static [(&'static str, &'static str)] = counters::COUNTERS;

    fn verify(datagrams: &[&[u8]], intact: &mut [bool]) {
        intact
            .iter_mut()
            .zip(datagrams)
            .for_each(|(intact, packet)| *intact = wire::verify(packet));
    }

    fn parse<'a>(
        settings: &Settings,
        datagram: &'a [u8],
        intact: bool,
    ) -> Result<Packet<'a>, DropReason> {
        Packet::parse(settings, datagram, intact)
    }

    fn name(packet: &Packet<'_>) -> Name {
        packet.name
    }

    fn name_for(
        settings: &Settings,
        ports: Ports,
        local: std::net::IpAddr,
        peer: std::net::IpAddr,
    ) -> Name {
        Name {
            local,
            peer,
            ports,
            kind: if settings.opens == Service::Udp { Kind::Udp } else { Kind::Tcp },
        }
    }

    fn stranger(packet: &Packet<'_>) -> Stranger {
        match (&packet.body, packet.name.kind) {
            (Body::Segment(segment), Kind::Tcp) => tcp::stranger::classify(packet, segment),
            (Body::Datagram(_), _) if packet.welcome => Stranger::Opens,
            // 3.6.4 b. Without ports there is nothing to reset.
            _ => Stranger::Ignored,
        }
    }

    fn refuse(packet: &Packet<'_>, _refusal: Refusal, out: &mut Vec<u8>) {
        Self::disown(packet, out);
    }

    fn disown(packet: &Packet<'_>, out: &mut Vec<u8>) {
        if let Body::Segment(segment) = &packet.body {
            tcp::stranger::reset(packet, segment, out);
        }
    }

    fn offer_cookie(
        settings: &Settings,
        packet: &Packet<'_>,
        secret: u64,
        now: Instant,
        out: &mut Vec<u8>,
    ) {
        if let Body::Segment(syn) = &packet.body {
            tcp::cookie::offer(settings, packet, syn, secret, now, out);
        }
    }

    fn redeem_cookie(
        settings: &Arc<Settings>,
        packet: &Packet<'_>,
        secret: u64,
        now: Instant,
    ) -> Option<Self> {
        let Body::Segment(ack) = &packet.body else { return None };
        tcp::cookie::redeem(settings, packet, ack, secret, now).map(|tcp| Self(Inner::Tcp(tcp)))
    }

    fn accept(settings: Arc<Settings>, packet: &Packet<'_>, entropy: u64, now: Instant) -> Self {
        Self(match &packet.body {
            Body::Segment(syn) => Inner::Tcp(Tcp::accept(settings, packet, syn, entropy, now)),
            _ => Inner::Udp(Udp::new(settings, packet.name, now)),
        })
    }

    fn accept_data(
        &mut self,
        packet: &Packet<'_>,
        now: Instant,
        buffers: &mut Buffers,
    ) -> Result<(), DropReason> {
        match (&mut self.0, &packet.body) {
            (Inner::Tcp(tcp), Body::Segment(syn)) => tcp.take_early_data(syn, now, buffers),
            _ => self.handle_packet(packet, now, buffers),
        }
    }

    fn connect(settings: Arc<Settings>, name: Name, entropy: u64, now: Instant) -> Self {
        Self(match settings.opens {
            Service::Udp => Inner::Udp(Udp::new(settings, name, now)),
            _ => Inner::Tcp(Tcp::connect(settings, name, entropy, now)),
        })
    }

    fn set_carrier_peer(&mut self, address: std::net::IpAddr) {
        if let Some(tcp) = self.tcp_mut() {
            tcp.set_carrier_peer(address);
        }
    }

    fn alias(&self) -> Option<Name> {
        self.tcp()?.alias()
    }

    fn take_counters(&mut self, totals: &mut [u64]) {
        either!(&mut self.0, flow => flow.counts.move_to(totals));
    }

    /// UDP has no numbers, so whoever knows a flow's addresses can move it.
    fn follows(&self, packet: &Packet<'_>) -> bool {
        match (&self.0, &packet.body) {
            (Inner::Tcp(tcp), Body::Segment(segment)) => tcp.is_acknowledged_by(segment),
            (Inner::Udp(_), Body::Datagram(_)) => true,
            _ => false,
        }
    }

    fn yield_to(&mut self, packet: &Packet<'_>) -> bool {
        match (&mut self.0, &packet.body) {
            (Inner::Tcp(tcp), Body::Segment(segment)) => tcp.yield_to(segment),
            (Inner::Udp(udp), Body::Datagram(_)) => udp.is_finished(),
            _ => false,
        }
    }

    fn handle_packet(
        &mut self,
        packet: &Packet<'_>,
        now: Instant,
        buffers: &mut Buffers,
    ) -> Result<(), DropReason> {
        match (&mut self.0, &packet.body) {
            (Inner::Tcp(tcp), Body::Segment(segment)) => tcp.arrive(packet, segment, now, buffers),
            (Inner::Udp(udp), Body::Datagram(data)) => udp.arrive(data, now, buffers),
            (inner, Body::Icmp(icmp)) => either!(inner, flow => flow.arrive_icmp(icmp, now)),
            _ => Err(DropReason::Unexpected),
        }
    }

    fn handle_timeout(&mut self, now: Instant, buffers: &mut Buffers) {
        either!(&mut self.0, flow => flow.expire_timers(now, buffers));
    }

    fn poll_transmit(
        &mut self,
        now: Instant,
        buffers: &mut Buffers,
        out: &mut Vec<u8>,
    ) -> Option<Sent> {
        either!(&mut self.0, flow => flow.transmit(now, buffers, out))
    }

    fn deadline(&self) -> Option<Instant> {
        // Bytes that leave without an acknowledgement are news that sending made, after the upper
        // layer had looked.
        either!(&self.0, flow => if flow.events.is_empty() { flow.timers.earliest() } else { Some(Instant::ZERO) })
    }

    fn is_finished(&self) -> bool {
        either!(&self.0, flow => flow.is_finished())
    }
}
