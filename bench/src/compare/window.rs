//! A stretch of steady load, and what it costs the server.

use std::time::{Duration, Instant};

use anyhow::{Context, ensure};

use super::cpu::{GroupClock, idle_time};
use super::lab::{Core, Lab};
use super::process::Process;
use super::rig::Rig;
use super::suite::Sample;
use crate::result::RunResult;

/// The load of the `exchanges` suite.
pub(super) const SMALL_EXCHANGES: &str = "flows = 512\nsize = 128\n";
pub(super) const WARMUP: Duration = Duration::from_secs(1);
/// For the load to close its flows and report.
const GRACE: Duration = Duration::from_secs(60);

/// The clocks at one end of a window.
#[derive(Debug)]
pub(super) struct Reading {
    pub(super) at: Instant,
    server: Duration,
    server_core_idle: Duration,
    other_core_idle: Duration,
}

impl Reading {
    pub(super) fn take(lab: &Lab, server: &GroupClock) -> anyhow::Result<Self> {
        Ok(Self {
            at: Instant::now(),
            server: server.read()?,
            server_core_idle: idle_time(lab.cpu(Core::Server))?,
            other_core_idle: idle_time(lab.cpu(Core::Others))?,
        })
    }

    /// Exchanges per CPU-second, if there were `per_s` from here to `last`.
    pub(super) fn cost(&self, last: &Self, per_s: f64) -> anyhow::Result<Sample> {
        self.cost_of(last, "per_s", per_s)
    }

    /// The same for any rate, which the details show under `name`.
    pub(super) fn cost_of(
        &self,
        last: &Self,
        name: &'static str,
        per_s: f64,
    ) -> anyhow::Result<Sample> {
        let share = |clock: fn(&Self) -> Duration| {
            clock(last).saturating_sub(clock(self)).div_duration_f64(last.at - self.at)
        };
        let busy_percent = |idle: f64| (100.0 * (1.0 - idle)).max(0.0);
        let cpu = share(|reading| reading.server);
        ensure!(per_s > 0.0 && cpu > 0.0, "nothing was exchanged");
        Ok(Sample {
            value: per_s / cpu,
            details: vec![
                (name, per_s),
                ("cpu_percent", 100.0 * cpu),
                ("core_percent", busy_percent(share(|reading| reading.server_core_idle))),
                ("other_core_percent", busy_percent(share(|reading| reading.other_core_idle))),
            ],
        })
    }
}

/// Plays `scenario`, with an address for each of up to 512 flows. Returns the load's result, and the
/// server's exchanges per CPU-second.
///
/// The CPU time is taken over a window as long as the load's own. It is earlier by the few
/// milliseconds that the load takes to start, so both lie within steady traffic.
pub(super) fn measure(
    lab: &Lab,
    rig: &mut Rig,
    scenario: &str,
    window: Duration,
) -> anyhow::Result<(RunResult, Sample)> {
    let apply = || {
        let clock = GroupClock::new(rig.server.group())?;
        let started = Instant::now();
        let mut load = start_load(lab, rig, scenario, window)?;
        let mut read_at = |time: Duration| {
            lab.sleep_until(started + time, || load.has_finished().map(drop))?;
            Reading::take(lab, &clock)
        };
        let (first, last) = (read_at(WARMUP)?, read_at(WARMUP + window)?);
        let result = result_of(lab, load)?;
        sample(&result, &first, &last).map(|sample| (result, sample))
    };
    let outcome = apply();
    // If the server has died, that explains more than the load's complaint.
    rig.server.ensure_running().and(outcome)
}

/// Starts a load that warms up, and then runs for `window`.
pub(super) fn start_load(
    lab: &Lab,
    rig: &Rig,
    scenario: &str,
    window: Duration,
) -> anyhow::Result<Process> {
    let (warmup, seconds) = (WARMUP.as_secs(), window.as_secs());
    let sockets = if rig.is_on_tcp { "" } else { "--sockets 512" };
    rig.load(lab, &format!("{sockets} --warmup {warmup}s --duration {seconds}s"), scenario)
}

/// Waits for a load whose time is up.
pub(super) fn result_of(lab: &Lab, mut load: Process) -> anyhow::Result<RunResult> {
    lab.wait(GRACE, || load.has_finished()).context("the load did not finish well")?;
    serde_json::from_slice(&load.output()?).context("the load gave no result")
}

fn sample(result: &RunResult, first: &Reading, last: &Reading) -> anyhow::Result<Sample> {
    ensure_steady(result)?;
    first.cost(last, result.exchanges_per_s)
}

/// Fails unless the window held only exchanges, and all of them succeeded.
pub(super) fn ensure_steady(result: &RunResult) -> anyhow::Result<()> {
    ensure!(result.failures == 0, "exchanges failed: {:?}", result.errors);
    // The load warms up after its last handshake, so a lost SYN would put the two windows apart.
    ensure!(
        result.handshake_us.max < WARMUP.as_micros() as f64,
        "a handshake outlasted the warm-up, so the CPU time is not that of the exchanges"
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn window() -> (Reading, Reading) {
        let start = Instant::now();
        let reading = |[at, server, server_core_idle, other_core_idle]: [Duration; 4]| Reading {
            at: start + at,
            server,
            server_core_idle,
            other_core_idle,
        };
        let ms = |times: [u64; 4]| reading(times.map(Duration::from_millis));
        (ms([0, 700, 5000, 9000]), ms([4000, 1700, 7000, 9000]))
    }

    #[test]
    fn only_the_windows_cpu_time_counts() {
        let result = RunResult { exchanges: 4000, exchanges_per_s: 1000.0, ..RunResult::default() };
        let (first, last) = window();
        let sample = sample(&result, &first, &last).unwrap();
        assert_eq!(sample.value, 4000.0);
        assert_eq!(Vec::from_iter(sample.details.iter().map(|d| d.1)), [1000.0, 25.0, 50.0, 100.0]);
    }

    #[test]
    fn a_run_that_began_late_gives_no_figure() {
        let mut result = RunResult { exchanges: 4000, ..RunResult::default() };
        result.handshake_us.max = 1_000_400.0;
        let (first, last) = window();
        assert!(sample(&result, &first, &last).is_err());
    }

    #[test]
    fn a_run_with_failures_gives_no_figure() {
        let result = RunResult { exchanges: 4000, failures: 1, ..RunResult::default() };
        let (first, last) = window();
        assert!(sample(&result, &first, &last).is_err());
    }
}
