//! The datagrams and stream commands that a shard queues during a turn.

use crate::{NextHop, Path, SocketId, StreamCommand, StreamId};

/// `UDP_MAX_SEGMENTS` of the oldest kernels that have segmentation offload.
pub(crate) const MAX_SEGMENTS: usize = 64;
/// The largest UDP payload over IPv4.
const MAX_TRAIN_BYTES: usize = 65_507;
/// Bounds on the write buffers kept for reuse.
const MAX_SPARE_BYTES: usize = 8 << 20;
const MAX_SPARE_CAPACITY: usize = 1 << 20;

/// A train of datagrams for one path. All are `segment` bytes long, but the last may be shorter.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Transmit<'a> {
    /// The socket to send from.
    pub socket: SocketId,
    /// The destination and the source address.
    pub path: Path,
    /// The datagrams, back to back.
    pub bytes: &'a [u8],
    /// The length of each datagram.
    pub segment: usize,
    /// The neighbour to send them to, on a carrier that bypasses the kernel.
    pub next_hop: NextHop,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Train {
    pub(crate) socket: SocketId,
    pub(crate) path: Path,
    start: usize,
    pub(crate) len: usize,
    pub(crate) segment: usize,
    next_hop: NextHop,
}

impl Train {
    #[inline]
    fn takes(&self, socket: SocketId, path: &Path, next_hop: &NextHop, len: usize) -> bool {
        self.path == *path
            && self.next_hop == *next_hop
            && self.socket == socket
            && len <= self.segment
            && self.len.is_multiple_of(self.segment)
            && self.len / self.segment < MAX_SEGMENTS
            && self.len + len <= MAX_TRAIN_BYTES
    }
}

/// Datagrams and stream commands for the next [`Io::turn`](crate::Io::turn).
#[derive(Debug, Default)]
pub struct Outbox {
    bytes: Vec<u8>,
    trains: Vec<Train>,
    next_hop: NextHop,
    commands: std::collections::VecDeque<(StreamId, StreamCommand)>,
    spare: Vec<Vec<u8>>,
    spare_bytes: usize,
}

impl Outbox {
    /// Queues the datagram that `write` appends to its argument, and returns its length. Nothing is
    /// queued when it appends nothing.
    #[inline(always)]
    pub fn datagram(
        &mut self,
        socket: SocketId,
        path: &Path,
        write: impl FnOnce(&mut Vec<u8>),
    ) -> usize {
        let start = self.bytes.len();
        write(&mut self.bytes);
        let len = self.bytes.len() - start;
        if len == 0 {
            return 0;
        }
        let next_hop = self.next_hop;
        match self.trains.last_mut() {
            Some(train) if train.takes(socket, path, &next_hop, len) => train.len += len,
            _ => {
                self.trains.push(Train { socket, path: *path, start, len, segment: len, next_hop })
            }
        }
        len
    }

    /// Names the neighbour for the datagrams that are queued from now on. Only AF_XDP and memif use it.
    #[inline]
    pub fn set_next_hop(&mut self, next_hop: NextHop) {
        self.next_hop = next_hop;
    }

    /// The bytes of all queued datagrams together.
    pub fn datagram_bytes(&self) -> usize {
        self.bytes.len()
    }

    /// Queues a command.
    pub fn command(&mut self, stream: StreamId, command: StreamCommand) {
        self.commands.push_back((stream, command));
    }

    /// An empty buffer for [`StreamCommand::Write`], reused where possible.
    pub fn buffer(&mut self) -> Vec<u8> {
        let buffer = self.spare.pop().unwrap_or_default();
        self.spare_bytes -= buffer.capacity();
        buffer
    }

    /// Keeps a buffer for reuse.
    pub fn recycle(&mut self, mut buffer: Vec<u8>) {
        let capacity = buffer.capacity();
        if (1..=MAX_SPARE_CAPACITY).contains(&capacity)
            && self.spare_bytes + capacity <= MAX_SPARE_BYTES
        {
            buffer.clear();
            self.spare_bytes += capacity;
            self.spare.push(buffer);
        }
    }

    /// For back ends: the queued datagrams.
    pub fn transmits(&self) -> impl Iterator<Item = Transmit<'_>> {
        self.trains.iter().map(|train| self.transmit_of(train))
    }

    pub(crate) fn trains(&self) -> &[Train] {
        &self.trains
    }

    #[inline]
    pub(crate) fn bytes_of(&self, train: &Train) -> &[u8] {
        &self.bytes[train.start..train.start + train.len]
    }

    #[inline]
    pub(crate) fn transmit_of(&self, train: &Train) -> Transmit<'_> {
        let &Train { socket, path, segment, next_hop, .. } = train;
        Transmit { socket, path, bytes: self.bytes_of(train), segment, next_hop }
    }

    /// For back ends: forgets the queued datagrams.
    pub fn clear_transmits(&mut self) {
        self.bytes.clear();
        self.trains.clear();
    }

    /// For back ends: takes the oldest command.
    pub fn next_command(&mut self) -> Option<(StreamId, StreamCommand)> {
        self.commands.pop_front()
    }
}
