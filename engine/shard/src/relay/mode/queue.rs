//! The SDUs that one leg has read and the other has not yet taken.

use tpgate_transport::Flow;

use crate::session::FlowMut;

/// A queue with this many bytes takes no further SDU.
const HIGH_WATER: usize = 64 << 10;
/// Each SDU follows its length in four bytes, and a byte that says whether it is expedited.
const PREFIX: usize = 5;
/// The most empty buffers that are kept, and the largest of them.
const MAX_SPARES: usize = 64;
const MAX_SPARE_CAPACITY: usize = 4 * HIGH_WATER;

/// Empty buffers, so that an idle pair owns none and a busy one allocates none.
#[derive(Default)]
pub(super) struct Spares(Vec<Vec<u8>>);

#[derive(Default)]
pub(super) struct Queue(Vec<u8>);

impl Queue {
    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn is_full(&self) -> bool {
        self.len() >= HIGH_WATER
    }

    /// Appends the flow's next SDU, which has `len` bytes.
    pub(super) fn push(&mut self, len: usize, flow: &mut FlowMut<impl Flow>, spares: &mut Spares) {
        if self.0.capacity() == 0 {
            self.0 = spares.0.pop().unwrap_or_default();
        }
        self.0.extend((len as u32).to_ne_bytes());
        self.0.push(flow.transport.next_is_expedited().into());
        flow.transport.read_sdu(flow.buffers, &mut self.0);
    }

    /// Offers each SDU to `take`, with whether it is expedited, until `take` returns false.
    pub(super) fn pop_while(
        &mut self,
        spares: &mut Spares,
        mut take: impl FnMut(&[u8], bool) -> bool,
    ) {
        let mut rest = &self.0[..];
        while let Some((&[len @ .., is_expedited], after)) = rest.split_first_chunk::<PREFIX>() {
            let (sdu, after) = after.split_at(u32::from_ne_bytes(len) as usize);
            if !take(sdu, is_expedited != 0) {
                break;
            }
            rest = after;
        }
        let taken = self.len() - rest.len();
        self.0.drain(..taken);
        if self.is_empty() {
            let buffer = std::mem::take(&mut self.0);
            if (1..=MAX_SPARE_CAPACITY).contains(&buffer.capacity()) && spares.0.len() < MAX_SPARES
            {
                spares.0.push(buffer);
            }
        }
    }

    /// Drops all SDUs, and returns whether there were any.
    pub(super) fn discard(&mut self) -> bool {
        !std::mem::take(&mut self.0).is_empty()
    }
}
