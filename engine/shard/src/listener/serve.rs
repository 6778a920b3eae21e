//! The second half of a turn: each flow that was woken relays, sends and sets its timer, once.

use std::hint::cold_path;

use tpgate_io::Path;
use tpgate_transport::{Protocol, Sent};

use super::endpoint::{Endpoint, PacketCarrier, ReturnPath, Turn};
use crate::env::{Env, Stage};
use crate::flow::{FlowId, FlowKey, Origin};
use crate::session::FlowMut;
use crate::settings::MAX_FLOWS;
use crate::tcp::Sockets;

/// The timers that one turn looks at, so that it stays short when a million are due.
const TIMER_BUDGET: usize = 1024;
/// The timers that fire in one turn. Most send a packet that draws an answer. If more fired than a turn
/// reads, a wave of keep-alives would overflow the socket and cause its own retransmissions.
const FIRE_BUDGET: usize = 32;
/// The same while the receive queue is half full. The acknowledgement that a timer misses has then most
/// likely been delayed or dropped in that queue, and sending again would take time from reading it.
const OVERLOADED_FIRE_BUDGET: usize = 4;
/// Once a listener has queued this many bytes for sending, its other flows wait for the next turn.
const SEND_BUDGET: usize = 1 << 20;

impl<P: Protocol, C: PacketCarrier<P>> Endpoint<P, C> {
    pub(super) fn serve_flows(&mut self, turn: &mut Turn) {
        let (now, mut budget) = (turn.env.now, TIMER_BUDGET);
        for _ in 0..if self.is_overloaded { OVERLOADED_FIRE_BUDGET } else { FIRE_BUDGET } {
            let Some(slot) = self.flows.timers.pop(now, &mut budget) else { break };
            if let Some(entry) = self.flows.wake(slot) {
                entry.transport.handle_timeout(now, turn.buffers);
            }
        }
        self.flows.continue_sweep();
        let send_limit = turn.sockets.outbox.datagram_bytes() + SEND_BUDGET;
        while turn.sockets.outbox.datagram_bytes() < send_limit
            && let Some(slot) = self.flows.run_queue.pop()
        {
            if !self.serve_steady(slot, turn) {
                self.serve_flow(slot, turn);
            }
        }
        self.flows.run_queue.compact();
    }

    /// The short way for a flow that only exchanges SDUs. Returns false if the flow needs more, which
    /// [`serve_flow`](Self::serve_flow) then does.
    #[inline(always)]
    fn serve_steady(&mut self, slot: u32, turn: &mut Turn) -> bool {
        let Some((entry, key, generation)) = self.flows.table.get_with_lazy_key(slot) else {
            cold_path();
            return false;
        };
        if P::IS_ASSIGNED
            || entry.has_unread
            || !entry.transport.is_steady()
            || turn.env.tap.is_some()
        {
            cold_path();
            return false;
        }
        entry.is_awake = false;
        let id = FlowId::new(self.number, slot, generation);
        let (mut flow, binding) = entry.split(id, &mut self.counters, turn.buffers, turn.env);
        if !turn.relay.serve_steady(&mut flow, binding, turn.sockets) {
            cold_path();
            return false;
        }
        if !flow.transport.is_quiet() {
            let (key, carrier) = (key(), &mut self.carrier);
            match key.ipv4_path() {
                Some(path) => transmit_steady(&mut flow, &path, carrier, turn.sockets),
                None => transmit_steady(&mut flow, &key.path(), carrier, turn.sockets),
            }
        }
        flow.transport.take_counters(&mut self.protocol_totals);
        self.flows.timers.set(slot, flow.transport.deadline());
        true
    }

