//! From a packet to its flow.

use arrayvec::ArrayVec;
use tpgate_io::{Datagram, Path};
use tpgate_transport::{DropReason, FlowName, Identity, Protocol, Stranger};

use super::send::Way;
use super::{BATCH, Endpoint};
use crate::Carrier;
use crate::context::Context;
use crate::flow_id::FlowId;
use crate::group::Stray;
use crate::handover::{Side, Vacancies};
use crate::key::FlowKey;
use crate::origin::Origin;
use crate::relay::Relay;

/// A packet that has passed the checks which need no flow.
pub(super) struct Arrival<'a, P: Protocol> {
    pub(super) packet: P::Packet<'a>,
    pub(super) bytes: &'a [u8],
    pub(super) key: &'a FlowKey<P::Name>,
    pub(super) way: Way<'a>,
}

impl<P: Protocol> Endpoint<P> {
    pub(super) fn arrive_all(&mut self, batch: &[Datagram<'_>], relay: &Relay, cx: &mut Context) {
        self.prefetch(batch);
        let unverified = batch.iter().filter(|datagram| !datagram.verified);
        let payloads: ArrayVec<&[u8], BATCH> = unverified.map(|datagram| datagram.bytes).collect();
        let mut verdicts = [false; BATCH];
        P::verify(&payloads, &mut verdicts[..payloads.len()]);
        let mut verdicts = verdicts.iter();
        for datagram in batch {
            let intact = datagram.verified || verdicts.next() == Some(&true);
            let mut rest = datagram.bytes;
            loop {
                let bytes;
                (bytes, rest) = rest.split_at(P::separate(rest));
                if let Err(reason) = self.arrive(datagram, bytes, intact, relay, cx) {
                    cx.counters[self.number].drops.count(reason);
                }
                if rest.is_empty() {
                    break;
                }
            }
        }
    }

    /// It takes the checksums on trust, since a wrong guess costs only time.
    fn prefetch(&self, batch: &[Datagram<'_>]) {
        let keys = batch.iter().filter_map(|datagram| {
            let bytes = &datagram.bytes[..P::separate(datagram.bytes)];
            let packet = P::parse(&self.protocol, bytes, true).ok()?;
            Some(Self::key_of(&datagram.path, P::name(&packet)))
        });
        self.wheel.prefetch(&self.table.prefetch(keys));
    }

    /// `bytes` is one of the datagram's packets.
    fn arrive(
        &mut self,
        datagram: &Datagram<'_>,
        bytes: &[u8],
        intact: bool,
        relay: &Relay,
        cx: &mut Context,
    ) -> Result<(), DropReason> {
        let packet = self.parse(bytes, intact, &datagram.path, cx)?;
        let way = Way::of_datagram(self.settings.carrier, &datagram.path);
        let key = Self::key_of(&datagram.path, P::name(&packet));
        let mut arrival = Arrival::<P> { packet, bytes, key: &key, way };
        if let Some(slot) = self.find(&key)
            && self.belongs(&arrival, slot, cx)
        {
            return self.deliver(&mut arrival, slot, relay, cx);
        }
        let datagram = &Datagram { bytes, ..*datagram };
        match self.owner(&key, cx) {
            owner if owner != cx.shard => self.forward(datagram, owner, cx),
            _ if cx.handover.has(Side::Successor) => self.hand_over(datagram, &arrival, cx),
            _ => self.meet_stranger(&mut arrival, relay, cx),
        }
    }

    pub(super) fn parse<'a>(
        &self,
        bytes: &'a [u8],
        intact: bool,
        path: &Path,
        cx: &Context,
    ) -> Result<P::Packet<'a>, DropReason> {
        P::parse(&self.protocol, bytes, intact).inspect_err(|_| {
            let tap = cx
                .tap
                .iter()
                .filter(|tap| tap.wants(self.number, [path.peer; 2], &Identity::default()));
            tap.for_each(|tap| tap.copy(self.number, *path, false, bytes));
        })
    }

