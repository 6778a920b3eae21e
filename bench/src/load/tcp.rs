//! A TCP connection for each session, with packets in TPKTs.

use std::net::SocketAddr;

use slab::Slab;
use tpgate_io::{Outbox, Reads, StreamCommand, StreamEvent, StreamId};
use tpgate_transport::{Sent, tpkt};

/// With this much waiting behind a write, a card sends no more.
const HIGH_WATER: usize = 64 << 10;

/// What an event means to the card.
#[derive(Debug)]
pub(super) enum News<'a> {
    Connected,
    /// With the `errno`.
    Unreached(i32),
    Data(&'a [u8]),
    HasRoom,
    Ended {
        clean: bool,
    },
}

#[derive(Debug, Default)]
struct Connection {
    /// Without a card, it closes once its output is written.
    slot: Option<u32>,
    /// It is connected, and no write is outstanding.
    is_writable: bool,
    is_broken: bool,
    is_closed: bool,
    /// The start of a TPKT.
    partial: Vec<u8>,
    output: Vec<u8>,
}

#[derive(Debug)]
pub(super) struct Connections {
    server: SocketAddr,
    /// By stream number.
    all: Slab<Connection>,
    /// Each card's stream number.
    homes: Vec<Option<u32>>,
}

impl Connections {
    pub(super) fn new(server: SocketAddr, cards: usize) -> Self {
        Self { server, all: Slab::new(), homes: vec![None; cards] }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    fn of(&mut self, slot: u32) -> Option<&mut Connection> {
        self.all.get_mut(self.homes[slot as usize]? as usize)
    }

    pub(super) fn open(&mut self, slot: u32, outbox: &mut Outbox) {
        let id = self.all.insert(Connection { slot: Some(slot), ..Connection::default() }) as u32;
        self.homes[slot as usize] = Some(id);
        outbox.command(StreamId(id), StreamCommand::Connect(self.server, Reads::Continuous));
    }

    /// Frames what `write` appends, if there is room. It leaves with [`flush`](Self::flush).
    pub(super) fn send(
        &mut self,
        slot: u32,
        outbox: &mut Outbox,
        write: impl FnOnce(&mut Vec<u8>) -> Option<Sent>,
    ) -> Option<Sent> {
        let Some(connection) = self.of(slot) else { return write(&mut Vec::new()) };
        if connection.output.len() >= HIGH_WATER {
            return None;
        }
        if connection.output.capacity() == 0 {
            connection.output = outbox.buffer();
        }
        let mut sent = None;
        tpkt::frame(&mut connection.output, |out| sent = write(out));
        sent
    }

    pub(super) fn flush(&mut self, slot: u32, outbox: &mut Outbox) {
        if let Some(id) = self.homes[slot as usize] {
            self.all[id as usize].flush(StreamId(id), outbox);
        }
    }

    /// Parts a card from its connection. Unless that is `orderly`, the server sees a reset.
    pub(super) fn close(&mut self, slot: u32, orderly: bool, outbox: &mut Outbox) {
        if let Some(id) = self.homes[slot as usize].take() {
            let connection = &mut self.all[id as usize];
            connection.slot = None;
            connection.is_broken |= !orderly;
            connection.flush(StreamId(id), outbox);
        }
    }

    /// Returns the card that has to know of the event.
    pub(super) fn note<'a>(
        &mut self,
        id: StreamId,
        event: StreamEvent<'a>,
        outbox: &mut Outbox,
    ) -> Option<(u32, News<'a>)> {
        let connection = self.all.get_mut(id.0 as usize)?;
        let was_full = connection.output.len() >= HIGH_WATER;
        match event {
            StreamEvent::Connected | StreamEvent::Written => connection.is_writable = true,
            // After a failed write, reading goes on to its own end.
            StreamEvent::WriteFailed(_) | StreamEvent::ConnectFailed(_) => {
                connection.is_broken = true;
            }
            StreamEvent::Closed => {
                outbox.recycle(self.all.remove(id.0 as usize).output);
                return None;
            }
            _ => {}
        }
        connection.flush(id, outbox);
        let news = match event {
            StreamEvent::Connected => News::Connected,
            StreamEvent::ConnectFailed(errno) => News::Unreached(errno),
            StreamEvent::Data(bytes) => News::Data(bytes),
            StreamEvent::Written if was_full => News::HasRoom,
            StreamEvent::Eof => News::Ended { clean: connection.partial.is_empty() },
            StreamEvent::ReadFailed(_) => News::Ended { clean: false },
            _ => return None,
        };
        Some((connection.slot?, news))
    }

    /// Gives `take` the content of each TPKT that `bytes` complete.
    pub(super) fn unframe(
        &mut self,
        slot: u32,
        bytes: &[u8],
        mut take: impl FnMut(&[u8]),
    ) -> Result<(), tpkt::BadHeader> {
        let Some(Connection { partial, .. }) = self.of(slot) else { return Ok(()) };
        let mut joined = std::mem::take(partial);
        let mut rest = bytes;
        if !joined.is_empty() {
            joined.extend_from_slice(bytes);
            rest = &joined;
        }
        while let Some((packets, len)) = tpkt::split(rest)? {
            take(packets);
            rest = &rest[len..];
        }
        partial.extend_from_slice(rest);
        Ok(())
    }
}

impl Connection {
    fn flush(&mut self, id: StreamId, outbox: &mut Outbox) {
        if self.is_closed {
            return;
        }
        if self.output.is_empty() {
            outbox.recycle(std::mem::take(&mut self.output));
        } else if std::mem::take(&mut self.is_writable) {
            outbox.command(id, StreamCommand::Write(std::mem::take(&mut self.output)));
        }
        if self.slot.is_none() && (self.is_writable || self.is_broken) {
            self.is_closed = true;
            let how = if self.is_broken { StreamCommand::Reset } else { StreamCommand::Close };
            outbox.command(id, how);
        }
    }
}
