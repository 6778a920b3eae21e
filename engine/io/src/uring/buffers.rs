//! A ring of receive buffers from which the kernel picks: io_uring_register_buf_ring(3).

use std::io;
use std::sync::atomic::{AtomicU16, Ordering};

use io_uring::IoUring;
use io_uring::types::BufRingEntry;

use super::ring::Completion;
use crate::mapping::Mapping;

/// The kernel cycles through all the buffers that it is offered. Offering only enough for about this
/// many bytes keeps them in the processor's cache.
const CACHED_BYTES: usize = 256 << 10;
const LEAST_OFFERED: usize = 8;
/// The moving average of the bytes in a buffer spans about this many receives.
const MEAN_SPAN: usize = 16;

#[derive(Debug)]
pub(super) struct BufferRing {
    pub(super) memory: Mapping,
    entries: Mapping,
    count: u16,
    size: usize,
    tail: u16,
    /// Buffers that the kernel does not have, at least until the next turn. The most recently used is last.
    taken: Vec<u16>,
    mean_fill: usize,
}

impl BufferRing {
    /// `count` is a power of two.
    ///
    /// # Safety
    /// The result must outlive every operation of `ring` that selects from `group`.
    pub(super) unsafe fn new(
        ring: &IoUring,
        group: u16,
        count: u16,
        size: usize,
    ) -> io::Result<Self> {
        let entries = Mapping::new(usize::from(count) * size_of::<BufRingEntry>())?;
        let memory = Mapping::new(usize::from(count) * size)?;
        let address = entries.pointer(0) as u64;
        // SAFETY: the entries are page-aligned, and the kernel pins them for as long as it needs them.
        unsafe { ring.submitter().register_buf_ring_with_flags(address, count, group, 0)? };
        let taken = (0..count).collect();
        Ok(Self { memory, entries, count, size, tail: 0, taken, mean_fill: 0 })
    }

    /// The number of buffers that the kernel has.
    pub(super) fn offered(&self) -> usize {
        usize::from(self.count) - self.taken.len()
    }

    /// The offset of the buffer that the completion has filled, if any.
    pub(super) fn take(&mut self, completion: &Completion) -> Option<usize> {
        let id = io_uring::cqueue::buffer_select(completion.flags)?;
        let fill = completion.result.max(0) as usize;
        self.mean_fill = (self.mean_fill * (MEAN_SPAN - 1) + fill) / MEAN_SPAN;
        self.taken.push(id);
        Some(usize::from(id) * self.size)
    }

    /// Gives taken buffers back to the kernel.
    pub(super) fn refill(&mut self) {
        let entries = self.entries.pointer(0).cast::<BufRingEntry>();
        let wanted = (CACHED_BYTES / self.mean_fill.max(1)).max(LEAST_OFFERED);
        let kept = self.taken.len().saturating_sub(wanted.saturating_sub(self.offered()));
        for id in self.taken.drain(kept..) {
            // SAFETY: the index is within the ring. The kernel reads entries only while this thread is
            // in io_uring_enter, since its work for the ring is deferred until then.
            let entry = unsafe { &mut *entries.add(usize::from(self.tail & (self.count - 1))) };
            entry.set_addr(self.memory.pointer(usize::from(id) * self.size) as u64);
            entry.set_len(self.size as u32);
            entry.set_bid(id);
            self.tail = self.tail.wrapping_add(1);
        }
        // SAFETY: the tail is an aligned u16 in the first entry, which the kernel reads atomically.
        unsafe { AtomicU16::from_ptr(BufRingEntry::tail(entries).cast_mut()) }
            .store(self.tail, Ordering::Release);
    }
}
