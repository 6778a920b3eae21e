//! Memory for data in flight, and the queues that are threaded through it.
//!
//! A flow holds only the ends of its queues, so an idle one owns no buffer. Freed buffers are kept
//! by size, so the steady state allocates nothing.

mod lent;
mod queue;

pub(crate) use lent::{Lendable, Lender, Lent};
pub(crate) use queue::Queue;

use crate::Instant;
use crate::receive_queue::ReceiveQueue;
use crate::scps::Spares;
use crate::send_queue::SendQueue;

const NONE: u32 = u32::MAX;
const SMALLEST_BUFFER: usize = 64;
/// No buffer, then the powers of two from 64 bytes to 64 KiB.
const CLASSES: usize = 12;
/// What a segment costs beside its bytes: its entry and the allocator's header.
const OVERHEAD: usize = size_of::<Segment>() + 16;

/// The buffer memory that the flows of one thread share.
///
/// Each direction has its own half. Otherwise the requests that wait for an echoing backend could
/// use up the memory that its replies need, and neither would move again.
#[derive(Debug)]
pub struct Buffers {
    pub(crate) inbound: Pool,
    pub(crate) outbound: Pool,
    pub(crate) spares: Spares,
    pub(crate) send_queues: Lender<SendQueue>,
    pub(crate) receive_queues: Lender<ReceiveQueue>,
}

impl Buffers {
    /// Buffers of at most `bytes` together, allocated as they are needed.
    pub fn new(bytes: usize) -> Self {
        Self {
            inbound: Pool::new(bytes / 2),
            outbound: Pool::new(bytes / 2),
            spares: Spares::default(),
            send_queues: Lender::default(),
            receive_queues: Lender::default(),
        }
    }

    /// Changes the bound of [`new`](Self::new). What is in use above it stays until it is freed.
    pub fn set_limit(&mut self, bytes: usize) {
        (self.inbound.limit, self.outbound.limit) = (bytes / 2, bytes / 2);
    }

    /// Whether more than half of the memory for data from peers is in use.
    pub fn is_inbound_scarce(&self) -> bool {
        self.inbound.used > self.inbound.limit / 2
    }

    /// Whether more than five eighths of it is in use. At three quarters, no larger SDU can begin.
    pub fn is_inbound_critical(&self) -> bool {
        self.inbound.used > self.inbound.limit / 8 * 5
    }

    /// Runs `work` as if no memory were free for data from peers.
    pub fn without_inbound<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let limit = std::mem::take(&mut self.inbound.limit);
        let result = work(self);
        self.inbound.limit = limit;
        result
    }

    /// Runs `work` as if only the reserve were free, which is for packets that make progress.
    pub fn with_inbound_reserve<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let Pool { limit, used, .. } = self.inbound;
        // The reserve is a quarter of the limit, and has to hold the largest packet.
        self.inbound.limit = limit.min(used + (used / 3).max(2 * Pool::cost(1 << 16)));
        let result = work(self);
        self.inbound.limit = limit;
        result
    }

    /// Whether more than three quarters of the memory for data to peers is in use.
    pub fn is_outbound_scarce(&self) -> bool {
        self.outbound.available_without_reserve() == 0
    }

    /// The memory that holds data from peers.
    pub fn inbound_bytes(&self) -> usize {
        self.inbound.used
    }

    /// The memory that holds data for peers.
    pub fn outbound_bytes(&self) -> usize {
        self.outbound.used
    }
}

/// The payload of one packet, with what the queues need to know of it.
#[derive(Debug, Default)]
pub(crate) struct Segment {
    bytes: Vec<u8>,
    next: u32,
    /// The size class of its buffer.
    class: u8,
    pub(crate) notes: Notes,
    /// Valid only after [`Pool::store_marked`].
    pub(crate) mark: Mark,
}

/// What a segment is, where packets and SDUs do not go one into the other.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Mark {
    /// It begins an SDU.
    #[default]
    First,
    /// It continues one.
    Later,
    /// Whole SDUs, each behind its length. Its position is their number in flight, and the bytes
    /// that have been read when it is ready.
    Packed,
    /// Out of order: a packet without data.
    Blank,
    /// Ready: it is read alone, and its SDU continues.
    Part,
    /// Ready: it stands for as many missing packets as its position says.
    Gap,
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Notes {
    pub(crate) ends_sdu: bool,
    /// Out of order: the packet's place in the flow.
    pub(crate) position: u32,
    /// In flight: when it last went out.
    pub(crate) sent_at: Instant,
    pub(crate) resent: bool,
    pub(crate) lost: bool,
    /// In flight: the peer has it, out of order.
    pub(crate) arrived: bool,
}

