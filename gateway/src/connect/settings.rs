//! Each protocol's settings for a session.
//!
//! A live peer is made to speak several times within the timeout, so silence alone decides.

use std::sync::Arc;
use std::time::Duration;

use tpgate_transport::{cattp, cotp, efcp, scps};

use super::Options;

/// The longest TTR that ISO 8073 allows.
const MAX_REASSIGNMENT_TIME: Duration = Duration::from_secs(120);
/// A CR has 32 bits of milliseconds for it.
const MAX_INACTIVITY_TIME: Duration = Duration::from_millis(u32::MAX as u64);

pub(super) fn cattp(options: &Options) -> cattp::Settings {
    let mut settings = cattp::Settings::default();
    settings.identification = options.iccid.clone().unwrap_or_default();
    settings.max_timeout = settings.max_timeout.min(options.timeout / 4);
    settings.min_timeout = settings.min_timeout.min(settings.max_timeout);
    settings.initial_timeout = settings.initial_timeout.min(settings.max_timeout);
    settings.keepalive = settings.keepalive.map(|keepalive| keepalive.min(options.timeout / 4));
    settings.max_retries = u8::MAX;
    settings.handshake_timeout = options.timeout;
    settings.idle_timeout = None;
    settings
}

pub(super) fn scps(options: &Options) -> scps::Settings {
    let (mut settings, mut link) = (scps::Settings::default(), scps::RouteSettings::default());
    link.max_timeout = link.max_timeout.min(options.timeout / 4);
    link.min_timeout = link.min_timeout.min(link.max_timeout);
    settings.default_route = Arc::new(scps::Route::new(link));
    settings.records = options.records;
    settings.keepalive = Some(options.timeout / 4);
    (settings.retry_timeout, settings.handshake_timeout) = (None, options.timeout);
    settings
}

pub(super) fn cotp(options: &Options) -> cotp::Settings {
    let mut settings = match options.class() {
        cotp::Class::Four => cotp::Settings::connectionless(),
        _ => cotp::Settings::connection_oriented(),
    };
    settings.preferred_class = options.class();
    settings.called_tsap.clone_from(&options.url.tsap);
    settings.calling_tsap = options.calling_tsap.clone().unwrap_or_default();
    settings.connect_data = options.connect_data.clone().unwrap_or_default();
    settings.max_timeout = settings.max_timeout.min(options.timeout / 4);
    settings.min_timeout = settings.min_timeout.min(settings.max_timeout);
    settings.initial_timeout = settings.initial_timeout.min(settings.max_timeout);
    settings.window_time = settings.window_time.min(options.timeout / 4);
    settings.inactivity_time = options.timeout.min(MAX_INACTIVITY_TIME);
    settings.max_retries = u8::MAX;
    (settings.handshake_timeout, settings.idle_timeout) = (options.timeout, None);
    settings.reassignment_time = options.timeout.min(MAX_REASSIGNMENT_TIME);
    // The reference is never used again, so it need not stay frozen.
    (settings.frozen_time, settings.reassignment_wait) = (Duration::ZERO, Duration::ZERO);
    settings
}

/// Δt stays as it is, since both ends need the same.
pub(super) fn efcp(options: &Options) -> efcp::Settings {
    let mut settings = efcp::Settings::default();
    let id = options.qos.unwrap_or(settings.qos_id);
    let usual = settings.cubes.iter().find(|cube| cube.id == id);
    let mut cube = usual.copied().unwrap_or(efcp::Cube::reliable(id));
    cube.retransmission = options.retransmission.unwrap_or(cube.retransmission);
    (settings.qos_id, settings.cubes) = (id, vec![cube]);
    settings.max_timeout = settings.max_timeout.min(options.timeout / 4);
    settings.min_timeout = settings.min_timeout.min(settings.max_timeout);
    settings.initial_timeout = settings.initial_timeout.min(settings.max_timeout);
    (settings.max_retries, settings.idle_timeout) = (u8::MAX, Duration::MAX);
    settings
}
