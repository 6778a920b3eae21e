//! How much the kernel may hold of a connection's data.
//!
//! The kernel sizes a socket's buffers for its own path, which is often a LAN, and lets them grow to
//! megabytes. In front of a slow flow or a slow reader those are many seconds of delay. So each buffer
//! is held to what its direction has moved in a quarter of a second.

use std::time::Duration;

use tpgate_io::StreamCommand;
use tpgate_transport::Instant;

/// The time over which a rate is measured.
const INTERVAL: Duration = Duration::from_millis(500);
/// A buffer holds the data of this time.
const DEPTH: Duration = Duration::from_millis(250);
/// Two segments on loopback.
const LEAST: u32 = 128 << 10;
/// With room for only two such segments, the kernel drops some that its window has allowed.
const LEAST_UNREAD: u32 = 192 << 10;
const MOST: u32 = 1 << 30;
/// A connection that has been read without a pause for this long is no longer ahead of its flow.
const RELEASE_AFTER: Duration = Duration::from_secs(1);

/// A connection that moves little data causes no command.
#[derive(Debug, Default)]
pub(super) struct Backlog {
    input: Option<Meter>,
    last_pause: Instant,
    output: Option<Meter>,
    output_limit: u32,
}

/// When an interval began, and how many bytes had been moved by then.
#[derive(Clone, Copy, Debug)]
struct Meter(Instant, u64);

impl Meter {
    /// At the end of an interval, begins the next and returns the buffer that the last one needed.
    fn take(&mut self, moved: u64, now: Instant) -> Option<u32> {
        let elapsed = now - self.0;
        if elapsed < INTERVAL {
            return None;
        }
        let needed = (moved - self.1) as f64 * DEPTH.div_duration_f64(elapsed);
        *self = Self(now, moved);
        Some((needed as u32).clamp(LEAST, MOST))
    }
}

impl Backlog {
    /// `delivered` is how many of the connection's bytes the flow's peer has acknowledged so far. The
    /// limit holds only while the flow is the slower side, so that it never becomes the bottleneck itself.
    #[inline]
    pub(super) fn limit_input(
        &mut self,
        delivered: u64,
        is_paused: bool,
        now: Instant,
    ) -> Option<StreamCommand> {
        if is_paused {
            self.last_pause = now;
            let bytes = self.input.get_or_insert(Meter(now, delivered)).take(delivered, now)?;
            return Some(StreamCommand::LimitUnread(Some(bytes.max(LEAST_UNREAD))));
        }
        self.input.take_if(|_| now - self.last_pause >= RELEASE_AFTER)?;
        Some(StreamCommand::LimitUnread(None))
    }

    /// `written` is how many bytes the connection has been given so far.
    #[inline]
    pub(super) fn limit_output(&mut self, written: u64, now: Instant) -> Option<StreamCommand> {
        let limit = match &mut self.output {
            _ if written < LEAST.into() => return None,
            Some(meter) => meter.take(written, now)?.next_power_of_two(),
            None => {
                self.output = Some(Meter(now, written));
                LEAST
            }
        };
        let has_changed = std::mem::replace(&mut self.output_limit, limit) != limit;
        has_changed.then_some(StreamCommand::LimitUnsent(limit))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(millis: u64) -> Instant {
        Instant::ZERO + Duration::from_millis(millis)
    }

    #[test]
    fn the_input_is_limited_by_the_flows_rate_while_the_flow_is_slower() {
        let mut backlog = Backlog::default();
        let mut step = |millis, delivered, is_paused| match backlog.limit_input(
            delivered,
            is_paused,
            at(millis),
        ) {
            Some(StreamCommand::LimitUnread(limit)) => Some(limit),
            _ => None,
        };
        assert_eq!([step(0, 0, false), step(5000, 900, false), step(5000, 1000, true)], [None; 3]);
        assert_eq!(step(5500, 101_000, true), Some(Some(LEAST_UNREAD)));
        assert_eq!([step(5600, 200_000, true), step(6400, 300_000, false)], [None; 2]);
        assert_eq!(step(6500, 8_101_000, true), Some(Some(2_000_000)));
        assert_eq!(
            [step(7500, 9_000_000, false), step(9000, 9_000_000, false)],
            [Some(None), None]
        );
    }

    #[test]
    fn the_output_is_limited_by_the_readers_rate_once_it_is_bulk() {
        let mut backlog = Backlog::default();
        let mut step = |millis, written| match backlog.limit_output(written, at(millis)) {
            Some(StreamCommand::LimitUnsent(limit)) => Some(limit),
            _ => None,
        };
        assert_eq!(
            [step(0, 100_000), step(10, 200_000), step(600, 300_000)],
            [None, Some(LEAST), None]
        );
        assert_eq!([step(1100, 8_000_000), step(9000, 8_100_000)], [Some(4 << 20), Some(LEAST)]);
    }
}
