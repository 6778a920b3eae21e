//! What an idle SCPS-TP connection costs in memory.

use std::time::Duration;

use anyhow::{Context, ensure};

use crate::compare::gateway;
use crate::compare::lab::{Core, Lab, free_udp_address};
use crate::compare::rig::start_mux_backend;
use crate::compare::suite::{Better, Bound, Contender, Sample, Suite, Target};

const CONNECTIONS: u32 = 100_000;
const TIMEOUT: Duration = Duration::from_secs(120);
/// One exchange, and then a wait that outlasts the run.
const SCENARIO: &str = "version = 1\nduration = \"1h\"\ntimeout = \"1m\"\n\n\
                        [[step]]\nsend = 128\nexpect = \"echo\"\n\n\
                        [[step]]\nthink = \"1h\"\nsend = 128\n";

#[derive(Debug)]
struct Gateway;

pub(super) fn suite() -> Suite {
    Suite {
        name: "scps-idle",
        method: "100,000 SCPS-TP connections in UDP each exchange 128 bytes with a backend in mux\n\
                 mode, and fall idle. The figure is all of the gateway's resident memory, divided by\n\
                 their number. `added` leaves out what it had before the first connection.",
        unit: "resident bytes per connection",
        better: Better::Less,
        rounds: 2,
        contenders: vec![Box::new(Gateway)],
        targets: vec![Target { of: Gateway.name(), detail: None, bound: Bound::AtMost(1000.0) }],
        ..Suite::default()
    }
}

impl Contender for Gateway {
    fn name(&self) -> String {
        "tpgate".to_owned()
    }

    fn check(&self, lab: &Lab) -> anyhow::Result<Option<String>> {
        gateway::is_installed(lab).map(|()| None)
    }

    fn measure(&self, lab: &Lab, _: Duration) -> anyhow::Result<Sample> {
        let ((_backend, backend), address) = (start_mux_backend(lab)?, free_udp_address()?);
        let sections = gateway::mux_listener("scps", address, backend);
        let (mut server, admin) =
            gateway::start_with_keys(lab, "auto", "", gateway::CROWDED_SOURCE, &sections)?;
        let before = server.resident_bytes()? as f64;

        let mut command = lab.bench(&format!("load scps://{address} --flows {CONNECTIONS}"));
        command.arg("--scenario").arg(lab.write_file("idle.toml", SCENARIO)?);
        let mut load = lab.start("load", &command, Core::Others)?;
        let connections = f64::from(CONNECTIONS);
        lab.wait(TIMEOUT, || {
            server.ensure_running().and(load.ensure_running())?;
            // A request counts when the backend has it, and a reply when it is acknowledged.
            Ok(gateway::metric(admin, "tpgate_sdus_relayed_total", "")? >= 2.0 * connections)
        })
        .context("not every connection had its exchange")?;

        let after = server.resident_bytes()? as f64;
        let open = gateway::metric(admin, "tpgate_flows", "state=\"open\"")?;
        ensure!(open == connections, "{open} of {CONNECTIONS} connections are open");
        Ok(Sample {
            value: after / connections,
            details: vec![("added", (after - before) / connections), ("resident_mb", after / 1e6)],
        })
    }
}
