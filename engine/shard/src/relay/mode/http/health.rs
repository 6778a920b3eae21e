//! The question that a health check asks of an HTTP server, and what the answer means.

use tpgate_relay::http::{self, ResponseParser};

use crate::report::BackendFailure;
use crate::settings::{BackendSettings, Mode};
use crate::tcp::Pipe;

/// The request for this server, or `None` if the backend has no path for health checks.
pub(in crate::relay) fn request(backend: &BackendSettings, server: usize) -> Option<Vec<u8>> {
    let Mode::Http(settings) = &backend.mode else { return None };
    let (path, server) = (settings.health_path.as_ref()?, &backend.servers[server].name);
    let mut request = Vec::new();
    let mut fields = http::write_start("GET", path, server, &settings.headers, &mut request);
    fields.text("Connection", "close");
    fields.finish();
    Some(request)
}

/// Judges the input so far, and returns `None` until that is possible. Only the status counts.
pub(in crate::relay) fn verdict(pipe: &Pipe) -> Option<Result<(), (BackendFailure, String)>> {
    let mut parser = ResponseParser::default();
    let parsed = parser.parse(pipe.input.rest());
    Some(match (parser.status(), parsed) {
        (Some(200..300), _) => Ok(()),
        (Some(status), _) => {
            Err((BackendFailure::Unhealthy, format!("its health check has status {status}")))
        }
        (None, Err(error)) => Err((BackendFailure::Framing, error.to_string())),
        (None, Ok(_)) if pipe.read_end.is_some() => {
            Err((BackendFailure::Lost, "it closed its health check without an answer".into()))
        }
        (None, Ok(_)) => return None,
    })
}
