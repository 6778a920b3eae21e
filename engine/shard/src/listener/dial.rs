//! Flows that the gateway opens, and the names that it picks.

use std::net::{IpAddr, SocketAddr};

use tpgate_io::Path;
use tpgate_transport::{FlowName, Ports, Protocol, Refusal};

use super::{Endpoint, Target};
use crate::Carrier;
use crate::context::{Context, Stage};
use crate::flow_id::FlowId;
use crate::key::{FlowKey, keyed_hash};
use crate::relay::Session;

/// Ports below this one are for passive opens.
const FIRST_ALLOCABLE_PORT: u16 = 1024;
const ALLOCABLE_PORTS: u64 = (1 << 16) - FIRST_ALLOCABLE_PORT as u64;
/// One port in `shards` steers to this shard, so this is ample and still a bounded search.
const PORT_TRIES_PER_SHARD: u64 = 256;
const REFERENCE_TRIES: u16 = 1024;

fn can_reach(local: IpAddr, peer: SocketAddr) -> bool {
    let dual_stack = local.is_ipv6() && local.is_unspecified();
    let unicast = match peer.ip() {
        IpAddr::V4(address) if address.is_broadcast() => false,
        address => !address.is_unspecified() && !address.is_multicast(),
    };
    unicast && (dual_stack || local.is_ipv4() == peer.is_ipv4())
}

impl<P: Protocol> Endpoint<P> {
    pub(super) fn connect(
        &mut self,
        mut target: Target,
        session: Session,
        cx: &mut Context,
    ) -> Result<FlowId, Refusal> {
        let has_ports = target.peer.port() != 0 && (target.port != 0 || P::IS_ASSIGNED);
        if self.settings.carrier == Carrier::Ip {
            target.peer.set_port(0);
        } else if !has_ports {
            return Err(Refusal::IllegalParameters);
        }
        // The key makes an IPv6-mapped address plain.
        let path = Path { peer: target.peer, local: self.settings.bind.ip() };
        let path = FlowKey::new(&path, Ports { local: 0, peer: 0 }).path();
        let (local, peer) = target.inner.unwrap_or((path.local, path.peer.ip()));
        let protocol = self.protocol.clone();
        let name =
            |port| P::name_for(&protocol, Ports { local: port, peer: target.port }, local, peer);
        let nameable = name(0).addresses().is_none()
            || (!local.is_unspecified() && local.is_ipv4() == peer.is_ipv4());
        if !can_reach(path.local, path.peer) || !nameable {
            return Err(Refusal::IllegalParameters);
        }
        if cx.stage != Stage::Serving || self.settings.retired {
            return Err(Refusal::Draining);
        }
        let key = match self.settings.carrier {
            Carrier::Tun => self.pick_port(|port| FlowKey::new(&Path::DEVICE, name(port)), cx),
            // It keeps the server's port, for its next connection.
            Carrier::Tpkt => self.pick_port(|port| FlowKey::new(&path, name(port)), cx),
            _ => self.pick_port(|port| Self::key_of(&path, name(port)), cx),
        };
        let key = key.ok_or(Refusal::Full)?;
        self.check_handshakes(cx)?;
        self.claim_flow(cx)?;
        let flow = P::connect(self.protocol.clone(), key.name(), self.entropy_for(&key), cx.now);
        let id = self.insert(key, flow, session, cx);
        if self.has_networks() {
            let network = self.networks.plan(Some(path), cx.now, cx.now);
            self.assign(id.slot(), network as u32, cx);
        } else {
            self.assign(id.slot(), path.peer.port().into(), cx);
        }
        Ok(id)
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
            .filter(|&port| port != self.settings.bind.port() && !self.settings.listens_on(port))
            .map(key_of)
            .find(|key| self.is_free(key, cx))
    }

    /// A reference that is hard to guess, for a flow that the peer opens. The search is bounded, so
    /// it begins to fail when 99 % of them are in use.
    pub(super) fn pick_reference(
        &mut self,
        key_of: impl Fn(u16) -> FlowKey<P::Name>,
        cx: &Context,
    ) -> Option<FlowKey<P::Name>> {
        let draw = self.draw();
        let is_free =
            |key: &FlowKey<P::Name>| key.name().ports().local != 0 && self.is_free(key, cx);
        match cx.handover.vacancies {
            Some(vacancies) => vacancies.iter().map(key_of).find(is_free),
            None => {
                let reference = |step: u16| {
                    step.wrapping_mul((draw >> 16) as u16 | 1).wrapping_add(draw as u16)
                };
                (0..REFERENCE_TRIES).map(reference).map(key_of).find(is_free)
            }
        }
    }

    pub(super) fn draw(&mut self) -> u64 {
        self.entropy.1 += 1;
        keyed_hash(self.entropy.0, &self.entropy.1)
    }

    pub(super) fn secret_of(&self, key: &FlowKey<P::Name>) -> u64 {
        keyed_hash(self.entropy.0, key)
    }

    /// Hashed once more, since an initial sequence number shows it and a cookie's secret must not.
    pub(super) fn entropy_for(&mut self, key: &FlowKey<P::Name>) -> u64 {
        keyed_hash(self.entropy.0, &self.secret_of(key)) << 32 | self.draw() >> 32
    }
}
