//! `efcp://`.

use std::time::Duration;

use anyhow::{Context, ensure};
use tpgate_io::Path;
use tpgate_transport::efcp::{Connection, Cube, Name, Settings};
use tpgate_transport::{Identity, Ports, Protocol};

use super::{Client, check_profile_keys, check_request_size};
use crate::load::plan::Plan;
use crate::scenario::{Drive, Profile, Step};

impl Client for Connection {
    const HAS_HANDSHAKE: bool = false;
    const LINGERS: bool = true;

    fn settings(profile: &Profile, _: Identity, plan: &Plan) -> Settings {
        let mut settings = Settings::of(plan.target.efcp_profile);
        let id = plan.target.qos.unwrap_or(settings.qos_id);
        let usual = settings.cubes.iter().find(|cube| cube.id == id);
        let mut cube = usual.copied().unwrap_or(Cube::reliable(id));
        cube.retransmission = plan.target.retransmission.unwrap_or(cube.retransmission);
        cube.window = profile.window.or(cube.window);
        (settings.qos_id, settings.cubes) = (id, vec![cube]);
        settings.idle_timeout = Duration::MAX;
        settings.max_pdu = profile.max_pdu.unwrap_or(settings.max_pdu);
        settings.max_sdu = profile.max_sdu.map_or(settings.max_sdu, u32::from);
        settings.max_retries = profile.retries.unwrap_or(settings.max_retries);
        if let Some(time) = profile.retransmit_timeout {
            (settings.initial_timeout, settings.min_timeout, settings.max_timeout) =
                (time, time, time);
        }
        settings
    }

    /// The server is never told that a session has ended, so the next needs another name.
    fn session_name(settings: &Settings, ports: Ports, path: &Path, serial: u16) -> Name {
        let mut settings = settings.clone();
        settings.address = serial.into();
        Self::name_for(&settings, ports, path.local, path.peer.ip())
    }

    fn check(plan: &Plan) -> anyhow::Result<()> {
        let (scenario, script) = (&plan.scenario, &plan.scenario.script);
        check_profile_keys(scenario, Self::NAME, &["keepalive", "link", "link_rate"])?;
        ensure!(scenario.iccids.is_none(), "efcp:// carries no ICCIDs: drop iccids");
        ensure!(
            script.steps.first().is_some_and(Step::sends) && scenario.drive != Drive::Requests(0.0),
            "efcp:// opens a flow with its first SDU, so the cards have to send first"
        );
        ensure!(!script.server_closes, "efcp:// cannot tell of a close: drop server_closes");
        for profile in &scenario.profiles {
            let settings = Self::settings(profile, Identity::default(), plan);
            settings.check().context("efcp:// cannot work")?;
            let sizes = script.steps.iter().map(|step| step.send.largest());
            let room = usize::from(settings.max_pdu) - settings.syntax.header_len();
            ensure!(
                settings.syntax.delimiting || sizes.max() <= Some(room as u32),
                "in this profile an SDU has to fit one PDU, so a request has at most {room} bytes"
            );
            if !settings.cubes[0].retransmission {
                let foreign = ["retransmit_timeout", "retries"];
                check_profile_keys(scenario, "this QoS cube of efcp", &foreign)?;
            }
        }
        check_request_size(scenario)
    }
}