    /// Whether the packet is for the flow that has its name. An assigned flow may move to it.
    pub(super) fn belongs(&mut self, arrival: &Arrival<'_, P>, slot: u32, cx: &Context) -> bool {
        let Some(entry) = self.touch_slot(slot) else { return false };
        if entry.flow.yield_to(&arrival.packet) {
            return false;
        }
        let Some(flow) = entry.flow.assigned() else { return true };
        let (port, follows) = (flow.network(), entry.flow.follows(&arrival.packet));
        let home =
            if self.has_networks() { self.networks.home(slot).map(|it| it as u32) } else { port };
        match arrival.way.network {
            network if network == home => true,
            Some(network) if follows => {
                self.assign(slot, network, cx);
                true
            }
            _ => false,
        }
    }

    /// Takes the key from a flow that has yielded, which may still hold SDUs for its backend. An
    /// assigned one only shared an alias.
    pub(super) fn displace(&mut self, key: &FlowKey<P::Name>) {
        if !P::IS_ASSIGNED
            && let Some(slot) = self.table.find(key)
            && let Some(entry) = self.touch_slot(slot)
        {
            entry.flow.replace();
            self.table.unlink(slot);
        }
    }

    pub(super) fn deliver(
        &mut self,
        arrival: &mut Arrival<'_, P>,
        slot: u32,
        relay: &Relay,
        cx: &mut Context,
    ) -> Result<(), DropReason> {
        if cx.tap.is_some() {
            let identity =
                self.table.value_mut(slot).map(|(entry, _)| entry.flow.identity().clone());
            self.capture(arrival, &identity.unwrap_or_default(), cx);
        }
        let Some(entry) = self.touch_slot(slot) else { return Err(DropReason::NoFlow) };
        entry.session.note_packet(arrival.bytes.len() + arrival.way.overhead());
        let now = cx.now;
        // The flows of a backend that has stalled leave the last half of the memory to the others.
        // But a TCP connection would stop at this packet, and the backend may wait for an AK behind it.
        if cx.buffers.is_inbound_scarce()
            && relay.lags(&entry.session, entry.flow.next_sdu(&cx.buffers))
            && (arrival.way.carrier != Carrier::Tpkt
                || relay.unacknowledged(&entry.flow, &entry.session) == 0)
        {
            return cx.buffers.without_inbound(|buffers| {
                entry.flow.handle_packet(&arrival.packet, now, buffers)
            });
        }
        entry.flow.handle_packet(&arrival.packet, now, &mut cx.buffers)
    }

    pub(super) fn origin_of<'a>(&'a self, arrival: &'a Arrival<'_, P>) -> Origin<'a> {
        Origin::new::<P>(FlowId(0), arrival.way.path, arrival.key.name(), &self.settings)
    }

    pub(super) fn capture(&self, arrival: &mut Arrival<'_, P>, identity: &Identity, cx: &Context) {
        let peers = self.origin_of(arrival).peers();
        if let Some(tap) = cx.tap.as_ref().filter(|tap| tap.wants(self.number, peers, identity)) {
            arrival.way.is_tapped = true;
            tap.copy(self.number, *arrival.way.path, false, arrival.bytes);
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

    /// The next process must not give a new flow the reference of one of ours, or we would keep its
    /// packets.
    fn hand_over(
        &mut self,
        datagram: &Datagram<'_>,
        arrival: &Arrival<'_, P>,
        cx: &mut Context,
    ) -> Result<(), DropReason> {
        let mut vacancies = Vacancies { first: 0, mask: 0 };
        if P::IS_ASSIGNED && P::stranger(&arrival.packet) == Stranger::Opens {
            let offered = cx
                .handover
                .vacancies
                .unwrap_or(Vacancies { first: self.draw() as u16, mask: u64::MAX });
            let peer = arrival.key.name().ports().peer;
            let free = offered
                .iter()
                .filter(|&it| self.is_free(&Self::referenced(datagram.path, it, peer), cx));
            let mask = free.fold(0, |mask, it| mask | 1 << it.wrapping_sub(offered.first));
            vacancies = Vacancies { mask, ..offered };
        }
        self.displace(arrival.key);
        cx.counters[self.number].handed_over += 1;
        cx.handover
            .pass_on(datagram, vacancies, &mut cx.outbox)
            .then_some(())
            .ok_or(DropReason::ShardBusy)
    }
}
