//! The response to each path.

use std::sync::Arc;

use tpgate_shard::Report;

use super::http::{Response, Status};
use super::metrics;
use crate::health::{self, obstacles};
use crate::shared::Shared;

pub(super) struct Endpoints {
    pub(super) shared: Arc<Shared>,
    /// Each shard's latest report. A silent shard keeps its old one, so that no total runs backwards.
    latest: Vec<Report>,
}

impl Endpoints {
    pub(super) fn new(shared: Arc<Shared>) -> Self {
        Self { latest: vec![Report::default(); shared.shards()], shared }
    }

    pub(super) fn get(&mut self, path: &str) -> Response {
        let shared = &self.shared;
        match path {
            "/healthz" => verdict("ok", &health::silent_shards(&shared.reports())),
            "/readyz" if shared.is_draining() => Response::text(Status::UNAVAILABLE, "draining"),
            "/readyz" => verdict("ready", &obstacles(&shared.settings(), &shared.reports())),
            "/metrics" => self.metrics(),
            _ => Response::text(
                Status::NOT_FOUND,
                "the endpoints are /healthz, /readyz and /metrics",
            ),
        }
    }

    fn metrics(&mut self) -> Response {
        let reports = self.shared.reports();
        let answered = reports.iter().map(Option::is_some).collect();
        for (latest, report) in self.latest.iter_mut().zip(reports) {
            if let Some(report) = report {
                *latest = report;
            }
        }
        match metrics::encode(self.shared.clone(), self.latest.clone(), answered) {
            Ok(body) => Response { status: Status::OK, content_type: metrics::CONTENT_TYPE, body },
            Err(_) => Response::text(Status::UNAVAILABLE, "the metrics cannot be encoded"),
        }
    }
}

fn verdict(good: &str, faults: &[String]) -> Response {
    if faults.is_empty() {
        Response::text(Status::OK, good)
    } else {
        Response::text(Status::UNAVAILABLE, &faults.join("\n"))
    }
}
