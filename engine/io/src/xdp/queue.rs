//! A shard's AF_XDP sockets on one device.

use std::io;
use std::os::fd::RawFd;
use std::time::Duration;

use super::XdpQueues;
use super::facts::Facts;
use super::socket::XdpSocket;
use crate::bypass::{Binding, Claim, Inbox, Queues, Turn};
use crate::frame::ip::Identifications;
use crate::frame::udp::{self, Envelope};
use crate::frame::{Rejection, link};
use crate::{IoCounters, Transmit};

/// One shard's part of a device.
#[derive(Debug)]
pub(super) struct Sockets {
    pub(super) sockets: Vec<XdpSocket>,
    pub(super) facts: Facts,
}

#[derive(Debug)]
pub(crate) struct XdpShard {
    claim: Claim<Sockets>,
    ids: Identifications,
    /// Keeps the program attached.
    _queues: XdpQueues,
}

impl XdpShard {
    pub(crate) fn new(queues: &XdpQueues) -> io::Result<Self> {
        let claim = queues.handover.claim()?;
        Ok(Self { claim, ids: Identifications::default(), _queues: queues.clone() })
    }

    pub(crate) fn is_of(&self, queues: &XdpQueues) -> bool {
        self.claim.is_of(&queues.handover)
    }

    fn sockets(&self) -> &[XdpSocket] {
        self.claim.current.as_ref().map_or(&[], |it| &it.sockets)
    }
}

impl Queues for XdpShard {
    fn has_news(&self) -> bool {
        self.claim.has_news()
    }

    fn renew(&mut self, counters: &mut IoCounters) {
        for socket in self.claim.renew().into_iter().flat_map(|former| former.sockets) {
            socket.close(counters);
        }
    }

    fn fds(&self) -> Vec<RawFd> {
        self.sockets().iter().map(XdpSocket::fd).chain(self.claim.fd()).collect()
    }

    /// Each frame that the kernel has copied out wakes those who wait on its socket (`sock_wfree`).
    fn polls_slow_sends(&self, fd: RawFd) -> bool {
        self.sockets().iter().any(|socket| socket.fd() == fd && !socket.is_zero_copy())
    }

    fn send(
        &mut self,
        train: &Transmit<'_>,
        from: &Binding,
        Turn { counters, .. }: Turn<'_>,
    ) -> bool {
        let Some(Sockets { sockets, facts }) = &mut self.claim.current else { return false };
        let (next_hop, destination) = (train.next_hop, train.path.peer);
        let fits = udp::packet_len(destination.ip(), train.segment) <= facts.mtu;
        let Some(source) = from.source(&train.path).filter(|_| fits && next_hop.is_fresh()) else {
            return false;
        };
        let payloads = train.bytes.chunks(train.segment);
        let count = if train.bytes.len() == train.segment { 1 } else { payloads.len() };
        // The first socket takes all while it can, so that one call sends a turn's frames.
        let Some(socket) =
            sockets.iter_mut().find_map(|it| it.make_room(count, counters).then_some(it))
        else {
            return false;
        };
        let envelope = Envelope { next_hop, source_mac: facts.mac, source, destination };
        for payload in payloads {
            socket.send(|frame| {
                let head = frame.first_chunk_mut().expect("a frame is longer than its headers");
                let len = envelope.write_head(head, payload, &mut self.ids);
                frame[len..][..payload.len()].copy_from_slice(payload);
                len + payload.len()
            });
        }
        counters.bypassed_out += count as u64;
        true
    }

    fn flush(&mut self, Turn { counters, .. }: Turn<'_>) -> Option<Duration> {
        let sockets = self.claim.current.iter_mut().flat_map(|it| &mut it.sockets);
        let flush = |socket: &mut XdpSocket| {
            socket.refill();
            socket.flush(counters);
            socket.longest_wait()
        };
        sockets.filter_map(flush).min()
    }

    fn receive(&mut self, inbox: &mut Inbox, Turn { counters, .. }: Turn<'_>) {
        let Some(Sockets { sockets, facts }) = &mut self.claim.current else { return };
        for socket in sockets {
            socket.receive(|bytes| {
                let frame = link::parse(bytes).ok_or(Rejection::Damaged);
                match frame.and_then(|frame| inbox.take(&frame, |_| facts.mac)) {
                    Ok(()) => counters.bypassed_in += 1,
                    Err(rejection) => counters.count_rejection(rejection),
                }
            });
        }
    }

    fn is_half_full(&self) -> bool {
        self.sockets().iter().any(XdpSocket::is_half_full)
    }

    fn report(&self, counters: &mut IoCounters) {
        counters.bypass_queues += self.sockets().len() as u64;
        self.sockets().iter().for_each(|socket| socket.report(counters));
    }
}
