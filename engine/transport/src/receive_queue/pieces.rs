//! Reassembly for a protocol whose SDUs may be empty, share a packet, or have gaps.

use super::ReceiveQueue;
use crate::pool::{Detached, Mark, Notes, Pool};
use crate::send_queue::packing::{LENGTH_LEN, unpack};
use crate::{DropReason, Gap, Instant};

/// What one packet holds. It stays one segment, however many SDUs are in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Piece<'a> {
    pub(crate) bytes: &'a [u8],
    /// First, later, packed or blank.
    pub(crate) mark: Mark,
    pub(crate) ends_sdu: bool,
}

/// How pieces become SDUs.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Delivery {
    pub(crate) max_sdu: u32,
    /// Packets may go missing.
    pub(crate) lossy: bool,
    /// Each fragment can be read as soon as it is in order.
    pub(crate) partial: bool,
    /// What is on either side of a gap in an SDU is delivered.
    pub(crate) incomplete: bool,
}

/// Why no more SDUs can be assembled.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Broken {
    TooLarge,
    /// A fragment does not follow from the one before it.
    OutOfStep,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Cursor {
    #[default]
    BetweenSdus,
    WithinSdu,
    AfterGap,
}

#[derive(Debug, Default)]
pub(crate) struct Reassembly {
    queue: ReceiveQueue,
    bytes_read: u64,
    sdu_bytes: u32,
    /// What is ready and ends no SDU.
    ready_parts: u16,
    cursor: Cursor,
}

impl Reassembly {
    /// For what does not depend on the marks.
    pub(crate) fn queue(&self) -> &ReceiveQueue {
        &self.queue
    }

    /// It covers the SDUs that are waiting, as long as nothing has been acknowledged.
    pub(crate) fn require_confirmation(&mut self) {
        let whole = self.queue.ready_sdus.saturating_sub(self.ready_parts.into());
        self.queue.unconfirmed.require_with(whole);
    }

    /// Returns whether there were any to confirm.
    pub(crate) fn confirm(&mut self, count: u32) -> bool {
        self.queue.unconfirmed.confirm(count)
    }

    pub(crate) fn is_mid_sdu(&self) -> bool {
        self.cursor == Cursor::WithinSdu
    }

