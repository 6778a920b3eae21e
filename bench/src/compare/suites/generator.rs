//! Whether the load generator keeps up with the gateway, CPU-second for CPU-second.

use std::time::{Duration, Instant};

use anyhow::{Context, ensure};

use crate::compare::cpu::GroupClock;
use crate::compare::gateway;
use crate::compare::lab::{Core, Lab, free_udp_address};
use crate::compare::process::Process;
use crate::compare::rig::start_mux_backend;
use crate::compare::suite::{Bound, Contender, Sample, Suite, Target};
use crate::result::RunResult;

const WARMUP: Duration = Duration::from_secs(1);
/// For the load to close its flows and report.
const GRACE: Duration = Duration::from_secs(60);

/// By its name in URLs and in the configuration.
#[derive(Clone, Copy, Debug)]
struct Protocol(&'static str);

pub(super) fn suite() -> Suite {
    let protocols = [Protocol("cattp"), Protocol("scps")];
    let target = |protocol: Protocol| Target {
        of: protocol.name(),
        detail: Some("times_the_gateway"),
        bound: Bound::AtLeast(0.8),
    };
    Suite {
        name: "generator",
        method: "`tpgate-bench load` has 512 flows, each with a UDP address of its own, exchange\n\
                 128 bytes with tpgate in a closed loop. The CPU time of both is taken over the same\n\
                 seconds, user and kernel time alike. The load shares its core with the backend.",
        unit: "the generator's exchanges per CPU-second",
        rounds: 3,
        duration: Duration::from_secs(2),
        contenders: protocols.map(|protocol| Box::new(protocol) as Box<dyn Contender>).into(),
        targets: protocols.map(target).into(),
        ..Suite::default()
    }
}

impl Contender for Protocol {
    fn name(&self) -> String {
        self.0.to_owned()
    }

    fn check(&self, lab: &Lab) -> anyhow::Result<Option<String>> {
        gateway::is_installed(lab).map(|()| None)
    }

    fn measure(&self, lab: &Lab, duration: Duration) -> anyhow::Result<Sample> {
        let ((_backend, backend), address) = (start_mux_backend(lab)?, free_udp_address()?);
        let sections = gateway::mux_listener(self.0, address, backend);
        let mut server = gateway::start(lab, "auto", &sections)?;
        let sample = apply_load(lab, &server, &format!("{}://{address}", self.0), duration);
        server.ensure_running().and(sample)
    }
}

fn apply_load(lab: &Lab, server: &Process, url: &str, window: Duration) -> anyhow::Result<Sample> {
    let command = lab.bench(&format!(
        "load {url} --flows 512 --sockets 512 --size 128 --warmup {}s --duration {}s --json",
        WARMUP.as_secs(),
        window.as_secs()
    ));
    let start = Instant::now();
    let mut load = lab.start("load", &command, Core::Others)?;
    let (generator, gateway) = (GroupClock::new(load.group())?, GroupClock::new(server.group())?);
    let mut read_at = |time: Duration| {
        lab.sleep_until(start + time, || load.ensure_running())?;
        anyhow::Ok([start.elapsed(), generator.read()?, gateway.read()?])
    };
    // A little early, because a process that has ended has no clock.
    let (first, last) = (read_at(WARMUP)?, read_at(WARMUP + window - window / 10)?);
    lab.wait(GRACE, || load.has_finished()).context("the load did not finish well")?;
    let result: RunResult =
        serde_json::from_slice(&load.output()?).context("the load gave no result")?;
    ensure!(result.failures == 0, "exchanges failed: {:?}", result.errors);
    ensure!(
        result.handshake_us.max < WARMUP.as_micros() as f64,
        "a handshake outlasted the warm-up, so the CPU time is not that of the exchanges"
    );
    let [seconds, generator, gateway] = [0, 1, 2].map(|n| (last[n] - first[n]).as_secs_f64());
    let exchanges = result.exchanges_per_s * seconds;
    ensure!(exchanges > 0.0 && generator > 0.0 && gateway > 0.0, "nothing was exchanged");
    Ok(Sample {
        value: exchanges / generator,
        details: vec![
            ("gateway_per_cpu_s", exchanges / gateway),
            ("times_the_gateway", gateway / generator),
            ("per_s", result.exchanges_per_s),
        ],
    })
}
