//! From the bytes of a TCP connection to their flows.

use tpgate_transport::{DropReason, Protocol, Refusal, Stranger, tpkt};

use super::connections::{Phase, Tpkt};
use crate::flow::FlowKey;
use crate::listener::{Arrival, Endpoint, ReturnPath, Turn};
use crate::tcp::ReadEnd;

/// Why no further packet of a connection is handled now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stop {
    NeedsInput,
    NoRoom,
    NoBuffers,
    Broken,
}

impl<P: Protocol> Endpoint<P, Tpkt> {
    /// Handles the packets that have arrived. Returns how the input ended, if it has.
    pub(super) fn read_connection(&mut self, index: usize, turn: &mut Turn) -> Option<ReadEnd> {
        self.carrier.connections.get(index).filter(|connection| connection.phase == Phase::Up)?;
        let mut input = std::mem::take(&mut self.carrier.mark_dirty(index).pipe.input);
        let stop = loop {
            match tpkt::split(input.rest()) {
                Ok(Some((packets, len))) => match self.take_tpkt(index, packets, turn) {
                    Ok(()) => input.consume(len),
                    Err(stop) => break stop,
                },
                Ok(None) => break Stop::NeedsInput,
                Err(_) => {
                    self.counters.drops.count(DropReason::Malformed);
                    break Stop::Broken;
                }
            }
        };
        let connection = &mut self.carrier.connections[index];
        // The time in which we did not read does not count towards the peer's stall timeout.
        if connection.pipe.stalled && !connection.flows.is_empty() {
            connection.since = turn.env.now;
        }
        (connection.pipe.input, connection.is_starved) = (input, stop == Stop::NoBuffers);
        connection.pipe.stalled = matches!(stop, Stop::NoRoom | Stop::NoBuffers);
        // The end of the connection counts only after all the packets that came before it.
        match stop {
            Stop::Broken => Some(ReadEnd::Broken),
            Stop::NeedsInput if connection.pipe.input.rest().is_empty() => connection.pipe.read_end,
            Stop::NeedsInput => connection.pipe.read_end.and(Some(ReadEnd::Broken)),
            Stop::NoRoom | Stop::NoBuffers => None,
        }
    }

    fn take_tpkt(&mut self, index: usize, packets: &[u8], turn: &mut Turn) -> Result<(), Stop> {
        while let rest @ [_, ..] = &packets[self.carrier.connections[index].handled..] {
            let bytes = &rest[..P::separate(rest)];
            self.take_packet(index, bytes, turn)?;
            self.carrier.connections[index].handled += bytes.len();
            self.counters.bytes_in += bytes.len() as u64;
        }
        self.carrier.connections[index].handled = 0;
        self.counters.packets_in += 1;
        Ok(())
    }

    fn take_packet(&mut self, index: usize, bytes: &[u8], turn: &mut Turn) -> Result<(), Stop> {
        let connection = &self.carrier.connections[index];
        let (sole_flow, is_dialled, path) =
            (connection.sole_flow, connection.is_dialled, &{ connection.path });
        // After a failed write we read on without room, since only the input's end frees the flows.
        let can_wait = !connection.pipe.write_failed();
        let sender = ReturnPath { path, slot: None, connection: Some(index as u32), capture: None };
        let mut intact = [false];
        P::verify(&[bytes], &mut intact);
        let packet = self.parse(bytes, intact[0], path, turn.env).map_err(|reason| {
            self.counters.drops.count(reason);
            self.answer(&sender, turn, |out| P::reject(bytes, out));
            Stop::Broken
        })?;
        // A client comes back from another TCP port, so its flows' keys have none.
        let key = FlowKey::new(path, P::name(&packet));
        let key = &if is_dialled { key } else { key.without_peer_port() };
        let arrival = Arrival::<P> { packet, bytes, key, path, connection: index as u32 };
        let slot = sole_flow.or_else(|| self.find_flow(&arrival, turn.env));
        let (connection, packet) = (&self.carrier.connections[index], &arrival.packet);
        let outcome = if let Some(slot) = slot {
            let flow = self.flows.transport(slot).and_then(P::assigned);
            if can_wait && flow.is_some_and(|flow| !flow.takes_input()) {
                return Err(Stop::NoRoom);
            }
            if is_dialled {
                self.carrier.backoffs.remove(&slot);
            }
            self.deliver(&arrival, slot, turn)
        } else if can_wait && !connection.has_room() {
            // No flow can hold the answer to this packet, so the packet has to wait.
            return Err(Stop::NoRoom);
        } else if P::stranger(packet) == Stranger::Opens
            && (is_dialled || (P::needs_own_network(packet) && !connection.flows.is_empty()))
        {
            self.counters.refusals.count(Refusal::IllegalParameters);
            self.answer(&sender, turn, |out| P::refuse(packet, Refusal::IllegalParameters, out));
            Ok(())
        } else {
            self.admit(&arrival, turn)
        };
        match outcome {
            Err(DropReason::NoBuffers) => return Err(Stop::NoBuffers),
            Err(reason) => self.counters.drops.count(reason),
            Ok(()) => {}
        }
        Ok(())
    }
}
