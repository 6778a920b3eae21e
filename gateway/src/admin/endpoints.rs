//! The response to each path.

use std::sync::Arc;

use super::http::{Response, Status};
use crate::health;
use crate::metrics::{self, Metrics};
use crate::shared::Shared;

pub(super) const METRICS: &str = "/metrics";

#[derive(Clone)]
pub(super) struct Endpoints {
    pub(super) shared: Arc<Shared>,
    pub(super) metrics: Arc<Metrics>,
}

impl Endpoints {
    pub(super) fn get(&self, path: &str) -> Response {
        let shared = &self.shared;
        match path {
            "/healthz" => verdict("ok", &health::silent_shards(&shared.reports())),
            "/readyz" if shared.is_draining() => Response::text(Status::UNAVAILABLE, "draining"),
            "/readyz" => verdict("ready", &health::all_obstacles(shared, &shared.reports())),
            METRICS => self.metrics(),
            _ => Response::text(
                Status::NOT_FOUND,
                "the endpoints are /healthz, /readyz and /metrics",
            ),
        }
    }

    fn metrics(&self) -> Response {
        match self.metrics.text() {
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
