//! The settings in the form that the packet path needs, worked out once for all their connections.

use std::fmt;
use std::sync::{Arc, Mutex, PoisonError, Weak};

use super::Settings;
use super::pdu::HEADER_LEN;
use crate::pool::Pool;
use crate::rtt::Timeouts;
use crate::time::micros;

/// Each value is within its range, and times are in microseconds.
#[derive(Debug)]
pub(super) struct Parameters {
    /// Nobody can change the settings while this refers to them, so the other fields stay right.
    pub(super) settings: Arc<Settings>,
    pub(super) timeouts: Timeouts,
    pub(super) silence_timeout: Option<u64>,
    pub(super) keepalive: Option<u64>,
    /// Without an idle timeout it is too long ever to end.
    pub(super) idle_timeout: u64,
    pub(super) ack_delay: u64,
    pub(super) window: u16,
    pub(super) max_sdu: u16,
    /// The data in the largest PDU that we take.
    pub(super) max_payload: usize,
    /// The memory that a whole window of those takes.
    pub(super) window_cost: usize,
}

impl Parameters {
    pub(super) fn of(settings: &Arc<Settings>) -> Arc<Self> {
        let mut shared = settings.in_use.0.lock().unwrap_or_else(PoisonError::into_inner);
        shared.upgrade().unwrap_or_else(|| {
            let parameters = Arc::new(Self::new(settings.clone()));
            *shared = Arc::downgrade(&parameters);
            parameters
        })
    }

    fn new(settings: Arc<Settings>) -> Self {
        let (window, max_payload) =
            (settings.window(), usize::from(settings.max_pdu()) - HEADER_LEN);
        Self {
            timeouts: Timeouts::new(
                settings.initial_timeout,
                settings.min_timeout,
                settings.max_timeout,
            ),
            silence_timeout: settings.silence_timeout.map(micros),
            keepalive: settings.keepalive.map(micros),
            idle_timeout: settings.idle_timeout.map_or(u64::MAX, micros),
            ack_delay: micros(settings.ack_delay),
            window,
            max_sdu: settings.max_sdu(),
            max_payload,
            window_cost: usize::from(window).saturating_mul(Pool::cost(max_payload)),
            settings,
        }
    }
}

/// Leads from the settings to their parameters, for as long as a connection has those.
#[derive(Default)]
pub(crate) struct InUse(Mutex<Weak<Parameters>>);

/// A copy of the settings may be changed, so it gets parameters of its own.
impl Clone for InUse {
    fn clone(&self) -> Self {
        Self::default()
    }
}

impl fmt::Debug for InUse {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("..")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn connections_share_their_parameters_and_changed_settings_get_new_ones() {
        let mut settings = Arc::new(Settings::default());
        let first = Parameters::of(&settings);
        assert!(Arc::ptr_eq(&first, &Parameters::of(&settings)));
        // The first change makes a copy, since the settings are in use. The second is made in place.
        for window in [3, 4] {
            Arc::make_mut(&mut settings).window = window;
            assert_eq!((Parameters::of(&settings).window, first.window), (window, 16));
        }
    }
}
