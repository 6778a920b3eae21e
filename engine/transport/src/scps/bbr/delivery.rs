//! Measures the rate at which a path delivers, as draft-ietf-ccwg-bbr describes.

use crate::Instant;

/// The state of the measurement when a segment was sent.
#[derive(Clone, Copy, Debug)]
pub(in crate::scps) struct Stamp {
    pub(super) delivered: u64,
    delivered_at: Instant,
    first_sent_at: Instant,
    /// The senders had lately run out of data, so the path may be faster than this segment shows.
    pub(in crate::scps) is_app_limited: bool,
}

/// For a segment that goes outside the model, such as a lone FIN. It says nothing of the path's limit.
impl Default for Stamp {
    fn default() -> Self {
        Self {
            delivered: 0,
            delivered_at: Instant::ZERO,
            first_sent_at: Instant::ZERO,
            is_app_limited: true,
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Delivery {
    /// All bytes that have arrived.
    pub(super) delivered: u64,
    delivered_at: Instant,
    /// When the latest segment to arrive was sent.
    first_sent_at: Instant,
    app_limited_until: u64,
    /// The start of a run of acknowledgements that is ahead of the rate, and its bytes.
    burst: (Instant, f64),
}

impl Delivery {
    pub(super) fn stamp(&mut self, in_flight: u64, was_idle: bool, now: Instant) -> Stamp {
        if in_flight == 0 {
            (self.delivered_at, self.first_sent_at) = (now, now);
        }
        if was_idle {
            self.app_limited_until = self.delivered + in_flight + 1;
        }
        Stamp {
            delivered: self.delivered,
            delivered_at: self.delivered_at,
            first_sent_at: self.first_sent_at,
            is_app_limited: self.delivered < self.app_limited_until,
        }
    }

    /// Counts `bytes`, with the stamp and sending time of the latest. Returns bytes a second. Acknowledgements
    /// that come in a bunch cannot show more than the rate at which their data was sent.
    pub(super) fn sample(
        &mut self,
        bytes: u64,
        latest: Option<(Stamp, Instant)>,
        now: Instant,
    ) -> Option<f64> {
        (self.delivered, self.delivered_at) = (self.delivered + bytes, now);
        let (stamp, sent_at) = latest?;
        self.first_sent_at = self.first_sent_at.max(sent_at);
        let interval = (sent_at - stamp.first_sent_at).max(now - stamp.delivered_at);
        Some(
            self.delivered.saturating_sub(stamp.delivered) as f64
                / interval.as_secs_f64().max(1e-5),
        )
    }

    /// By how many bytes acknowledgements are ahead of `rate`, with these `bytes`.
    pub(super) fn excess(&mut self, bytes: u64, rate: f64, now: Instant) -> f64 {
        let mut expected = rate * (now - self.burst.0).as_secs_f64();
        if self.burst.1 <= expected {
            (self.burst, expected) = ((now, 0.0), 0.0);
        }
        self.burst.1 += bytes as f64;
        self.burst.1 - expected
    }
}
