//! The second half of a turn: each flow that had input relays, sends and sets its timer, once.

use tpgate_transport::{Protocol, Sent};

use super::Endpoint;
use super::networks::Networks;
use super::send::Way;
use crate::Carrier;
use crate::context::{Context, Stage};
use crate::flow_id::FlowId;
use crate::origin::Origin;
use crate::relay::{Relay, Session};

/// The work that one turn does beyond its input, so that it stays short when a million timers are
/// due or a million flows lose their link.
const TIMER_BUDGET: usize = 1024;
/// Timers that fire in one turn. Most send a packet that draws an answer, so with more than a turn
/// reads, a wave of keep-alives would overflow the socket and feed on its own retransmissions.
const FIRE_BUDGET: usize = 32;
const SWEEP_BUDGET: u32 = 1024;
/// Once a listener has queued this much for sending, its other flows wait for the next turn.
const SEND_BUDGET: usize = 1 << 20;

impl<P: Protocol> Endpoint<P> {
    pub(super) fn serve_all(&mut self, relay: &mut Relay, cx: &mut Context) {
        let mut budget = TIMER_BUDGET;
        for _ in 0..FIRE_BUDGET {
            let Some(slot) = self.wheel.pop(cx.now, &mut budget) else { break };
            if let Some(entry) = self.touch_slot(slot) {
                entry.flow.handle_timeout(cx.now, &mut cx.buffers);
            }
        }
        for _ in 0..self.sweep.min(SWEEP_BUDGET) {
            self.sweep -= 1;
            self.sweep_slot = self.sweep_slot.checked_sub(1).unwrap_or(self.sweep_end - 1);
            self.touch_slot(self.sweep_slot);
        }
        let send_limit = cx.outbox.datagram_bytes() + SEND_BUDGET;
        while cx.outbox.datagram_bytes() < send_limit
            && let Some(slot) = self.touched.pop()
        {
            self.serve_flow(slot, relay, cx);
        }
    }

    fn serve_flow(&mut self, slot: u32, relay: &mut Relay, cx: &mut Context) {
        let Some((entry, key, generation)) = self.table.get_mut(slot) else { return };
        entry.touched = false;
        let (flow, session) = (&mut entry.flow, &mut entry.session);
        let mut path = key.path();
        let mut way = self.networks.way_of(slot, flow, &mut path, self.settings.carrier);
        let id = FlowId::new(self.number, slot, generation);
        let origin = Origin::new::<P>(id, way.path, key.name(), &self.settings);
        let due = relay.serve(flow, session, &origin, cx);
        way.is_tapped = cx
            .tap
            .as_ref()
            .is_some_and(|tap| tap.wants(self.number, origin.peers(), flow.identity()));
        // An ended flow frees its buffers as it sends its last, so it does not wait for room.
        while (!P::IS_ASSIGNED || session.has_ended() || self.networks.has_room(&way))
            && transmit(flow, session, self.number, &way, &mut self.networks, cx)
        {}
        flow.take_counters(&mut self.protocol_totals);
        if P::IS_ASSIGNED && way.carrier == Carrier::Tpkt {
            self.networks.follow(slot, flow, key.path(), cx.now);
        }

        // Further closed flows are forgotten at once.
        let max_closing = || cx.share(cx.limits.max_flows.min(crate::MAX_FLOWS));
        // New TCP connections go to the next process, so none will bring such a flow a packet.
        let is_cut_off = cx.stage == Stage::Succeeded
            && way.carrier == Carrier::Tpkt
            && self.networks.home(slot).is_none();
        let may_linger = || {
            cx.stage < Stage::Draining
                && !is_cut_off
                && cx.counters[self.number].closing <= max_closing()
        };
        if session.is_released() && (flow.is_finished() || !may_linger()) {
            cx.counters[self.number].closing -= 1;
            self.remove(slot, cx);
        } else {
            self.wheel.set(slot, flow.deadline().into_iter().chain(due).min());
            if !entry.aliased
                && let Some(alias) = entry.flow.alias()
            {
                entry.aliased = true;
                let alias = key.renamed(alias);
                self.note_alias(alias, slot, cx);
            }
        }
    }
}

/// Returns whether the flow had a packet.
fn transmit<P: Protocol>(
    flow: &mut P,
    session: &mut Session,
    listener: usize,
    way: &Way<'_>,
    networks: &mut Networks,
    cx: &mut Context,
) -> bool {
    let (now, mut sent, mut is_withheld) = (cx.now, None, false);
    networks.send(listener, way, cx, |out, buffers| {
        let start = out.len();
        sent = flow.poll_transmit(now, buffers, out);
        is_withheld = sent.is_some()
            && way.carrier != Carrier::Tpkt
            && !session.may_send(out.len() - start + way.overhead());
        if is_withheld {
            out.truncate(start);
        }
    });
    let counters = &mut cx.counters[listener];
    if is_withheld {
        counters.replies_withheld += 1;
    } else if sent == Some(Sent::Again) {
        counters.retransmissions += 1;
        session.ledger.retransmissions = session.ledger.retransmissions.saturating_add(1);
    }
    sent.is_some()
}
