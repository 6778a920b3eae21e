//! Sequence numbers that wrap.

use std::ops::{Add, Sub};

/// A 16-bit sequence number. It has no order: two are compared by their distance.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Seq(pub(crate) u16);

impl Seq {
    /// The steps forward from `base` to this number.
    pub(crate) fn since(self, base: Self) -> u16 {
        self.0.wrapping_sub(base.0)
    }

    /// Whether this number is in the half of the space that ends with `base`.
    pub(crate) fn is_at_or_before(self, base: Self) -> bool {
        base.since(self) < 1 << 15
    }
}

impl Add<u16> for Seq {
    type Output = Self;

    fn add(self, steps: u16) -> Self {
        Self(self.0.wrapping_add(steps))
    }
}

impl Sub<u16> for Seq {
    type Output = Self;

    fn sub(self, steps: u16) -> Self {
        Self(self.0.wrapping_sub(steps))
    }
}
