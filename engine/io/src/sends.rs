//! The sends that a turn makes on its datagram sockets, for either back end.

use std::ops::Range;
use std::time::Duration;

use crate::attachment::Attached;
use crate::message::{self, Outgoing};
use crate::outbox::Train;
use crate::{IoCounters, Outbox, SocketId, UdpSocket};

/// The entries are kept from turn to turn and filled in place, which costs less than a copy.
#[derive(Default)]
pub(crate) struct Sends {
    /// Each send, with the position of its train in the outbox. The first `len` are this turn's.
    outgoing: Vec<(Outgoing, usize)>,
    /// One for each entry of `outgoing`, into which it points.
    headers: Vec<libc::mmsghdr>,
    len: usize,
    runs: Vec<(SocketId, Range<usize>)>,
}

impl Sends {
    /// Hands the outbox's trains to their devices, and makes sends of the others. The sends point
    /// into the outbox.
    #[inline(never)]
    pub(crate) fn prepare(&mut self, attached: &mut Attached, outbox: &Outbox) {
        self.len = 0;
        self.runs.clear();
        let (mut next, now) = (0, attached.now);
        for run in outbox.trains().chunk_by(|first, second| first.socket == second.socket) {
            let (id, start, trains) = (run[0].socket, self.len, (next..).zip(run));
            next += run.len();
            if let Some((socket, counters)) = attached.udp_without_bypass(id) {
                socket.begin_turn(now);
                for (position, train) in trains {
                    if train.len <= train.segment && socket.admits_at_once(train.len) {
                        self.push(socket, position, train, outbox.bytes_of(train));
                    } else {
                        self.add(socket, outbox, position, now, counters);
                    }
                }
            } else {
                for (position, train) in trains {
                    if attached.route(&outbox.transmit_of(train)).is_some()
                        && let Some((socket, counters)) = attached.udp_mut(id)
                    {
                        self.add(socket, outbox, position, now, counters);
                    }
                }
            }
            if self.len > start {
                self.runs.push((id, start..self.len));
            }
        }
    }

    /// Adds the sends of any train, unless it is dropped to keep room for other peers.
    #[inline(never)]
    fn add(
        &mut self,
        socket: &mut UdpSocket,
        outbox: &Outbox,
        position: usize,
        now: Duration,
        counters: &mut IoCounters,
    ) {
        let train = &outbox.trains()[position];
        let transmit = outbox.transmit_of(train);
        if !socket.admits(&transmit, now) {
            counters.send_errors += train.len.div_ceil(train.segment) as u64;
            return;
        }
        let part_len = if socket.offload.takes(&transmit) { train.len } else { train.segment };
        for bytes in transmit.bytes.chunks(part_len) {
            self.push(socket, position, train, bytes);
        }
    }

    #[inline(always)]
    fn push(&mut self, socket: &UdpSocket, position: usize, train: &Train, bytes: &[u8]) {
        if self.len == self.outgoing.len() {
            self.grow();
        }
        let (send, header) = (&mut self.outgoing[self.len], &mut self.headers[self.len].msg_hdr);
        send.0.set(socket, &train.path, train.segment, bytes);
        send.0.point(header);
        send.1 = position;
        self.len += 1;
    }

    /// The entries move, so their headers are pointed at them again.
    #[cold]
    fn grow(&mut self) {
        let len = (2 * self.len).max(64);
        self.outgoing.resize_with(len, || (Outgoing::EMPTY, 0));
        self.headers.resize(len, libc::mmsghdr { msg_hdr: message::empty_header(), msg_len: 0 });
        for ((outgoing, _), header) in self.outgoing.iter().zip(&mut self.headers) {
            outgoing.point(&mut header.msg_hdr);
        }
    }

    /// The numbers of consecutive sends on one socket, for each `index` from 0 on.
    pub(crate) fn run(&self, index: usize) -> Option<(SocketId, Range<usize>)> {
        self.runs.get(index).cloned()
    }

    /// The headers, by the numbers of their sends. They are valid until the outbox changes or `prepare` is called.
    pub(crate) fn headers(&mut self) -> &mut [libc::mmsghdr] {
        &mut self.headers[..self.len]
    }

    /// Deals with the send of this number, which has failed with `errno`.
    pub(crate) fn failed(&self, number: usize, errno: i32, to: &mut Attached, outbox: &Outbox) {
        if let Some((outgoing, position)) = self.outgoing[..self.len].get(number)
            && let Some(train) = outbox.trains().get(*position)
            && let Some((socket, counters)) = to.udp_mut(train.socket)
        {
            let train = outbox.transmit_of(train);
            message::send_failed(socket, &train, outgoing.len(), errno, counters);
        } else {
            to.counters.send_errors += 1;
        }
    }
}
