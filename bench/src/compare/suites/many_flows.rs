//! What an exchange costs when its flow is in no cache.

use std::time::{Duration, Instant};

use anyhow::ensure;

use super::idle::check_memory;
use crate::compare::cpu::GroupClock;
use crate::compare::lab::Lab;
use crate::compare::rig::Tpgate;
use crate::compare::suite::{Bound, Contender, Ratio, Sample, Suite, Target};
use crate::compare::window::{Reading, WARMUP};
use crate::report::text::compact;

const FEW: Flows = Flows(1000);
const MANY: Flows = Flows(1_000_000);
const LONGEST_TURN: &str = "longest_turn_us";

#[derive(Debug)]
struct Flows(u32);

pub(super) fn suite() -> Suite {
    Suite {
        name: "many-flows",
        method: "512 exchanges of 128 bytes are under way at a time, each on a flow drawn at random,\n\
                 from 1,000 UDP addresses. Cards have a window of 1, so each reply draws its own ACK\n\
                 however soon the card's next turn comes. Keep-alives are set to an hour. The load\n\
                 slows down with many flows too, so the figure is the rate for the gateway's CPU time.",
        unit: "exchanges per CPU-second",
        rounds: 3,
        duration: Duration::from_secs(2),
        contenders: vec![Box::new(MANY), Box::new(FEW)],
        ratios: vec![Ratio::new(MANY.name(), FEW.name(), Bound::AtLeast(0.8))],
        targets: vec![Target {
            of: MANY.name(),
            detail: Some(LONGEST_TURN),
            bound: Bound::AtMost(10_000.0),
        }],
        ..Suite::default()
    }
}

impl Contender for Flows {
    fn name(&self) -> String {
        format!("{}-flows", compact(self.0.into()))
    }

    fn check(&self, lab: &Lab) -> anyhow::Result<Option<String>> {
        check_memory(self.0).and(Tpgate::CATTP.check(lab))
    }

    fn measure(&self, lab: &Lab, duration: Duration) -> anyhow::Result<Sample> {
        let listener = "protocol = 'cattp'\ncattp.keepalive = '1h'";
        let mut rig = Tpgate { listener, ..Tpgate::CROWDED }.start(lab)?;
        let flags = format!("--flows {} --sockets 1000 --concurrency 512 --duration 2h", self.0);
        let mut load = rig.load(lab, &flags, "[[profile]]\nkeepalive = '0s'\nwindow = 1")?;
        rig.wait_until(lab, &mut load, |rig| Ok(rig.open_flows()? >= self.0.into()))?;

        let (clock, start) = (GroupClock::new(rig.server.group())?, Instant::now());
        let mut read_at = |time: Duration| {
            lab.sleep_until(start + time, || load.ensure_running())?;
            let requests = rig.metric("sdus_relayed_total", "to_backend")?;
            anyhow::Ok((requests, Reading::take(lab, &clock)?))
        };
        let ((before, first), (after, last)) = (read_at(WARMUP)?, read_at(WARMUP + duration)?);
        // A card that gets a wrong reply, or none, ends its flow.
        let failed = rig.metric("flows_closed_total", "")?;
        ensure!(failed == 0.0, "{failed} flows failed");
        let mut sample =
            first.cost(&last, (after - before) / (last.at - first.at).as_secs_f64())?;
        sample.details.push((LONGEST_TURN, rig.metric("shard_longest_turn_microseconds", "")?));
        Ok(sample)
    }
}
