//! UDP on io_uring: a multishot receive for each socket, and sends that complete at once.

use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};

use io_uring::types::{Fd, RecvMsgOut};
use io_uring::{opcode, squeue};

use super::buffers::BufferRing;
use super::ring::{Completion, Op, Ring};
use crate::arrivals::Arrivals;
use crate::attachment::Attached;
use crate::message::{self, CONTROL_LEN, NAME_LEN, Outgoing, PAYLOAD_LEN, ReceiveInfo};
use crate::{Outbox, SocketId};

const GROUP: u16 = 0;
/// `struct io_uring_recvmsg_out`, then the name and the control messages.
const PAYLOAD_OFFSET: usize = 16 + NAME_LEN + CONTROL_LEN;
/// Not a multiple of the page size, or every datagram would start in the same cache set.
const BUFFER_LEN: usize = PAYLOAD_LEN + 320;

struct Send {
    fd: RawFd,
    /// The index of the train in the outbox.
    train: usize,
    outgoing: Outgoing,
    header: libc::msghdr,
}

pub(super) struct Datagrams {
    pub(super) buffers: BufferRing,
    /// Tells the kernel how much room the name and the control messages have.
    layout: Box<libc::msghdr>,
    unarmed: Vec<SocketId>,
    /// Sockets whose receive is to be cancelled. `armed` says for each socket whether it has one.
    to_cancel: Vec<SocketId>,
    armed: Vec<bool>,
    sends: Vec<Send>,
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
            sends: Vec::new(),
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
        let mut count = 0;
        for (position, train) in outbox.transmits().enumerate() {
            let Some(socket) = message::socket_for(&train, attached) else { continue };
            for bytes in Outgoing::parts(socket, &train) {
                if count == self.sends.len() {
                    let header = message::empty_header();
                    self.sends.push(Send { fd: -1, train: 0, outgoing: Outgoing::EMPTY, header });
                }
                let send = &mut self.sends[count];
                (send.fd, send.train, count) = (socket.as_fd().as_raw_fd(), position, count + 1);
                send.outgoing.set(socket, &train, bytes);
            }
        }
        for (index, send) in self.sends[..count].iter_mut().enumerate() {
            send.header = send.outgoing.header();
            let entry = match send.outgoing.plain_payload() {
                Some(payload) => {
                    opcode::Send::new(Fd(send.fd), payload.iov_base.cast(), payload.iov_len as u32)
                        .dest_addr(send.header.msg_name.cast())
                        .dest_addr_len(send.header.msg_namelen)
                        .flags(libc::MSG_DONTWAIT)
                        .build()
                }
                None => opcode::SendMsg::new(Fd(send.fd), &raw const send.header)
                    .flags(libc::MSG_DONTWAIT as u32)
                    .build(),
            };
            // SAFETY: `sends` rests until the next turn, and the caller keeps the payload.
            unsafe { ring.push(Op::SendTrain, index, entry.flags(squeue::Flags::SKIP_SUCCESS))? };
        }
        Ok(())
    }

    pub(super) fn send_failed(
        &self,
        completion: &Completion,
        attached: &mut Attached,
        outbox: &Outbox,
    ) {
        if let Some(send) = self.sends.get(completion.index)
            && let Some(train) = outbox.transmit(send.train)
            && let Some((socket, counters)) = attached.udp_mut(train.socket)
        {
            message::send_failed(socket, &train, send.outgoing.len(), -completion.result, counters);
        } else {
            attached.counters.send_errors += 1;
        }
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
        match message.and_then(|message| {
            ReceiveInfo::parse(socket, message.name_data(), message.control_data())
        }) {
            Some(info) => {
                let payload = PAYLOAD_OFFSET + socket.header_len(&buffer[PAYLOAD_OFFSET..]);
                arrivals.push_train(id, info, start + payload..start + len)
            }
            None => attached.counters.truncated += 1,
        }
        Ok(())
    }
}
