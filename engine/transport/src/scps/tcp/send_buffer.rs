//! The bytes that the peer has not acknowledged, and where their SDUs end.

use std::collections::VecDeque;

use crate::pool::{Detached, Notes, Pool};

const CHUNK: usize = 16 << 10;
/// The entries that an emptied list keeps room for.
pub(super) const KEPT_ENTRIES: usize = 32;

#[derive(Debug, Default)]
pub(super) struct SendBuffer {
    /// Each with the offset of its first byte.
    chunks: VecDeque<(u64, Detached)>,
    ends: VecDeque<u64>,
    /// Some of the oldest SDU was given up.
    damaged: bool,
}

impl SendBuffer {
    /// The most memory that `len` bytes take.
    pub(super) fn cost(len: usize) -> usize {
        len.div_ceil(CHUNK) * Pool::cost(len.min(CHUNK))
    }

    pub(super) fn sdus(&self) -> u32 {
        self.ends.len() as u32
    }

    pub(super) fn push(&mut self, pool: &mut Pool, start: u64, sdu: &[u8]) {
        self.ends.push_back(start + sdu.len() as u64);
        if self.chunks.back().is_some_and(|(_, last)| pool.extend(last, sdu)) {
            return;
        }
        for (offset, bytes) in (start..).step_by(CHUNK).zip(sdu.chunks(CHUNK)) {
            self.chunks.push_back((offset, pool.store(bytes, Notes::default())));
        }
    }

    /// The end of the SDU that holds the byte at `offset`.
    pub(super) fn sdu_end(&self, offset: u64) -> Option<u64> {
        self.ends.get(self.ends.partition_point(|&end| end <= offset)).copied()
    }

    pub(super) fn copy(&self, pool: &Pool, start: u64, end: u64, out: &mut Vec<u8>) {
        let first = self.chunks.partition_point(|&(offset, _)| offset <= start).saturating_sub(1);
        for (offset, detached) in
            self.chunks.range(first..).take_while(|&&(offset, _)| offset < end)
        {
            let bytes = pool.get(detached).bytes();
            let within =
                |position: u64| (position.saturating_sub(*offset) as usize).min(bytes.len());
            out.extend_from_slice(&bytes[within(start)..within(end)]);
        }
    }

    /// Frees what is before `end`. Returns the number of SDUs that the peer now has whole.
    pub(super) fn release(&mut self, pool: &mut Pool, end: u64, delivered: bool) -> u32 {
        while let Some((_, detached)) = self.chunks.pop_front_if(|(offset, detached)| {
            *offset + pool.get(detached).bytes().len() as u64 <= end
        }) {
            pool.release(detached);
        }
        let mut whole = 0;
        self.damaged |= !delivered;
        while let Some(sdu_end) = self.ends.pop_front_if(|sdu_end| *sdu_end <= end) {
            whole += u32::from(!self.damaged);
            self.damaged = !delivered && sdu_end < end;
        }
        whole
    }

    pub(super) fn clear(&mut self, pool: &mut Pool) {
        self.chunks.drain(..).for_each(|(_, detached)| pool.release(detached));
        self.chunks.shrink_to(KEPT_ENTRIES);
        self.ends.clear();
        self.ends.shrink_to(KEPT_ENTRIES);
        self.damaged = false;
    }
}