    #[inline(never)]
    fn serve_flow(&mut self, slot: u32, turn: &mut Turn) {
        let Some((entry, key, generation)) = self.flows.table.get_mut(slot) else { return };
        entry.is_awake = false;
        let (env, id, mut path) =
            (turn.env, FlowId::new(self.number, slot, generation), key.path());
        let connection = self.carrier.locate(slot, &mut entry.transport, &mut path);
        let origin = Origin::new::<P>(id, &path, key.name(), &env.listeners[self.number]);
        let (mut flow, binding) = entry.split(id, &mut self.counters, turn.buffers, env);
        let mut relay = turn.relay.with_sockets(turn.sockets, env);
        let due = relay.serve(&mut flow, binding, &origin);
        let has_unread = flow.next_sdu().is_some() && binding.feeds_backend();
        if std::mem::replace(&mut entry.has_unread, has_unread) != has_unread {
            relay.note_unread(&entry.binding, has_unread);
        }
        let (mut flow, binding) = entry.split(id, &mut self.counters, turn.buffers, env);

        let capture = env.tap.as_ref().and_then(|tap| {
            tap.select(self.number, origin.peers(), flow.transport.identity().as_bytes())
        });
        let peer = ReturnPath { path: &path, slot: Some(slot), connection, capture };
        let is_limited = !C::IS_STREAM && flow.session.is_unvalidated();
        let overhead = is_limited.then(|| self.carrier.overhead(&path));
        // An ended flow frees its buffers as it sends its last packets, so it does not wait for room.
        while (self.carrier.has_room(&peer) || flow.session.has_ended())
            && transmit(&mut flow, &peer, overhead, &mut self.carrier, turn.sockets)
        {}
        flow.transport.take_counters(&mut self.protocol_totals);

        let is_reachable = self.carrier.served(slot, flow.transport, &key, env);
        if binding.is_done(flow.session)
            && (flow.transport.is_finished()
                || !is_reachable
                || !(flow.transport.owes_last_packet() || may_linger(flow.counters.closing, env)))
        {
            return self.remove(slot, &key, env);
        }
        let deadline = flow.transport.deadline().into_iter().chain(due).min();
        self.flows.timers.set(slot, deadline);
        self.learn_alias(slot, &key);
    }

    fn remove(&mut self, slot: u32, key: &FlowKey<P::Name>, env: &Env) {
        self.counters.closing -= 1;
        self.carrier.removed(slot, env.now);
        self.forget_reference(slot);
        self.flows.remove(slot, key);
    }
}

/// Whether an ended flow may stay to absorb late packets. At most the shard's share of `max_flows` do.
fn may_linger(closing: usize, env: &Env) -> bool {
    env.stage < Stage::Draining && closing <= env.share(env.limits.max_flows.min(MAX_FLOWS))
}

/// Sends all the packets of a steady flow.
#[inline(always)]
fn transmit_steady<P: Protocol, C: PacketCarrier<P>>(
    flow: &mut FlowMut<P>,
    path: &Path,
    carrier: &mut C,
    sockets: &mut Sockets,
) {
    let peer = ReturnPath { path, slot: Some(flow.id.slot()), connection: None, capture: None };
    while transmit(flow, &peer, None, carrier, sockets) && !flow.transport.is_quiet() {}
}

/// Sends a flow's next packet, and returns whether it had one. With the `overhead` of the carrier's
/// headers, the packet counts against the amplification limit.
#[inline(always)]
fn transmit<P: Protocol, C: PacketCarrier<P>>(
    flow: &mut FlowMut<P>,
    to: &ReturnPath,
    overhead: Option<usize>,
    carrier: &mut C,
    sockets: &mut Sockets,
) -> bool {
    let FlowMut { transport, session, counters, buffers, env, .. } = flow;
    let (mut sent, mut is_withheld) = (None, false);
    to.send(
        carrier,
        counters,
        sockets,
        #[inline(always)]
        |out| {
            let start = out.len();
            sent = transport.poll_transmit(env.now, buffers, out);
            if let Some(overhead) = sent.and(overhead)
                && !session.spend_amplification(out.len() - start + overhead)
            {
                is_withheld = true;
                out.truncate(start);
            }
        },
    );
    if is_withheld {
        counters.replies_withheld += 1;
    } else if sent == Some(Sent::Again) {
        counters.retransmissions += 1;
        session.retransmissions = session.retransmissions.saturating_add(1);
    }
    sent.is_some()
}
