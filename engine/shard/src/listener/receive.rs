//! From a packet to its flow.

use tpgate_io::Path;
use tpgate_transport::{DropReason, Protocol};

use super::endpoint::{Endpoint, PacketCarrier, Turn};
use crate::capture::Capture;
use crate::env::Env;
use crate::flow::{FlowId, FlowKey, Origin};
use crate::session::Excess;

/// A packet that has passed the checks which need no flow.
pub(crate) struct Arrival<'a, P: Protocol> {
    pub(crate) packet: P::Packet<'a>,
    pub(crate) bytes: &'a [u8],
    pub(crate) key: &'a FlowKey<P::Name>,
    pub(crate) path: &'a Path,
    /// The carrier's number for the connection that it came on.
    pub(crate) connection: u32,
}

impl<P: Protocol> Arrival<'_, P> {
    pub(super) fn origin<'a>(&'a self, listener: usize, env: &'a Env) -> Origin<'a> {
        Origin::new::<P>(FlowId(0), self.path, self.key.name(), &env.listeners[listener])
    }

    /// Shows the packet to the tap, if there is one and its filter matches.
    #[inline]
    pub(super) fn capture<'a>(
        &self,
        listener: usize,
        identity: &[u8],
        env: &'a Env,
    ) -> Option<Capture<'a>> {
        let capture =
            env.tap.as_ref()?.select(listener, self.origin(listener, env).peers(), identity);
        capture.inspect(|capture| capture.received(self.path, self.bytes))
    }
}

impl<P: Protocol, C: PacketCarrier<P>> Endpoint<P, C> {
    /// Parses a packet. One that is invalid is captured here, since it gets no further.
    #[inline(always)]
    pub(crate) fn parse<'a>(
        &self,
        bytes: &'a [u8],
        intact: bool,
        path: &Path,
        env: &Env,
    ) -> Result<P::Packet<'a>, DropReason> {
        P::parse(&self.protocol, bytes, intact).inspect_err(|_| {
            if let Some(tap) = &env.tap
                && let Some(capture) = tap.select(self.number, [path.peer; 2], &[])
            {
                capture.received(path, bytes);
            }
        })
    }

    /// The slot of the flow that a packet belongs to. A packet that asks for a new flow in place of an
    /// old one belongs to none.
    #[inline]
    pub(crate) fn find_flow(&mut self, arrival: &Arrival<P>, env: &Env) -> Option<u32> {
        let slot = self.flows.find(arrival.key)?;
        let has_yielded = self.flows.wake(slot)?.transport.yield_to(&arrival.packet);
        (!has_yielded && self.check_assignment(arrival, slot, env.now)).then_some(slot)
    }

    /// Gives a packet to its flow's state machine.
    #[inline]
    pub(crate) fn deliver(
        &mut self,
        arrival: &Arrival<P>,
        slot: u32,
        turn: &mut Turn,
    ) -> Result<(), DropReason> {
        let entry = self.flows.wake(slot).ok_or(DropReason::NoFlow)?;
        let (flow, env) = (&mut entry.transport, turn.env);
        if env.tap.is_some() {
            arrival.capture(self.number, flow.identity().as_bytes(), env);
        }
        if entry.session.is_unvalidated() {
            entry.session.bytes_in +=
                (arrival.bytes.len() + self.carrier.overhead(arrival.path)) as u64;
        }
        let source = || arrival.origin(self.number, env).source();
        let excess = match flow.is_stream() {
            true => entry.session.excess(turn.buffers.inbound_bytes(), source, env),
            false => Excess::default(),
        };
        let (mut gets_no_memory, mut only_finishes) = (false, false);
        if excess.unread || turn.buffers.is_inbound_scarce() {
            let relay = turn.relay.with_sockets(turn.sockets, env);
            // A stream would stop at a refused packet, and the backend may be waiting for an
            // acknowledgement behind it.
            if !C::IS_STREAM || relay.unacknowledged(flow, &entry.binding) == 0 {
                // An SDU that has begun may finish, since that can free its memory.
                only_finishes =
                    turn.buffers.is_inbound_critical() && relay.is_backed_up(&entry.binding);
                gets_no_memory = relay.is_stalled(&entry.binding, flow.next_sdu(turn.buffers))
                    || (only_finishes && flow.fragment_bytes(turn.buffers) == 0);
            }
        }
        let mut handle = |buffers: &mut _| flow.handle_packet(&arrival.packet, env.now, buffers);
        if gets_no_memory {
            let result = turn.buffers.without_inbound(handle);
            // It is we who hold the peer up, so that is no stall of its own.
            if result == Err(DropReason::NoBuffers) {
                entry.session.note_progress(env.now);
            }
            result
        } else if only_finishes || excess.out_of_order {
            turn.buffers.with_inbound_reserve(handle)
        } else {
            handle(turn.buffers)
        }
    }
}
