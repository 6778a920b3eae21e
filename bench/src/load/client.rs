//! What the generator needs of a protocol beyond [`Protocol`].

use std::time::Duration;

use tpgate_transport::{Identity, Protocol, cattp};

use crate::scenario::{Profile, Scenario};

pub(super) trait Client: Protocol {
    /// Whether a flow that has opened has heard from the server.
    const HAS_HANDSHAKE: bool = true;

    /// The generator keeps its own timeouts, and never reuses a port at once.
    fn settings(profile: &Profile, identity: Identity) -> Self::Settings;

    /// Says what the protocol cannot do of a scenario.
    fn check(scenario: &Scenario) -> anyhow::Result<()>;
}

impl Client for cattp::Connection {
    fn settings(profile: &Profile, identity: Identity) -> cattp::Settings {
        let mut settings = cattp::Settings::default();
        settings.identification = identity;
        settings.handshake_timeout = Duration::MAX;
        settings.idle_timeout = None;
        settings.close_wait = Duration::ZERO;
        settings.window = profile.window.unwrap_or(settings.window);
        settings.max_pdu = profile.max_pdu.unwrap_or(settings.max_pdu);
        settings.max_sdu = profile.max_sdu.unwrap_or(settings.max_sdu);
        settings.max_retries = profile.retries.unwrap_or(settings.max_retries);
        settings.keepalive =
            profile.keepalive.or(settings.keepalive).filter(|time| !time.is_zero());
        if let Some(time) = profile.retransmit_timeout {
            (settings.initial_timeout, settings.min_timeout, settings.max_timeout) =
                (time, time, time);
        }
        settings
    }

    fn check(scenario: &Scenario) -> anyhow::Result<()> {
        check_request_size(scenario)
    }
}

pub(super) fn check_request_size(scenario: &Scenario) -> anyhow::Result<()> {
    let largest = scenario.script.steps.iter().map(|step| step.send.largest()).max().unwrap_or(0);
    anyhow::ensure!(
        largest <= u16::MAX.into(),
        "a request of {largest} bytes is above this protocol's 65,535: repeat a smaller one"
    );
    Ok(())
}
