//! Flows that only stay connected: their memory, and the CPU time of doing nothing.

use std::fs;
use std::time::{Duration, Instant};

use anyhow::ensure;

use crate::compare::cpu::GroupClock;
use crate::compare::lab::Lab;
use crate::compare::process::Process;
use crate::compare::rig::{Rig, Tpgate};
use crate::compare::suite::{Better, Bound, Contender, Sample, Suite, Target};

pub(super) const MILLION: u32 = 1_000_000;
/// The key of a scenario that gives each card an ICCID.
pub(super) const ICCIDS: &str = "iccids = '8999900000000000000..8999900000099999999'";
/// What the gateway, the load and the backend need for a flow together, with room to spare.
const BYTES_FOR_A_FLOW: u64 = 1200;

#[derive(Clone, Copy, Debug)]
struct Memory {
    millions: u32,
    /// Each card has an IP address of its own, and so is a source of its own.
    has_addresses: bool,
}

#[derive(Clone, Copy, Debug)]
struct Cpu(Tpgate);

pub(super) fn at_most(contender: &dyn Contender, most: f64) -> Target {
    Target { of: contender.name(), detail: None, bound: Bound::AtMost(most) }
}

pub(super) fn memory() -> Suite {
    let sizes = [(1, false), (10, false), (1, true)]
        .map(|(millions, has_addresses)| Memory { millions, has_addresses });
    Suite {
        name: "idle-memory",
        method: "CAT_TP cards with an ICCID each connect to a backend in mux mode, and stay idle. The\n\
                 figure is all of the gateway's resident memory, divided by their number. Keep-alives\n\
                 are set to an hour, as one core cannot check on ten million cards every 25 s. The\n\
                 cards share one IP address, except where the name says that they have one each.",
        unit: "resident bytes per flow",
        better: Better::Less,
        rounds: 1,
        contenders: sizes.map(|size| Box::new(size) as Box<dyn Contender>).into(),
        targets: sizes.iter().filter(|it| !it.has_addresses).map(|it| at_most(it, 320.0)).collect(),
        ..Suite::default()
    }
}

pub(super) fn cpu() -> Suite {
    let gateways = [Tpgate::URING, Tpgate::EPOLL].map(Cpu);
    Suite {
        name: "idle-cpu",
        method: "The gateway has 1,000 idle flows and its links to a backend in mux mode. The figure\n\
                 is the CPU time of all its threads. Keep-alives begin after 25 s, and cost what\n\
                 exchanges do.",
        unit: "percent of a core",
        better: Better::Less,
        rounds: 1,
        duration: Duration::from_secs(5),
        side_by_side: true,
        contenders: gateways.map(|gateway| Box::new(gateway) as Box<dyn Contender>).into(),
        targets: gateways.map(|gateway| at_most(&gateway, 1.0)).into(),
        ..Suite::default()
    }
}

/// Opens the flows, which stay for as long as the result does.
pub(super) fn hold(lab: &Lab, rig: &mut Rig, flows: u32) -> anyhow::Result<Process> {
    let scenario = format!("rate = 0\nduration = '2h'\n{ICCIDS}\n[[profile]]\nkeepalive = '0s'");
    let mut load = rig.load(lab, &format!("--flows {flows}"), &scenario)?;
    rig.wait_until(lab, &mut load, |rig| Ok(rig.open_flows()? >= flows.into()))?;
    Ok(load)
}

/// A contender's check that this many flows fit.
pub(super) fn check_memory(flows: u32) -> anyhow::Result<()> {
    let number = |text: &str| text.split_whitespace().next()?.parse::<u64>().ok();
    let (machine, group) = (
        fs::read_to_string("/proc/meminfo")?,
        fs::read_to_string("/sys/fs/cgroup/memory.max").unwrap_or_default(),
    );
    let available = machine.lines().find_map(|line| number(line.strip_prefix("MemAvailable:")?));
    let limits = [available.map(|kibibytes| kibibytes << 10), number(&group)];
    let needed = BYTES_FOR_A_FLOW * u64::from(flows);
    ensure!(
        limits.into_iter().flatten().all(|limit| limit >= needed),
        "it needs {:.1} GB of free memory",
        needed as f64 / 1e9
    );
    Ok(())
}

impl Contender for Memory {
    fn name(&self) -> String {
        format!("{}M-{}", self.millions, if self.has_addresses { "addresses" } else { "flows" })
    }

    fn check(&self, lab: &Lab) -> anyhow::Result<Option<String>> {
        check_memory(self.millions * MILLION).and(Tpgate::CATTP.check(lab))
    }

    fn measure(&self, lab: &Lab, _: Duration) -> anyhow::Result<Sample> {
        let gateway = Tpgate {
            runtime: "max_flows = 10_000_000",
            listener: "protocol = 'cattp'\ncattp.keepalive = '1h'",
            flags: if self.has_addresses { "--addresses 127.64.0.0/10" } else { "" },
            ..Tpgate::CROWDED
        };
        let (mut rig, flows) = (gateway.start(lab)?, self.millions * MILLION);
        let start = Instant::now();
        let _load = hold(lab, &mut rig, flows)?;
        let resident = rig.server.resident_bytes()? as f64;
        Ok(Sample {
            value: resident / f64::from(flows),
            details: vec![
                ("resident_mb", resident / 1e6),
                ("opened_per_s", f64::from(flows) / start.elapsed().as_secs_f64()),
                ("longest_turn_us", rig.metric("shard_longest_turn_microseconds", "")?),
            ],
        })
    }
}

impl Contender for Cpu {
    fn name(&self) -> String {
        self.0.name.to_owned()
    }

    fn check(&self, lab: &Lab) -> anyhow::Result<Option<String>> {
        self.0.check(lab)
    }

    fn measure(&self, lab: &Lab, duration: Duration) -> anyhow::Result<Sample> {
        let mut rig = self.0.start(lab)?;
        let mut load = hold(lab, &mut rig, 1000)?;
        let clock = GroupClock::new(rig.server.group())?;
        let turns = |rig: &Rig| rig.metric("shard_turns_total", "");
        let (turns_before, start, before) = (turns(&rig)?, Instant::now(), clock.read()?);
        lab.sleep_until(start + duration, || load.ensure_running())?;
        let (used, seconds) = (clock.read()? - before, start.elapsed().as_secs_f64());
        Ok(Sample {
            value: 100.0 * used.as_secs_f64() / seconds,
            details: vec![("turns_per_s", (turns(&rig)? - turns_before) / seconds)],
        })
    }
}
