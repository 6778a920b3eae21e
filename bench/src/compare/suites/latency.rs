//! How late the slowest replies are, at a rate that both servers manage.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::Context;

use crate::compare::lab::Lab;
use crate::compare::rig::{Server, Tpgate};
use crate::compare::suite::{Better, Bound, Contender, Ratio, Sample, Suite};
use crate::compare::window::{self, SMALL_EXCHANGES};

#[derive(Debug)]
struct Paced {
    server: Server,
    /// Found once, so that every run has the same.
    rate: Arc<OnceLock<f64>>,
}

pub(super) fn suite() -> Suite {
    let (servers, rate) = ([Server::Tpgate(Tpgate::CATTP), Server::Nginx], Arc::default());
    let paced = |server| Box::new(Paced { server, rate: Arc::clone(&rate) }) as Box<dyn Contender>;
    Suite {
        name: "latency",
        method: "512 cards send 128-byte requests at half the rate that nginx reaches in a closed\n\
                 loop. Latency counts from the time when a request was due, so it includes the lag of\n\
                 the load, which shares a core with the backend.",
        unit: "microseconds at p99",
        better: Better::Less,
        rounds: 3,
        duration: Duration::from_secs(2),
        contenders: servers.map(paced).into(),
        ratios: vec![Ratio::new(servers[0].name(), servers[1].name(), Bound::AtMost(1.0))],
        ..Suite::default()
    }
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
        self.server.name()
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
        let mut details = vec![
            ("p50", latency.p50),
            ("p999", latency.p999),
            ("lag_p99", result.generator.lag_us.p99),
        ];
        details.extend(cost.details.into_iter().take(2));
        Ok(Sample { value: latency.p99, details })
    }
}
