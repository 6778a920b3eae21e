//! An AF_XDP socket on one queue, with its own frames: half to receive into, half to send from.

use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::time::Duration;

use libc::{SOL_XDP, xdp_desc};
use socket2::{Domain, Socket, Type};

use super::facts::Facts;
use super::ring::Ring;
use crate::bypass::RESEND_WAIT;
use crate::frame::link::MAX_LINK_LEN;
use crate::mapping::Mapping;
use crate::{IoCounters, sys};

pub(super) const UMEM_LEN: usize = 8 << 20;
/// What the kernel keeps free before a received frame.
const HEADROOM: usize = 256;
const SMALL_FRAME: usize = 2048;
const LARGE_FRAME: usize = 4096;
/// The largest MTU that drivers allow for a frame in one page.
pub(super) const MAX_MTU: usize = 3498;
/// Frames that one turn takes from one queue.
const BATCH: u32 = 256;
/// In copy mode one call sends this many frames, unless the option of Linux 6.17 has raised that.
const FRAMES_PER_CALL: u32 = 32;
const XDP_MAX_TX_SKB_BUDGET: i32 = 9;
/// How soon to try again on a device that is down.
const DOWN_WAIT: Duration = Duration::from_millis(100);

#[derive(Debug)]
pub(super) struct XdpSocket {
    // Fields drop in order, so the rings and the socket go before the frames that the kernel writes to.
    fill: Ring<u64>,
    received: Ring<xdp_desc>,
    transmit: Ring<xdp_desc>,
    completed: Ring<u64>,
    socket: Socket,
    frames: Mapping,
    frame_len: usize,
    /// Received frames that are ours at least until the next turn.
    taken: Vec<u64>,
    free: Vec<u64>,
    queued: Vec<xdp_desc>,
    /// A device may have more receive queues than transmit queues.
    has_transmit_queue: bool,
    /// The last call to send found the device down or gone.
    is_down: bool,
    is_zero_copy: bool,
}

impl XdpSocket {
    pub(super) fn open(facts: &Facts, queue: u32) -> io::Result<Self> {
        let Facts { index: device, mtu, transmit_queues, .. } = *facts;
        let socket = Socket::new(Domain::from(libc::AF_XDP), Type::RAW.nonblocking(), None)?;
        let frame_len =
            if HEADROOM + MAX_LINK_LEN + mtu <= SMALL_FRAME { SMALL_FRAME } else { LARGE_FRAME };
        let (frames, half) = (Mapping::dense(UMEM_LEN)?, (UMEM_LEN / frame_len / 2) as u32);
        let umem = libc::xdp_umem_reg {
            addr: frames.pointer(0) as u64,
            len: UMEM_LEN as u64,
            chunk_size: frame_len as u32,
            headroom: 0,
            flags: 0,
            tx_metadata_len: 0,
        };
        sys::set_option(&socket, SOL_XDP, libc::XDP_UMEM_REG, &umem)?;
        for ring in [
            libc::XDP_RX_RING,
            libc::XDP_TX_RING,
            libc::XDP_UMEM_FILL_RING,
            libc::XDP_UMEM_COMPLETION_RING,
        ] {
            sys::set_option(&socket, SOL_XDP, ring, &half)?;
        }
        // An older kernel does not know the option, and takes more calls.
        let _ = sys::set_option(&socket, SOL_XDP, XDP_MAX_TX_SKB_BUDGET, &BATCH);
        let ([receive, transmit, fill, completion], fd) =
            (sys::option(&socket, SOL_XDP, libc::XDP_MMAP_OFFSETS)?, socket.as_raw_fd());
        let addresses =
            |range: Range<u32>| range.map(|frame| u64::from(frame) * frame_len as u64).collect();
        // SAFETY: the rings were just made with this length, and the kernel gave the offsets.
        let mut this = unsafe {
            Self {
                fill: Ring::map(fd, libc::XDP_UMEM_PGOFF_FILL_RING, fill, half)?,
                received: Ring::map(fd, libc::XDP_PGOFF_RX_RING as u64, receive, half)?,
                transmit: Ring::map(fd, libc::XDP_PGOFF_TX_RING as u64, transmit, half)?,
                completed: Ring::map(fd, libc::XDP_UMEM_PGOFF_COMPLETION_RING, completion, half)?,
                socket,
                frames,
                frame_len,
                taken: addresses(0..half),
                free: addresses(half..2 * half),
                queued: Vec::with_capacity(half as usize),
                has_transmit_queue: queue < transmit_queues,
                is_down: false,
                is_zero_copy: false,
            }
        };
        this.fill.produce(&mut this.taken);
        // With neither mode asked for, the kernel tries zero-copy and falls back to copying.
        let address = libc::sockaddr_xdp {
            sxdp_family: libc::AF_XDP as u16,
            sxdp_flags: libc::XDP_USE_NEED_WAKEUP,
            sxdp_ifindex: device,
            sxdp_queue_id: queue,
            sxdp_shared_umem_fd: 0,
        };
        // SAFETY: the kernel reads one sockaddr_xdp.
        sys::check(unsafe {
            libc::bind(fd, (&raw const address).cast(), size_of_val(&address) as u32)
        })?;
        this.is_zero_copy = sys::option(&this.socket, SOL_XDP, libc::XDP_OPTIONS)
            .is_ok_and(|[flags]: [u32; 1]| flags & libc::XDP_OPTIONS_ZEROCOPY != 0);
        Ok(this)
    }

