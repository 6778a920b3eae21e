//! The lists that are threaded through a pool's segments.

use super::{Detached, NONE, Notes, Pool, Segment};

/// A list of segments of one pool.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Queue {
    head: u32,
    tail: u32,
}

impl Default for Queue {
    fn default() -> Self {
        Self::EMPTY
    }
}

impl Queue {
    pub(crate) const EMPTY: Self = Self { head: NONE, tail: NONE };

    pub(crate) fn is_empty(&self) -> bool {
        self.head == NONE
    }

    pub(crate) fn front<'p>(&self, pool: &'p Pool) -> Option<&'p Segment> {
        pool.segments.get(self.head as usize)
    }

    pub(crate) fn back<'p>(&self, pool: &'p Pool) -> Option<&'p Segment> {
        pool.segments.get(self.tail as usize)
    }

    pub(crate) fn back_mut<'p>(&self, pool: &'p mut Pool) -> Option<&'p mut Segment> {
        pool.segments.get_mut(self.tail as usize)
    }

    pub(crate) fn iter<'p>(&self, pool: &'p Pool) -> impl Iterator<Item = &'p Segment> + use<'p> {
        std::iter::successors(self.front(pool), |segment| pool.segments.get(segment.next as usize))
    }

    /// Shows `visit` each segment's place and notes, and returns the one at which it says stop.
    pub(crate) fn find<'p>(
        &self,
        pool: &'p mut Pool,
        mut visit: impl FnMut(u16, &mut Notes) -> bool,
    ) -> Option<(u16, &'p Segment)> {
        let (mut index, mut place) = (self.head as usize, 0);
        loop {
            let segment = pool.segments.get_mut(index)?;
            if visit(place, &mut segment.notes) {
                return Some((place, &pool.segments[index]));
            }
            (index, place) = (segment.next as usize, place + 1);
        }
    }

    #[inline]
    pub(crate) fn push(&mut self, pool: &mut Pool, detached: Detached) {
        pool.get_mut(&detached).next = NONE;
        match self.back_mut(pool) {
            Some(last) => last.next = detached.0,
            None => self.head = detached.0,
        }
        self.tail = detached.0;
    }

    /// Inserts before the first segment that `is_later`.
    pub(crate) fn insert(
        &mut self,
        pool: &mut Pool,
        detached: Detached,
        is_later: impl Fn(&Notes) -> bool,
    ) {
        if !self.back(pool).is_some_and(|last| is_later(&last.notes)) {
            return self.push(pool, detached);
        }
        let (mut previous, mut index) = (None, self.head);
        while !is_later(&pool.segments[index as usize].notes) {
            (previous, index) = (Some(index), pool.segments[index as usize].next);
        }
        let link = previous.map_or(&mut self.head, |index| &mut pool.segments[index as usize].next);
        *link = detached.0;
        pool.get_mut(&detached).next = index;
    }

    #[inline]
    pub(crate) fn pop(&mut self, pool: &Pool) -> Option<Detached> {
        let next = self.front(pool)?.next;
        if next == NONE {
            self.tail = NONE;
        }
        Some(Detached(std::mem::replace(&mut self.head, next)))
    }

    /// Shows the first segment to `read`, and then frees it.
    #[inline(always)]
    pub(crate) fn release_front<T>(
        &mut self,
        pool: &mut Pool,
        read: impl FnOnce(&Segment) -> T,
    ) -> Option<T> {
        let (next, result) = pool.release_after(
            self.head,
            #[inline(always)]
            |first| (first.next, read(first)),
        )?;
        self.head = next;
        if next == NONE {
            self.tail = NONE;
        }
        Some(result)
    }

    /// Appends `bytes` to the last segment if they fit there and it is part of an unfinished SDU.
    /// This keeps a peer's tiny segments from costing a buffer each.
    pub(crate) fn extend_back(&self, pool: &mut Pool, bytes: &[u8], ends_sdu: bool) -> bool {
        let last =
            self.back_mut(pool).filter(|last| !last.notes.ends_sdu && last.room() >= bytes.len());
        last.map(|last| {
            last.bytes.extend_from_slice(bytes);
            last.notes.ends_sdu = ends_sdu;
        })
        .is_some()
    }

    /// As [`extend_back`](Self::extend_back) or else [`push`](Self::push), for an unfinished SDU.
    pub(crate) fn push_merging(&mut self, pool: &mut Pool, detached: Detached) {
        let segment = pool.get_mut(&detached);
        segment.notes.ends_sdu = false;
        let len = segment.bytes.len();
        if self.back(pool).is_some_and(|last| last.room() >= len) {
            pool.merge(&Detached(self.tail), detached);
        } else {
            self.push(pool, detached);
        }
    }

    /// Moves all of `other` to the end of this queue.
    pub(crate) fn append(&mut self, pool: &mut Pool, other: &mut Self) {
        let other = std::mem::take(other);
        match self.back_mut(pool) {
            _ if other.is_empty() => return,
            Some(last) => last.next = other.head,
            None => self.head = other.head,
        }
        self.tail = other.tail;
    }

    pub(crate) fn clear(&mut self, pool: &mut Pool) {
        while self.release_front(pool, |_| ()).is_some() {}
    }
}
