//! The way between the cards and their sockets, with its impairments.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::net::{IpAddr, SocketAddr};

use fastrand::Rng;
use tpgate_io::{Outbox, Path, SocketId};
use tpgate_transport::Sent;

use super::addresses::CardAddresses;
use crate::scenario::{Impairments, Pause, Share};

const REORDER_DELAY: u64 = 5_000_000;
/// The most that one thread delays at once. More is lost, and counted as `overflowed`.
const MAX_HELD_BYTES: usize = 256 << 20;
pub(super) const OVERFLOWED: &str = "overflowed";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Direction {
    /// From the card in this slot.
    Out(u32),
    In,
}

/// Where a held packet is when its time has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stage {
    /// At its socket, on the way from the card in this slot to the server.
    Leaving(u32),
    /// Past its socket and the impairments, on the way to a card.
    Received,
    /// At the modem of the card in this slot.
    AtModem(u32),
    /// Out of the modem, and with the card.
    Fetched,
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Held {
    pub(super) due: u64,
    /// Keeps packets with the same delay in order.
    number: u64,
    pub(super) stage: Stage,
    pub(super) socket: u16,
    pub(super) bytes: Vec<u8>,
}

#[derive(Debug)]
pub(super) struct Wire {
    pub(super) outbox: Outbox,
    /// One for each socket.
    paths: Vec<Path>,
    /// With these, a card sends from its own address instead of its socket's.
    addresses: Option<CardAddresses>,
    impairments: Impairments,
    pub(super) is_clean: bool,
    /// One for each direction, outward first, so that the fate of its nth packet depends on the seed alone.
    rngs: [Rng; 2],
    held: BinaryHeap<Reverse<Held>>,
    held_bytes: usize,
    number: u64,
    pub(super) impaired: BTreeMap<&'static str, u64>,
}

impl Wire {
    pub(super) fn new(
        peer: SocketAddr,
        sources: impl Iterator<Item = IpAddr>,
        addresses: Option<CardAddresses>,
        impairments: Impairments,
        rng: &mut Rng,
    ) -> Self {
        Self {
            outbox: Outbox::default(),
            paths: sources.map(|local| Path { peer, local }).collect(),
            addresses,
            impairments,
            is_clean: impairments == Impairments::NONE,
            rngs: [rng.fork(), rng.fork()],
            held: BinaryHeap::new(),
            held_bytes: 0,
            number: 0,
            impaired: BTreeMap::new(),
        }
    }

    #[inline]
    pub(super) fn path(&self, socket: SocketId, slot: u32) -> Path {
        let path = self.paths[usize::from(socket.0)];
        self.addresses.as_ref().map_or(path, |it| Path { local: it.of_card(slot), ..path })
    }

    /// Sends what `write` appends, `delay` later.
    #[inline]
    pub(super) fn send(
        &mut self,
        socket: SocketId,
        slot: u32,
        now: u64,
        delay: &Pause,
        write: impl FnOnce(&mut Vec<u8>) -> Option<Sent>,
    ) -> Option<Sent> {
        let mut sent = None;
        if self.is_clean && *delay == Pause::NONE {
            self.outbox.datagram(socket, &self.path(socket, slot), |out| sent = write(out));
        } else {
            let mut bytes = Vec::new();
            sent = Some(write(&mut bytes)?);
            let at = now + delay.draw_nanos(&mut self.rngs[0]);
            self.impair(Direction::Out(slot), socket, at, bytes);
        }
        sent
    }

    /// Takes a packet. It comes out of [`release`](Self::release), unless it is lost.
    pub(super) fn impair(
        &mut self,
        direction: Direction,
        socket: SocketId,
        now: u64,
        bytes: Vec<u8>,
    ) {
        let Impairments { loss, duplicate, reorder, delay } = self.impairments;
        let (stage, rng) = match direction {
            Direction::Out(slot) => (Stage::Leaving(slot), &mut self.rngs[0]),
            Direction::In => (Stage::Received, &mut self.rngs[1]),
        };
        let due = now + delay.draw_nanos(rng);
        let mut happens = |name, Share(share)| {
            let happens = rng.f64() < share;
            if happens {
                *self.impaired.entry(name).or_default() += 1;
            }
            happens
        };
        if happens("lost", loss) {
            return;
        }
        let due = due + if happens("reordered", reorder) { REORDER_DELAY } else { 0 };
        let copy = happens("duplicated", duplicate).then(|| bytes.clone());
        for bytes in copy.into_iter().chain([bytes]) {
            self.hold(stage, socket, due, bytes);
        }
    }

    /// Keeps a packet until it is due, if there is room.
    pub(super) fn hold(
        &mut self,
        stage: Stage,
        SocketId(socket): SocketId,
        due: u64,
        bytes: Vec<u8>,
    ) {
        if self.held_bytes > MAX_HELD_BYTES {
            *self.impaired.entry(OVERFLOWED).or_default() += 1;
            return;
        }
        self.number += 1;
        self.held_bytes += size_of::<Held>() + bytes.capacity();
        self.held.push(Reverse(Held { due, number: self.number, stage, socket, bytes }));
    }

    pub(super) fn next_due(&self) -> Option<u64> {
        self.held.peek().map(|held| held.0.due)
    }

    /// Sends what is due, up to the next packet that is due to arrive.
    pub(super) fn release(&mut self, now: u64) -> Option<Held> {
        while self.next_due()? <= now {
            let Reverse(held) = self.held.pop()?;
            self.held_bytes -= size_of::<Held>() + held.bytes.capacity();
            let Stage::Leaving(slot) = held.stage else { return Some(held) };
            let socket = SocketId(held.socket);
            self.outbox.datagram(socket, &self.path(socket, slot), |out| out.extend(&held.bytes));
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    fn arrivals(impairments: Impairments, seed: u64) -> Vec<u16> {
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, 1));
        let sources = [address.ip()].into_iter();
        let mut wire = Wire::new(address, sources, None, impairments, &mut Rng::with_seed(seed));
        for number in 0..10_000u16 {
            let now = u64::from(number) * 1_000_000;
            wire.impair(Direction::In, SocketId(0), now, number.to_be_bytes().to_vec());
        }
        let next =
            || wire.release(u64::MAX).map(|it| u16::from_be_bytes([it.bytes[0], it.bytes[1]]));
        std::iter::from_fn(next).collect()
    }

    #[test]
    fn each_impairment_has_its_share_and_repeats_with_its_seed() {
        let (tenth, none) = (Share(0.1), Impairments::NONE);
        let lossy = Impairments { loss: tenth, ..none };
        assert!((8900..9100).contains(&arrivals(lossy, 1).len()));
        assert_eq!(arrivals(lossy, 1), arrivals(lossy, 1));
        assert_ne!(arrivals(lossy, 1), arrivals(lossy, 2));
        assert!(
            (10_900..11_100).contains(&arrivals(Impairments { duplicate: tenth, ..none }, 1).len())
        );
        let reordered = arrivals(Impairments { reorder: tenth, ..none }, 1);
        assert!((800..1100).contains(&reordered.windows(2).filter(|two| two[0] > two[1]).count()));
    }
}
