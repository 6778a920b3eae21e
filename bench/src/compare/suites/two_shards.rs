//! Whether shards get in each other's way, with no kernel between them.

use std::panic::resume_unwind;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::ensure;
use tpgate_io::Waker;
use tpgate_shard::{Group, ProtocolSettings};
use tpgate_sim::Exchange;
use tpgate_transport::cattp::{Connection, Settings};

use crate::compare::lab::{Core, Lab};
use crate::compare::process::pin;
use crate::compare::suite::{Bound, Contender, Ratio, Sample, Suite};

const FLOWS: usize = 512;
const ONE: Shards = Shards("one-shard", &[Core::Server]);
const TWO: Shards = Shards("two-shards", &[Core::Server, Core::Others]);

#[derive(Debug)]
struct Shards(&'static str, &'static [Core]);

pub(super) fn suite() -> Suite {
    Suite {
        name: "two-shards",
        method: "Each shard of one gateway has a core and 512 flows that exchange 128 bytes. Its\n\
                 peers and its backend are played in memory on the same thread, and their time counts.",
        unit: "exchanges per second",
        rounds: 3,
        duration: Duration::from_secs(1),
        contenders: vec![Box::new(TWO), Box::new(ONE)],
        ratios: vec![Ratio::new(TWO.name(), ONE.name(), Bound::AtLeast(1.8))],
        ..Suite::default()
    }
}

impl Contender for Shards {
    fn name(&self) -> String {
        self.0.to_owned()
    }

    fn check(&self, lab: &Lab) -> anyhow::Result<Option<String>> {
        let has_two = lab.cpu(Core::Server) != lab.cpu(Core::Others);
        ensure!(self.1.len() == 1 || has_two, "it needs two CPUs");
        Ok(None)
    }

    fn measure(&self, lab: &Lab, duration: Duration) -> anyhow::Result<Sample> {
        let group = Arc::new(Group::new(self.1.iter().map(|_| Waker::none())));
        let run = |index: usize| {
            pin(lab.cpu(self.1[index]))?;
            let gateway = ProtocolSettings::Cattp(Settings::default());
            let mut exchange = Exchange::<Connection>::in_group(
                gateway,
                Settings::default(),
                FLOWS,
                &group,
                index,
            );
            let (start, mut exchanges) = (Instant::now(), 0);
            while start.elapsed() < duration && !lab.is_interrupted() {
                exchange.round(&[7; 128]);
                exchanges += FLOWS;
            }
            anyhow::Ok(exchanges as f64 / start.elapsed().as_secs_f64())
        };
        let value = thread::scope(|scope| {
            let threads: Vec<_> =
                (0..self.1.len()).map(|index| scope.spawn(move || run(index))).collect();
            let rates = threads.into_iter().map(|t| t.join().unwrap_or_else(|p| resume_unwind(p)));
            rates.sum::<anyhow::Result<f64>>()
        })?;
        Ok(Sample { value, details: vec![("per_shard", value / self.1.len() as f64)] })
    }
}
