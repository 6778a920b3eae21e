//! From a batch of datagrams to their flows.

use arrayvec::ArrayVec;
use tpgate_io::Datagram;
use tpgate_transport::{DropReason, Protocol};

use super::Datagrams;
use crate::flow::BATCH;
use crate::listener::{Arrival, Endpoint, Turn, flow_key};

impl<P: Protocol> Endpoint<P, Datagrams> {
    pub(super) fn receive_batch(&mut self, batch: &[Datagram], turn: &mut Turn) {
        self.prefetch_flows(batch);
        let unverified = batch.iter().filter(|datagram| !datagram.verified);
        let payloads: ArrayVec<&[u8], BATCH> = unverified.map(|datagram| datagram.bytes).collect();
        let mut verdicts = [false; BATCH];
        P::verify(&payloads, &mut verdicts[..payloads.len()]);
        let mut verdicts = verdicts.iter();
        for datagram in batch {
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
    fn receive_packet(
        &mut self,
        datagram: &Datagram,
        bytes: &[u8],
        intact: bool,
        turn: &mut Turn,
    ) -> Result<(), DropReason> {
        let path = &datagram.path;
        let packet = self.parse(bytes, intact, path, turn.env)?;
        let key = &flow_key::<P>(path, P::name(&packet));
        let arrival = Arrival { packet, bytes, key, path, connection: path.peer.port().into() };
        if let Some(slot) = self.find_flow(&arrival, turn.env) {
            self.deliver(&arrival, slot, turn)
        } else if let Some(shard) = self.flows.other_shard(key) {
            // The kernel steers a train of coalesced datagrams by its first, so some land elsewhere.
            self.counters.strays += 1;
            turn.env.group.forward(shard, &Datagram { bytes, ..*datagram })
        } else if turn.upgrade.successor.is_open() {
            self.hand_over(&Datagram { bytes, ..*datagram }, &arrival, turn)
        } else {
            self.admit(&arrival, turn)
        }
    }
}
