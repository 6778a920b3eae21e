//! From a batch of datagrams to their flows.

use arrayvec::ArrayVec;
use tpgate_io::{Datagram, NextHop};
use tpgate_transport::{DropReason, Instant, Protocol};

use super::{Bypass, Datagrams};
use crate::flow::BATCH;
use crate::listener::{Arrival, Endpoint, Turn, flow_key};

impl<P: Protocol> Endpoint<P, Datagrams> {
    pub(super) fn receive_batch(
        &mut self,
        batch: &[Datagram],
        senders: &[NextHop],
        turn: &mut Turn,
    ) {
        self.prefetch_flows(batch);
        let unverified = batch.iter().filter(|datagram| !datagram.verified);
        let payloads: ArrayVec<&[u8], BATCH> = unverified.map(|datagram| datagram.bytes).collect();
        let mut verdicts = [false; BATCH];
        P::verify(&payloads, &mut verdicts[..payloads.len()]);
        let mut verdicts = verdicts.iter();
        for (index, datagram) in batch.iter().enumerate() {
            if let Some(bypass) = &mut self.carrier.bypass {
                bypass.sender = senders[index];
            }
            let intact = datagram.verified || verdicts.next() == Some(&true);
            // A datagram may hold several packets, and an empty one counts as one bad packet.
            let mut rest = datagram.bytes;
            loop {
                let bytes;
                (bytes, rest) = rest.split_at(P::separate(rest));
                if let Err(reason) = self.receive_packet(datagram, bytes, intact, turn) {
                    self.counters.drops.count(reason);
                }
                if rest.is_empty() {
                    break;
                }
            }
        }
    }

    /// Parses without verifying checksums: a damaged packet only prefetches the wrong slot.
    fn prefetch_flows(&self, batch: &[Datagram]) {
        self.flows.prefetch(batch.iter().filter_map(|datagram| {
            let bytes = &datagram.bytes[..P::separate(datagram.bytes)];
            let packet = P::parse(&self.protocol, bytes, true).ok()?;
            Some(flow_key::<P>(&datagram.path, P::name(&packet)))
        }));
    }

    /// Handles `bytes`, which is one of the datagram's packets.
    #[inline(always)]
    fn receive_packet(
        &mut self,
        datagram: &Datagram,
        bytes: &[u8],
        intact: bool,
        turn: &mut Turn,
    ) -> Result<(), DropReason> {
        let path = &datagram.path;
        let packet = self.parse(bytes, intact, path, turn.env)?;
        // Under these conditions `deliver` would only pass the packet on.
        if !P::IS_ASSIGNED
            && turn.env.tap.is_none()
            && !turn.buffers.is_inbound_scarce()
            && let Some((slot, flow)) =
                self.flows.wake_if_steady(&flow_key::<P>(path, P::name(&packet)))
            && !flow.is_stream()
        {
            self.carrier.follow_sender(slot, flow, &packet, turn.env.now);
            return flow.handle_packet(&packet, turn.env.now, turn.buffers);
        }
        std::hint::cold_path();
        let key = &flow_key::<P>(path, P::name(&packet));
        let arrival = Arrival { packet, bytes, key, path, connection: path.peer.port().into() };
        self.receive_any(datagram, &arrival, turn)
    }

    /// Finds or begins the packet's flow, whatever state that and the shard are in.
    #[inline(never)]
    fn receive_any(
        &mut self,
        datagram: &Datagram,
        arrival: &Arrival<P>,
        turn: &mut Turn,
    ) -> Result<(), DropReason> {
        let &Arrival { bytes, key, .. } = arrival;
        if let Some(slot) = self.find_flow(arrival, turn.env) {
            if let Some(flow) = self.flows.transport(slot) {
                self.carrier.follow_sender(slot, flow, &arrival.packet, turn.env.now);
            }
            self.deliver(arrival, slot, turn)
        } else if let Some(shard) = self.flows.other_shard(key) {
            // The kernel steers a train of coalesced datagrams by its first, so some land elsewhere.
            self.counters.strays += 1;
            let sender = self.carrier.bypass.as_ref().map_or(NextHop::UNKNOWN, |it| it.sender);
            turn.env.group.forward(shard, &Datagram { bytes, ..*datagram }, sender)
        } else if turn.upgrade.successor.is_open() {
            self.hand_over(&Datagram { bytes, ..*datagram }, arrival, turn)
        } else {
            self.admit(arrival, turn)
        }
    }
}

impl Datagrams {
    /// Moves a flow to the neighbour that its packet came from, as when a router has failed over. A
    /// forger would have to guess the flow's sequence numbers for that.
    #[inline(always)]
    fn follow_sender<P: Protocol>(
        &mut self,
        slot: u32,
        flow: &P,
        packet: &P::Packet<'_>,
        now: Instant,
    ) {
        if let Some(Bypass { next_hops, sender, .. }) = &mut self.bypass
            && !next_hops.confirm(slot, sender, now)
            && flow.follows(packet)
        {
            next_hops.set(slot, *sender, now);
        }
    }
}
