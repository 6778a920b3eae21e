//! A ring of descriptors in the client's memory, with one sender and one receiver.
//!
//! The client advances `head` and the server `tail`. Towards the server, the slots between the two hold
//! frames. Towards the client, they hold empty buffers.
//!
//! The peer can change any of that memory at any time. So our own position is kept here, each field of
//! a descriptor is read once and then checked, and a frame is copied out before it is parsed.

use std::io;
use std::ptr::copy_nonoverlapping;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU16, AtomicU32, fence};

use super::message::RingPlace;
use super::region::{Interrupt, Region};
use super::violation;
use crate::frame::ip::IPV6_LEN;
use crate::frame::link::MAX_LINK_LEN;
use crate::hints::{prefetch_line, prefetch_line_to_write};

pub const COOKIE: u32 = 0x03E3_1F20;
/// Offsets in a ring, after the cookie.
const FLAGS: usize = 4;
pub const HEAD: usize = 6;
const TAIL: usize = 64;
pub const DESCRIPTORS: usize = 128;
pub const DESCRIPTOR_LEN: usize = 16;
pub const MAX_LOG2_LEN: u8 = 14;
/// In a ring's flags: the receiver polls, and wants no interrupt.
const MASKED: u16 = 1;
/// In a descriptor's flags: the frame goes on in the next slot.
const CHAINED: u16 = 1;

/// The buffers that we bring as a client.
pub(super) const BUFFER_LEN: usize = 2048;
pub const MAX_FRAME_LEN: usize = MAX_LINK_LEN + IPV6_LEN + u16::MAX as usize;
/// The buffers are in the other core's cache, so those this many slots ahead are asked for early.
const PREFETCH_SLOTS: u16 = 8;
const PREFETCH_LINES: usize = 3;

#[repr(C)]
struct Descriptor {
    flags: AtomicU16,
    region: AtomicU16,
    len: AtomicU32,
    offset: AtomicU32,
    _metadata: AtomicU32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Server,
    ClientSending,
    ClientReceiving,
}

/// How the peer has broken a ring, which ends the connection.
pub type Fault = &'static str;

#[derive(Debug)]
pub struct Ring {
    regions: Arc<[Region]>,
    start: *mut u8,
    len: u16,
    role: Role,
    /// The next slot to use, and how far the peer has been told.
    position: u16,
    published: u16,
    /// The slots from `position` on that were ours when we last looked.
    available: u16,
    pub(super) interrupt: Arc<Interrupt>,
}

// SAFETY: `start` points into `regions`, which belongs to no thread.
unsafe impl Send for Ring {}

impl Ring {
    /// Checks that the ring lies within its region.
    pub(super) fn new(
        regions: Arc<[Region]>,
        RingPlace { region, offset, log2_len }: RingPlace,
        role: Role,
        interrupt: Arc<Interrupt>,
    ) -> io::Result<Self> {
        if log2_len > MAX_LOG2_LEN || !(offset as usize).is_multiple_of(align_of::<Descriptor>()) {
            return Err(violation("a ring is too long, or not aligned"));
        }
        let (len, region) = (1 << log2_len, regions.get(usize::from(region)));
        let start = region.and_then(|it| it.span(offset, Self::size(len)));
        let start = start.ok_or_else(|| violation("a ring is outside its region"))?;
        Ok(Self { regions, start, len, role, position: 0, published: 0, available: 0, interrupt })
    }

    /// The bytes of a ring with `len` slots.
    pub(super) fn size(len: u16) -> usize {
        DESCRIPTORS + usize::from(len) * DESCRIPTOR_LEN
    }

    fn cookie(&self) -> &AtomicU32 {
        // SAFETY: `new` has checked that the ring is aligned and within a region that we keep mapped.
        unsafe { AtomicU32::from_ptr(self.start.cast()) }
    }

    pub(super) fn has_cookie(&self) -> bool {
        self.cookie().load(Relaxed) == COOKIE
    }

    #[inline]
    fn word(&self, offset: usize) -> &AtomicU16 {
        // SAFETY: as for the cookie, and the offsets are even and within the ring's header.
        unsafe { AtomicU16::from_ptr(self.start.add(offset).cast()) }
    }

    #[inline]
    fn descriptor(&self, position: u16) -> &Descriptor {
        let slot = usize::from(position & (self.len - 1));
        // SAFETY: as for the cookie. The slot is within the ring, and all its fields are atomic.
        unsafe { &*self.start.add(DESCRIPTORS + slot * DESCRIPTOR_LEN).cast() }
    }

