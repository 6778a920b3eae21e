//! Whether a run has kept its thresholds.

use super::{RunResult, Timings, Verdict};
use crate::report::text::{grouped, microseconds};
use crate::scenario::{FunnelStep, Metric, Threshold};

impl RunResult {
    pub(crate) fn judge(&self, goal: &Threshold, timings: &Timings) -> Verdict {
        let value = self.measure(goal.metric, timings);
        let time_us = value.filter(|_| goal.metric.timing().is_some()).map(|nanos| nanos / 1e3);
        let measured = match (value, time_us) {
            (None, _) => "nothing measured".to_owned(),
            (_, Some(time)) => microseconds(time),
            (Some(share), _) if goal.metric.is_share() => format!("{}%", grouped(share * 100.0)),
            (Some(count), _) => grouped(count),
        };
        let passed = value.is_some_and(|value| goal.holds(value));
        Verdict { threshold: goal.text.clone(), measured, passed, time_us }
    }

    /// In the unit of a threshold's bound. It is `None` for a time that nothing has measured.
    pub(crate) fn measure(&self, metric: Metric, timings: &Timings) -> Option<f64> {
        let histogram = |timing| timings.get(timing).map(|it| &it.0).filter(|it| !it.is_empty());
        let share = |part: u64, whole: u64| part as f64 / whole.max(1) as f64;
        let funnel = self.campaign.as_ref().map(|campaign| campaign.funnel).unwrap_or_default();
        let cards = |step| match step {
            FunnelStep::Pushed => funnel.pushed.unwrap_or(0),
            FunnelStep::Delivered => funnel.delivered.unwrap_or(0),
            FunnelStep::Connected => funnel.connected,
            FunnelStep::Verified => funnel.verified,
            FunnelStep::Completed => funnel.completed,
        };
        let statuses = || self.campaign.iter().flat_map(|campaign| &campaign.status_codes);
        let packets = |code: u8| {
            statuses().find(|(name, _)| **name == format!("{code:02x}")).map_or(0, |(_, &n)| n)
        };
        Some(match metric {
            Metric::Quantile(timing, quantile) => {
                histogram(timing)?.value_at_quantile(quantile) as f64
            }
            Metric::Mean(timing) => histogram(timing)?.mean(),
            Metric::Rate => self.exchanges_per_s,
            Metric::Errors => self.failures as f64,
            Metric::ErrorShare => {
                share(self.failures, self.failures.saturating_add(self.exchanges))
            }
            Metric::Retransmissions => self.retransmissions as f64,
            Metric::RetransmissionShare => share(self.retransmissions, self.traffic.packets_sent),
            Metric::Cards(step) => cards(step) as f64,
            Metric::CardShare(step) => share(cards(step), funnel.cards),
            Metric::Status(code) => packets(code) as f64,
            Metric::StatusShare(code) => {
                share(packets(code), statuses().fold(0, |sum, (_, &n)| n.saturating_add(sum)))
            }
        })
    }

    /// The thresholds that the run was judged by.
    pub(crate) fn goals(&self) -> impl Iterator<Item = Threshold> {
        self.thresholds.iter().filter_map(|verdict| verdict.threshold.parse().ok())
    }

    /// Any failure fails a run, unless a threshold says how many are allowed.
    pub(crate) fn has_passed(&self) -> bool {
        self.aborted.is_none()
            && self.thresholds.iter().all(|verdict| verdict.passed)
            && (self.failures == 0 || self.goals().any(|goal| goal.metric.allows_errors()))
    }
}
