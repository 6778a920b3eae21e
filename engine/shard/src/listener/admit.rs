//! New flows, passive and active, within the limits.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use tpgate_io::Path;
use tpgate_transport::{FlowName, Ports, Protocol, Refusal};

use super::{Endpoint, Target};
use crate::Carrier;
use crate::context::{Context, Stage};
use crate::flow_id::FlowId;
use crate::key::{FlowKey, keyed_hash};
use crate::relay::{Relay, Session};

/// Ports below this one are for passive opens.
const FIRST_ALLOCABLE_PORT: u16 = 1024;
const ALLOCABLE_PORTS: u64 = (1 << 16) - FIRST_ALLOCABLE_PORT as u64;
/// One port in `shards` steers to this shard, so this is ample and still a bounded search.
const PORT_TRIES_PER_SHARD: u64 = 256;
/// Cookies are taken only this long after the last was offered, so they can seldom be guessed at.
const COOKIE_SEASON: Duration = Duration::from_secs(120);

fn can_reach(local: IpAddr, peer: SocketAddr) -> bool {
    let dual_stack = local.is_ipv6() && local.is_unspecified();
    let unicast = match peer.ip() {
        IpAddr::V4(address) if address.is_broadcast() => false,
        address => !address.is_unspecified() && !address.is_multicast(),
    };
    unicast && peer.port() != 0 && (dual_stack || local.is_ipv4() == peer.is_ipv4())
}

impl<P: Protocol> Endpoint<P> {
    pub(super) fn accept(
        &mut self,
        packet: &P::Packet<'_>,
        key: FlowKey<P::Name>,
        relay: &Relay,
        cx: &mut Context,
    ) -> Result<(), Refusal> {
        let backend = self.choose_backend(&key, relay, cx)?;
        self.claim_handshake(cx)?;
        let mut flow = P::accept(self.protocol.clone(), packet, self.entropy_for(&key), cx.now);
        if let Err(reason) = flow.accept_data(packet, cx.now, &mut cx.buffers) {
            cx.counters[self.number].drops.count(reason);
        }
        self.insert(key, flow, Session::accepted(backend), cx);
        Ok(())
    }

    /// Not held to the limit of replies to strangers, or a flood would keep honest peers out all the
    /// same. Returns whether the protocol had one.
    pub(super) fn offer_cookie(
        &mut self,
        packet: &P::Packet<'_>,
        key: &FlowKey<P::Name>,
        cx: &mut Context,
    ) -> bool {
        let (secret, now) = (self.secret_of(key), cx.now);
        let offered =
            self.reply(key, cx, |out| P::offer_cookie(&self.protocol, packet, secret, now, out));
        if offered {
            self.cookies_valid_until = now + COOKIE_SEASON;
            cx.counters[self.number].cookies_sent += 1;
        }
        offered
    }

    /// Returns whether the packet opened a flow.
    pub(super) fn redeem_cookie(
        &mut self,
        packet: &P::Packet<'_>,
        key: FlowKey<P::Name>,
        relay: &Relay,
        cx: &mut Context,
    ) -> bool {
        if cx.now < self.cookies_valid_until
            && let Some(mut flow) =
                P::redeem_cookie(&self.protocol, packet, self.secret_of(&key), cx.now)
            && let Ok(backend) = self.choose_backend(&key, relay, cx)
            && self.claim_flow(cx).is_ok()
        {
            cx.counters[self.number].cookies_accepted += 1;
            if let Err(reason) = flow.handle_packet(packet, cx.now, &mut cx.buffers) {
                cx.counters[self.number].drops.count(reason);
            }
            self.insert(key, flow, Session::accepted(backend), cx);
            return true;
        }
        false
    }

    pub(super) fn connect(
        &mut self,
        target: Target,
        session: Session,
        cx: &mut Context,
    ) -> Result<FlowId, Refusal> {
        // The key makes an IPv6-mapped address plain.
        let path = Path { peer: target.peer, local: self.settings.bind.ip() };
        let path = FlowKey::new(&path, Ports { local: 0, peer: 0 }).path();
        let (local, peer) = target.inner.unwrap_or((path.local, path.peer.ip()));
        let protocol = self.protocol.clone();
        let name =
            |port| P::name_for(&protocol, Ports { local: port, peer: target.port }, local, peer);
        let nameable = name(0).addresses().is_none()
            || (!local.is_unspecified() && local.is_ipv4() == peer.is_ipv4());
        if target.port == 0 || !can_reach(path.local, path.peer) || !nameable {
            return Err(Refusal::IllegalParameters);
        }
        let path = if self.settings.carrier == Carrier::Tun { Path::DEVICE } else { path };
        let key =
            self.pick_port(|port| FlowKey::new(&path, name(port)), cx).ok_or(Refusal::Full)?;
        self.claim_handshake(cx)?;
        let flow = P::connect(self.protocol.clone(), key.name(), self.entropy_for(&key), cx.now);
        Ok(self.insert(key, flow, session, cx))
    }

    fn choose_backend(
        &self,
        key: &FlowKey<P::Name>,
        relay: &Relay,
        cx: &Context,
    ) -> Result<usize, Refusal> {
        let routed = self.settings.route(key.name().ports().local).map(|route| route.backend);
        let backend = routed.or(self.settings.backend).ok_or(Refusal::PortNotServed)?;
        if cx.stage == Stage::Serving && !relay.is_up(backend, cx.now) {
            return Err(Refusal::NoBackend);
        }
        Ok(backend)
    }

    /// A free local port whose answers come to this shard, and that no route listens on.
    fn pick_port(
        &mut self,
        key_of: impl Fn(u16) -> FlowKey<P::Name>,
        cx: &Context,
    ) -> Option<FlowKey<P::Name>> {
        let start = self.draw() % ALLOCABLE_PORTS;
        (start..start + PORT_TRIES_PER_SHARD * cx.group.shards() as u64)
            .map(|step| FIRST_ALLOCABLE_PORT + (step % ALLOCABLE_PORTS) as u16)
            .filter(|&port| {
                port != self.settings.bind.port() && self.settings.route(port).is_none()
            })
            .map(key_of)
            .find(|key| {
                self.owner(key, cx) == cx.shard
                    && self.table.find(key).is_none()
                    && !self.aliases.contains_key(key)
            })
    }

    fn claim_handshake(&self, cx: &mut Context) -> Result<(), Refusal> {
        if cx.stage == Stage::Serving && cx.half_open >= cx.max_half_open {
            return Err(Refusal::HalfOpenFull);
        }
        self.claim_flow(cx)
    }

    fn claim_flow(&self, cx: &mut Context) -> Result<(), Refusal> {
        if cx.stage != Stage::Serving {
            return Err(Refusal::Draining);
        }
        if !cx.group.claim_flow(cx.max_flows) {
            return Err(Refusal::Full);
        }
        cx.half_open += 1;
        cx.counters[self.number].half_open += 1;
        Ok(())
    }

    fn draw(&mut self) -> u64 {
        self.entropy.1 += 1;
        keyed_hash(self.entropy.0, &self.entropy.1)
    }

    fn secret_of(&self, key: &FlowKey<P::Name>) -> u64 {
        keyed_hash(self.entropy.0, key)
    }

    /// Hashed once more, since an initial sequence number shows it and a cookie's secret must not.
    fn entropy_for(&mut self, key: &FlowKey<P::Name>) -> u64 {
        keyed_hash(self.entropy.0, &self.secret_of(key)) << 32 | self.draw() >> 32
    }
}
