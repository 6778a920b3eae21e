//! From a datagram to its flow.

use arrayvec::ArrayVec;
use tpgate_io::Datagram;
use tpgate_transport::{DropReason, Protocol, Refusal, Stranger};

use super::{BATCH, Endpoint};
use crate::context::Context;
use crate::group::Stray;
use crate::key::FlowKey;
use crate::relay::Relay;

impl<P: Protocol> Endpoint<P> {
    pub(super) fn arrive_all(&mut self, batch: &[Datagram<'_>], relay: &Relay, cx: &mut Context) {
        let unverified = batch.iter().filter(|datagram| !datagram.verified);
        let payloads: ArrayVec<&[u8], BATCH> = unverified.map(|datagram| datagram.bytes).collect();
        let mut verdicts = [false; BATCH];
        P::verify(&payloads, &mut verdicts[..payloads.len()]);
        let mut verdicts = verdicts.iter();
        for datagram in batch {
            let intact = datagram.verified || verdicts.next() == Some(&true);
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
        if let Some(slot) = self.find(&key)
            && let Some(entry) = self.touch_slot(slot)
        {
            if !entry.flow.yield_to(&packet) {
                return entry.flow.handle_packet(&packet, cx.now, &mut cx.buffers);
            }
            // The old flow may still hold SDUs for its backend.
            self.table.unlink(slot);
        }
        match self.owner(&key, cx) {
            owner if owner == cx.shard => self.meet_stranger(&packet, key, relay, cx),
            owner => self.forward(datagram, owner, cx),
        }
    }

    /// The kernel steers a train of coalesced datagrams by its first, so some land elsewhere.
    fn forward(
        &self,
        datagram: &Datagram<'_>,
        owner: usize,
        cx: &mut Context,
    ) -> Result<(), DropReason> {
        cx.counters[self.number].strays += 1;
        let Datagram { socket, path, bytes, verified } = *datagram;
        let stray = Stray { socket, path, bytes: bytes.to_vec(), verified };
        cx.group.forward(owner, stray).then_some(()).ok_or(DropReason::ShardBusy)
    }

    fn meet_stranger(
        &mut self,
        packet: &P::Packet<'_>,
        key: FlowKey<P::Name>,
        relay: &Relay,
        cx: &mut Context,
    ) -> Result<(), DropReason> {
        let admission = match P::stranger(packet) {
            // Established flows come first. Silence costs least, and the peer will ask again.
            _ if cx.overloaded[self.number] => return Err(DropReason::Overloaded),
            Stranger::Opens => self.accept(packet, key, relay, cx),
            Stranger::Refused(refusal) => Err(refusal),
            Stranger::Mistaken if self.redeem_cookie(packet, key, relay, cx) => Ok(()),
            Stranger::Mistaken => {
                self.answer_stranger(&key, cx, |out| P::disown(packet, out));
                return Err(DropReason::NoFlow);
            }
            _ => return Err(DropReason::NoFlow),
        };
        match admission {
            Err(Refusal::HalfOpenFull) if self.offer_cookie(packet, &key, cx) => {}
            Err(refusal) => {
                cx.counters[self.number].refusals.count(refusal);
                self.answer_stranger(&key, cx, |out| P::refuse(packet, refusal, out));
            }
            Ok(()) => {}
        }
        Ok(())
    }

    fn answer_stranger(
        &mut self,
        key: &FlowKey<P::Name>,
        cx: &mut Context,
        write: impl FnOnce(&mut Vec<u8>),
    ) {
        if self.stranger_replies.allows(cx.now) {
            self.reply(key, cx, write);
        } else {
            cx.counters[self.number].replies_withheld += 1;
        }
    }

    /// Returns whether `write` had anything to say.
    pub(super) fn reply(
        &self,
        key: &FlowKey<P::Name>,
        cx: &mut Context,
        write: impl FnOnce(&mut Vec<u8>),
    ) -> bool {
        let len = cx.outbox.datagram(self.socket(), &key.path(), write);
        let counters = &mut cx.counters[self.number];
        counters.packets_out += u64::from(len > 0);
        counters.bytes_out += len as u64;
        len > 0
    }
}
