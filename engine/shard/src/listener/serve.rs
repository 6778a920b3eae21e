//! The second half of a turn: each flow that had input relays, sends and sets its timer, once.

use tpgate_transport::{FlowName, Protocol, Sent};

use super::Endpoint;
use crate::context::{Context, Stage};
use crate::flow_id::FlowId;
use crate::relay::{Origin, Relay};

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
        let socket = self.socket();
        let Some((entry, key, generation)) = self.table.get_mut(slot) else { return };
        entry.touched = false;
        let id = FlowId::new(self.number, slot, generation);
        let (path, name) = (key.path(), key.name());
        let origin = Origin {
            id,
            path: &path,
            ports: name.ports(),
            inner: name.addresses(),
            protocol: P::NAME,
            listener: &self.settings,
        };
        relay.serve(&mut entry.flow, &mut entry.session, &origin, cx);

        let counters = &mut cx.counters[self.number];
        loop {
            let mut sent = None;
            let len = cx.outbox.datagram(socket, &path, |out| {
                sent = entry.flow.poll_transmit(cx.now, &mut cx.buffers, out)
            });
            let Some(sent) = sent else { break };
            counters.packets_out += 1;
            counters.bytes_out += len as u64;
            counters.retransmissions += u64::from(sent == Sent::Again);
        }

        entry.flow.take_counters(&mut self.protocol_totals);

        let may_linger = cx.stage == Stage::Serving && counters.closing <= self.max_closing;
        if entry.session.is_released() && (entry.flow.is_finished() || !may_linger) {
            counters.closing -= 1;
            self.remove(slot, cx);
        } else {
            self.wheel.set(slot, entry.flow.deadline());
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
