//! Which socket and transport port each card has. A packet finds its card by arithmetic.

use tpgate_io::SocketId;

const FIRST_PORT: u16 = 1024;
const PORTS: u32 = (1 << 16) - FIRST_PORT as u32;
/// Leaves each card four ports, so that a new session never meets the packets of the last.
pub(super) const MAX_CARDS_PER_SOCKET: usize = PORTS as usize / 4;

/// Cards go round the sockets. Those of one socket are its lanes, and its ports go round the lanes.
#[derive(Clone, Copy, Debug)]
pub(super) struct Layout {
    /// Without those that stand for the further ports of a NAT, which follow in runs of this length.
    sockets: u32,
    lanes: u32,
}

impl Layout {
    pub(super) fn new(cards: usize, sockets: usize) -> Self {
        Self { sockets: sockets as u32, lanes: cards.div_ceil(sockets) as u32 }
    }

    pub(super) fn socket(self, slot: u32) -> SocketId {
        SocketId((slot % self.sockets) as u16)
    }

    /// The socket that stands for one of the ports of the card's NAT.
    pub(super) fn socket_at(self, slot: u32, nat_port: u16) -> SocketId {
        SocketId(self.socket(slot).0 + nat_port * self.sockets as u16)
    }

    pub(super) fn nat_port(self, socket: SocketId) -> u16 {
        (u32::from(socket.0) / self.sockets) as u16
    }

    /// The port of a card's next session. `last` is 0 before its first, where `draw` decides: a
    /// class 4 server knows a repeated CR by its reference, whichever UDP port it comes from.
    pub(super) fn next_port(self, slot: u32, last: u16, draw: u16) -> u16 {
        let lowest = FIRST_PORT + (slot / self.sockets) as u16;
        match last {
            0 => lowest + (u32::from(draw) % (PORTS / self.lanes) * self.lanes) as u16,
            _ => u16::try_from(u32::from(last) + self.lanes).unwrap_or(lowest),
        }
    }

    /// The only card that can have this port. It may not exist.
    pub(super) fn slot(self, socket: SocketId, port: u16) -> u32 {
        let lane = u32::from(port.saturating_sub(FIRST_PORT)) % self.lanes;
        lane * self.sockets + u32::from(socket.0) % self.sockets
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_port_of_a_card_leads_back_to_it() {
        for (cards, sockets) in [(1, 1), (512, 512), (1000, 7), (1_000_000, 64)] {
            let layout = Layout::new(cards, sockets);
            for slot in [0, cards as u32 / 2, cards as u32 - 1] {
                let mut port = 0;
                for _ in 0..70_000 {
                    let next = layout.next_port(slot, port, 64_511);
                    assert!(next != port && next >= FIRST_PORT);
                    assert_eq!(layout.slot(layout.socket(slot), next), slot);
                    let behind_nat = layout.socket_at(slot, 3);
                    assert_eq!(
                        (layout.slot(behind_nat, next), layout.nat_port(behind_nat)),
                        (slot, 3)
                    );
                    port = next;
                }
            }
        }
    }
}
