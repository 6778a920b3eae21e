//! UDP with `recvmmsg` and `sendmmsg`.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, AsRawFd};
use std::ptr::null_mut;

use libc::MSG_DONTWAIT;

use crate::arrivals::Arrivals;
use crate::attachment::Attached;
use crate::mapping::Mapping;
use crate::message::{self, CONTROL_LEN, NAME_LEN, PAYLOAD_LEN};
use crate::sends::Sends;
use crate::{Outbox, SocketId, sys};

/// The most receives in one turn, in all and for one socket.
const SLOTS: usize = 256;
const SLOTS_PER_SOCKET: usize = 128;
const PAYLOAD_OFFSET: usize = NAME_LEN + CONTROL_LEN;
/// Not a multiple of the page size, or every datagram would start in the same cache set.
const SLOT_LEN: usize = PAYLOAD_LEN + 320;

pub(super) struct Datagrams {
    memory: Mapping,
    /// `headers` has pointers into this array, which must therefore stay allocated.
    _payloads: Box<[libc::iovec]>,
    headers: Box<[libc::mmsghdr]>,
    /// Sockets that may have datagrams, in the order in which they are read.
    ready: VecDeque<SocketId>,
    is_ready: Vec<bool>,
    sends: Sends,
}

impl Datagrams {
    pub(super) fn new() -> io::Result<Self> {
        let memory = Mapping::new(SLOTS * SLOT_LEN)?;
        let at = |slot: usize, offset: usize| memory.pointer(slot * SLOT_LEN + offset).cast();
        let mut payloads: Box<[_]> = (0..SLOTS)
            .map(|slot| libc::iovec { iov_base: at(slot, PAYLOAD_OFFSET), iov_len: PAYLOAD_LEN })
            .collect();
        let headers = payloads.iter_mut().enumerate().map(|(slot, payload)| {
            let mut header = message::empty_header();
            (header.msg_name, header.msg_namelen) = (at(slot, 0), NAME_LEN as _);
            (header.msg_control, header.msg_controllen) = (at(slot, NAME_LEN), CONTROL_LEN as _);
            (header.msg_iov, header.msg_iovlen) = (payload, 1);
            libc::mmsghdr { msg_hdr: header, msg_len: 0 }
        });
        Ok(Self {
            headers: headers.collect(),
            _payloads: payloads,
            memory,
            ready: VecDeque::new(),
            is_ready: Vec::new(),
            sends: Sends::default(),
        })
    }

    pub(super) fn has_backlog(&self) -> bool {
        !self.ready.is_empty()
    }

    pub(super) fn note_readable(&mut self, socket: SocketId) {
        self.is_ready.resize(self.is_ready.len().max(usize::from(socket.0) + 1), false);
        if !std::mem::replace(&mut self.is_ready[usize::from(socket.0)], true) {
            self.ready.push_back(socket);
        }
    }

    #[inline(never)]
    pub(super) fn receive(&mut self, attached: &mut Attached, arrivals: &mut Arrivals) {
        let mut used = 0;
        for _ in 0..self.ready.len() {
            let room = (SLOTS - used).min(SLOTS_PER_SOCKET);
            let Some(id) = self.ready.pop_front_if(|_| room > 0) else { break };
            self.is_ready[usize::from(id.0)] = false;
            if attached.udp_to_read(id).is_none() {
                continue;
            }
            let Some((socket, counters)) = attached.udp_mut(id) else { continue };
            let (fd, headers) = (socket.as_fd().as_raw_fd(), &mut self.headers[used..][..room]);
            // SAFETY: each header points to a slot of its own, which no earlier turn still borrows.
            let count = sys::check(unsafe {
                libc::recvmmsg(fd, headers.as_mut_ptr(), room as u32, MSG_DONTWAIT as _, null_mut())
            });
            let drained = match &count {
                Ok(count) => (*count as usize) < room,
                Err(error) => error.kind() == ErrorKind::WouldBlock,
            };
            let filled = &mut headers[..count.unwrap_or(0) as usize];
            for libc::mmsghdr { msg_hdr: header, msg_len: len } in filled {
                let start = used * SLOT_LEN;
                used += 1;
                // SAFETY: the kernel has finished with the slot.
                let slot =
                    unsafe { self.memory.bytes(start..start + PAYLOAD_OFFSET + *len as usize) };
                let (name, control) = slot[..PAYLOAD_OFFSET].split_at(NAME_LEN);
                let control = &control[..header.msg_controllen as _];
                if header.msg_flags & libc::MSG_TRUNC != 0
                    || !arrivals.push_train((id, socket), name, control, &slot[PAYLOAD_OFFSET..])
                {
                    counters.truncated += 1;
                }
                (header.msg_namelen, header.msg_controllen) = (NAME_LEN as _, CONTROL_LEN as _);
            }
            if !drained {
                self.note_readable(id);
            }
        }
    }

    #[inline(never)]
    pub(super) fn send(&mut self, attached: &mut Attached, outbox: &Outbox) {
        self.sends.prepare(attached, outbox);
        for index in 0.. {
            let Some((id, mut run)) = self.sends.run(index) else { break };
            let fd = attached.udp(id).map_or(-1, |socket| socket.as_fd().as_raw_fd());
            while !run.is_empty() {
                let headers = self.sends.headers()[run.clone()].as_mut_ptr();
                // SAFETY: the headers point into `sends` and the outbox, which outlive the call.
                let sent = sys::check(unsafe {
                    libc::sendmmsg(fd, headers, run.len() as u32, MSG_DONTWAIT as _)
                });
                if let Err(error) = &sent {
                    self.sends.failed(run.start, sys::errno(error), attached, outbox);
                }
                // An error is that of the first send, which is skipped.
                run.start += sent.unwrap_or(0).max(1) as usize;
            }
        }
    }
}