    /// As the client, sets a new ring up with the buffers from `offset` on in region 0.
    pub(super) fn lay_out(&self, offset: usize) {
        self.cookie().store(COOKIE, Relaxed);
        for slot in 0..self.len {
            let descriptor = self.descriptor(slot);
            descriptor.offset.store((offset + usize::from(slot) * BUFFER_LEN) as u32, Relaxed);
            descriptor.len.store(BUFFER_LEN as u32, Relaxed);
        }
    }

    /// The slots that are ours by the peer's index, which may be any number.
    #[inline]
    pub(super) fn waiting(&self) -> u16 {
        let limit = match self.role {
            Role::Server => self.word(HEAD).load(Acquire),
            Role::ClientReceiving => self.word(TAIL).load(Acquire),
            Role::ClientSending => self.word(TAIL).load(Acquire).wrapping_add(self.len),
        };
        limit.wrapping_sub(self.position)
    }

    pub(super) fn is_half_full(&self) -> bool {
        self.waiting() > self.len / 2
    }

    fn look(&mut self) -> Result<(), Fault> {
        self.available = Some(self.waiting())
            .filter(|&waiting| waiting <= self.len)
            .ok_or("a ring's index is impossible")?;
        Ok(())
    }

    /// Gives the peer the slots that we have used.
    pub(super) fn publish(&mut self) {
        self.published = self.position;
        match self.role {
            Role::Server => self.word(TAIL).store(self.position, Release),
            Role::ClientSending => self.word(HEAD).store(self.position, Release),
            Role::ClientReceiving => {
                self.word(HEAD).store(self.position.wrapping_add(self.len), Release);
            }
        }
    }

    /// As the receiver, says whether the sender may leave out interrupts.
    pub(super) fn set_masked(&self, is_masked: bool) {
        self.word(FLAGS).store(if is_masked { MASKED } else { 0 }, Relaxed);
        // With the fence in `flush`, either we see the sender's new frames or it sees this flag.
        fence(SeqCst);
    }

    #[inline]
    fn buffer(&self, descriptor: &Descriptor, len: usize) -> Option<*mut u8> {
        let region = self.regions.get(usize::from(descriptor.region.load(Relaxed)))?;
        region.span(descriptor.offset.load(Relaxed), len)
    }

    /// Asks for a later slot's buffer, and for the descriptor of one that is later still.
    #[inline(always)]
    fn prefetch(&self, ahead: u16, fetch: impl Fn(*const u8)) {
        let further = self.position.wrapping_add(ahead + PREFETCH_SLOTS);
        fetch(std::ptr::from_ref(self.descriptor(further)).cast());
        let descriptor = self.descriptor(self.position.wrapping_add(ahead));
        if let Some(buffer) = self.buffer(descriptor, 0).filter(|_| ahead < self.available) {
            (0..PREFETCH_LINES).for_each(|line| fetch(buffer.wrapping_add(line * 64)));
        }
    }

    /// Moves frames into `frames` until that is full or `limit` are taken. Returns how many more were
    /// dropped for a bad descriptor.
    pub fn receive(&mut self, limit: usize, frames: &mut Frames) -> Result<u64, Fault> {
        self.look()?;
        let mut dropped = 0;
        if self.available == 0 {
            return Ok(dropped);
        }
        (0..PREFETCH_SLOTS).for_each(|ahead| self.prefetch(ahead, prefetch_line));
        for _ in 0..limit {
            if self.available == 0 || frames.is_full() {
                break;
            }
            self.prefetch(PREFETCH_SLOTS, prefetch_line);
            let start = frames.bytes.len();
            if self.take_chain(&mut frames.bytes) {
                frames.ends.push(frames.bytes.len());
            } else {
                frames.bytes.truncate(start);
                dropped += 1;
            }
        }
        self.publish();
        Ok(dropped)
    }

    /// Uses up the slots of one frame, and returns whether all of it has been appended to `out`.
    #[inline]
    fn take_chain(&mut self, out: &mut Vec<u8>) -> bool {
        let (mut room, mut is_sound) = (MAX_FRAME_LEN, true);
        while self.available > 0 {
            let descriptor = self.descriptor(self.position);
            let (flags, len) =
                (descriptor.flags.load(Relaxed), descriptor.len.load(Relaxed) as usize);
            match self.buffer(descriptor, len).filter(|_| is_sound && len <= room) {
                Some(buffer) => {
                    room -= len;
                    out.reserve(len);
                    // SAFETY: the buffer is within its region, and `out` has room. Whatever the peer
                    // writes meanwhile, any value is a valid byte.
                    unsafe {
                        copy_nonoverlapping(buffer, out.as_mut_ptr().add(out.len()), len);
                        out.set_len(out.len() + len);
                    }
                }
                None => is_sound = false,
            }
            if self.role == Role::ClientReceiving {
                descriptor.len.store(BUFFER_LEN as u32, Relaxed);
            }
            (self.position, self.available) = (self.position.wrapping_add(1), self.available - 1);
            if flags & CHAINED == 0 {
                return is_sound;
            }
        }
        // A sender publishes only whole chains.
        false
    }

