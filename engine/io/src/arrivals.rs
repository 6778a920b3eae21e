//! The datagrams and stream events of one turn, kept as ranges of the back end's buffers.

use std::ops::Range;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use crate::mapping::Mapping;
use crate::message::ReceiveInfo;
use crate::{Datagram, SocketId, StreamEvent, StreamId};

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

#[derive(Debug, Default)]
pub(crate) struct Arrivals {
    trains: Vec<(SocketId, ReceiveInfo, Range<usize>)>,
    streams: Vec<(StreamId, Arrival)>,
}

impl Arrivals {
    pub(crate) fn clear(&mut self) {
        self.trains.clear();
        self.streams.clear();
    }

    pub(crate) fn trains(&self) -> usize {
        self.trains.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.trains.is_empty() && self.streams.is_empty()
    }

    pub(crate) fn push_train(&mut self, socket: SocketId, info: ReceiveInfo, bytes: Range<usize>) {
        self.trains.push((socket, info, bytes));
    }

    pub(crate) fn push_event(&mut self, stream: StreamId, event: StreamEvent<'static>) {
        self.streams.push((stream, Arrival::Event(event)));
    }

    pub(crate) fn push_data(&mut self, stream: StreamId, bytes: Range<usize>) {
        self.streams.push((stream, Arrival::Data(bytes)));
    }

    /// # Safety
    /// Nothing may write to the received ranges of `memory` while the result lives.
    pub(crate) unsafe fn datagrams<'a>(
        &'a self,
        memory: &'a Mapping,
    ) -> impl Iterator<Item = Datagram<'a>> {
        self.trains.iter().flat_map(|(socket, info, range)| {
            // SAFETY: the caller's promise.
            let mut rest = Some(unsafe { memory.bytes(range.clone()) });
            // Unlike `chunks`, this delivers an empty datagram too.
            std::iter::from_fn(move || {
                let (bytes, others) = rest?.split_at(rest?.len().min(info.segment));
                rest = (!others.is_empty()).then_some(others);
                Some(Datagram { socket: *socket, path: info.path, bytes, verified: false })
            })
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
