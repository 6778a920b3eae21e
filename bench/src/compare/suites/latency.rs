//! How late replies are, the usual ones and the slowest, at rates that both servers manage.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::Context;

use crate::compare::lab::Lab;
use crate::compare::rig::{Server, Tpgate};
use crate::compare::suite::{Better, Bound, Contender, Ratio, Sample, Suite};
use crate::compare::window::{self, SMALL_EXCHANGES};

const SERVERS: [Server; 2] = [Server::Tpgate(Tpgate::CATTP), Server::Nginx];
/// So few requests a second that each finds the server asleep.
const LOW_RATE: f64 = 1000.0;

#[derive(Debug)]
struct Paced {
    name: String,
    server: Server,
    /// Unless it is given, it is found once, so that every run has the same.
    rate: Arc<OnceLock<f64>>,
    /// Whether the figure is the median, and not the 99th percentile.
    is_median: bool,
}

pub(super) fn suite() -> Suite {
    let rate = Arc::default();
    let paced = |server: Server| {
        let (name, rate) = (server.name(), Arc::clone(&rate));
        Box::new(Paced { name, server, rate, is_median: false }) as Box<dyn Contender>
    };
    Suite {
        name: "latency",
        method: "512 cards send 128-byte requests at half the rate that nginx reaches in a closed\n\
                 loop. Latency counts from the time when a request was due, so it includes the lag of\n\
                 the load, which shares a core with the backend.",
        unit: "microseconds at p99",
        better: Better::Less,
        rounds: 3,
        duration: Duration::from_secs(2),
        contenders: SERVERS.map(paced).into(),
        ratios: vec![Ratio::new(SERVERS[0].name(), SERVERS[1].name(), Bound::AtMost(1.0))],
        ..Suite::default()
    }
}

pub(super) fn median_suite() -> Suite {
    let mut suite = Suite {
        name: "median-latency",
        method: "512 cards send 128-byte requests: 1,000 a second (low), and at half the rate that\n\
                 nginx reaches in a closed loop (half). Latency counts from the time when a request\n\
                 was due, so it includes the lag of the load, which shares a core with the backend.",
        unit: "microseconds at p50",
        better: Better::Less,
        rounds: 3,
        duration: Duration::from_secs(2),
        ..Suite::default()
    };
    for (load, rate) in [("low", Arc::new(LOW_RATE.into())), ("half", Arc::default())] {
        let [ours, theirs] = SERVERS.map(|server| {
            let name = format!("{}-{load}", server.name());
            Paced { name, server, rate: Arc::clone(&rate), is_median: true }
        });
        suite.ratios.push(Ratio::new(ours.name(), theirs.name(), Bound::AtMost(1.0)));
        suite.contenders.extend([Box::new(ours) as Box<dyn Contender>, Box::new(theirs)]);
    }
    suite
}

impl Paced {
    fn rate(&self, lab: &Lab, duration: Duration) -> anyhow::Result<f64> {
        if let Some(&rate) = self.rate.get() {
            return Ok(rate);
        }
        let mut nginx = Server::Nginx.start(lab)?;
        let (highest, _) = window::measure(lab, &mut nginx, SMALL_EXCHANGES, duration)?;
        Ok(*self.rate.get_or_init(|| (highest.exchanges_per_s / 2.0).ceil()))
    }
}

impl Contender for Paced {
    fn name(&self) -> String {
        self.name.clone()
    }

    fn check(&self, lab: &Lab) -> anyhow::Result<Option<String>> {
        Server::Nginx.check(lab).and(self.server.check(lab))
    }

    fn measure(&self, lab: &Lab, duration: Duration) -> anyhow::Result<Sample> {
        let rate = self.rate(lab, duration).context("cannot find nginx's highest rate")?;
        let scenario = format!("{SMALL_EXCHANGES}rate = {rate}");
        let (result, cost) =
            window::measure(lab, &mut self.server.start(lab)?, &scenario, duration)?;
        let latency = result.latency_us;
        let (value, other) = if self.is_median {
            (latency.p50, ("p99", latency.p99))
        } else {
            (latency.p99, ("p50", latency.p50))
        };
        let mut details =
            vec![other, ("p999", latency.p999), ("lag_p99", result.generator.lag_us.p99)];
        details.extend(cost.details.into_iter().take(2));
        Ok(Sample { value, details })
    }
}
