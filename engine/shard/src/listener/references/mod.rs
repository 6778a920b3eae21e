//! Flows that are named by references and assigned to a network connection (ISO 8073, 6.1).
//!
//! Other flows are named by their ports and tied to their addresses. For them, these functions do
//! nothing or return the ordinary key, so the rest of the listener can call them for every protocol.

mod pick;

use std::collections::HashMap;

use tpgate_io::Path;
use tpgate_transport::{FlowName, Instant, Protocol};

use super::endpoint::{Endpoint, PacketCarrier};
use super::receive::Arrival;
use crate::flow::FlowKey;

/// For each slot, the alias under which a repeated connection request finds its flow.
pub(super) type Requests<P> = HashMap<u32, FlowKey<<P as Protocol>::Name>>;

/// The key for a packet's name. A reference holds on all connections with a peer, so its key has no
/// UDP port. A connection request has no reference of ours yet, and belongs to its own connection.
#[inline]
pub(crate) fn flow_key<P: Protocol>(path: &Path, name: P::Name) -> FlowKey<P::Name> {
    let key = FlowKey::new(path, name);
    if P::IS_ASSIGNED && name.ports().local != 0 { key.without_peer_port() } else { key }
}

/// Whether a flow can be opened to this transport port. A reference is learnt from the answer.
pub(super) fn can_dial<P: Protocol>(port: u16) -> bool {
    port != 0 || P::IS_ASSIGNED
}

impl<P: Protocol, C: PacketCarrier<P>> Endpoint<P, C> {
    /// Gives a new flow its reference, its request's alias and its connection.
    pub(super) fn register_reference(
        &mut self,
        slot: u32,
        reference: u16,
        request: &Arrival<P>,
        now: Instant,
    ) {
        let Some(flow) = self.flows.transport(slot).filter(|_| P::IS_ASSIGNED) else { return };
        flow.assigned().into_iter().for_each(|flow| flow.set_reference(reference));
        if let Some(alias) = flow.alias().map(|name| request.key.renamed(name)) {
            self.flows.add_alias(alias, slot);
            self.requests.insert(slot, alias);
        }
        self.assign(slot, request.connection, now);
    }

    pub(super) fn forget_reference(&mut self, slot: u32) {
        if P::IS_ASSIGNED
            && let Some(alias) = self.requests.remove(&slot)
        {
            self.flows.remove_alias(&alias, slot);
        }
    }

    /// Puts a flow on a connection.
    pub(crate) fn assign(&mut self, slot: u32, connection: u32, now: Instant) {
        if let Some(flow) = self.flows.transport(slot)
            && let Some(assigned) = flow.assigned()
        {
            assigned.assign(connection, now);
            self.carrier.assigned(slot, flow, connection, now);
        }
    }

    /// Whether a packet came on its flow's connection, or has just moved the flow to its own.
    #[inline]
    pub(super) fn check_assignment(
        &mut self,
        arrival: &Arrival<P>,
        slot: u32,
        now: Instant,
    ) -> bool {
        let Some(flow) = self.flows.transport(slot).filter(|_| P::IS_ASSIGNED) else { return true };
        if self.carrier.locate(slot, flow, &mut { *arrival.path }) == Some(arrival.connection) {
            return true;
        }
        flow.follows(&arrival.packet).then(|| self.assign(slot, arrival.connection, now)).is_some()
    }

    /// Frees a key for a new flow. A flow that is named by its reference has no key to give up.
    pub(super) fn displace(&mut self, key: &FlowKey<P::Name>) {
        if !P::IS_ASSIGNED {
            self.flows.take_key(key);
        }
    }

    /// Notes a flow's second name. A COTP flow has none to learn: its alias was registered with its CR.
    #[inline]
    pub(super) fn learn_alias(&mut self, slot: u32, key: &FlowKey<P::Name>) {
        if !P::IS_ASSIGNED {
            self.flows.learn_alias(slot, key);
        }
    }
}
