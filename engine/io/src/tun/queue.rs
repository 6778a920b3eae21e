//! Reading and writing one queue of a TUN device.

use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::ops::Range;

use super::coalesce::{CHECKSUM_VALID, MAX_HEAD_LEN, NEEDS_CHECKSUM, Segment, VIRTIO_LEN};
use super::{TunDevice, diverted};
use crate::outbox::MAX_SEGMENTS;
use crate::{Datagram, IoCounters, Path, SocketId, Transmit};

const MAX_READ: usize = VIRTIO_LEN + 40 + u16::MAX as usize;
/// A turn stops reading after this many bytes, which is what it writes to one backend connection. With
/// more, a fast flow's whole window would queue up and leave the cache before it is copied on.
const BATCH_BYTES: usize = 64 << 10;
const BATCH_PACKETS: usize = 256;

#[derive(Debug)]
pub(crate) struct TunQueue {
    pub(crate) socket: SocketId,
    pub(crate) device: TunDevice,
    /// There may be packets to read. The back end sets it.
    pub(crate) readable: bool,
    /// This process does not read the queue, because another one does.
    pub(crate) paused: bool,
    buffer: Box<[u8]>,
    packets: Vec<Range<usize>>,
}

impl TunQueue {
    pub(crate) fn new(socket: SocketId, device: TunDevice) -> Self {
        let buffer = vec![0; BATCH_BYTES + MAX_READ].into();
        let packets = Vec::with_capacity(BATCH_PACKETS);
        Self { socket, device, readable: true, paused: false, buffer, packets }
    }

    pub(crate) fn wants_read(&self) -> bool {
        self.readable && !self.paused
    }

    /// Forgets the last batch, and reads the next.
    ///
    /// # Errors
    /// When the queue is broken. A deleted device only falls silent, so that it can be replaced.
    pub(crate) fn receive(&mut self) -> io::Result<()> {
        self.packets.clear();
        let mut used = 0;
        while self.wants_read() && used < BATCH_BYTES && self.packets.len() < BATCH_PACKETS {
            match self.device.file.read(&mut self.buffer[used..][..MAX_READ]) {
                Ok(mut len) => {
                    if self.device.is_diverted {
                        len = diverted::tidy(&mut self.buffer[used..][..len.min(MAX_READ)]);
                    }
                    self.packets.push(used..used + len.clamp(VIRTIO_LEN, MAX_READ));
                    used += len;
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => self.readable = false,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if matches!(error.raw_os_error(), Some(libc::EBADFD | libc::EFAULT)) => {
                    self.readable = false;
                }
                Err(error) => {
                    let text = format!("cannot read the TUN device: {error}");
                    return Err(io::Error::new(error.kind(), text));
                }
            }
        }
        Ok(())
    }

    pub(crate) fn datagrams(&self) -> impl Iterator<Item = Datagram<'_>> {
        self.packets.iter().map(|range| {
            let (virtio, bytes) = self.buffer[range.clone()].split_at(VIRTIO_LEN);
            let verified = virtio[0] & (NEEDS_CHECKSUM | CHECKSUM_VALID) != 0;
            Datagram { socket: self.socket, path: Path::DEVICE, bytes, verified }
        })
    }

    pub(crate) fn send(&self, train: &Transmit<'_>, counters: &mut IoCounters) {
        let mut packets = train.bytes.chunks(train.segment).peekable();
        while let Some(packet) = packets.next() {
            let mut head = [0; MAX_HEAD_LEN];
            let mut slices = [IoSlice::new(packet); 1 + MAX_SEGMENTS];
            let (mut count, mut head_len) = (1, VIRTIO_LEN);
            if let Some(first) = Segment::parse(packet) {
                let (mut last, mut data_len) = (first, first.data.len());
                while let Some(next) = packets
                    .peek()
                    .and_then(|next| Segment::parse(next))
                    .filter(|next| next.continues(&last))
                {
                    packets.next();
                    (last, data_len, count) = (next, data_len + next.data.len(), count + 1);
                    slices[count] = IoSlice::new(next.data);
                }
                if count > 1 {
                    head_len = first.write_head(&last, data_len, &mut head);
                    slices[1] = IoSlice::new(first.data);
                }
            }
            slices[0] = IoSlice::new(&head[..head_len]);
            if (&*self.device.file).write_vectored(&slices[..=count]).is_err() {
                counters.send_errors += count as u64;
            }
        }
    }
}
