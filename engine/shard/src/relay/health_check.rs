//! Health checks: a connection without a flow, which closes as soon as it is established, or as soon
//! as an HTTP server has answered on it. Without `health_check`, only a server that is down gets them.

use super::mode::http::health;
use super::upstream::{Phase, Stream, StreamUser, Upstream};
use crate::report::BackendFailure;
use crate::session::Flows;

#[derive(Default)]
pub(super) struct HealthChecks;

impl StreamUser for HealthChecks {
    fn replenish(&mut self, backend: usize, server: usize, _present: usize, up: &mut Upstream) {
        let pool = &up.pools[backend];
        let is_urgent = pool.settings.health_check.is_none() || !pool.takes_flows(server);
        match up.pending_check(backend, server) {
            // A reload may have shortened a long interval, and a server that is down must not wait for it.
            Some(id) if is_urgent => {
                if up.streams[id].phase == Phase::Planned {
                    up.set_timer(id, Some(up.env.now));
                }
            }
            _ => up.plan_check(backend, server, true),
        }
    }

    fn wants(&self, stream: &Stream, up: &Upstream) -> bool {
        up.pools[stream.backend].check_interval(stream.server).is_some()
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
        let (backend, server) = up.streams[id].server();
        let pool = &mut up.pools[backend];
        // The check could not connect. A server that has to answer one is not up just by listening again.
        if up.streams[id].phase == Phase::Planned
            && !pool.server_is_up(server)
            && health::request(&pool.settings, server).is_some()
        {
            pool.servers[server].health.has_failed_check = true;
        }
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
    // Unless the server rejects our certificate once more, the next check proves it to be up.
    up.pools[backend].servers[server].health.has_rejected_us = false;
    up.begin_flushing(id, true);
    up.plan_check(backend, server, false);
}

fn fail(id: usize, failure: BackendFailure, cause: &str, up: &mut Upstream) {
    let (backend, server) = up.streams[id].server();
    up.pools[backend].servers[server].health.has_failed_check = true;
    up.attempt_failed(id, failure, &cause);
}
