//! UDP on io_uring: a multishot receive for each socket, and sends that complete at once.

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use io_uring::types::{Fd, RecvMsgOut};
use io_uring::{opcode, squeue};

use super::buffers::BufferRing;
use super::ring::{Completion, Op, Ring};
use crate::arrivals::Arrivals;
use crate::attachment::Attached;
use crate::message::{self, CONTROL_LEN, NAME_LEN, PAYLOAD_LEN};
use crate::sends::Sends;
use crate::{Outbox, SocketId};

const GROUP: u16 = 0;
/// `struct io_uring_recvmsg_out`, then the name and the control messages.
const PAYLOAD_OFFSET: usize = 16 + NAME_LEN + CONTROL_LEN;
/// Not a multiple of the page size, or every datagram would start in the same cache set.
const BUFFER_LEN: usize = PAYLOAD_LEN + 320;

pub(super) struct Datagrams {
    buffers: BufferRing,
    /// Tells the kernel how much room the name and the control messages have.
    layout: Box<libc::msghdr>,
    unarmed: Vec<SocketId>,
    /// Sockets whose receive is to be cancelled. `armed` says for each socket whether it has one.
    to_cancel: Vec<SocketId>,
    armed: Vec<bool>,
    sends: Sends,
}

impl Datagrams {
    /// # Safety
    /// The result must outlive the operations that it puts on `ring`.
    pub(super) unsafe fn new(ring: &Ring, attached: &Attached) -> io::Result<Self> {
        let mut layout = Box::new(message::empty_header());
        (layout.msg_namelen, layout.msg_controllen) = (NAME_LEN as _, CONTROL_LEN as _);
        let count = (2 * attached.len()).next_power_of_two().clamp(256, 2048) as u16;
        // SAFETY: the caller's promise.
        let buffers = unsafe { BufferRing::new(&ring.uring, GROUP, count, BUFFER_LEN)? };
        Ok(Self {
            buffers,
            layout,
            unarmed: attached.udp_sockets().map(|(id, _)| id).collect(),
            to_cancel: Vec::new(),
            armed: vec![false; attached.len()],
            sends: Sends::default(),
        })
    }

    /// Makes the next turn arm or cancel the socket's receive.
    pub(super) fn set_reading(&mut self, socket: SocketId, reading: bool) {
        self.armed.resize(self.armed.len().max(usize::from(socket.0) + 1), false);
        if reading { &mut self.unarmed } else { &mut self.to_cancel }.push(socket);
    }

    pub(super) fn arm(&mut self, ring: &mut Ring, attached: &Attached) -> io::Result<()> {
        self.buffers.refill();
        for id in self.to_cancel.drain(..).filter(|id| self.armed[usize::from(id.0)]) {
            ring.cancel(Op::ReceiveTrain, id.0.into())?;
        }
        // The socket that is armed first may take all buffers, so the order rotates.
        if !self.unarmed.is_empty() {
            self.unarmed.rotate_left(1);
        }
        for id in self.unarmed.drain(..) {
            let Some(socket) = attached.udp_to_read(id) else { continue };
            if std::mem::replace(&mut self.armed[usize::from(id.0)], true) {
                continue;
            }
            let fd = Fd(socket.as_fd().as_raw_fd());
            let receive = opcode::RecvMsgMulti::new(fd, &raw const *self.layout, GROUP);
            // SAFETY: the layout and the buffers live as long as `self`.
            unsafe { ring.push(Op::ReceiveTrain, id.0.into(), receive.build())? };
        }
        Ok(())
    }

    /// With MSG_DONTWAIT a send succeeds or fails while it is submitted, and only failures leave a
    /// completion.
    ///
    /// # Safety
    /// The outbox's datagrams must stay as they are until the ring has been entered.
    pub(super) unsafe fn send(
        &mut self,
        ring: &mut Ring,
        attached: &mut Attached,
        outbox: &Outbox,
    ) -> io::Result<()> {
        self.sends.prepare(attached, outbox);
        for index in 0.. {
            let Some((id, run)) = self.sends.run(index) else { break };
            let fd = Fd(attached.udp(id).map_or(-1, |socket| socket.as_fd().as_raw_fd()));
            for (number, send) in run.clone().zip(&self.sends.headers()[run]) {
                let header = &send.msg_hdr;
                let entry = if header.msg_controllen == 0 {
                    // SAFETY: a header of `sends` points to one iovec there.
                    let payload = unsafe { *header.msg_iov };
                    opcode::Send::new(fd, payload.iov_base.cast(), payload.iov_len as u32)
                        .dest_addr(header.msg_name.cast())
                        .dest_addr_len(header.msg_namelen)
                        .flags(libc::MSG_DONTWAIT)
                        .build()
                } else {
                    opcode::SendMsg::new(fd, header).flags(libc::MSG_DONTWAIT as u32).build()
                };
                let entry = entry.flags(squeue::Flags::SKIP_SUCCESS);
                // SAFETY: `sends` rests until the next turn, and the caller keeps the payload.
                unsafe { ring.push(Op::SendTrain, number, entry)? };
            }
        }
        Ok(())
    }

    pub(super) fn send_failed(
        &self,
        completion: &Completion,
        attached: &mut Attached,
        outbox: &Outbox,
    ) {
        self.sends.failed(completion.index, -completion.result, attached, outbox);
    }

    pub(super) fn received(
        &mut self,
        completion: &Completion,
        attached: &mut Attached,
        arrivals: &mut Arrivals,
    ) -> io::Result<()> {
        let id = SocketId(completion.index as u16);
        if !completion.has_more() {
            self.armed[completion.index] = false;
            self.unarmed.push(id);
        }
        let (Some(start), Ok(len)) =
            (self.buffers.take(completion), usize::try_from(completion.result))
        else {
            return match -completion.result {
                libc::ENOBUFS => {
                    attached.counters.ring_exhaustions += 1;
                    Ok(())
                }
                // These errors are permanent, so arming the receive again would only spin.
                errno @ (libc::EINVAL | libc::EBADF | libc::EFAULT | libc::EOPNOTSUPP) => {
                    Err(io::Error::from_raw_os_error(errno))
                }
                _ => Ok(()),
            };
        };
        // SAFETY: the buffer is ours until the next refill.
        let buffer = unsafe { self.buffers.memory.bytes(start..start + len) };
        let message = RecvMsgOut::parse(buffer, &self.layout)
            .ok()
            .filter(|message| !message.is_payload_truncated());
        let Some(socket) = attached.udp(id) else { return Ok(()) };
        let is_taken = message.is_some_and(|message| {
            let (name, control) = (message.name_data(), message.control_data());
            arrivals.push_train((id, socket), name, control, &buffer[PAYLOAD_OFFSET..])
        });
        attached.counters.truncated += u64::from(!is_taken);
        Ok(())
    }
}
