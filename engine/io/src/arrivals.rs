//! The datagrams and stream events of one turn, whose bytes stay in the back end's buffers.

use std::ops::Range;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use crate::mapping::Mapping;
use crate::message::{self, ReceiveInfo};
use crate::{Datagram, Path, SocketId, StreamEvent, StreamId, UdpSocket};

/// The time on a clock that all back ends of the process share.
pub(crate) fn now() -> Duration {
    static ORIGIN: LazyLock<Instant> = LazyLock::new(Instant::now);
    ORIGIN.elapsed()
}

#[derive(Debug)]
enum Arrival {
    Event(StreamEvent<'static>),
    Data(Range<usize>),
}

#[derive(Debug)]
struct Received {
    socket: SocketId,
    path: Path,
    bytes: *const [u8],
}

#[derive(Debug, Default)]
pub(crate) struct Arrivals {
    datagrams: Vec<Received>,
    /// The receives that brought them.
    trains: usize,
    streams: Vec<(StreamId, Arrival)>,
}

impl Arrivals {
    pub(crate) fn clear(&mut self) {
        self.datagrams.clear();
        self.trains = 0;
        self.streams.clear();
    }

    pub(crate) fn trains(&self) -> usize {
        self.trains
    }

    pub(crate) fn stream_events_len(&self) -> usize {
        self.streams.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.datagrams.is_empty() && self.streams.is_empty()
    }

    /// Takes what one receive has brought. Returns `false` if its name or control messages are cut short.
    #[inline(always)]
    pub(crate) fn push_train(
        &mut self,
        (id, socket): (SocketId, &UdpSocket),
        name: &[u8],
        control: &[u8],
        received: &[u8],
    ) -> bool {
        let bytes = socket.payload(received);
        self.trains += 1;
        // A lone IPv4 datagram has code of its own, which keeps its address in registers.
        if control.is_empty()
            && let Some(peer) = message::ipv4_peer(name)
        {
            let path = Path { peer: peer.into(), local: socket.local_ip };
            self.datagrams.push(Received { socket: id, path, bytes });
            return true;
        }
        self.push_any_train((id, socket), name, control, bytes).is_some()
    }

    #[inline(never)]
    fn push_any_train(
        &mut self,
        (id, socket): (SocketId, &UdpSocket),
        name: &[u8],
        control: &[u8],
        mut rest: &[u8],
    ) -> Option<()> {
        let ReceiveInfo { path, segment } = ReceiveInfo::parse(socket, name, control)?;
        // Unlike `chunks`, this delivers an empty datagram too.
        loop {
            let (bytes, others) = rest.split_at(rest.len().min(segment));
            self.datagrams.push(Received { socket: id, path, bytes });
            if others.is_empty() {
                return Some(());
            }
            rest = others;
        }
    }

    pub(crate) fn push_event(&mut self, stream: StreamId, event: StreamEvent<'static>) {
        self.streams.push((stream, Arrival::Event(event)));
    }

    pub(crate) fn push_data(&mut self, stream: StreamId, bytes: Range<usize>) {
        self.streams.push((stream, Arrival::Data(bytes)));
    }

    /// # Safety
    /// The bytes that were pushed since the last `clear` have to be there still, and unchanged.
    #[inline]
    pub(crate) unsafe fn datagrams(&self) -> impl Iterator<Item = Datagram<'_>> {
        self.datagrams.iter().map(|&Received { socket, path, bytes }| {
            // SAFETY: the caller's promise.
            Datagram { socket, path, bytes: unsafe { &*bytes }, verified: false }
        })
    }

    /// # Safety
    /// Nothing may write to the received ranges of `memory` while the result lives.
    pub(crate) unsafe fn stream_events<'a>(
        &'a self,
        memory: &'a Mapping,
    ) -> impl Iterator<Item = (StreamId, StreamEvent<'a>)> {
        self.streams.iter().map(|(stream, arrival)| match arrival {
            Arrival::Event(event) => (*stream, *event),
            Arrival::Data(range) => {
                // SAFETY: the caller's promise.
                (*stream, StreamEvent::Data(unsafe { memory.bytes(range.clone()) }))
            }
        })
    }
}
