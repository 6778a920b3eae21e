//! Describing flows to an operator, a little in each turn.

use tpgate_transport::Protocol;

use super::endpoint::{Endpoint, PacketCarrier, Turn};
use crate::flow::{FlowId, Origin};
use crate::inspect::{Cursor, Filter, FlowInfo, FlowPage};

/// The slots that one page looks at, and the most flows that it holds.
const PAGE_SLOTS: u32 = 4096;
const PAGE_FLOWS: usize = 512;

impl<P: Protocol, C: PacketCarrier<P>> Endpoint<P, C> {
    pub(super) fn list_page(
        &mut self,
        filter: &Filter,
        mut slot: u32,
        turn: &mut Turn,
    ) -> FlowPage {
        let is_wanted = filter.listener.is_none_or(|wanted| wanted == self.number);
        let slots = if is_wanted { self.flows.table.slots() } else { 0 };
        let (end, mut flows) = (slots.min(slot + PAGE_SLOTS), Vec::new());
        while slot < end && flows.len() < PAGE_FLOWS {
            flows.extend(self.describe_slot(slot, filter, turn));
            slot += 1;
        }
        let (listener, slot) =
            if slot < slots { (self.number, slot) } else { (self.number + 1, 0) };
        let next = (listener < turn.env.listeners.len()).then_some(Cursor { listener, slot });
        FlowPage { flows, next }
    }

    /// Describes a flow that matches, unless it has ended and only waits for late packets.
    pub(super) fn describe_slot(
        &mut self,
        slot: u32,
        filter: &Filter,
        turn: &mut Turn,
    ) -> Option<FlowInfo> {
        let (entry, key, generation) = self.flows.table.get_mut(slot)?;
        let (id, mut path) = (FlowId::new(self.number, slot, generation), key.path());
        self.carrier.locate(slot, &mut entry.transport, &mut path);
        let origin = Origin::new::<P>(id, &path, key.name(), &turn.env.listeners[self.number]);
        let (flow, binding) = entry.split(id, &mut self.counters, turn.buffers, turn.env);
        let is_match = filter.matches(self.number, origin.peers(), flow.transport.identity());
        (is_match && !binding.is_done(flow.session)).then(|| {
            turn.relay.with_sockets(turn.sockets, turn.env).describe(&flow, binding, &origin)
        })
    }
}
