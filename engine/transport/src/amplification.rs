//! How often a handshake's answer is repeated to an address that may be forged, and when.
//!
//! A request may draw less than three times its own size (as in RFC 9000 section 8). So it pays for
//! three packets: the answer, one repeat of the answer, and the reset that ends a failed handshake.
//! With three packets for one, the carrier's headers weigh the same on both sides and drop out.

use std::time::Duration;

/// When the end that opened a flow sends its first keep-alive, if it hears nothing before. Its last
/// handshake packet may have been lost, and the other end can afford to ask for that only once.
pub(crate) fn first_keepalive(
    keepalive: Option<Duration>,
    handshake_timeout: Duration,
) -> Option<Duration> {
    keepalive.map(|period| period.min(handshake_timeout / 2))
}

/// The repeats of a SYN+ACK or CC that the peer's requests have paid for.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct RepeatBudget {
    /// The length of a request that has not been answered yet, up to 255. Without one it is 0.
    request_len: u8,
    repeats: u8,
}

impl RepeatBudget {
    /// Notes a packet of `len` bytes that the next answer is for.
    pub(crate) fn note_request(&mut self, len: usize) {
        self.request_len = len.try_into().unwrap_or(u8::MAX);
    }

    /// Notes an answer of `len` bytes. `reset_len` is that of the packet which would end the handshake.
    pub(crate) fn note_answer(&mut self, len: usize, reset_len: usize) {
        self.repeats = match usize::from(std::mem::take(&mut self.request_len)) {
            0 => self.repeats.saturating_sub(1),
            request => self.repeats.saturating_add((2 * len + reset_len < 3 * request).into()),
        };
    }

    pub(crate) fn allows_repeat(self) -> bool {
        self.repeats > 0
    }

    /// The wait before the next repeat that spreads the repeats over the time that is `left`. A single
    /// repeat goes after a quarter of it, late enough to outlast a short outage.
    pub(crate) fn spacing(self, left: Duration) -> Duration {
        if self.allows_repeat() { left / (2 << self.repeats.min(16)) } else { Duration::ZERO }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_repeat_never_takes_the_room_of_the_reset(
            (request, answer, reset) in (7..300usize, 7..300usize, 7..80usize),
            headers in prop::sample::select(&[0, 20, 28, 40, 48][..]),
            is_request in prop::collection::vec(any::<bool>(), 0..20),
        ) {
            let (mut budget, mut received, mut sent) = (RepeatBudget::default(), 0, 0);
            for is_request in std::iter::once(true).chain(is_request) {
                if is_request {
                    budget.note_request(request);
                    received += request + headers;
                } else if !budget.allows_repeat() {
                    continue;
                }
                budget.note_answer(answer, reset);
                sent += answer + headers;
                prop_assert!(is_request || sent + reset + headers < 3 * received);
            }
        }
    }
}