impl Segment {
    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The memory that it takes.
    pub(crate) fn cost(&self) -> usize {
        self.bytes.capacity() + OVERHEAD
    }

    fn room(&self) -> usize {
        self.bytes.capacity() - self.bytes.len()
    }
}

/// A segment that is in no queue. Its holder has to put it into one, or release it to its pool.
#[derive(Debug)]
#[must_use]
pub(crate) struct Detached(u32);

#[derive(Debug)]
pub(crate) struct Pool {
    segments: Vec<Segment>,
    /// For each class, the segment that was freed last. It is likely to be in the cache still.
    free: [u32; CLASSES],
    limit: usize,
    used: usize,
    /// The buffers of the free segments.
    spare: usize,
}

/// The class of the smallest buffer that holds `len` bytes.
#[inline]
fn class_for(len: usize) -> usize {
    let Some(last) = len.checked_sub(1) else { return 0 };
    ((last | (SMALLEST_BUFFER - 1)).ilog2() + 2 - SMALLEST_BUFFER.ilog2()) as usize
}

#[inline]
fn capacity_of(class: usize) -> usize {
    if class == 0 { 0 } else { (SMALLEST_BUFFER / 2) << class }
}

impl Pool {
    fn new(limit: usize) -> Self {
        Self { segments: Vec::new(), free: [NONE; CLASSES], limit, used: 0, spare: 0 }
    }

    /// The memory that a segment of `len` bytes takes.
    #[inline]
    pub(crate) fn cost(len: usize) -> usize {
        capacity_of(class_for(len)) + OVERHEAD
    }

    pub(crate) fn available(&self) -> usize {
        self.limit.saturating_sub(self.used)
    }

    /// What is available without the last quarter, which is kept for packets that make progress.
    pub(crate) fn available_without_reserve(&self) -> usize {
        self.available().saturating_sub(self.limit / 4)
    }

    /// How many of `window` packets of `len` bytes there is memory for. It is at least one, since only
    /// unread data may close a window: nothing else would open it again.
    #[inline]
    pub(crate) fn affordable_window(&self, window: u16, len: usize) -> u16 {
        let (room, cost) = (self.available_without_reserve(), Self::cost(len));
        if room >= usize::from(window) * cost { window } else { (room / cost).max(1) as u16 }
    }

    /// Copies up to 64 KiB. The caller has checked that its [`cost`](Self::cost) is available.
    #[inline(always)]
    pub(crate) fn store(&mut self, bytes: &[u8], notes: Notes) -> Detached {
        let (detached, segment) = self.take(bytes.len());
        segment.notes = notes;
        segment.bytes.extend_from_slice(bytes);
        detached
    }

    pub(crate) fn store_marked(&mut self, bytes: &[u8], notes: Notes, mark: Mark) -> Detached {
        let detached = self.store(bytes, notes);
        self.get_mut(&detached).mark = mark;
        detached
    }

    /// An empty segment with room for `len` bytes, whose [`cost`](Self::cost) is available.
    pub(crate) fn reserve(&mut self, len: usize, notes: Notes, mark: Mark) -> Detached {
        let (detached, segment) = self.take(len);
        (segment.notes, segment.mark) = (notes, mark);
        detached
    }

    /// Appends the bytes of `source`, for which there is room, to `target`, and frees it.
    pub(crate) fn merge(&mut self, target: &Detached, source: Detached) {
        let indices = [target.0 as usize, source.0 as usize];
        if let Ok([target, source]) = self.segments.get_disjoint_mut(indices) {
            target.bytes.extend_from_slice(&source.bytes);
        }
        self.release(source);
    }

    pub(crate) fn get_mut(&mut self, detached: &Detached) -> &mut Segment {
        &mut self.segments[detached.0 as usize]
    }

    #[inline]
    pub(crate) fn release(&mut self, detached: Detached) {
        self.release_after(detached.0, |_| ());
    }

    /// Shows a segment to `read`, and then frees it. There is none at the index [`NONE`].
    #[inline(always)]
    fn release_after<T>(&mut self, index: u32, read: impl FnOnce(&Segment) -> T) -> Option<T> {
        let segment = self.segments.get_mut(index as usize)?;
        let result = read(segment);
        segment.bytes.clear();
        let capacity = segment.bytes.capacity();
        self.used -= capacity + OVERHEAD;
        self.spare += capacity;
        segment.next = std::mem::replace(&mut self.free[usize::from(segment.class)], index);
        Some(result)
    }

