//! The counters that the link prints when it stops.

use std::fmt;

use serde::Serialize;

use super::model::Counters;

#[derive(Debug, Serialize)]
pub(super) struct Summary {
    pub(super) seconds: f64,
    pub(super) seed: u64,
    pub(super) forward: DirectionSummary,
    pub(super) back: DirectionSummary,
}

#[derive(Debug, Serialize)]
pub(super) struct DirectionSummary {
    #[serde(flatten)]
    pub(super) counters: Counters,
    /// Packets that the model delivered, but that the kernel would not send.
    pub(super) refused: u64,
    /// How long after the model's time packets really left.
    pub(super) mean_lateness_us: u64,
    pub(super) max_lateness_us: u64,
}

impl DirectionSummary {
    fn rows(&self) -> [(&'static str, u64); 12] {
        [
            ("packets received", self.counters.received),
            ("  delivered", self.counters.delivered),
            ("    but refused", self.refused),
            ("  lost", self.counters.lost),
            ("  lost in an outage", self.counters.lost_in_outage),
            ("  queue full", self.counters.queue_full),
            ("  memory full", self.counters.memory_full),
            ("  still in flight", self.counters.in_flight),
            ("bytes received", self.counters.received_bytes),
            ("  delivered", self.counters.delivered_bytes),
            ("mean lateness, µs", self.mean_lateness_us),
            ("most lateness, µs", self.max_lateness_us),
        ]
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let run = format!("{:.1} s, seed {}", self.seconds, self.seed);
        writeln!(f, "{run:<22}{:>14}{:>14}", "forward", "back")?;
        for ((name, forward), (_, back)) in self.forward.rows().into_iter().zip(self.back.rows()) {
            writeln!(f, "{name:<22}{forward:>14}{back:>14}")?;
        }
        Ok(())
    }
}
