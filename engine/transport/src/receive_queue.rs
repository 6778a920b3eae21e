//! Reordering and reassembly, for any protocol that numbers its packets.
//!
//! The queue knows no sequence numbers. A packet's *place* is its distance from the one that is
//! expected next. A packet without data takes a place, and may end an SDU that has begun.

pub(crate) mod pieces;

use crate::DropReason;
use crate::pool::{Lendable, Notes, Pool, Queue};
use crate::unconfirmed::Unconfirmed;

/// The SDU that is being assembled has passed its limit.
#[derive(Clone, Copy, Debug)]
pub(crate) struct TooLarge;

#[derive(Debug, Default)]
pub(crate) struct ReceiveQueue {
    /// Packets beyond a gap, in order.
    early: Queue,
    /// The first segments of the next SDU.
    partial: Queue,
    /// Whole SDUs that nobody has read yet.
    ready: Queue,
    /// Packets taken in order so far, modulo 2^32.
    position: u32,
    partial_bytes: u32,
    ready_bytes: u32,
    ready_sdus: u32,
    /// The position of each SDU's last packet.
    pub(crate) unconfirmed: Unconfirmed,
}

impl Lendable for ReceiveQueue {
    const IDLE: Self = Self {
        early: Queue::EMPTY,
        partial: Queue::EMPTY,
        ready: Queue::EMPTY,
        position: 0,
        partial_bytes: 0,
        ready_bytes: 0,
        ready_sdus: 0,
        unconfirmed: Unconfirmed::NOT_REQUIRED,
    };
    const ABSENT: &Self = &Self::IDLE;

    fn is_idle(&self) -> bool {
        self.ready.is_empty() && !self.has_fragments() && !self.unconfirmed.is_required()
    }

    /// Confirmation that is required later counts from the flow's first packet, at position 0.
    fn reset(&mut self) {
        self.position = 0;
    }
}

impl ReceiveQueue {
    pub(crate) fn has_gap(&self) -> bool {
        !self.early.is_empty()
    }

    pub(crate) fn is_mid_sdu(&self) -> bool {
        self.partial_bytes > 0
    }

    pub(crate) fn has_fragments(&self) -> bool {
        self.is_mid_sdu() || self.has_gap()
    }

    pub(crate) fn ready_sdus(&self) -> u32 {
        self.ready_sdus
    }

    pub(crate) fn ready_bytes(&self) -> u32 {
        self.ready_bytes
    }

    /// The bytes that are no whole SDU yet.
    pub(crate) fn fragment_bytes(&self, pool: &Pool) -> usize {
        let early = self.early.iter(pool).map(|segment| segment.bytes().len());
        self.partial_bytes as usize + early.sum::<usize>()
    }

    /// How many of the packets that were taken in order may not be acknowledged yet: the last one
    /// of the oldest unconfirmed SDU, and all after it.
    pub(crate) fn withheld(&self) -> u16 {
        self.unconfirmed.oldest().map_or(0, |end| self.position.wrapping_sub(end) as u16)
    }

    /// What nobody has read or confirmed, in packets of up to `len` bytes.
    #[inline]
    pub(crate) fn unread(&self, len: usize) -> u16 {
        let unread = match self.ready_sdus as usize {
            0 => 0,
            sdus => sdus.max((self.ready_bytes as usize).div_ceil(len)),
        };
        u16::try_from(unread).unwrap_or(u16::MAX).max(self.withheld())
    }

