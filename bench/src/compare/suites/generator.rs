//! Whether the load generator keeps up with the gateway, CPU-second for CPU-second.

use std::time::{Duration, Instant};

use anyhow::ensure;

use crate::compare::cpu::GroupClock;
use crate::compare::lab::Lab;
use crate::compare::rig::{Rig, Tpgate};
use crate::compare::suite::{Bound, Contender, Sample, Suite, Target};
use crate::compare::window::{self, SMALL_EXCHANGES, WARMUP};

const SCPS: Tpgate = Tpgate { listener: "protocol = 'scps'", scheme: "scps", ..Tpgate::CATTP };

#[derive(Clone, Copy, Debug)]
struct Protocol(Tpgate);

pub(super) fn suite() -> Suite {
    let protocols = [Tpgate::CATTP, SCPS].map(Protocol);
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
        self.0.scheme.to_owned()
    }

    fn check(&self, lab: &Lab) -> anyhow::Result<Option<String>> {
        self.0.check(lab)
    }

    fn measure(&self, lab: &Lab, duration: Duration) -> anyhow::Result<Sample> {
        let mut rig = self.0.start(lab)?;
        let sample = apply_load(lab, &rig, SMALL_EXCHANGES, duration);
        rig.server.ensure_running().and(sample)
    }
}

pub(super) fn apply_load(
    lab: &Lab,
    rig: &Rig,
    scenario: &str,
    window: Duration,
) -> anyhow::Result<Sample> {
    let start = Instant::now();
    let mut load = window::start_load(lab, rig, scenario, window)?;
    let generator = GroupClock::new(load.group())?;
    let gateway = GroupClock::new(rig.server.group())?;
    let mut read_at = |time: Duration| {
        lab.sleep_until(start + time, || load.ensure_running())?;
        anyhow::Ok([start.elapsed(), generator.read()?, gateway.read()?])
    };
    // A little early, because a process that has ended has no clock.
    let (first, last) = (read_at(WARMUP)?, read_at(WARMUP + window - window / 10)?);
    let result = window::result_of(lab, load)?;
    window::ensure_steady(&result)?;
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
