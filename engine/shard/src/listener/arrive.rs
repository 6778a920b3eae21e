//! From a datagram to its flow.

use arrayvec::ArrayVec;
use tpgate_io::{Datagram, Path};
use tpgate_transport::{DropReason, Protocol, Stranger};

use super::{BATCH, Endpoint};
use crate::context::Context;
use crate::group::Stray;
use crate::key::FlowKey;
use crate::relay::Relay;

impl<P: Protocol<Name = tpgate_transport::Ports>> Endpoint<P> {
    pub(super) fn arrive_all(&mut self, batch: &[Datagram<'_>], relay: &Relay, cx: &mut Context) {
        let payloads: ArrayVec<&[u8], BATCH> =
            batch.iter().map(|datagram| datagram.bytes).collect();
        let mut intact = [false; BATCH];
        P::verify(&payloads, &mut intact[..batch.len()]);
        for (datagram, intact) in batch.iter().zip(intact) {
            if let Err(reason) = self.arrive(datagram, intact, relay, cx) {
                cx.counters[self.number].drops.count(reason);
            }
        }
    }

    fn arrive(
        &mut self,
        datagram: &Datagram<'_>,
        intact: bool,
        relay: &Relay,
        cx: &mut Context,
    ) -> Result<(), DropReason> {
        let packet = P::parse(&self.protocol, datagram.bytes, intact)?;
        let key = FlowKey::new(&datagram.path, P::name(&packet));
        if let Some(slot) = self.table.find(&key).or_else(|| self.find_dialled(key))
            && let Some(entry) = self.touch_slot(slot)
        {
            if !entry.flow.yield_to(&packet) {
                return entry.flow.handle_packet(&packet, cx.now, &mut cx.buffers);
            }
            // The old flow may still hold SDUs for its backend.
            self.table.unlink(slot);
        }
        match self.steering.shard_of(datagram.path.peer, key.ports().peer, key.ports().local) {
            owner if owner == cx.shard => self.meet_stranger(&packet, key, relay, cx),
            owner => self.forward(datagram, owner, cx),
        }
    }

    /// A flow dialled from a wildcard address learns its own address from the first answer.
    fn find_dialled(&mut self, key: FlowKey) -> Option<u32> {
        let local = Some(self.settings.bind.ip()).filter(|address| address.is_unspecified())?;
        let slot = self.table.find(&FlowKey::new(&Path { local, ..key.path() }, key.ports()))?;
        self.table.unlink(slot);
        self.table.link(slot, key);
        Some(slot)
    }

    /// The kernel steers a train of coalesced datagrams by its first, so some land elsewhere.
    fn forward(
        &self,
        datagram: &Datagram<'_>,
        owner: usize,
        cx: &mut Context,
    ) -> Result<(), DropReason> {
        cx.counters[self.number].strays += 1;
        let stray =
            Stray { socket: datagram.socket, path: datagram.path, bytes: datagram.bytes.to_vec() };
        cx.group.forward(owner, stray).then_some(()).ok_or(DropReason::ShardBusy)
    }

    fn meet_stranger(
        &mut self,
        packet: &P::Packet<'_>,
        key: FlowKey,
        relay: &Relay,
        cx: &mut Context,
    ) -> Result<(), DropReason> {
        let admission = match P::stranger(packet) {
            Stranger::Opens => self.accept(packet, key, relay, cx),
            Stranger::Refused(refusal) => Err(refusal),
            Stranger::Mistaken => {
                self.answer_stranger(&key, cx, |out| P::disown(packet, out));
                return Err(DropReason::NoFlow);
            }
            _ => return Err(DropReason::NoFlow),
        };
        if let Err(refusal) = admission {
            cx.counters[self.number].refusals.count(refusal);
            self.answer_stranger(&key, cx, |out| P::refuse(packet, refusal, out));
        }
        Ok(())
    }

    fn answer_stranger(
        &mut self,
        key: &FlowKey,
        cx: &mut Context,
        write: impl FnOnce(&mut Vec<u8>),
    ) {
        let counters = &mut cx.counters[self.number];
        if self.stranger_replies.allows(cx.now) {
            counters.packets_out += 1;
            counters.bytes_out += cx.outbox.datagram(self.socket(), &key.path(), write) as u64;
        } else {
            counters.replies_withheld += 1;
        }
    }
}
