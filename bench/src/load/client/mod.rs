//! What the generator needs of a protocol beyond [`Protocol`].

mod cotp;
mod efcp;

use std::sync::Arc;
use std::time::Duration;

use anyhow::ensure;
use tpgate_io::Path;
use tpgate_transport::scps::{self, Compression, Route, RouteSettings};
use tpgate_transport::{Identity, Ports, Protocol, cattp};

use super::plan::Plan;
use crate::scenario::{Link, Message, Profile, Scenario};

pub(super) trait Client: Protocol {
    /// Whether a flow that has opened has heard from the server.
    const HAS_HANDSHAKE: bool = true;
    /// Whether a flow that has ended only waits for duplicates, which a card has no time for.
    const LINGERS: bool = false;
    /// In a protocol that never repeats its close: the reason with which a server resets a packet
    /// for a flow that it does not have.
    const RESET_FOR_NO_FLOW: Option<u8> = None;

    /// Sends a packet that the server has to answer. It is needed with `RESET_FOR_NO_FLOW`.
    fn probe(&mut self) {}

    /// Whether the server has yet to answer a probe.
    fn awaits_ack(&self) -> bool {
        false
    }

    /// The generator keeps its own timeouts, and never reuses a port at once. Each thread has
    /// settings of its own.
    fn settings(profile: &Profile, identity: Identity, plan: &Plan) -> Self::Settings;

    /// `serial` counts a card's sessions, from a number that is new in each run.
    fn session_name(
        settings: &Self::Settings,
        ports: Ports,
        path: &Path,
        _serial: u16,
    ) -> Self::Name {
        Self::name_for(settings, ports, path.local, path.peer.ip())
    }

    /// Says what the protocol cannot do of a scenario.
    fn check(plan: &Plan) -> anyhow::Result<()>;

    /// What a server that refuses with this code means by it.
    fn explain_refusal(_reason: u8) -> Option<&'static str> {
        None
    }
}

impl Client for cattp::Connection {
    /// "Unexpected PDU" (TS 102 127 clause 5.10).
    const RESET_FOR_NO_FLOW: Option<u8> = Some(0x04);

    fn probe(&mut self) {
        cattp::Connection::probe(self);
    }

    fn awaits_ack(&self) -> bool {
        cattp::Connection::awaits_ack(self)
    }

    fn settings(profile: &Profile, identity: Identity, plan: &Plan) -> cattp::Settings {
        let mut settings = cattp::Settings::default();
        settings.identification = identity;
        settings.handshake_timeout = Duration::MAX;
        settings.idle_timeout = None;
        settings.close_wait = Duration::ZERO;
        settings.window = profile.window.unwrap_or(settings.window);
        settings.max_pdu = profile.max_pdu.unwrap_or(settings.max_pdu);
        settings.max_sdu = profile.max_sdu.unwrap_or(settings.max_sdu);
        settings.max_retries = profile.retries.unwrap_or(settings.max_retries);
        // On a bearer, a card's own checks would keep its modem awake and its NAT binding alive.
        // A secure card needs them anyway: a server sends its RST once, and the card may miss that.
        let usual = match plan.campaign {
            Some(_) => settings.keepalive.min(Some(plan.scenario.timeout / 5)),
            None => settings.keepalive.filter(|_| profile.bearer.is_none()),
        };
        settings.keepalive = profile.keepalive.or(usual).filter(|time| !time.is_zero());
        if let Some(time) = profile.retransmit_timeout {
            (settings.initial_timeout, settings.min_timeout, settings.max_timeout) =
                (time, time, time);
        }
        settings
    }

    fn check(Plan { scenario, .. }: &Plan) -> anyhow::Result<()> {
        check_profile_keys(scenario, Self::NAME, &["link", "link_rate"])?;
        check_request_size(scenario)
    }

    fn explain_refusal(reason: u8) -> Option<&'static str> {
        match reason {
            1 => Some("it does not accept the card's parameters"),
            2 => Some("it is full, or its backend is down"),
            3 => Some("it does not serve that transport port"),
            _ => None,
        }
    }
}

impl Client for scps::Connection {
    fn settings(profile: &Profile, _: Identity, plan: &Plan) -> scps::Settings {
        let mut route = profile
            .link
            .map_or_else(RouteSettings::default, |Link(preset)| RouteSettings::preset(preset));
        route.rate = profile.link_rate.map(|rate| rate.div_ceil(plan.threads as u64));
        route.mtu = profile.max_pdu.unwrap_or(route.mtu);
        // A compressed header has no port to find its card by.
        route.compression = Compression::Off;
        let mut settings = scps::Settings::default();
        settings.default_route = Arc::new(Route::new(route));
        settings.handshake_timeout = Duration::MAX;
        settings.time_wait = Duration::ZERO;
        settings.keepalive =
            profile.keepalive.or(settings.keepalive).filter(|time| !time.is_zero());
        settings
    }

    fn check(Plan { scenario, .. }: &Plan) -> anyhow::Result<()> {
        check_profile_keys(
            scenario,
            Self::NAME,
            &["window", "max_sdu", "retransmit_timeout", "retries"],
        )?;
        ensure!(scenario.iccids.is_none(), "scps:// carries no ICCIDs: drop iccids");
        let has_an_end = |reply: &Message| *reply == Message::Echo || reply.fixed_len().is_some();
        ensure!(
            scenario.script.steps.iter().all(|step| has_an_end(&step.expect)),
            "scps:// is a stream, where nothing ends a reply of varying size: expect one size"
        );
        let least = *RouteSettings::MTU.start();
        ensure!(
            scenario.profiles.iter().all(|profile| profile.max_pdu.is_none_or(|mtu| mtu >= least)),
            "scps:// needs a max_pdu of at least {least}"
        );
        Ok(())
    }
}

pub(super) fn check_profile_keys(
    scenario: &Scenario,
    scheme: &str,
    foreign: &[&str],
) -> anyhow::Result<()> {
    for (key, _) in scenario.profiles.iter().flat_map(Profile::given) {
        ensure!(!foreign.contains(&key), "{scheme}:// has no use for a profile's {key}: drop it");
    }
    Ok(())
}

pub(super) fn check_request_size(scenario: &Scenario) -> anyhow::Result<()> {
    let largest = scenario.script.steps.iter().map(|step| step.send.largest()).max().unwrap_or(0);
    ensure!(
        largest <= u16::MAX.into(),
        "a request of {largest} bytes is above this protocol's 65,535: repeat a smaller one"
    );
    Ok(())
}
