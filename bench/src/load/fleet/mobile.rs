//! Cards that have a bearer: their datagrams' way through its network, and their reconnections.

use tpgate_io::SocketId;
use tpgate_sim::mobile::Loss;
use tpgate_transport::{FlowName, Sent};

use super::Fleet;
use crate::load::client::Client;
use crate::load::context::NEVER;
use crate::load::modem::{self, Modem};
use crate::load::phase::Phase;
use crate::load::wire::{Direction, Held, Stage};

impl<'a, P: Client> Fleet<'a, P> {
    pub(super) fn modem(&mut self, slot: u32) -> Option<&mut Modem<'a>> {
        self.modems.get_mut(slot as usize)?.as_mut()
    }

    /// Serves a card that has a modem. Returns when it next restarts.
    pub(super) fn serve_mobile(&mut self, slot: u32) -> u64 {
        let (card, cx) = (&mut self.cards[slot as usize], &mut self.cx);
        let Some(modem) = &mut self.modems[slot as usize] else { return NEVER };
        card.has_lost_binding = modem.has_lost_binding();
        if card.is_connected() && modem.restart_at <= cx.now {
            card.disconnect(cx);
        }
        card.serve(cx);
        if card.phase == Phase::Disconnected {
            let (cause, session_number) = (modem.disconnection(cx.now), modem.session_number);
            let may_reconnect = cx.scenario.script.is_endless() || modem.take_reconnection();
            if card.resolve_disconnection(cause, may_reconnect, cx) {
                // As a real card does, it comes back with the same transport port.
                let flow = self.new_flow(slot, session_number);
                self.cards[slot as usize].reconnect(flow, &mut self.cx);
            }
        }
        self.transmit_mobile(slot);
        let is_connected = self.cards[slot as usize].is_connected();
        self.modem(slot).filter(|_| is_connected).map_or(NEVER, |modem| modem.restart_at)
    }

    fn transmit_mobile(&mut self, slot: u32) {
        let mut bytes = Vec::new();
        while let Some(flow) = &mut self.cards[slot as usize].flow
            && let Some(sent) =
                flow.poll_transmit(self.cx.instant, &mut self.cx.buffers, &mut bytes)
        {
            self.cx.count_packet(sent == Sent::Again);
            self.cards[slot as usize].has_repeated |= sent == Sent::Again;
            self.send_up(slot, std::mem::take(&mut bytes));
        }
    }

    pub(super) fn send_up(&mut self, slot: u32, bytes: Vec<u8>) {
        let (now, profile) = (self.cx.now, usize::from(self.cards[slot as usize].profile));
        let Some(modem) = self.modem(slot) else { return };
        match modem.send_up(bytes.len(), now) {
            Ok((arrival, nat_port)) => {
                let delay = self.cx.scenario.profiles[profile].delay.draw_nanos(&mut self.cx.rng);
                let socket = self.layout.socket_at(slot, nat_port);
                self.wire.impair(Direction::Out(slot), socket, arrival + delay, bytes);
            }
            Err(loss) => self.lose(loss),
        }
    }

    /// Takes a datagram from the server one stage further. Gives it back once its card may have it.
    pub(super) fn send_down(&mut self, held: Held) -> Option<(SocketId, Vec<u8>)> {
        let Held { due, stage, socket, bytes, .. } = held;
        let (socket, len) = (SocketId(socket), bytes.len());
        let nat_port = self.layout.nat_port(socket);
        // Each stage counts from when it was due, or a late turn would bunch datagrams at the modem.
        let next = match stage {
            Stage::Received => self.addressee(socket, &bytes).and_then(|slot| {
                Some((Stage::AtModem(slot), self.modem(slot)?.send_down(len, nat_port, due)))
            }),
            Stage::AtModem(slot) => self.modem(slot).map(|it| (Stage::Fetched, it.receive(due))),
            Stage::Leaving(_) | Stage::Fetched => None,
        };
        match next {
            None => return Some((socket, bytes)),
            Some((stage, Ok(due))) => self.wire.hold(stage, socket, due, bytes),
            Some((_, Err(loss))) => self.lose(loss),
        }
        None
    }

    /// The slot that a datagram is for. Its checksum is left for the card to verify.
    fn addressee(&self, socket: SocketId, bytes: &[u8]) -> Option<u32> {
        if self.modems.is_empty() {
            return None;
        }
        let packet = self.settings.iter().find_map(|it| P::parse(it, bytes, true).ok())?;
        Some(self.layout.slot(socket, P::name(&packet).ports().local))
    }

    fn lose(&mut self, loss: Loss) {
        *self.wire.impaired.entry(modem::name_of(loss)).or_default() += 1;
    }
}
