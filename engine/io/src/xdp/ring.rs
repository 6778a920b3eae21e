//! One of the four rings that an AF_XDP socket shares with the kernel. Each has one producer and one
//! consumer.

use std::io;
use std::marker::PhantomData;
use std::os::fd::RawFd;
use std::sync::atomic::{AtomicU32, Ordering};

use crate::mapping::Mapping;

/// `T` is a frame's address, or its descriptor.
#[derive(Debug)]
pub(super) struct Ring<T> {
    memory: Mapping,
    /// `struct xdp_ring_offset`: of the producer, the consumer, the entries and the flags.
    offsets: [usize; 4],
    len: u32,
    entries: PhantomData<T>,
}

const PRODUCER: usize = 0;
const CONSUMER: usize = 1;
const ENTRIES: usize = 2;
const FLAGS: usize = 3;

impl<T: Copy> Ring<T> {
    /// # Safety
    /// The socket has to have a ring of `len` entries of `T` at `page`, laid out as `offsets` say.
    /// `len` is a power of two.
    pub(super) unsafe fn map(
        socket: RawFd,
        page: u64,
        offsets: [u64; 4],
        len: u32,
    ) -> io::Result<Self> {
        let offsets = offsets.map(|offset| offset as usize);
        let memory =
            Mapping::shared(socket, page, offsets[ENTRIES] + len as usize * size_of::<T>())?;
        Ok(Self { memory, offsets, len, entries: PhantomData })
    }

    fn word(&self, which: usize) -> &AtomicU32 {
        // SAFETY: the kernel keeps an aligned word there, and uses it atomically.
        unsafe { AtomicU32::from_ptr(self.memory.pointer(self.offsets[which]).cast()) }
    }

    fn entry(&self, position: u32) -> *mut T {
        self.memory
            .pointer(self.offsets[ENTRIES] + (position & (self.len - 1)) as usize * size_of::<T>())
            .cast()
    }

    /// The entries that wait for the consumer.
    pub(super) fn waiting(&self) -> u32 {
        self.word(PRODUCER)
            .load(Ordering::Acquire)
            .wrapping_sub(self.word(CONSUMER).load(Ordering::Acquire))
    }

    /// Whether the kernel looks at the ring only after a system call.
    pub(super) fn needs_wakeup(&self) -> bool {
        self.word(FLAGS).load(Ordering::Relaxed) & libc::XDP_RING_NEED_WAKEUP != 0
    }

    /// As the ring's producer, takes as many of `entries` as fit. Even a ring with an entry for every
    /// frame can be full, since the kernel returns a frame before it frees the entry (`xsk_flush`).
    pub(super) fn produce(&mut self, entries: &mut Vec<T>) {
        let room = self.len.saturating_sub(self.waiting()) as usize;
        let mut position = self.word(PRODUCER).load(Ordering::Relaxed);
        for entry in entries.drain(..room.min(entries.len())) {
            // SAFETY: the entry is within the ring, and ours until the producer has passed it.
            unsafe { self.entry(position).write(entry) };
            position = position.wrapping_add(1);
        }
        self.word(PRODUCER).store(position, Ordering::Release);
    }

    /// As the ring's consumer, takes up to `limit` entries.
    #[inline]
    pub(super) fn consume(&mut self, limit: u32, take: impl FnMut(T)) {
        let end = self.peek(limit, take);
        self.word(CONSUMER).store(end, Ordering::Release);
    }

    /// Shows up to `limit` entries without taking them, and returns the position after them.
    #[inline]
    pub(super) fn peek(&self, limit: u32, mut take: impl FnMut(T)) -> u32 {
        let (start, count) =
            (self.word(CONSUMER).load(Ordering::Relaxed), self.waiting().min(limit));
        for step in 0..count {
            // SAFETY: the entry is within the ring, and the producer has finished with it.
            take(unsafe { self.entry(start.wrapping_add(step)).read() });
        }
        start.wrapping_add(count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn entries_wait_until_the_consumer_has_freed_their_places() {
        let memory = Mapping::new(4096).unwrap();
        let mut ring = Ring { memory, offsets: [0, 4, 16, 8], len: 4, entries: PhantomData };
        let (mut entries, mut consumed) = (vec![1u64, 2, 3, 4], Vec::new());
        ring.produce(&mut entries);
        entries.extend([5, 6]);
        ring.produce(&mut entries);
        assert_eq!(entries, [5, 6]);
        for left in [1, 0] {
            ring.consume(1, |entry| consumed.push(entry));
            ring.produce(&mut entries);
            assert_eq!(entries.len(), left);
        }
        ring.consume(u32::MAX, |entry| consumed.push(entry));
        assert_eq!(consumed, [1, 2, 3, 4, 5, 6]);
    }
}