    /// The places of the packets beyond a gap that the peer may hear of, rising. It forgets what it
    /// hears of, so the last packet of an SDU is left out while confirmation is required.
    pub(crate) fn reportable_places<'p>(
        &self,
        pool: &'p Pool,
    ) -> impl Iterator<Item = u16> + use<'p> {
        let hides_ends = self.unconfirmed.is_required();
        let early = self.early.iter(pool).zip(self.early_places(pool));
        early.filter(move |(it, _)| !(hides_ends && it.notes.ends_sdu)).map(|(_, place)| place)
    }

    /// The places of all packets beyond a gap, rising.
    pub(crate) fn early_places<'p>(&self, pool: &'p Pool) -> impl Iterator<Item = u16> + use<'p> {
        let position = self.position;
        self.early
            .iter(pool)
            .map(move |segment| segment.notes.position.wrapping_sub(position) as u16)
    }

    /// Keeps a packet that came ahead of its turn.
    pub(crate) fn hold(
        &mut self,
        pool: &mut Pool,
        place: u16,
        bytes: &[u8],
        ends_sdu: bool,
    ) -> Result<(), DropReason> {
        let place_of = |notes: &Notes| notes.position.wrapping_sub(self.position) as u16;
        let is_newest = self.early.back(pool).is_none_or(|last| place_of(&last.notes) < place);
        if !is_newest && self.early_places(pool).any(|held| held == place) {
            return Err(DropReason::Duplicate);
        }
        if Pool::cost(bytes.len()) > pool.available_without_reserve() {
            return Err(DropReason::NoBuffers);
        }
        let position = self.position.wrapping_add(place.into());
        let detached = pool.store(bytes, Notes { ends_sdu, position, ..Notes::default() });
        let mut early = self.early;
        early.insert(pool, detached, |notes| place_of(notes) > place);
        self.early = early;
        Ok(())
    }

    /// Whether there is memory for the packet that is expected next. An SDU of several segments
    /// may not begin in the last of it, so that those which have begun can finish. What fills a
    /// gap may, since the packets behind it may hold all the rest.
    #[inline]
    pub(crate) fn has_room(&self, pool: &Pool, bytes: &[u8], ends_sdu: bool) -> bool {
        let room = if ends_sdu || self.is_mid_sdu() || self.has_gap() {
            pool.available()
        } else {
            pool.available_without_reserve()
        };
        bytes.is_empty() || Pool::cost(bytes.len()) <= room
    }

    /// Takes the packet that is expected next, for which there [is room](Self::has_room), and the
    /// held ones that follow it. Returns how many packets that makes.
    #[inline(always)]
    pub(crate) fn advance(
        &mut self,
        pool: &mut Pool,
        bytes: &[u8],
        ends_sdu: bool,
        max_sdu: u32,
    ) -> Result<u16, TooLarge> {
        if !ends_sdu || bytes.is_empty() || self.has_fragments() {
            return self.reassemble(pool, bytes, ends_sdu, max_sdu);
        }
        // Most packets are a whole SDU.
        self.count(bytes.len(), max_sdu)?;
        self.count_sdu();
        let detached = pool.store(bytes, Notes { ends_sdu, ..Notes::default() });
        self.ready.push(pool, detached);
        Ok(1)
    }

    #[inline(never)]
    fn reassemble(
        &mut self,
        pool: &mut Pool,
        bytes: &[u8],
        ends_sdu: bool,
        max_sdu: u32,
    ) -> Result<u16, TooLarge> {
        let start = self.position;
        self.count(bytes.len(), max_sdu)?;
        if !bytes.is_empty() && !self.partial.extend_back(pool, bytes, ends_sdu) {
            let detached = pool.store(bytes, Notes { ends_sdu, ..Notes::default() });
            self.partial.push(pool, detached);
        }
        self.finish_sdu_if(pool, ends_sdu);
        while let Some(next) =
            self.early.front(pool).filter(|next| next.notes.position == self.position)
        {
            let (len, ends_sdu) = (next.bytes().len(), next.notes.ends_sdu);
            self.count(len, max_sdu)?;
            match self.early.pop(pool) {
                Some(detached) if len == 0 => pool.release(detached),
                Some(detached) => self.partial.push(pool, detached),
                None => break,
            }
            self.finish_sdu_if(pool, ends_sdu);
        }
        Ok(self.position.wrapping_sub(start) as u16)
    }

    fn count(&mut self, len: usize, max_sdu: u32) -> Result<(), TooLarge> {
        if self.partial_bytes as usize + len > max_sdu as usize {
            return Err(TooLarge);
        }
        self.partial_bytes += len as u32;
        self.position = self.position.wrapping_add(1);
        Ok(())
    }

    fn finish_sdu_if(&mut self, pool: &mut Pool, ends_sdu: bool) {
        if ends_sdu && let Some(last) = self.partial.back_mut(pool) {
            last.notes.ends_sdu = true;
            self.ready.append(pool, &mut self.partial);
            self.count_sdu();
        }
    }

    /// Notes that the last packet has completed an SDU.
    #[inline]
    fn count_sdu(&mut self) {
        self.ready_bytes += std::mem::take(&mut self.partial_bytes);
        self.ready_sdus += 1;
        self.unconfirmed.push(self.position.wrapping_sub(1));
    }

    #[inline]
    pub(crate) fn next_sdu(&self, pool: &Pool) -> Option<usize> {
        if self.ready_sdus <= 1 {
            return (self.ready_sdus == 1).then_some(self.ready_bytes as usize);
        }
        let mut len = 0;
        self.ready.iter(pool).find_map(|segment| {
            len += segment.bytes().len();
            segment.notes.ends_sdu.then_some(len)
        })
    }

    #[inline(always)]
    pub(crate) fn read_sdu(&mut self, pool: &mut Pool, out: &mut Vec<u8>) {
        while let Some((len, ends_sdu)) = self.ready.release_front(
            pool,
            #[inline(always)]
            |segment| {
                out.extend_from_slice(segment.bytes());
                (segment.bytes().len(), segment.notes.ends_sdu)
            },
        ) {
            self.ready_bytes -= len as u32;
            if ends_sdu {
                self.ready_sdus -= 1;
                self.unconfirmed.note_read();
                break;
            }
        }
    }

    /// Frees what can no longer become a whole SDU.
    pub(crate) fn discard_fragments(&mut self, pool: &mut Pool) {
        self.early.clear(pool);
        self.partial.clear(pool);
        self.partial_bytes = 0;
    }

    /// Frees the unread SDUs and returns their number.
    pub(crate) fn discard_ready(&mut self, pool: &mut Pool) -> u32 {
        self.ready.clear(pool);
        self.ready_bytes = 0;
        std::mem::take(&mut self.ready_sdus)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::Buffers;

    proptest! {
        #[test]
        fn any_order_with_duplicates_gives_the_sdus_in_order(
            (packets, order) in prop::collection::vec((prop::collection::vec(any::<u8>(), 0..90), any::<bool>()), 1..40)
                .prop_flat_map(|packets| {
                    let twice: Vec<usize> = (0..packets.len()).chain(0..packets.len()).collect();
                    (Just(packets), Just(twice).prop_shuffle())
                }),
            start in prop_oneof![Just(0), u32::MAX - 40..],
        ) {
            let mut buffers = Buffers::new(1 << 20);
            let pool = &mut buffers.inbound;
            let mut queue = ReceiveQueue { position: start, ..ReceiveQueue::default() };
            let mut next = 0;
            for index in order {
                let (bytes, ends_sdu) = &packets[index];
                match index.checked_sub(next) {
                    Some(0) => next += usize::from(queue.advance(pool, bytes, *ends_sdu, 4000).unwrap()),
                    Some(place) => {
                        let known = queue.early_places(pool).any(|held| usize::from(held) == place);
                        prop_assert_eq!(queue.hold(pool, place as u16, bytes, *ends_sdu).is_err(), known);
                    }
                    None => {}
                }
            }
            prop_assert_eq!(next, packets.len());

            let mut expected = Vec::new();
            for (bytes, ends_sdu) in &packets {
                expected.extend_from_slice(bytes);
                if *ends_sdu && !expected.is_empty() {
                    prop_assert_eq!(queue.next_sdu(pool), Some(expected.len()));
                    let mut sdu = Vec::new();
                    queue.read_sdu(pool, &mut sdu);
                    prop_assert_eq!(sdu, std::mem::take(&mut expected));
                }
            }
            prop_assert_eq!(queue.next_sdu(pool), None);
            queue.discard_fragments(pool);
            prop_assert_eq!(buffers.inbound_bytes(), 0);
        }
    }
}
