//! Choosing our reference for a flow that a peer opens.

use tpgate_transport::{FlowName, Ports, Protocol, Stranger};

use super::flow_key;
use crate::flow::FlowKey;
use crate::listener::endpoint::{Endpoint, PacketCarrier};
use crate::listener::receive::Arrival;
use crate::upgrade::FreeReferences;

/// The search is bounded, so it begins to fail when 99 % of a peer's references are in use.
const TRIES: u16 = 1024;

fn key_with<P: Protocol>(reference: u16, request: &Arrival<P>) -> FlowKey<P::Name> {
    let (path, peer) = (request.key.path(), request.key.name().ports().peer);
    let ports = Ports { local: reference, peer };
    flow_key::<P>(&path, FlowName::new(ports, path.local, path.peer.ip()))
}

impl<P: Protocol, C: PacketCarrier<P>> Endpoint<P, C> {
    /// The key for the flow that a request opens. A reference is hard to guess, and during an upgrade
    /// it is one that the earlier process has `offered`.
    pub(in crate::listener) fn new_key(
        &mut self,
        request: &Arrival<P>,
        offered: Option<FreeReferences>,
    ) -> Option<FlowKey<P::Name>> {
        if !P::IS_ASSIGNED {
            return Some(*request.key);
        }
        let draw = self.entropy.draw();
        let (start, stride) = (draw as u16, (draw >> 16) as u16 | 1);
        let key_if_free = |reference| {
            Some(key_with(reference, request))
                .filter(|key| reference != 0 && self.flows.is_free(key))
        };
        match offered {
            Some(offered) => offered.iter().find_map(key_if_free),
            None => {
                (0..TRIES).map(|n| n.wrapping_mul(stride).wrapping_add(start)).find_map(key_if_free)
            }
        }
    }

    /// The references that the next process may use for a request that we pass on. If it took one of
    /// ours, we would keep the new flow's packets.
    pub(in crate::listener) fn offer_references(
        &mut self,
        request: &Arrival<P>,
        offered: Option<FreeReferences>,
    ) -> FreeReferences {
        if !P::IS_ASSIGNED || P::stranger(&request.packet) != Stranger::Opens {
            return FreeReferences::default();
        }
        let any = FreeReferences { first: self.entropy.draw() as u16, mask: u64::MAX };
        let offered = offered.unwrap_or(any);
        let free = offered.iter().filter(|&it| self.flows.is_free(&key_with(it, request)));
        let mask = free.fold(0, |mask, it| mask | 1 << it.wrapping_sub(offered.first));
        FreeReferences { mask, ..offered }
    }
}
