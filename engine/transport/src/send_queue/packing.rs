//! The send queue's methods for EFCP, whose SDUs may be empty or share a packet.

use super::{Released, SendQueue};
use crate::Instant;
use crate::pool::{Mark, Notes, Pool, Segment};

/// Each SDU of a [`Mark::Packed`] segment follows its length, in this many big-endian bytes.
pub(crate) const LENGTH_LEN: usize = 2;

/// The SDUs of a [`Mark::Packed`] segment, as far as they are whole.
pub(crate) fn unpack(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (length, rest) = bytes.split_first_chunk()?;
        let sdu;
        (sdu, bytes) = rest.split_at_checked(u16::from_be_bytes(*length).into())?;
        Some(sdu)
    })
}

fn is_whole(segment: &Segment) -> bool {
    segment.mark == Mark::First && segment.notes.ends_sdu
}

impl SendQueue {
    /// As [`push`](Self::push), but it marks the segments, and the SDU may be empty.
    pub(crate) fn push_marked(&mut self, pool: &mut Pool, sdu: &[u8], segment: usize) -> bool {
        let count = if sdu.len() <= segment { 1 } else { sdu.len().div_ceil(segment) };
        if count * Pool::cost(segment.min(sdu.len())) > pool.available() {
            return false;
        }
        for index in 0..count {
            let bytes = &sdu[index * segment..sdu.len().min((index + 1) * segment)];
            let notes = Notes { ends_sdu: index + 1 == count, ..Notes::default() };
            let mark = if index == 0 { Mark::First } else { Mark::Later };
            let detached = pool.store_marked(bytes, notes, mark);
            self.waiting.push(pool, detached);
        }
        self.sdus += 1;
        true
    }

    /// As [`launch`](Self::launch), but the next whole SDUs share the packet if several fit `room`.
    pub(crate) fn launch_packed(&mut self, pool: &mut Pool, now: Instant, room: usize) {
        let (mut count, mut len) = (0, 0);
        for segment in self.waiting.iter(pool).take_while(|segment| is_whole(segment)) {
            let longer = len + LENGTH_LEN + segment.bytes().len();
            if longer > room {
                break;
            }
            (count, len) = (count + 1, longer);
        }
        if count < 2 || Pool::cost(len) > pool.available() {
            return self.launch(pool, now);
        }
        let notes = Notes { ends_sdu: true, position: count, sent_at: now, ..Notes::default() };
        let packed = pool.reserve(len, notes, Mark::Packed);
        for _ in 0..count {
            let Some(sdu) = self.waiting.pop(pool) else { break };
            let length = pool.get(&sdu).bytes().len() as u16;
            pool.extend(&packed, &length.to_be_bytes());
            pool.merge(&packed, sdu);
        }
        self.flight.push(pool, packed);
        self.in_flight += 1;
    }

    /// As [`acknowledge`](Self::acknowledge), for marked segments.
    pub(crate) fn acknowledge_packed(&mut self, pool: &mut Pool, count: u16) -> Released {
        let (mut packets, mut sdus) = (0, 0);
        for segment in self.flight.iter(pool).take(count.into()) {
            if segment.mark == Mark::Packed {
                (packets, sdus) = (packets + 1, sdus + segment.notes.position);
            }
        }
        let mut released = self.acknowledge(pool, count);
        self.sdus -= sdus - packets;
        released.sdus += sdus - packets;
        released.bytes -= sdus * LENGTH_LEN as u32;
        released
    }
}
