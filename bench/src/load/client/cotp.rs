//! `cotp://`.

use std::time::Duration;

use anyhow::{Context, ensure};
use tpgate_transport::Identity;
use tpgate_transport::cotp::{Class, Connection, Settings};

use super::{Client, check_profile_keys, check_request_size};
use crate::load::plan::Plan;
use crate::scenario::Profile;

impl Client for Connection {
    fn settings(profile: &Profile, _: Identity, plan: &Plan) -> Settings {
        let target = &plan.target;
        let mut settings = match target.class {
            Class::Four => Settings::connectionless(),
            _ => Settings::connection_oriented(),
        };
        settings.preferred_class = target.class;
        settings.called_tsap.clone_from(&target.called_tsap);
        settings.calling_tsap.clone_from(&target.calling_tsap);
        // It also bounds the wait for a DC.
        settings.handshake_timeout = plan.scenario.timeout;
        settings.idle_timeout = None;
        // A lost TCP connection is a failure to report, in classes 1 and 3 too.
        (settings.reassignment_time, settings.reassignment_wait) = (Duration::ZERO, Duration::ZERO);
        settings.frozen_time = Duration::ZERO;
        settings.credit = profile.window.unwrap_or(settings.credit);
        settings.tpdu_size = profile.max_pdu.unwrap_or(settings.tpdu_size);
        settings.max_sdu = profile.max_sdu.map_or(settings.max_sdu, u32::from);
        settings.max_retries = profile.retries.unwrap_or(settings.max_retries);
        settings.window_time = profile.keepalive.unwrap_or(settings.window_time);
        if let Some(time) = profile.retransmit_timeout {
            (settings.initial_timeout, settings.min_timeout, settings.max_timeout) =
                (time, time, time);
        }
        settings
    }

    fn check(plan: &Plan) -> anyhow::Result<()> {
        let (scenario, class) = (&plan.scenario, plan.target.class);
        let mut foreign = vec!["link", "link_rate"];
        if class < Class::Four {
            foreign.extend(["retransmit_timeout", "retries", "keepalive"]);
        }
        if class < Class::Two {
            foreign.push("window");
        }
        check_profile_keys(scenario, &format!("class {} of cotp", class.number()), &foreign)?;
        ensure!(scenario.iccids.is_none(), "cotp:// carries no ICCIDs: drop iccids");
        for profile in &scenario.profiles {
            Self::settings(profile, Identity::default(), plan).check().context(
                "cotp:// cannot work (a profile's window is its credit, max_pdu its tpdu_size, \
                 and keepalive its window_time)",
            )?;
        }
        check_request_size(scenario)
    }

    fn explain_refusal(reason: u8) -> Option<&'static str> {
        match reason {
            1 | 129 | 135 => Some("it is full"),
            2 => Some("its backend is down"),
            3 => Some("it does not serve that TSAP"),
            130 => Some("it does not accept that class"),
            _ => None,
        }
    }
}
