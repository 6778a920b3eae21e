//! A matrix of emulated links: a pair of gateways beside the kernel's TCP.

mod budget;
mod path;
mod site;
mod workload;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::ensure;

use crate::compare::lab::Lab;
use crate::compare::suite::{Bound, Contender, Curve, Point, Ratio, Sample, Suite, Target};
use crate::compare::{gateway, namespace, stream};
use budget::Budget;
use path::Path;
use site::{Site, Transport};
use workload::Workload;

const RIVALS: [Transport; 2] = [Transport::Bbr, Transport::Cubic];

/// One transport at one task on one link.
#[derive(Debug)]
struct Case {
    transport: Transport,
    workload: Workload,
    path: Path,
    /// Each round loses other packets.
    seed: AtomicU64,
    budget: Arc<Budget>,
}

/// The suite while its cases are added.
struct Plan {
    suite: Suite,
    budget: Arc<Budget>,
}

pub(super) fn suite() -> Suite {
    let suite = Suite {
        name: "long-link",
        method: "One TCP connection sends without pause over `tpgate-bench link` between two TUN\n\
                 devices, with a queue of one round trip and the same random loss each way. Unless its\n\
                 name says otherwise, a link has 20 Mbit/s and a round trip of 600 ms. The connection\n\
                 crosses through two gateways on their defaults (tpgate-pair) or with the geo preset and\n\
                 the link's rate (tpgate-geo), or by itself with buffers of 32 to 64 MiB. After a warm-up\n\
                 of half the measured time, goodput is the slope of a line fitted to the bytes that the\n\
                 receiver has read and checked. Short links of a fixed rate take half the time.\n\
                 swing, steps: 5 to 25 Mbit/s and back, twice in the measured time, smoothly or in jumps.\n\
                 neighbour: a CUBIC connection shares the link. echo: a second connection exchanges single\n\
                 bytes. fetch: after a long download, new connections fetch 1 MB, timed from their start.",
        unit: "goodput in Mbit/s",
        rounds: 1,
        duration: Duration::from_secs(40),
        side_by_side: true,
        curve: Some(Curve { x_title: "packet loss each way", x_unit: "%" }),
        ..Suite::default()
    };
    let mut plan = Plan { suite, budget: Arc::default() };
    path::matrix().for_each(|path| plan.add_bulk(path));
    for path in [Path::GEO, Path { round_trip_ms: 40, ..Path::GEO }] {
        let pair = plan.add(Transport::Pair, Workload::Neighbour, path);
        plan.require(pair, "neighbour_percent", Bound::AtLeast(30.0));
        let pair = plan.add(Transport::Pair, Workload::Echo, path);
        plan.require(pair, "echo_p95_round_trips", Bound::AtMost(1.5));
    }
    let [pair, cubic] =
        [Transport::Pair, Transport::Cubic].map(|it| plan.add(it, Workload::Fetch, Path::GEO));
    plan.suite.ratios.push(Ratio::new(pair, cubic, Bound::AtLeast(2.0)));
    plan.suite
}

impl Plan {
    /// Returns the case's name.
    fn add(&mut self, transport: Transport, workload: Workload, path: Path) -> String {
        let (seed, budget) = (AtomicU64::new(1), Arc::clone(&self.budget));
        let case = Case { transport, workload, path, seed, budget };
        let name = case.name();
        self.suite.contenders.push(Box::new(case));
        name
    }

    /// The pair is held to each rival, and so to the better one.
    fn add_bulk(&mut self, path: Path) {
        let is_hardest = path.round_trip_ms == 600 && path.loss_percent == 5.0;
        let bound = Bound::AtLeast(if is_hardest { 1.05 } else { 0.95 });
        let pair = self.add(Transport::Pair, Workload::Bulk, path);
        for rival in RIVALS {
            let rival = self.add(rival, Workload::Bulk, path);
            self.suite.ratios.push(Ratio::new(pair.clone(), rival, bound));
        }
        if path.is_geo() {
            let preset = self.add(Transport::Preset, Workload::Bulk, path);
            if path.loss_percent == 1.0 {
                self.require(preset, "link_percent", Bound::AtLeast(85.0));
            }
        }
    }

    fn require(&mut self, of: String, detail: &'static str, bound: Bound) {
        self.suite.targets.push(Target { of, detail: Some(detail), bound });
    }
}

impl Case {
    /// The most that it is expected to carry, in Mbit/s, which is what it costs in CPU time.
    fn load(&self) -> u32 {
        // At 1% loss CUBIC reaches under 5 Mbit/s, even on the short links.
        let crawls = self.transport == Transport::Cubic && self.path.loss_percent >= 1.0;
        if crawls { self.path.mbit_per_s.min(5) } else { self.path.mbit_per_s }
    }
}

impl Contender for Case {
    fn name(&self) -> String {
        let mut name = format!("{} at {}%", self.transport.name(), self.path.loss_percent);
        let link = if self.path.is_geo() { Vec::new() } else { self.path.tags() };
        let workload = (self.workload != Workload::Bulk).then(|| self.workload.name().to_owned());
        link.into_iter().chain(workload).for_each(|tag| name += &format!(", {tag}"));
        name
    }

    fn tags(&self) -> Vec<String> {
        let own = [self.transport.name(), self.workload.name()].map(str::to_owned);
        let loss = format!("{}%", self.path.loss_percent);
        own.into_iter().chain([loss]).chain(self.path.tags()).collect()
    }

    fn point(&self) -> Option<Point> {
        let is_plotted = self.path.is_geo() && self.workload == Workload::Bulk;
        is_plotted.then(|| Point { line: self.transport.name(), x: self.path.loss_percent })
    }

    fn check(&self, lab: &Lab) -> anyhow::Result<Option<String>> {
        namespace::can_have_tun()?;
        if RIVALS.contains(&self.transport) {
            stream::client(self.transport.name())?;
        } else {
            gateway::is_installed(lab)?;
        }
        Ok(None)
    }

    fn measure(&self, lab: &Lab, duration: Duration) -> anyhow::Result<Sample> {
        let _share = self.budget.take(self.load());
        ensure!(!lab.is_interrupted(), "interrupted");
        let swings = self.path.swings();
        let window = if self.path.round_trip_ms < 100 && !swings { duration / 2 } else { duration };
        let link = self.path.arguments(window / 2, self.seed.fetch_add(1, Ordering::Relaxed));
        let mut site = Site::new(lab, &link, self.transport)?;
        let sample = self.workload.run(lab, &site, self.path, window);
        // If a gateway has died, that explains the workload's error.
        site.ensure_running()?;
        let mut sample = sample?;
        let link_percent = ("link_percent", 100.0 * sample.value / self.path.mean_mbit_per_s());
        sample.details.splice(..0, [link_percent].into_iter().chain(site.stop(lab)?));
        Ok(sample)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    #[test]
    fn every_case_has_a_name_of_its_own() {
        let contenders = super::suite().contenders;
        let names: BTreeSet<_> = contenders.iter().map(|it| it.name()).collect();
        assert_eq!(names.len(), contenders.len());
        for name in ["tpgate-pair at 0.1%", "bbr at 5%, 100Mbit, 40ms", "cubic at 0%, fetch"] {
            assert!(names.contains(name), "{names:?}");
        }
    }
}
