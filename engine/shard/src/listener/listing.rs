//! Describing flows to an operator, a little in each turn.

use tpgate_transport::Protocol;

use super::Endpoint;
use crate::context::Context;
use crate::flow_id::FlowId;
use crate::origin::Origin;
use crate::relay::Relay;
use crate::{Cursor, Filter, FlowInfo, FlowPage};

/// What one page looks at, and the most that it holds.
const PAGE_SLOTS: u32 = 4096;
const PAGE_FLOWS: usize = 512;

impl<P: Protocol> Endpoint<P> {
    pub(super) fn page(
        &mut self,
        filter: &Filter,
        mut slot: u32,
        relay: &Relay,
        cx: &Context,
    ) -> FlowPage {
        let is_meant = filter.listener.is_none_or(|wanted| wanted == self.number);
        let slots = if is_meant { self.table.slots() } else { 0 };
        let (end, mut flows) = (slots.min(slot + PAGE_SLOTS), Vec::new());
        while slot < end && flows.len() < PAGE_FLOWS {
            flows.extend(self.info(slot, filter, relay, cx));
            slot += 1;
        }
        let (listener, slot) =
            if slot < slots { (self.number, slot) } else { (self.number + 1, 0) };
        FlowPage {
            flows,
            next: (listener < cx.counters.len()).then_some(Cursor { listener, slot }),
        }
    }

    /// A flow that only waits for late packets does not show.
    pub(super) fn info(
        &mut self,
        slot: u32,
        filter: &Filter,
        relay: &Relay,
        cx: &Context,
    ) -> Option<FlowInfo> {
        let (entry, key, generation) = self.table.get_mut(slot)?;
        let mut path = key.path();
        let way = self.networks.way_of(slot, &mut entry.flow, &mut path, self.settings.carrier);
        let id = FlowId::new(self.number, slot, generation);
        let origin = Origin::new::<P>(id, way.path, key.name(), &self.settings);
        let is_meant = filter.matches(self.number, origin.peers(), entry.flow.identity());
        (is_meant && !entry.session.is_released())
            .then(|| relay.describe(&entry.flow, &entry.session, &origin, cx))
    }
}
