//! An array whose elements never move, so that growing it takes no time.

use std::ops::{Index, IndexMut};

/// Each further chunk has twice as many. What is not used yet is not resident.
const FIRST_CHUNK: usize = 1024;
/// A chunk this large is worth huge pages, of which the last is mostly unused.
const HUGE_CHUNK_BYTES: usize = 8 << 20;

#[derive(Debug)]
pub(super) struct Slots<T> {
    chunks: Vec<Vec<T>>,
    len: u32,
}

/// The chunk, and the place in it.
#[inline]
fn locate(slot: u32) -> (usize, usize) {
    let shifted = slot as usize + FIRST_CHUNK;
    let bits = shifted.ilog2();
    ((bits - FIRST_CHUNK.ilog2()) as usize, shifted - (1 << bits))
}

impl<T> Slots<T> {
    pub(super) fn new() -> Self {
        Self { chunks: Vec::new(), len: 0 }
    }

    pub(super) fn len(&self) -> u32 {
        self.len
    }

    pub(super) fn push(&mut self, value: T) -> u32 {
        let (chunk, place) = locate(self.len);
        if place == 0 {
            let mut fresh = Vec::with_capacity(FIRST_CHUNK << chunk);
            if size_of_val(fresh.spare_capacity_mut()) >= HUGE_CHUNK_BYTES {
                tpgate_io::prefer_huge_pages(fresh.spare_capacity_mut());
            }
            self.chunks.push(fresh);
        }
        self.chunks[chunk].push(value);
        self.len += 1;
        self.len - 1
    }

    pub(super) fn get_mut(&mut self, slot: u32) -> Option<&mut T> {
        let (chunk, place) = locate(slot);
        self.chunks.get_mut(chunk)?.get_mut(place)
    }
}

impl<T> Index<u32> for Slots<T> {
    type Output = T;

    fn index(&self, slot: u32) -> &T {
        let (chunk, place) = locate(slot);
        &self.chunks[chunk][place]
    }
}

impl<T> IndexMut<u32> for Slots<T> {
    fn index_mut(&mut self, slot: u32) -> &mut T {
        let (chunk, place) = locate(slot);
        &mut self.chunks[chunk][place]
    }
}
