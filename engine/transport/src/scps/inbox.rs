//! Data that has arrived in order and that nobody has read: bytes, record boundaries and gaps.

use crate::Gap;
use crate::pool::{Detached, Notes, Pool, Queue, Segment};

/// The most of a stream that makes one SDU, so that every framing can carry it.
const MAX_CHUNK: usize = u16::MAX as usize;

/// A gap is a segment without bytes, whose position is its length.
fn gap_len(segment: &Segment) -> Option<u64> {
    (segment.bytes().is_empty() && !segment.notes.ends_sdu).then_some(segment.notes.position.into())
}

#[derive(Debug, Default)]
pub(super) struct Inbox {
    queue: Queue,
    records: bool,
    /// What has been read of the first segment.
    skip: u32,
    /// The offset in the flow of the next byte or gap to read.
    offset: u64,
    bytes: u32,
    /// The bytes of the record that has not ended yet.
    unfinished: u32,
    whole_records: u32,
    gaps: u32,
    /// The pool's memory that it holds.
    cost: u32,
}

impl Inbox {
    pub(super) fn new(records: bool) -> Self {
        Self { records, ..Self::default() }
    }

    pub(super) fn is_stream(&self) -> bool {
        !self.records
    }

    pub(super) fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    /// The bytes that only wait for the reader.
    pub(super) fn readable(&self) -> usize {
        (self.bytes - self.unfinished) as usize
    }

    pub(super) fn unfinished(&self) -> usize {
        self.unfinished as usize
    }

    /// The offset in the flow of the next byte or gap to read.
    pub(super) fn offset(&self) -> u64 {
        self.offset
    }

    pub(super) fn cost(&self) -> usize {
        self.cost as usize
    }

    /// Copies bytes for which the pool has room.
    pub(super) fn push(&mut self, pool: &mut Pool, bytes: &[u8], ends_record: bool) {
        let ends_sdu = ends_record && self.records;
        if self.queue.extend_back(pool, bytes, ends_sdu) {
            self.count(bytes.len(), ends_sdu);
        } else {
            let detached = pool.store(bytes, Notes { ends_sdu, ..Notes::default() });
            self.adopt(pool, detached);
        }
    }

    /// Takes a segment that waited behind a hole.
    pub(super) fn adopt(&mut self, pool: &mut Pool, detached: Detached) {
        let segment = pool.get(&detached);
        self.cost += segment.cost() as u32;
        self.count(segment.bytes().len(), segment.notes.ends_sdu);
        self.queue.push(pool, detached);
    }

    fn count(&mut self, len: usize, ends_sdu: bool) {
        let len = len as u32;
        self.bytes += len;
        self.whole_records += u32::from(ends_sdu);
        self.unfinished = if self.records && !ends_sdu { self.unfinished + len } else { 0 };
    }

    /// A gap ends the record that it interrupts, since that record's own end may be lost (3.3.1.3.9).
    pub(super) fn push_gap(&mut self, pool: &mut Pool, len: u32) {
        if let Some(last) = self.queue.back_mut(pool).filter(|_| self.unfinished > 0) {
            last.notes.ends_sdu = true;
            self.count(0, true);
        }
        let detached = pool.store(&[], Notes { position: len, ..Notes::default() });
        self.adopt(pool, detached);
        self.gaps += 1;
    }

    pub(super) fn take_gap(&mut self, pool: &mut Pool) -> Option<Gap> {
        let gap = Gap {
            offset: self.offset,
            len: gap_len(self.queue.front(pool).filter(|_| self.gaps > 0)?)?,
        };
        self.release_front(pool);
        (self.offset, self.gaps) = (self.offset + gap.len, self.gaps - 1);
        Some(gap)
    }

    pub(super) fn next_sdu(&self, pool: &Pool) -> Option<usize> {
        if self.records && self.whole_records == 0 {
            return None;
        }
        if !self.records && self.gaps == 0 {
            return (self.bytes > 0).then_some(MAX_CHUNK.min(self.bytes as usize));
        }
        let mut len = 0;
        for segment in self.queue.iter(pool).take_while(|segment| gap_len(segment).is_none()) {
            len += segment.bytes().len();
            if segment.notes.ends_sdu {
                return Some(len);
            }
            if !self.records && len > 2 * MAX_CHUNK {
                break;
            }
        }
        (len > 0).then(|| (len - self.skip as usize).min(MAX_CHUNK))
    }

    /// Appends the next SDU, or for a stream up to `limit` bytes of it.
    pub(super) fn read(&mut self, pool: &mut Pool, limit: usize, out: &mut Vec<u8>) {
        let Some(len) = self.next_sdu(pool) else { return };
        let mut left = if self.records { len } else { len.min(limit) };
        (self.bytes, self.offset) = (self.bytes - left as u32, self.offset + left as u64);
        self.whole_records -= u32::from(self.records);
        while let Some(segment) = self.queue.front(pool) {
            let rest = &segment.bytes()[self.skip as usize..];
            let part = &rest[..rest.len().min(left)];
            out.extend_from_slice(part);
            (left, self.skip) = (left - part.len(), self.skip + part.len() as u32);
            if part.len() == rest.len() {
                self.release_front(pool);
            }
            if left == 0 {
                break;
            }
        }
    }

    fn release_front(&mut self, pool: &mut Pool) {
        if let Some(detached) = self.queue.pop(pool) {
            (self.cost, self.skip) = (self.cost - pool.get(&detached).cost() as u32, 0);
            pool.release(detached);
        }
    }

    /// Frees the record that will never end.
    pub(super) fn discard_unfinished(&mut self, pool: &mut Pool) {
        if self.unfinished == 0 {
            return;
        }
        let (mut kept, mut run) = (Queue::default(), Queue::default());
        while let Some(detached) = self.queue.pop(pool) {
            let segment = pool.get(&detached);
            let is_complete = segment.notes.ends_sdu || gap_len(segment).is_some();
            run.push(pool, detached);
            if is_complete {
                kept.append(pool, &mut run);
            }
        }
        self.cost -= run.iter(pool).map(Segment::cost).sum::<usize>() as u32;
        run.clear(pool);
        (self.queue, self.bytes, self.unfinished) = (kept, self.bytes - self.unfinished, 0);
    }

    /// Frees everything, and returns the number of SDUs that it would have made.
    pub(super) fn discard(&mut self, pool: &mut Pool) -> u32 {
        let sdus =
            if self.records { self.whole_records } else { self.bytes.div_ceil(MAX_CHUNK as u32) };
        self.queue.clear(pool);
        *self = Self::new(self.records);
        sdus
    }
}
