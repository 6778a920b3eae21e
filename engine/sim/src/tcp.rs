//! A TCP connection between the gateway and a server or peer: two bounded buffers, without delay.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

use fastrand::Rng;

pub(crate) type Socket = Rc<RefCell<Tcp>>;

/// The kernels' buffers for one direction. The first half is at the receiver.
pub(crate) struct Pipe {
    bytes: VecDeque<u8>,
    capacity: usize,
    pub(crate) fin: bool,
}

impl Pipe {
    fn new(rng: &mut Rng) -> Self {
        Self { bytes: VecDeque::new(), capacity: 1 << rng.u32(11..19), fin: false }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    /// Returns how much there was room for.
    pub(crate) fn write(&mut self, bytes: &[u8]) -> usize {
        let len = bytes.len().min(self.capacity - self.bytes.len());
        self.bytes.extend(&bytes[..len]);
        len
    }

    /// Appends up to `most` bytes to `out`, and returns their number.
    pub(crate) fn read(&mut self, most: usize, out: &mut Vec<u8>) -> usize {
        let front = self.bytes.as_slices().0;
        let len = front.len().min(most);
        out.extend_from_slice(&front[..len]);
        self.bytes.drain(..len);
        len
    }

    pub(crate) fn unsent(&self) -> usize {
        self.bytes.len().saturating_sub(self.capacity / 2)
    }
}

pub(crate) struct Tcp {
    pub(crate) to_server: Pipe,
    pub(crate) to_gateway: Pipe,
    pub(crate) is_reset: bool,
    /// The gateway has closed its socket, so further data draws a reset.
    pub(crate) is_orphan: bool,
}

impl Tcp {
    pub(crate) fn connect(rng: &mut Rng) -> Socket {
        let (to_server, to_gateway) = (Pipe::new(rng), Pipe::new(rng));
        Rc::new(RefCell::new(Self { to_server, to_gateway, is_reset: false, is_orphan: false }))
    }

    /// What has not reached the other kernel is lost, and FIN with it.
    pub(crate) fn reset(&mut self) {
        for pipe in [&mut self.to_server, &mut self.to_gateway] {
            pipe.fin &= pipe.unsent() == 0;
            pipe.bytes.truncate(pipe.capacity / 2);
        }
        self.is_reset = true;
    }
}

/// A length at which to cut a stream. Tiny ones split headers.
pub(crate) fn cut(rng: &mut Rng) -> usize {
    let most = [20, 2000, 1 << 16, 1 << 16][rng.usize(..4)];
    rng.usize(1..=most)
}