    /// Writes one frame of `head` and `body`, unless there is no room. It leaves with the next `flush`.
    #[inline(always)]
    pub fn send(&mut self, head: &[u8], body: &[u8]) -> Result<bool, Fault> {
        self.prefetch(PREFETCH_SLOTS, prefetch_line_to_write);
        let (descriptor, len) = (self.descriptor(self.position), head.len() + body.len());
        let fits = self.available > 0 && (1..=self.room(descriptor)).contains(&len);
        let Some(buffer) = self.buffer(descriptor, len).filter(|_| fits) else {
            return self.send_chain(head, body);
        };
        // SAFETY: the two parts have `len` bytes together, which are within the region.
        unsafe { fill(buffer, head, body) };
        descriptor.len.store(len as u32, Relaxed);
        descriptor.flags.store(0, Relaxed);
        (self.position, self.available) = (self.position.wrapping_add(1), self.available - 1);
        Ok(true)
    }

    /// The length of a buffer that we may fill.
    #[inline]
    fn room(&self, descriptor: &Descriptor) -> usize {
        if self.role == Role::Server { descriptor.len.load(Relaxed) as usize } else { BUFFER_LEN }
    }

    /// Does the work of `send` for a frame that needs several slots, or a new look at the peer's index.
    #[inline(never)]
    fn send_chain(&mut self, mut head: &[u8], mut body: &[u8]) -> Result<bool, Fault> {
        let mut used = 0;
        loop {
            if used >= self.available {
                self.look()?;
                if used >= self.available {
                    return Ok(false);
                }
            }
            let descriptor = self.descriptor(self.position.wrapping_add(used));
            let room = self.room(descriptor);
            let len = room.min(head.len() + body.len());
            let buffer = self.buffer(descriptor, len).filter(|_| room > 0);
            let buffer = buffer.ok_or("a buffer is empty, or outside its region")?;
            let (first, second);
            (first, head) = head.split_at(len.min(head.len()));
            (second, body) = body.split_at(len - first.len());
            // SAFETY: the two parts have `len` bytes together, which are within the region.
            unsafe { fill(buffer, first, second) };
            used += 1;
            // A chain that finds no room is tried again, so only a full buffer has its length written
            // before the last one, and that length stays what it was.
            descriptor.len.store(len as u32, Relaxed);
            let is_last = head.is_empty() && body.is_empty();
            descriptor.flags.store(if is_last { 0 } else { CHAINED }, Relaxed);
            if is_last {
                self.position = self.position.wrapping_add(used);
                self.available -= used;
                return Ok(true);
            }
        }
    }

    /// As the sender, publishes the new frames, and wakes a receiver that has asked for that.
    pub fn flush(&mut self) {
        if self.published != self.position {
            self.publish();
            fence(SeqCst);
            if self.word(FLAGS).load(Relaxed) & MASKED == 0 {
                self.interrupt.raise();
            }
        }
    }
}

/// # Safety
/// `buffer` has to have room for both parts.
#[inline(always)]
unsafe fn fill(buffer: *mut u8, head: &[u8], body: &[u8]) {
    // SAFETY: the caller's promise.
    unsafe {
        copy_nonoverlapping(head.as_ptr(), buffer, head.len());
        copy_nonoverlapping(body.as_ptr(), buffer.add(head.len()), body.len());
    }
}

/// The frames of one turn, back to back in our own memory.
#[derive(Debug, Default)]
pub struct Frames {
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Frames {
    const BUDGET: usize = 1 << 20;

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.ends.clear();
    }

    pub(super) fn is_full(&self) -> bool {
        self.bytes.len() >= Self::BUDGET
    }

    pub(super) fn count(&self) -> usize {
        self.ends.len()
    }

    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        let mut start = 0;
        self.ends.iter().map(move |&end| &self.bytes[std::mem::replace(&mut start, end)..end])
    }
}
