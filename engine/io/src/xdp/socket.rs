//! An AF_XDP socket on one queue, with its own frames: half to receive into, half to send from.

use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, RawFd};

use libc::{SOL_XDP, xdp_desc};
use socket2::{Domain, Socket, Type};

use super::frame::MAX_LINK_LEN;
use super::ring::Ring;
use crate::mapping::Mapping;
use crate::sys;

pub(super) const UMEM_LEN: usize = 8 << 20;
/// What the kernel keeps free before a received frame.
const HEADROOM: usize = 256;
const SMALL_FRAME: usize = 2048;
const LARGE_FRAME: usize = 4096;
/// The largest MTU that drivers allow for a frame in one page.
pub(super) const MAX_MTU: usize = 3498;
/// Frames that one turn takes from one queue.
const BATCH: u32 = 256;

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
}

impl XdpSocket {
    pub(super) fn open(device: u32, queue: u32, mtu: usize) -> io::Result<Self> {
        let socket = Socket::new(Domain::from(libc::AF_XDP), Type::RAW.nonblocking(), None)?;
        let frame_len =
            if HEADROOM + MAX_LINK_LEN + mtu <= SMALL_FRAME { SMALL_FRAME } else { LARGE_FRAME };
        let (frames, half) = (Mapping::new(UMEM_LEN)?, (UMEM_LEN / frame_len / 2) as u32);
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
        Ok(this)
    }

    pub(super) fn fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }

    pub(super) fn is_zero_copy(&self) -> bool {
        sys::option(&self.socket, SOL_XDP, libc::XDP_OPTIONS)
            .is_ok_and(|[flags]: [u32; 1]| flags & libc::XDP_OPTIONS_ZEROCOPY != 0)
    }

    /// Frames that the kernel dropped for lack of room.
    pub(super) fn drops(&self) -> u64 {
        let statistics = sys::option(&self.socket, SOL_XDP, libc::XDP_STATISTICS);
        statistics.map_or(0, |[dropped, _invalid, _invalid_sent, ring_full, _, _]: [u64; 6]| {
            dropped + ring_full
        })
    }

    pub(super) fn has_frames(&self) -> bool {
        self.received.waiting() > 0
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

    /// Shows each new frame with its offset, for [`bytes`](Self::bytes) until the next refill.
    pub(super) fn receive(&mut self, mut take: impl FnMut(usize, &[u8])) {
        self.received.consume(BATCH, |xdp_desc { addr, len, .. }| {
            self.taken.push(addr);
            // SAFETY: the kernel has handed the frame over, and gets it back only in `refill`.
            take(addr as usize, unsafe {
                self.frames.bytes(addr as usize..addr as usize + len as usize)
            });
        });
    }

    /// # Safety
    /// `range` has to be within a frame that was received since the last refill.
    pub(super) unsafe fn bytes(&self, range: Range<usize>) -> &[u8] {
        // SAFETY: the caller's promise, and this borrow keeps `refill` out.
        unsafe { self.frames.bytes(range) }
    }

    /// Whether `count` frames can be sent, after sending what waits if that is needed.
    pub(super) fn make_room(&mut self, count: usize) -> bool {
        if self.free.len() < count {
            self.flush();
        }
        self.free.len() >= count
    }

    /// `write` fills a free frame, and returns the length.
    pub(super) fn send(&mut self, write: impl FnOnce(&mut [u8]) -> usize) {
        let Some(addr) = self.free.pop() else { return };
        // SAFETY: a free frame is within the mapping, and nothing else uses it.
        let frame = unsafe {
            std::slice::from_raw_parts_mut(self.frames.pointer(addr as usize), self.frame_len)
        };
        self.queued.push(xdp_desc { addr, len: write(frame) as u32, options: 0 });
    }

    /// Whether the last refill or flush left frames behind, so that it has to be tried again.
    pub(super) fn needs_retry(&self) -> bool {
        self.has_unsent() || !self.queued.is_empty() || !self.taken.is_empty()
    }

    fn has_unsent(&self) -> bool {
        self.transmit.waiting() > 0 && self.transmit.needs_wakeup()
    }

    /// In copy mode the kernel sends a few frames for each call.
    pub(super) fn flush(&mut self) {
        self.transmit.produce(&mut self.queued);
        let mut waiting = u32::MAX;
        while self.has_unsent() && self.transmit.waiting() < waiting {
            waiting = self.transmit.waiting();
            // Frames that it does not take stay on the ring for the next turn.
            let _ = self.socket.send_with_flags(&[], libc::MSG_DONTWAIT);
        }
        self.completed.consume(u32::MAX, |addr| self.free.push(addr));
    }
}
