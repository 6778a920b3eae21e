//! The number of a flow within its shard.

const SLOT_BITS: u32 = 28;
const LISTENER_BITS: u32 = 8;
/// The generation stops below the sign bit, which some backends' languages would misread.
pub(super) const MAX_GENERATION: u32 = (1 << (63 - SLOT_BITS - LISTENER_BITS)) - 1;

/// A listener, a slot of its table, and a generation that counts the uses of that slot. So no number
/// is given out twice, and a mux frame finds its flow without hashing. Generations start at 1,
/// because the mux protocol keeps flow 0 for the link itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct FlowId(pub(crate) u64);

impl FlowId {
    pub(crate) fn new(listener: usize, slot: u32, generation: u32) -> Self {
        Self(
            (u64::from(generation) << LISTENER_BITS | listener as u64) << SLOT_BITS
                | u64::from(slot),
        )
    }

    pub(crate) fn listener(self) -> usize {
        (self.0 >> SLOT_BITS) as usize % (1 << LISTENER_BITS)
    }

    pub(crate) fn slot(self) -> u32 {
        (self.0 % (1 << SLOT_BITS)) as u32
    }

    pub(crate) fn generation(self) -> u32 {
        (self.0 >> (SLOT_BITS + LISTENER_BITS)) as u32
    }
}
