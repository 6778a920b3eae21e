//! Flows that the gateway opens.

use std::net::{IpAddr, SocketAddr};

use tpgate_io::Path;
use tpgate_transport::{FlowName, Ports, Protocol, Refusal};

use super::endpoint::{Endpoint, PacketCarrier};
use super::references;
use crate::env::{Env, Stage};
use crate::flow::{FlowId, FlowKey};
use crate::session::{Binding, Initiator, Session, Target};
use crate::settings::Carrier;

/// Ports below this one are for passive opens.
const FIRST_EPHEMERAL_PORT: u16 = 1024;
const EPHEMERAL_PORTS: u64 = (1 << 16) - FIRST_EPHEMERAL_PORT as u64;
/// One port in `shards` steers to this shard, so this is ample and still a bounded search.
const PORT_TRIES_PER_SHARD: u64 = 256;

fn can_reach(local: IpAddr, peer: SocketAddr) -> bool {
    let dual_stack = local.is_ipv6() && local.is_unspecified();
    let unicast = match peer.ip() {
        IpAddr::V4(address) if address.is_broadcast() => false,
        address => !address.is_unspecified() && !address.is_multicast(),
    };
    unicast && (dual_stack || local.is_ipv4() == peer.is_ipv4())
}

impl<P: Protocol, C: PacketCarrier<P>> Endpoint<P, C> {
    pub(super) fn open_outgoing(
        &mut self,
        mut to: Target,
        binding: Binding,
        env: &Env,
    ) -> Result<FlowId, Refusal> {
        let settings = &env.listeners[self.number];
        if settings.transparent.is_some() {
            return self.open_for_client(&to, binding, env);
        } else if settings.carrier == Carrier::Ip {
            to.peer.set_port(0);
        } else if to.peer.port() == 0 || !references::can_dial::<P>(to.port) {
            return Err(Refusal::IllegalParameters);
        }
        // `FlowKey` converts an IPv4-mapped address to IPv4.
        let path = Path { peer: to.peer, local: settings.bind.ip() };
        let path = FlowKey::new(&path, Ports { local: 0, peer: 0 }).path();
        let (local, peer) = to.inner.unwrap_or((path.local, path.peer.ip()));
        let name =
            |port| P::name_for(&self.protocol, Ports { local: port, peer: to.port }, local, peer);
        // A protocol that writes addresses into its packets has to know ours.
        let has_addresses = name(0).addresses().is_none()
            || (!local.is_unspecified() && local.is_ipv4() == peer.is_ipv4());
        if !can_reach(path.local, path.peer) || !has_addresses {
            return Err(Refusal::IllegalParameters);
        }
        if env.stage != Stage::Serving || settings.retired {
            return Err(Refusal::Draining);
        }
        // Our port is one that no route listens on, and whose answers come to this shard.
        let start = self.entropy.draw() % EPHEMERAL_PORTS;
        let key = (start..start + PORT_TRIES_PER_SHARD * env.group.shards() as u64)
            .map(|step| FIRST_EPHEMERAL_PORT + (step % EPHEMERAL_PORTS) as u16)
            .filter(|&port| port != settings.bind.port() && !settings.listens_on(port))
            .map(|port| self.carrier.dial_key(&path, name(port)))
            .find(|key| self.flows.is_free(key))
            .ok_or(Refusal::Full)?;
        let mut flow =
            P::connect(self.protocol.clone(), key.name(), self.entropy.for_flow(&key), env.now);
        flow.set_call(&to.call)?;
        self.check_half_open(env)?;
        self.claim_flow(env)?;
        env.group.note_dialled();
        let id = self.flows.insert(key, flow, Session::new(Initiator::Gateway, env.now), binding);
        let connection = self.carrier.dial(path, env.now);
        self.assign(id.slot(), connection, env.now);
        Ok(id)
    }
}
