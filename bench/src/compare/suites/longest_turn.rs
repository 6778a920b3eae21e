//! How long a shard with a million flows keeps packets waiting, and how long the machine alone does.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::{anyhow, ensure};

use super::idle::{MILLION, at_most, check_memory, hold};
use crate::compare::lab::{Core, Lab};
use crate::compare::process::pin;
use crate::compare::rig::{Rig, Tpgate};
use crate::compare::suite::{Better, Contender, Sample, Suite};

#[derive(Debug)]
struct Gateway;

#[derive(Debug)]
struct EmptyLoop;

pub(super) fn suite() -> Suite {
    Suite {
        name: "longest-turn",
        method: "A million cards connect as fast as they can, and 10 s later their keep-alives fall\n\
                 due at the same pace. Then `tpgate ctl flows` lists them all. The figure is the\n\
                 longest work between two waits of the shard, from /metrics. It is wall-clock time, so\n\
                 it includes the machine's own pauses, which a loop that only reads the clock shows.",
        unit: "microseconds",
        better: Better::Less,
        rounds: 3,
        duration: Duration::from_secs(10),
        contenders: vec![Box::new(Gateway), Box::new(EmptyLoop)],
        targets: vec![at_most(&Gateway, 10_000.0)],
        ..Suite::default()
    }
}

impl Contender for Gateway {
    fn name(&self) -> String {
        Tpgate::CATTP.name.to_owned()
    }

    fn check(&self, lab: &Lab) -> anyhow::Result<Option<String>> {
        check_memory(MILLION).and(Tpgate::CATTP.check(lab))
    }

    fn measure(&self, lab: &Lab, _: Duration) -> anyhow::Result<Sample> {
        let listener = "protocol = 'cattp'\ncattp.keepalive = '10s'";
        let mut rig = Tpgate { listener, ..Tpgate::CROWDED }.start(lab)?;
        let mut load = hold(lab, &mut rig, MILLION)?;
        let longest = |rig: &Rig| rig.metric("shard_longest_turn_microseconds", "");
        let received = |rig: &Rig| rig.metric("packets_received_total", "");
        let (while_growing, all_answered) = (longest(&rig)?, received(&rig)? + f64::from(MILLION));
        rig.wait_until(lab, &mut load, |rig| Ok(received(rig)? >= all_answered))?;

        let (before_listing, start) = (longest(&rig)?, Instant::now());
        let listing = rig.ctl(lab, &["flows", "--json"])?;
        let listing_s = start.elapsed().as_secs_f64();
        let listed = listing.iter().filter(|&&byte| byte == b'\n').count();
        ensure!(listed == MILLION as usize, "{listed} flows were listed");
        let lost = rig.metric("flows_closed_total", "")?;
        ensure!(lost == 0.0, "{lost} flows were lost");
        Ok(Sample {
            value: longest(&rig)?,
            details: vec![
                ("while_growing", while_growing),
                ("before_listing", before_listing),
                ("listing_s", listing_s),
                ("turns", rig.metric("shard_turns_total", "")?),
                ("above_10_ms", rig.metric("shard_long_turns_total", "")?),
            ],
        })
    }
}

impl Contender for EmptyLoop {
    fn name(&self) -> String {
        "empty-loop".to_owned()
    }

    fn measure(&self, lab: &Lab, duration: Duration) -> anyhow::Result<Sample> {
        let spin = || {
            pin(lab.cpu(Core::Server))?;
            let (start, mut last, mut longest) = (Instant::now(), Duration::ZERO, Duration::ZERO);
            while last < duration && !lab.is_interrupted() {
                let now = start.elapsed();
                (longest, last) = (longest.max(now - last), now);
            }
            Ok(Sample { value: longest.as_secs_f64() * 1e6, details: Vec::new() })
        };
        thread::scope(|scope| scope.spawn(spin).join()).map_err(|_| anyhow!("the loop failed"))?
    }
}
