//! What gets through when cards ask for twice what the gateway can do.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::ensure;

use crate::compare::lab::{Core, Lab};
use crate::compare::process::pin;
use crate::compare::rig::Tpgate;
use crate::compare::suite::{Bound, Contender, Ratio, Sample, Suite, Target};
use crate::compare::window::{WARMUP, result_of};

/// So many that their requests overflow the gateway's socket.
const FLOWS: u32 = 100_000;
/// Threads that compete for the gateway's core.
const RIVALS: usize = 4;
const LOST: &str = "established_lost";

#[derive(Debug)]
struct Offer {
    is_twice: bool,
    /// Exchanges a second in the last run at the peak.
    peak: Arc<AtomicU64>,
}

pub(super) fn suite() -> Suite {
    let peak = Arc::default();
    let [peak, twice] = [false, true].map(|is_twice| Offer { is_twice, peak: Arc::clone(&peak) });
    Suite {
        name: "overload",
        method: "100,000 cards exchange 128 bytes: first 512 at a time, which gives the peak, and\n\
                 then at twice that rate, while 500 further cards a second try to connect. Four busy\n\
                 threads share the gateway's core, or one core of load could not overwhelm it.",
        unit: "correct replies per second",
        rounds: 2,
        duration: Duration::from_secs(3),
        ratios: vec![Ratio::new(twice.name(), peak.name(), Bound::AtLeast(0.9))],
        targets: vec![Target { of: twice.name(), detail: Some(LOST), bound: Bound::AtMost(0.0) }],
        contenders: vec![Box::new(peak), Box::new(twice)],
        ..Suite::default()
    }
}

impl Contender for Offer {
    fn name(&self) -> String {
        if self.is_twice { "twice-the-peak" } else { "peak" }.to_owned()
    }

    fn check(&self, lab: &Lab) -> anyhow::Result<Option<String>> {
        Tpgate::CATTP.check(lab)
    }

    fn measure(&self, lab: &Lab, duration: Duration) -> anyhow::Result<Sample> {
        let rate = 2 * self.peak.load(Relaxed);
        ensure!(!self.is_twice || rate > 0, "the peak is not known");
        let offer =
            if self.is_twice { format!("--rate {rate}") } else { "--concurrency 512".into() };
        let (warmup, seconds) = (WARMUP.as_secs(), duration.as_secs());
        let flags = format!("{offer} --flows {FLOWS} --warmup {warmup}s --duration {seconds}s");
        let mut rig = Tpgate::CROWDED.start(lab)?;
        let mut load = rig.load(lab, &flags, "timeout = '1m'\nthresholds = ['errors<=100%']")?;
        rig.wait_until(lab, &mut load, |rig| Ok(rig.open_flows()? >= FLOWS.into()))?;

        let end = Instant::now() + WARMUP + duration;
        let arrivals =
            "arrival_rate = 500\nflows = 10_000\nduration = '2h'\nconnect_timeout = '2h'";
        let newcomers =
            self.is_twice.then(|| rig.load(lab, "--sockets 1", arrivals)).transpose()?;
        with_rivals(lab, || lab.sleep_until(end, || rig.server.ensure_running()))?;
        drop(newcomers);

        let result = result_of(lab, load)?;
        if !self.is_twice {
            self.peak.store(result.exchanges_per_s as u64, Relaxed);
        }
        Ok(Sample {
            value: result.exchanges_per_s,
            details: vec![
                ("kernel_drops", rig.metric("io_kernel_drops_total", "")?),
                ("newcomers_ignored", rig.metric("packets_dropped_total", "overloaded")?),
                (LOST, result.failures as f64),
                ("load_busy_percent", 100.0 * result.generator.utilisation),
            ],
        })
    }
}

fn with_rivals(lab: &Lab, work: impl FnOnce() -> anyhow::Result<()>) -> anyhow::Result<()> {
    let is_over = AtomicBool::new(false);
    let compete = || {
        if pin(lab.cpu(Core::Server)).is_ok() {
            while !is_over.load(Relaxed) {
                std::hint::spin_loop();
            }
        }
    };
    thread::scope(|scope| {
        (0..RIVALS).for_each(|_| drop(scope.spawn(compete)));
        let outcome = work();
        is_over.store(true, Relaxed);
        outcome
    })
}
