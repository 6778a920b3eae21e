//! What a simulated card is doing.

/// From `Ready` to `AwaitingClose` the flow is open.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    Vacant,
    Resting,
    /// It has dropped its connection, and the fleet decides at once whether it connects again.
    Disconnected,
    Opening,
    /// In the queue for its next request.
    Ready,
    Thinking,
    Exchanging,
    /// The run is ending, so it begins nothing.
    Parked,
    AwaitingClose,
    Closing,
}

impl Phase {
    pub(super) const COUNT: usize = Self::Closing as usize + 1;
}