    pub(crate) fn get(&self, detached: &Detached) -> &Segment {
        &self.segments[detached.0 as usize]
    }

    /// Appends `bytes` to a segment if they fit there.
    pub(crate) fn extend(&mut self, detached: &Detached, bytes: &[u8]) -> bool {
        let segment = &mut self.segments[detached.0 as usize];
        let fits = segment.room() >= bytes.len();
        if fits {
            segment.bytes.extend_from_slice(bytes);
        }
        fits
    }

    /// An empty segment with room for `len` bytes.
    #[inline(always)]
    fn take(&mut self, len: usize) -> (Detached, &mut Segment) {
        let class = class_for(len);
        self.used += capacity_of(class) + OVERHEAD;
        if self.free[class] == NONE {
            self.allocate(class);
        }
        let segment = &mut self.segments[self.free[class] as usize];
        self.spare -= segment.bytes.capacity();
        (Detached(std::mem::replace(&mut self.free[class], segment.next)), segment)
    }

    fn reuse(&mut self, class: usize) -> Option<Detached> {
        let segment = self.segments.get(self.free[class] as usize)?;
        self.spare -= segment.bytes.capacity();
        Some(Detached(std::mem::replace(&mut self.free[class], segment.next)))
    }

    /// Adds a free segment to a class.
    #[cold]
    fn allocate(&mut self, class: usize) {
        self.shed_spare_buffers();
        let detached = self.reuse(0).unwrap_or_else(|| {
            self.segments.push(Segment::default());
            Detached((self.segments.len() - 1) as u32)
        });
        self.free_in(class, detached);
    }

    /// Gives a segment that is counted nowhere a new buffer, and adds it to the free ones.
    fn free_in(&mut self, class: usize, detached: Detached) {
        let segment = self.get_mut(&detached);
        (segment.bytes, segment.class) = (Vec::with_capacity(capacity_of(class)), class as u8);
        self.used += segment.cost();
        self.release(detached);
    }

    /// Keeps free buffers of other sizes from taking the pool above its limit.
    fn shed_spare_buffers(&mut self) {
        for class in (1..CLASSES).rev() {
            while self.used + self.spare > self.limit
                && let Some(detached) = self.reuse(class)
            {
                self.free_in(0, detached);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_queue_matches_a_deque_and_stays_within_the_limit(
            steps in prop::collection::vec(prop::option::weighted(0.6, (0..17u32, any::<u8>())), 0..300),
        ) {
            let mut pool = Pool::new(200_000);
            let (mut queue, mut model) = (Queue::default(), VecDeque::new());
            for step in steps {
                match step.map(|(bits, byte)| vec![byte; (1 << bits) - 1]) {
                    Some(bytes) if Pool::cost(bytes.len()) <= pool.available() => {
                        let detached = pool.store(&bytes, Notes::default());
                        queue.push(&mut pool, detached);
                        model.push_back(bytes);
                    }
                    _ => if let Some(detached) = queue.pop(&pool) {
                        prop_assert_eq!(pool.get(&detached).bytes(), model.pop_front().unwrap());
                        pool.release(detached);
                    },
                }
                prop_assert!(queue.iter(&pool).map(Segment::bytes).eq(model.iter()));
                prop_assert!(pool.segments.iter().map(|s| s.bytes.capacity()).sum::<usize>() <= pool.limit);
            }
            queue.clear(&mut pool);
            prop_assert_eq!(pool.used, 0);
        }
    }

    #[test]
    fn a_buffer_is_the_next_power_of_two() {
        let capacities = [0, 1, 64, 65, 128, 129, 1 << 16].map(|len| capacity_of(class_for(len)));
        assert_eq!(capacities, [0, 64, 64, 128, 128, 256, 1 << 16]);
        assert_eq!(class_for(1 << 16), CLASSES - 1);
    }

    #[test]
    fn freed_buffers_are_reused() {
        let mut pool = Pool::new(1 << 20);
        for len in (65..=128).cycle().take(1000) {
            let detached = pool.store(&vec![0; len], Notes::default());
            pool.release(detached);
        }
        assert_eq!(pool.segments.len(), 1);
    }
}
