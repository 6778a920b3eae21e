//! The settings of a connection.

use std::sync::Arc;
use std::time::Duration;

use tpgate_transport::{cattp, cotp, efcp, scps};

/// The longest TTR that ISO 8073 allows.
const MAX_REASSIGNMENT_TIME: Duration = Duration::from_secs(120);
/// A CR states the inactivity time in 32 bits of milliseconds.
const MAX_INACTIVITY_TIME: Duration = Duration::from_millis(u32::MAX as u64);

/// The settings of a connection. The URL's scheme decides which protocol's settings apply. Their
/// defaults are the gateway's.
#[derive(Clone)]
#[non_exhaustive]
pub struct Options {
    /// CAT_TP. A card puts its ICCID into `identification`.
    pub cattp: cattp::Settings,
    /// SCPS-TP. SDUs keep their boundaries only with `records`.
    pub scps: scps::Settings,
    /// ISO 8073. Classes 0 to 3 run on TPKT, and the default is class 0. Class 4 starts from
    /// [`cotp::Settings::connectionless`]. It runs on UDP, or directly on IP if the URL has no port.
    /// A TSAP in the URL replaces `called_tsap`.
    pub cotp: cotp::Settings,
    /// EFCP.
    pub efcp: efcp::Settings,
    /// Simulates a lossy link: it is asked for each datagram, in either direction, whether to drop it.
    pub loss: Option<Arc<dyn Fn() -> bool + Send + Sync>>,
    pub(crate) silence: Option<Duration>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            cattp: cattp::Settings::default(),
            scps: scps::Settings::default(),
            cotp: cotp::Settings::connection_oriented(),
            efcp: efcp::Settings::default(),
            loss: None,
            silence: None,
        }
    }
}

impl Options {
    /// Makes a flow fail when its peer has been silent for this long, in place of the protocols'
    /// own limits on retries. A live peer is made to speak several times within `silence`.
    ///
    /// This rewrites the timers and retry limits in each protocol's settings, so call it after
    /// replacing those settings, and before changing single timers.
    pub fn give_up_after(&mut self, silence: Duration) {
        let Self { cattp, scps, cotp, efcp, .. } = self;
        let shorten = |times: &mut [&mut Duration]| {
            times.iter_mut().for_each(|time| **time = (silence / 4).min(**time));
        };

        shorten(&mut [&mut cattp.min_timeout, &mut cattp.initial_timeout, &mut cattp.max_timeout]);
        shorten(&mut [cattp.keepalive.get_or_insert(silence)]);
        (cattp.handshake_timeout, cattp.max_retries, cattp.idle_timeout) = (silence, u8::MAX, None);

        for route in scps.routes.iter_mut().chain([&mut scps.default_route]) {
            let mut link = route.settings().clone();
            shorten(&mut [&mut link.min_timeout, &mut link.max_timeout]);
            *route = Arc::new(scps::Route::new(link));
        }
        scps.keepalive = Some(silence / 4);
        (scps.handshake_timeout, scps.retry_timeout) = (silence, None);

        shorten(&mut [&mut cotp.min_timeout, &mut cotp.initial_timeout, &mut cotp.max_timeout]);
        shorten(&mut [&mut cotp.window_time]);
        (cotp.handshake_timeout, cotp.max_retries, cotp.idle_timeout) = (silence, u8::MAX, None);
        cotp.inactivity_time = silence.min(MAX_INACTIVITY_TIME);
        cotp.reassignment_time = silence.min(MAX_REASSIGNMENT_TIME);
        cotp.reassignment_wait = Duration::ZERO;

        // EFCP's Δt stays as it is, since both ends need the same.
        shorten(&mut [&mut efcp.min_timeout, &mut efcp.initial_timeout, &mut efcp.max_timeout]);
        (efcp.max_retries, efcp.idle_timeout) = (u8::MAX, Duration::MAX);

        self.silence = Some(silence);
    }
}