    pub(super) fn fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }

    pub(super) fn is_zero_copy(&self) -> bool {
        self.is_zero_copy
    }

    pub(super) fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }

    /// Adds what the kernel has counted.
    pub(super) fn report(&self, counters: &mut IoCounters) {
        let [dropped, _invalid, invalid_sent, ring_full, fill_ring_empty] =
            sys::option::<u64, 6>(&self.socket, SOL_XDP, libc::XDP_STATISTICS)
                .map_or([0; 5], |[counts @ .., _transmit_ring_empty]| counts);
        counters.kernel_drops += dropped + ring_full;
        counters.send_errors += invalid_sent;
        counters.ring_exhaustions += fill_ring_empty;
    }

    /// Counts the frames that end with the socket.
    pub(super) fn close(self, counters: &mut IoCounters) {
        self.report(counters);
        counters.kernel_drops += u64::from(self.received.waiting());
        counters.send_errors += u64::from(self.transmit.waiting()) + self.queued.len() as u64;
    }

    pub(super) fn is_half_full(&self) -> bool {
        self.received.waiting() as usize * self.frame_len > UMEM_LEN / 4
    }

    /// Gives the frames of the last turn back to the kernel.
    pub(super) fn refill(&mut self) {
        if !self.taken.is_empty() {
            self.fill.produce(&mut self.taken);
            if self.fill.needs_wakeup() {
                // Receiving into no buffer only wakes the driver.
                let _ = self.socket.recv_with_flags(&mut [], libc::MSG_DONTWAIT);
            }
        }
    }

    /// Shows each new frame, which stays as it is until the next refill.
    #[inline]
    pub(super) fn receive(&mut self, mut take: impl FnMut(&[u8])) {
        self.received.peek(BATCH, |xdp_desc { addr, .. }| self.frames.prefetch(addr as usize));
        self.received.consume(BATCH, |xdp_desc { addr, len, .. }| {
            self.taken.push(addr);
            // SAFETY: the kernel has handed the frame over, and gets it back only in `refill`.
            take(unsafe { self.frames.bytes(addr as usize..addr as usize + len as usize) });
        });
    }

    /// Sends each new frame back as `change` leaves it, and returns their number.
    pub(super) fn reflect(
        &mut self,
        change: impl Fn(&mut [u8]),
        counters: &mut IoCounters,
    ) -> usize {
        let before = self.queued.len();
        self.received.consume(BATCH, |frame| {
            let start = self.frames.pointer(frame.addr as usize);
            // SAFETY: the kernel has handed the frame over, and gets it back only in `flush`.
            change(unsafe { std::slice::from_raw_parts_mut(start, frame.len as usize) });
            self.queued.push(xdp_desc { options: 0, ..frame });
        });
        let count = self.queued.len() - before;
        self.free.clear();
        self.flush(counters);
        self.taken.append(&mut self.free);
        self.refill();
        count
    }

    /// Whether `count` frames can be sent, after sending what waits if that is needed.
    #[inline]
    pub(super) fn make_room(&mut self, count: usize, counters: &mut IoCounters) -> bool {
        if !self.has_transmit_queue || self.is_down {
            return false;
        }
        if self.free.len() < count {
            self.flush(counters);
        }
        self.free.len() >= count
    }

    /// `write` fills a free frame, and returns the length.
    #[inline]
    pub(super) fn send(&mut self, write: impl FnOnce(&mut [u8]) -> usize) {
        let Some(addr) = self.free.pop() else { return };
        // SAFETY: a free frame is within the mapping, and nothing else uses it.
        let frame = unsafe {
            std::slice::from_raw_parts_mut(self.frames.pointer(addr as usize), self.frame_len)
        };
        self.queued.push(xdp_desc { addr, len: write(frame) as u32, options: 0 });
    }

    /// The longest that the back end may wait, if frames have arrived or were left behind.
    pub(super) fn longest_wait(&self) -> Option<Duration> {
        let needs_retry = self.has_unsent() || !self.queued.is_empty() || !self.taken.is_empty();
        match self.received.waiting() {
            0 if self.is_down => Some(DOWN_WAIT),
            0 => needs_retry.then_some(RESEND_WAIT),
            _ => Some(Duration::ZERO),
        }
    }

    fn has_unsent(&self) -> bool {
        self.transmit.waiting() > 0 && self.transmit.needs_wakeup()
    }

    /// Frames that the device does not take stay on the ring for the next turn.
    pub(super) fn flush(&mut self, counters: &mut IoCounters) {
        self.transmit.produce(&mut self.queued);
        if self.has_unsent() || self.is_down {
            let call = || self.socket.send_with_flags(&[], libc::MSG_DONTWAIT).map(drop);
            self.is_down = !kick(self.transmit.waiting(), call, counters);
        }
        self.completed.consume(u32::MAX, |addr| self.free.push(addr));
    }
}

