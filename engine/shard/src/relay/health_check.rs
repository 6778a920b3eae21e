//! Active health checks: a connection without a flow, which closes as soon as it is established,
//! or as soon as an HTTP server has answered on it.

use tpgate_io::Reads;
use tpgate_relay::proxy;

use super::mode::http::health;
use super::upstream::{Phase, Profile, Retry, Role, Stream, StreamUser, Upstream};
use crate::report::BackendFailure;
use crate::session::Flows;
use crate::settings::Mode;

const PROFILE: Profile = Profile {
    role: Role::HealthCheck,
    reads: Reads::Paced,
    retry: Retry::AtNextCheck,
    high_water: usize::MAX,
};

#[derive(Default)]
pub(super) struct HealthChecks;

impl StreamUser for HealthChecks {
    fn replenish(&mut self, backend: usize, server: usize, present: usize, up: &mut Upstream) {
        if present == 0 {
            plan(backend, server, true, up);
        }
    }

    fn wants(&self, stream: &Stream, up: &Upstream) -> bool {
        up.pools[stream.backend].settings.health_check.is_some()
            && up.wants_server(stream.backend, stream.server)
    }

    /// The connect timeout runs on until the server has answered.
    fn established(&mut self, id: usize, up: &mut Upstream) {
        let stream = &mut up.streams[id];
        let Some(request) = health::request(&up.pools[stream.backend].settings, stream.server)
        else {
            return pass(id, up);
        };
        stream.pipe.output(&mut up.sockets.outbox).extend(request);
        stream.phase = Phase::Greeting;
    }

    fn advance(&mut self, id: usize, up: &mut Upstream, _: &mut dyn Flows) {
        if up.streams[id].phase == Phase::Greeting {
            match health::verdict(&up.streams[id].pipe) {
                Some(Ok(())) => pass(id, up),
                Some(Err((failure, cause))) => fail(id, failure, &cause, up),
                None => {}
            }
        }
    }

    fn handle_timeout(&mut self, id: usize, up: &mut Upstream, _: &mut dyn Flows) {
        fail(id, BackendFailure::Timeout, "it did not answer its health check", up);
    }
}

fn pass(id: usize, up: &mut Upstream) {
    let (backend, server) = up.streams[id].server();
    let health = &mut up.pools[backend].servers[server].health;
    health.has_failed_check = false;
    // A server that answers has taken our certificate.
    health.has_rejected_us &= up.streams[id].phase != Phase::Greeting;
    up.mark_up(id);
    up.begin_flushing(id, true);
    plan(backend, server, false, up);
}

fn fail(id: usize, failure: BackendFailure, cause: &str, up: &mut Upstream) {
    let (backend, server) = up.streams[id].server();
    up.pools[backend].servers[server].health.has_failed_check = true;
    up.attempt_failed(id, failure, &cause);
}

fn plan(backend: usize, server: usize, at_once: bool, up: &mut Upstream) {
    let settings = &up.pools[backend].settings;
    if let Some(interval) = settings.health_check
        && !matches!(settings.mode, Mode::Mux(_))
        && up.wants_server(backend, server)
    {
        let mut stream = Stream::new(&PROFILE, backend, server);
        if matches!(&settings.mode, Mode::Connection(mode) if mode.proxy_protocol) {
            proxy::write_local_header(&mut stream.preamble);
        }
        up.plan(stream, if at_once { up.env.now } else { up.env.now + interval });
    }
}
