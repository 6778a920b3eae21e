//! From a datagram, or an event of a TCP connection, to its card.

use arrayvec::ArrayVec;
use tpgate_io::{Datagram, SocketId, StreamEvent, StreamId};
use tpgate_transport::{DropReason, FlowName, Protocol, Sent, Stranger};

use super::Fleet;
use crate::load::card::Card;
use crate::load::client::Client;
use crate::load::context::Context;
use crate::load::stats::Failure;
use crate::load::tcp::News;
use crate::load::wire::Direction;
use crate::scenario::Pause;

const BATCH: usize = 64;

/// The packets of a datagram or a TPKT. An empty one is one packet, and an invalid one.
fn packets<P: Protocol>(bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut rest = Some(bytes);
    std::iter::from_fn(move || {
        let (packet, after) = rest?.split_at(P::separate(rest?));
        rest = Some(after).filter(|after| !after.is_empty());
        Some(packet)
    })
}

impl<P: Client> Fleet<'_, P> {
    pub(super) fn take_datagrams<'d>(&mut self, datagrams: impl Iterator<Item = Datagram<'d>>) {
        let mut batch = ArrayVec::<_, BATCH>::new();
        let server = self.plan.target.address;
        let is_direct = self.wire.is_clean && self.modems.is_empty();
        for Datagram { socket, path, bytes, .. } in datagrams {
            if (path.peer.ip(), path.peer.port()) != (server.ip(), server.port()) {
                self.cx.discard("other_sender");
            } else if is_direct {
                batch.push((socket, bytes));
                if batch.is_full() {
                    self.arrive_all(&batch.take());
                }
            } else {
                self.wire.impair(Direction::In, socket, self.cx.now, bytes.to_vec());
            }
        }
        self.arrive_all(&batch);
        while let Some(held) = self.wire.release(self.cx.now) {
            if let Some((socket, bytes)) = self.send_down(held) {
                self.arrive_all(&[(socket, &bytes)]);
            }
        }
    }

    fn arrive_all(&mut self, batch: &[(SocketId, &[u8])]) {
        let payloads: ArrayVec<&[u8], BATCH> = batch.iter().map(|&(_, bytes)| bytes).collect();
        let mut intact = [false; BATCH];
        P::verify(&payloads, &mut intact[..batch.len()]);
        self.cx.totals.volume.packets_received += batch.len() as u64;
        for (&(socket, bytes), intact) in batch.iter().zip(intact) {
            for packet in packets::<P>(bytes) {
                if let Err(reason) = self.arrive(socket, packet, intact) {
                    self.cx.discard(reason.into());
                }
            }
        }
    }

    fn arrive(&mut self, socket: SocketId, bytes: &[u8], intact: bool) -> Result<(), DropReason> {
        // Whose packet it is shows only once it is parsed, so any profile that takes it will do.
        let parse = |profile: usize| P::parse(&self.settings[profile], bytes, intact);
        let packet = parse(0)
            .or_else(|reason| (1..self.settings.len()).find_map(|p| parse(p).ok()).ok_or(reason))?;
        let port = P::name(&packet).ports().local;
        let slot = self.layout.slot(socket, port);
        let card = self.cards.get_mut(slot as usize).filter(|card| card.port == port);
        let Some(Card { flow: Some(flow), profile, is_touched, .. }) = card else {
            // The server has missed the end of a session, and would hold on to it.
            if P::stranger(&packet) == Stranger::Mistaken
                && !self.cx.vanished.contains(&(slot, port))
            {
                self.disown(slot, socket, &packet);
            }
            return Err(DropReason::NoFlow);
        };
        if self.settings.len() > 1 {
            parse(usize::from(*profile))?;
        }
        if !std::mem::replace(is_touched, true) {
            self.touched.push(slot);
        }
        flow.handle_packet(&packet, self.cx.instant, &mut self.cx.buffers)
    }

    fn disown(&mut self, slot: u32, socket: SocketId, packet: &P::Packet<'_>) {
        self.cx.count_packet(false);
        if self.modem(slot).is_some() {
            let mut bytes = Vec::new();
            P::disown(packet, &mut bytes);
            return self.send_up(slot, bytes);
        }
        self.wire.send(socket, slot, self.cx.now, &Pause::NONE, |out| {
            P::disown(packet, out);
            Some(Sent::Fresh)
        });
    }

    pub(super) fn take_stream_event(&mut self, id: StreamId, event: StreamEvent<'_>) {
        let (Some(tcp), outbox) = (&mut self.tcp, &mut self.wire.outbox) else { return };
        let Some((slot, news)) = tcp.note(id, event, outbox) else { return };
        let (card, cx) = (&mut self.cards[slot as usize], &mut self.cx);
        let mut end = None;
        match news {
            News::Connected => card.awaits_network = false,
            News::HasRoom => {}
            News::Unreached(errno) => {
                card.fail_unless_closing(Failure::Unreached(errno), cx);
                end = Some(false);
            }
            News::Ended { clean } => end = Some(clean),
            News::Data(bytes) => {
                let (settings, mut fault) = (&self.settings[usize::from(card.profile)], None);
                let framing = tcp.unframe(slot, bytes, |content| {
                    cx.totals.volume.packets_received += 1;
                    for packet in packets::<P>(content) {
                        fault = fault.or_else(|| card.take_in_order(settings, packet, cx).err());
                    }
                });
                if let Some(reason) = fault.or(framing.err().map(|_| DropReason::Malformed)) {
                    cx.discard(reason.into());
                    end = Some(false);
                }
            }
        }
        if let Some(clean) = end {
            tcp.close(slot, clean, outbox);
            card.lose_network(clean, cx);
        }
        if !std::mem::replace(&mut card.is_touched, true) {
            self.touched.push(slot);
        }
    }
}

impl<P: Client> Card<P> {
    /// Takes a packet that will not come again. After an error the connection is of no use.
    fn take_in_order(
        &mut self,
        settings: &P::Settings,
        bytes: &[u8],
        cx: &mut Context<'_>,
    ) -> Result<(), DropReason> {
        let packet = P::parse(settings, bytes, true)?;
        if self.flow.as_mut().and_then(P::assigned).is_some_and(|flow| !flow.takes_input()) {
            self.serve(cx);
        }
        let Some(flow) = &mut self.flow else { return Ok(()) };
        match flow.handle_packet(&packet, cx.instant, &mut cx.buffers) {
            Err(DropReason::NoBuffers) => {
                cx.totals.starved += 1;
                return Err(DropReason::NoBuffers);
            }
            Err(reason) => cx.discard(reason.into()),
            Ok(()) => {}
        }
        Ok(())
    }
}
