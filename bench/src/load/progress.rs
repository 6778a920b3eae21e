//! A line of progress on standard error, if that is a terminal.

use std::sync::atomic::Ordering::Relaxed;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::plan::Plan;
use super::shared::Shared;
use crate::report::text::{grouped, microseconds};
use crate::result::Interval;
use crate::scenario::nanos;

pub(super) struct Progress {
    bar: ProgressBar,
    length: u64,
    flows: usize,
}

impl Progress {
    pub(super) fn new(plan: &Plan) -> Self {
        let length = nanos(plan.scenario.warmup + plan.scenario.duration);
        // With a fixed total of sessions the duration is only a limit, so a bar would mislead.
        let style = ProgressStyle::with_template(match plan.scenario.sessions {
            Some(_) => "{elapsed_precise} {wide_msg}",
            None => "{bar:16} {percent:>3}% {wide_msg}",
        });
        let bar = ProgressBar::new(length).with_style(style.expect("the template is valid"));
        Self { bar: bar.with_finish(ProgressFinish::AndClear), length, flows: plan.scenario.flows }
    }

    pub(super) fn show(&self, shared: &Shared<'_>, intervals: &[Interval]) {
        if self.bar.is_hidden() {
            return;
        }
        let flows =
            grouped(shared.open_flows.iter().map(|n| n.load(Relaxed)).sum::<usize>() as f64);
        let elapsed = shared.start().map(|start| shared.now() - start);
        self.bar.set_position(elapsed.unwrap_or(0).min(self.length));
        self.bar.set_message(match (elapsed, intervals.last()) {
            (None, _) => format!("opening flows: {flows} of {}", grouped(self.flows as f64)),
            (Some(elapsed), _) if elapsed > self.length || shared.must_stop() => {
                format!("finishing: {flows} flows")
            }
            (_, None) => format!("{flows} flows"),
            (_, Some(last)) => format!(
                "{flows} flows, {}/s, p99 {}, {} failures{}",
                grouped(last.exchanges as f64 / last.duration_s),
                microseconds(last.latency_us.p99),
                intervals.iter().map(|interval| interval.failures).sum::<u64>(),
                if last.warmup { " (warm-up)" } else { "" },
            ),
        });
    }
}
