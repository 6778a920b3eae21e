//! New flows, passive and active, within the limits.

use std::net::{IpAddr, SocketAddr};

use tpgate_io::Path;
use tpgate_transport::{Ports, Protocol, Refusal};

use super::{Endpoint, Entry};
use crate::context::{Context, Stage};
use crate::flow_id::FlowId;
use crate::key::FlowKey;
use crate::relay::{Relay, Session};

/// Ports below this one are for passive opens.
const FIRST_ALLOCABLE_PORT: u16 = 1024;
const ALLOCABLE_PORTS: u64 = (1 << 16) - FIRST_ALLOCABLE_PORT as u64;
/// One port in `shards` steers to this shard, so this is ample and still a bounded search.
const PORT_TRIES_PER_SHARD: u64 = 256;

fn can_reach(local: IpAddr, peer: SocketAddr) -> bool {
    let dual_stack = local.is_ipv6() && local.is_unspecified();
    let unicast = match peer.ip() {
        IpAddr::V4(address) if address.is_broadcast() => false,
        address => !address.is_unspecified() && !address.is_multicast(),
    };
    unicast && peer.port() != 0 && (dual_stack || local.is_ipv4() == peer.is_ipv4())
}

impl<P: Protocol<Name = tpgate_transport::Ports>> Endpoint<P> {
    pub(super) fn accept(
        &mut self,
        packet: &P::Packet<'_>,
        key: FlowKey,
        relay: &Relay,
        cx: &mut Context,
    ) -> Result<(), Refusal> {
        let routed = self.settings.route(key.ports().local).map(|route| route.backend);
        let backend = routed.or(self.settings.backend).ok_or(Refusal::PortNotServed)?;
        if cx.stage == Stage::Serving && !relay.is_up(backend, cx.now) {
            return Err(Refusal::NoBackend);
        }
        self.claim_room(cx)?;
        let flow = P::accept(self.protocol.clone(), packet, self.draw_entropy(), cx.now);
        self.insert(key, flow, Session::accepted(backend));
        Ok(())
    }

    pub(super) fn connect(
        &mut self,
        peer: SocketAddr,
        peer_port: u16,
        session: Session,
        cx: &mut Context,
    ) -> Result<FlowId, Refusal> {
        // The key makes an IPv6-mapped address plain.
        let path = Path { peer, local: self.settings.bind.ip() };
        let path = FlowKey::new(&path, Ports { local: 0, peer: peer_port }).path();
        if peer_port == 0 || !can_reach(path.local, path.peer) {
            return Err(Refusal::IllegalParameters);
        }
        let key = self.pick_port(&path, peer_port, cx).ok_or(Refusal::Full)?;
        self.claim_room(cx)?;
        let flow = P::connect(self.protocol.clone(), key.ports(), self.draw_entropy(), cx.now);
        Ok(self.insert(key, flow, session))
    }

    /// A free local port that steers the answers to this shard, and that no route listens on.
    fn pick_port(&mut self, path: &Path, peer: u16, cx: &Context) -> Option<FlowKey> {
        let start = self.draw_entropy() % ALLOCABLE_PORTS;
        (start..start + PORT_TRIES_PER_SHARD * cx.group.shards() as u64)
            .map(|step| FIRST_ALLOCABLE_PORT + (step % ALLOCABLE_PORTS) as u16)
            .filter(|&local| self.steering.shard_of(path.peer, peer, local) == cx.shard)
            .filter(|&local| {
                local != self.settings.bind.port() && self.settings.route(local).is_none()
            })
            .map(|local| FlowKey::new(path, Ports { local, peer }))
            .find(|key| self.table.find(key).is_none())
    }

    fn claim_room(&self, cx: &mut Context) -> Result<(), Refusal> {
        if cx.stage != Stage::Serving {
            return Err(Refusal::Draining);
        }
        if cx.half_open_room == 0 {
            return Err(Refusal::HalfOpenFull);
        }
        if !cx.group.claim_flow(cx.max_flows) {
            return Err(Refusal::Full);
        }
        cx.half_open_room -= 1;
        cx.counters[self.number].half_open += 1;
        Ok(())
    }

    fn insert(&mut self, key: FlowKey, flow: P, session: Session) -> FlowId {
        let (slot, generation) = self.table.insert(key, Entry { flow, session, touched: true });
        self.touched.push_back(slot);
        FlowId::new(self.number, slot, generation)
    }

    fn draw_entropy(&mut self) -> u64 {
        let (hasher, count) = &mut self.entropy;
        *count += 1;
        hasher.hash(&count.to_le_bytes())
    }
}
