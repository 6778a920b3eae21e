//! The five classes, and which may answer which (table 3).

/// A protocol class.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Class {
    /// Simple: segmenting, and little else.
    Zero,
    /// Recovery from the loss of the network connection.
    One,
    /// Multiplexing, with or without explicit flow control.
    Two,
    /// Recovery and multiplexing.
    Three,
    /// Detection of errors and recovery from them, for networks that lose packets.
    Four,
}

impl Class {
    /// All of them, in the order of their numbers.
    pub const ALL: [Self; 5] = [Self::Zero, Self::One, Self::Two, Self::Three, Self::Four];

    /// The class with this number.
    pub fn from_number(number: u8) -> Option<Self> {
        Self::ALL.get(usize::from(number)).copied()
    }

    /// 0 to 4.
    pub fn number(self) -> u8 {
        self as u8
    }

    /// 6.15.
    pub(super) fn multiplexes(self) -> bool {
        self >= Self::Two
    }

    /// 6.12 and 6.14.
    pub(super) fn resynchronises(self) -> bool {
        matches!(self, Self::One | Self::Three)
    }

    /// 6.13: the CC is acknowledged, and references are frozen.
    pub(super) fn retains(self) -> bool {
        self.resynchronises() || self == Self::Four
    }

    /// Whether table 3 has a cell for this preferred class with that alternative.
    pub(super) fn admits(self, alternative: Self) -> bool {
        self != Self::Zero && alternative <= self && (self, alternative) != (Self::Two, Self::One)
    }

    /// Whether a proposal of this class allows `response`, outright or by note 1 of table 3.
    pub(super) fn allows(self, response: Self) -> bool {
        self == response
            || matches!(
                (self, response),
                (Self::One, Self::Zero) | (Self::Three | Self::Four, Self::Two)
            )
    }
}