    /// The place and the time of arrival of each packet beyond a gap, by rising place.
    pub(crate) fn held<'p>(
        &self,
        pool: &'p Pool,
    ) -> impl Iterator<Item = (u16, Instant)> + use<'p> {
        let arrivals = self.queue.early.iter(pool).map(|segment| segment.notes.sent_at);
        self.queue.early_places(pool).zip(arrivals)
    }

    /// The highest place that is held, or 0.
    pub(crate) fn last_place(&self, pool: &Pool) -> u16 {
        let last = self.queue.early.back(pool);
        last.map_or(0, |last| last.notes.position.wrapping_sub(self.queue.position) as u16)
    }

    /// The bytes that are no whole SDU yet. An empty packet counts as one.
    pub(crate) fn fragment_bytes(&self, pool: &Pool) -> usize {
        let early = self.queue.early.iter(pool).map(|segment| segment.bytes().len().max(1));
        self.queue.partial_bytes as usize + early.sum::<usize>()
    }

    /// Keeps a packet that came ahead of its turn.
    pub(crate) fn hold(
        &mut self,
        pool: &mut Pool,
        place: u16,
        piece: Piece<'_>,
        now: Instant,
    ) -> Result<(), DropReason> {
        if place <= self.last_place(pool) && self.queue.early_places(pool).any(|at| at == place) {
            return Err(DropReason::Duplicate);
        }
        if Pool::cost(piece.bytes.len()) > pool.available_without_reserve() {
            return Err(DropReason::NoBuffers);
        }
        let next = self.queue.position;
        let position = next.wrapping_add(place.into());
        let notes = Notes { ends_sdu: piece.ends_sdu, position, sent_at: now, ..Notes::default() };
        let detached = pool.store_marked(piece.bytes, notes, piece.mark);
        self.queue
            .early
            .insert(pool, detached, |notes| notes.position.wrapping_sub(next) > place.into());
        Ok(())
    }

    /// As [`ReceiveQueue::has_room`].
    pub(crate) fn has_room(&self, pool: &Pool, piece: Piece<'_>) -> bool {
        let spare_only = piece.mark == Mark::First && !piece.ends_sdu && !self.queue.has_gap();
        Pool::cost(piece.bytes.len())
            <= if spare_only { pool.available_without_reserve() } else { pool.available() }
    }

    /// Takes the packet that is expected next, for which there [is room](Self::has_room), and the
    /// held ones that follow it. Returns how many packets that makes.
    pub(crate) fn advance(
        &mut self,
        pool: &mut Pool,
        piece: Piece<'_>,
        delivery: Delivery,
    ) -> Result<u64, Broken> {
        let notes = Notes { ends_sdu: piece.ends_sdu, ..Notes::default() };
        let detached = pool.store_marked(piece.bytes, notes, piece.mark);
        self.take(pool, detached, delivery)?;
        Ok(1 + self.take_held(pool, delivery)?)
    }

    /// Gives up what is missing of the next `count` packets, and takes the held ones among and
    /// after them. Returns how many packets that makes.
    pub(crate) fn skip(
        &mut self,
        pool: &mut Pool,
        count: u64,
        delivery: Delivery,
    ) -> Result<u64, Broken> {
        let mut passed = 0;
        while passed < count {
            let held = self.queue.early_places(pool).next();
            let missing = held.map_or(u64::MAX, u64::from).min(count - passed);
            self.leave_gap(pool, missing, delivery);
            self.queue.position = self.queue.position.wrapping_add(missing as u32);
            passed += missing + self.take_held(pool, delivery)?;
        }
        Ok(passed)
    }

    /// Ends the SDU that is being assembled, and notes that `missing` packets belong here.
    pub(crate) fn leave_gap(&mut self, pool: &mut Pool, missing: u64, delivery: Delivery) {
        if self.is_mid_sdu() && delivery.incomplete {
            if self.queue.partial.is_empty() {
                let detached = pool.store_marked(&[], Notes::default(), Mark::First);
                self.queue.partial.push(pool, detached);
            }
            self.note_kept(pool, 0, true, delivery);
        }
        self.queue.partial.clear(pool);
        (self.queue.partial_bytes, self.cursor) = (0, Cursor::AfterGap);
        let missing = u32::try_from(missing).unwrap_or(u32::MAX);
        // Gaps merge, so there is at most one more than there are SDUs, and it may exceed the pool.
        match self.queue.ready.back_mut(pool).filter(|last| last.mark == Mark::Gap) {
            Some(gap) => gap.notes.position = gap.notes.position.saturating_add(missing),
            None => {
                let notes = Notes { position: missing, ..Notes::default() };
                let detached = pool.store_marked(&[], notes, Mark::Gap);
                self.queue.ready.push(pool, detached);
            }
        }
    }

    fn take_held(&mut self, pool: &mut Pool, delivery: Delivery) -> Result<u64, Broken> {
        let mut count = 0;
        while self.queue.early_places(pool).next() == Some(0)
            && let Some(detached) = self.queue.early.pop(pool)
        {
            self.take(pool, detached, delivery)?;
            count += 1;
        }
        Ok(count)
    }

    /// Takes the packet that is next in order.
    fn take(
        &mut self,
        pool: &mut Pool,
        detached: Detached,
        delivery: Delivery,
    ) -> Result<(), Broken> {
        let segment = pool.get(&detached);
        let (len, mark, last) = (segment.bytes().len(), segment.mark, segment.notes.ends_sdu);
        let longest = match mark {
            Mark::Packed => unpack(segment.bytes()).map(<[u8]>::len).max().unwrap_or(0),
            _ => len,
        };
        let admitted = match mark {
            Mark::Blank => Ok(false),
            _ => self.admit(pool, longest, mark != Mark::Later, last, delivery),
        };
        match admitted {
            Ok(true) if mark == Mark::Packed => self.keep_packed(pool, detached),
            Ok(true) if len > 0 || last => {
                self.queue.partial.push_merging(pool, detached);
                self.note_kept(pool, len, last, delivery);
            }
            _ => pool.release(detached),
        }
        admitted?;
        self.queue.position = self.queue.position.wrapping_add(1);
        Ok(())
    }

    fn keep_packed(&mut self, pool: &mut Pool, detached: Detached) {
        let (queue, segment) = (&mut self.queue, pool.get_mut(&detached));
        segment.notes.position = 0;
        queue.ready_bytes += segment.bytes().len() as u32;
        for _ in unpack(segment.bytes()) {
            queue.ready_sdus += 1;
            queue.unconfirmed.push(queue.position);
        }
        queue.ready.push(pool, detached);
    }

    /// Whether a piece that is next in order is to be kept.
    fn admit(
        &mut self,
        pool: &mut Pool,
        len: usize,
        first: bool,
        last: bool,
        delivery: Delivery,
    ) -> Result<bool, Broken> {
        if self.cursor == if first { Cursor::WithinSdu } else { Cursor::BetweenSdus } {
            if !delivery.lossy {
                return Err(Broken::OutOfStep);
            }
            self.leave_gap(pool, 0, delivery);
        }
        let kept = first || self.is_mid_sdu() || delivery.incomplete;
        let before = if self.is_mid_sdu() { self.sdu_bytes } else { 0 };
        self.sdu_bytes = before.saturating_add(len as u32);
        if self.sdu_bytes > delivery.max_sdu {
            return Err(Broken::TooLarge);
        }
        if last {
            self.cursor = Cursor::BetweenSdus;
        } else if kept {
            self.cursor = Cursor::WithinSdu;
        }
        Ok(kept)
    }

    /// `len` bytes have joined the unfinished SDU.
    fn note_kept(&mut self, pool: &mut Pool, len: usize, last: bool, delivery: Delivery) {
        let queue = &mut self.queue;
        queue.partial_bytes += len as u32;
        if (last || delivery.partial)
            && let Some(end) = queue.partial.back_mut(pool)
        {
            (end.notes.ends_sdu, end.mark) = (true, if last { Mark::Later } else { Mark::Part });
            queue.ready.append(pool, &mut queue.partial);
            queue.ready_bytes += std::mem::take(&mut queue.partial_bytes);
            queue.ready_sdus += 1;
            if last {
                queue.unconfirmed.push(queue.position);
            } else {
                self.ready_parts = self.ready_parts.saturating_add(1);
            }
        }
    }

    fn next_is(&self, pool: &Pool, mark: Mark) -> bool {
        self.queue.ready.front(pool).is_some_and(|next| next.mark == mark)
    }

    fn next_packed<'p>(&self, pool: &'p Pool) -> Option<&'p [u8]> {
        let next = self.queue.ready.front(pool).filter(|next| next.mark == Mark::Packed)?;
        unpack(&next.bytes()[next.notes.position as usize..]).next()
    }

    pub(crate) fn next_sdu(&self, pool: &Pool) -> Option<usize> {
        match self.queue.ready.front(pool)?.mark {
            Mark::Gap => None,
            Mark::Packed => self.next_packed(pool).map(<[u8]>::len),
            _ => self.queue.next_sdu(pool),
        }
    }

    pub(crate) fn sdu_continues(&self, pool: &Pool) -> bool {
        self.next_is(pool, Mark::Part)
    }

    pub(crate) fn read_sdu(&mut self, pool: &mut Pool, out: &mut Vec<u8>) {
        let start = out.len();
        if let Some(sdu) = self.next_packed(pool) {
            out.extend_from_slice(sdu);
            self.pass_packed(pool, (LENGTH_LEN + sdu.len()) as u32);
        } else if self.sdu_continues(pool) {
            // Only the last part of an SDU is confirmed.
            let unconfirmed = std::mem::take(&mut self.queue.unconfirmed);
            self.queue.read_sdu(pool, out);
            self.queue.unconfirmed = unconfirmed;
            self.ready_parts = self.ready_parts.saturating_sub(1);
        } else if !self.next_is(pool, Mark::Gap) {
            self.queue.read_sdu(pool, out);
        }
        self.bytes_read += (out.len() - start) as u64;
    }

    /// One more SDU of a packed segment has been read, which took `len` of its bytes.
    fn pass_packed(&mut self, pool: &mut Pool, len: u32) {
        let queue = &mut self.queue;
        (queue.ready_sdus, queue.ready_bytes) = (queue.ready_sdus - 1, queue.ready_bytes - len);
        queue.unconfirmed.note_read();
        let front = queue.ready.find(pool, |_, notes| {
            notes.position += len;
            true
        });
        if front.is_some_and(|(_, front)| front.notes.position as usize == front.bytes().len())
            && let Some(detached) = queue.ready.pop(pool)
        {
            pool.release(detached);
        }
    }

    /// The gap that is next: after how many bytes it comes, and how many packets it lacks.
    pub(crate) fn take_gap(&mut self, pool: &mut Pool) -> Option<Gap> {
        let detached = self.next_is(pool, Mark::Gap).then(|| self.queue.ready.pop(pool))??;
        let len = pool.get(&detached).notes.position.into();
        pool.release(detached);
        Some(Gap { offset: self.bytes_read, len })
    }

    pub(crate) fn discard_fragments(&mut self, pool: &mut Pool) {
        self.queue.discard_fragments(pool);
        self.cursor = Cursor::BetweenSdus;
    }

    pub(crate) fn discard_ready(&mut self, pool: &mut Pool) -> u32 {
        self.ready_parts = 0;
        self.queue.discard_ready(pool)
    }
}