/// Calls the kernel until it has sent `waiting` frames or takes no more, and returns whether the device
/// is up. Before Linux 6.17 the ring's index moves only once the ring is empty, so it cannot show
/// whether a call has made progress. The calls are counted instead.
fn kick(waiting: u32, mut call: impl FnMut() -> io::Result<()>, counters: &mut IoCounters) -> bool {
    let mut left = waiting;
    loop {
        let done = match call().map_err(|error| sys::errno(&error)) {
            Ok(()) => return true,
            // In copy mode: the device has dropped one frame, and the rest are still on the ring.
            Err(libc::EBUSY) => {
                counters.send_errors += 1;
                1
            }
            Err(libc::EAGAIN | libc::ENOBUFS | libc::ENOMEM | libc::EINTR) => FRAMES_PER_CALL,
            Err(_) => return false,
        };
        left = left.saturating_sub(done);
        if left == 0 {
            return true;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The calls made, the errors counted, and whether the device is up. The last answer repeats.
    fn kick_with(waiting: u32, answers: &[i32]) -> (usize, u64, bool) {
        let (mut calls, mut counters) = (0, IoCounters::default());
        let call = || {
            calls += 1;
            match answers[calls.min(answers.len()) - 1] {
                0 => Ok(()),
                errno => Err(io::Error::from_raw_os_error(errno)),
            }
        };
        let is_up = kick(waiting, call, &mut counters);
        (calls, counters.send_errors, is_up)
    }

    #[test]
    fn a_whole_turn_is_sent_in_small_batches_and_a_full_device_ends_the_calls() {
        use libc::{EAGAIN, EBUSY, ENETDOWN};
        assert_eq!(kick_with(100, &[EAGAIN, EAGAIN, EAGAIN, 0]), (4, 0, true));
        assert_eq!(kick_with(100, &[EAGAIN]), (4, 0, true));
        assert_eq!(kick_with(100, &[EBUSY, EBUSY, 0]), (3, 2, true));
        assert_eq!(kick_with(5, &[EBUSY]), (5, 5, true));
        assert_eq!(kick_with(5, &[ENETDOWN]), (1, 0, false));
    }
}
