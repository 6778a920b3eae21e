//! The flows of a transparent listener, which answers for other hosts and dials in their names.

use tpgate_io::Path;
use tpgate_transport::{Buffers, Ports, Protocol, Refusal};

use super::endpoint::{Endpoint, PacketCarrier};
use super::receive::Arrival;
use crate::env::{Env, Stage};
use crate::flow::{FlowId, FlowKey};
use crate::report::CloseReason;
use crate::session::{Binding, Initiator, Leg, Session, Target};

impl<P: Protocol, C: PacketCarrier<P>> Endpoint<P, C> {
    /// Opens a flow for a client's SYN, and holds the answer until the server has given its own. A
    /// refusal is not sent, since the connection can still do without the gateway.
    pub(crate) fn intercept(
        &mut self,
        arrival: &Arrival<P>,
        backend: usize,
        env: &Env,
    ) -> Result<&mut P, Refusal> {
        if env.stage != Stage::Serving || env.listeners[self.number].retired {
            return Err(Refusal::Draining);
        }
        // The flow to the server needs a place too.
        if env.group.flows() + 2 > env.limits.max_flows {
            return Err(Refusal::Full);
        }
        self.check_half_open(env)?;
        let mut session = self.claim_session(arrival, env)?;
        session.bytes_in = arrival.bytes.len() as u64;
        arrival.capture(self.number, &[], env);
        let entropy = self.entropy.for_flow(arrival.key);
        let mut flow = P::accept(self.protocol.clone(), &arrival.packet, entropy, env.now);
        flow.hold_answer();
        self.displace(arrival.key);
        let binding = Binding::Split(Leg::of_client(backend));
        let id = self.flows.insert(*arrival.key, flow, session, binding);
        self.flows.transport(id.slot()).ok_or(Refusal::Full)
    }

    /// Ends a client's flow in silence if nothing has been sent on it yet, and returns whether it did.
    pub(crate) fn withdraw(&mut self, slot: u32, buffers: &mut Buffers) -> bool {
        let Some(entry) = self.flows.wake(slot) else { return false };
        let (session, reason) = (&mut entry.session, CloseReason::NoBackend);
        let is_unanswered =
            session.is_half_open() && !session.is_dialled() && session.bytes_out == 0;
        if is_unanswered {
            session.reason = Some(reason);
            entry.transport.abort(reason.cause(), buffers);
        }
        is_unanswered
    }

    pub(crate) fn has_ended(&mut self, slot: u32) -> bool {
        self.flows.wake(slot).is_none_or(|entry| entry.session.has_ended())
    }

    /// Opens a flow to a server from its client's address and port. `to.peer` is that client.
    pub(super) fn open_for_client(
        &mut self,
        to: &Target,
        binding: Binding,
        env: &Env,
    ) -> Result<FlowId, Refusal> {
        let (client, server) = to.inner.ok_or(Refusal::IllegalParameters)?;
        let ports = Ports { local: to.peer.port(), peer: to.port };
        let key = FlowKey::new(&Path::DEVICE, P::name_for(&self.protocol, ports, client, server));
        // A client that uses its port again is done with the last connection, so TIME-WAIT gives way.
        // A flow that still delivers that connection's data does not.
        if self.flows.find(&key).is_some_and(|former| !self.has_ended(former))
            || self.flows.other_shard(&key).is_some()
        {
            return Err(Refusal::NoReference);
        }
        self.claim_flow(env)?;
        env.group.note_dialled();
        self.displace(&key);
        let entropy = self.entropy.for_flow(&key);
        let flow = P::connect(self.protocol.clone(), key.name(), entropy, env.now);
        Ok(self.flows.insert(key, flow, Session::new(Initiator::Gateway, env.now), binding))
    }
}
