//! The gateway's figures as OpenMetrics text.

mod merge;
mod process;
mod scrape;

use std::fmt;
use std::sync::{Arc, Mutex};

use tpgate_shard::Report;

use crate::shared::{Shared, lock};

pub(crate) const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub(crate) struct Metrics {
    shared: Arc<Shared>,
    /// Each shard's latest report. A silent shard keeps its old one, so that no total runs backwards.
    latest: Mutex<Vec<Report>>,
    process: process::Process,
}

impl Metrics {
    pub(crate) fn new(shared: Arc<Shared>) -> Self {
        let latest = Mutex::new(vec![Report::default(); shared.shards()]);
        Self { shared, latest, process: process::Process::open() }
    }

    /// The figures of this process and of those before it.
    pub(crate) fn text(&self) -> Result<String, fmt::Error> {
        let own = self.own_text()?;
        Ok(match self.shared.predecessor.get() {
            Some(older) => merge::merge(&own, &older.metrics(), older.is_gone()),
            None => own,
        })
    }

    fn own_text(&self) -> Result<String, fmt::Error> {
        let mut latest = lock(&self.latest);
        let reports = self.shared.reports();
        let answered = reports.iter().map(Option::is_some).collect();
        for (latest, report) in latest.iter_mut().zip(reports) {
            if let Some(report) = report {
                *latest = report;
            }
        }
        scrape::encode(self.shared.clone(), latest.clone(), answered, self.process.usage())
    }
}
