//! What becomes of a request whose try has failed.

use std::fmt::Display;
use std::time::Duration;

use tpgate_io::StreamCommand;
use tpgate_relay::http::Error;

use super::request::Request;
use super::{Http, settings};
use crate::relay::pool::Pool;
use crate::relay::upstream::Upstream;
use crate::report::{BackendFailure, CloseReason, RequestResult};
use crate::session::Flows;
use crate::settings::Balance;

/// The pause before a request goes back to a server that has failed it. It doubles with each retry.
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const MAX_PAUSE: Duration = Duration::from_secs(2);
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

/// Why a connection has brought no response.
#[derive(Clone, Copy, Debug)]
pub(super) enum Failure {
    /// It could not be made.
    Unreachable,
    /// The server closed it after an earlier request, without answering this one.
    Stale,
    Lost,
    Timeout,
    Unusable(Error),
}

impl Request {
    /// Goes to a server that is up and has not failed it, and returns whether there is one.
    pub(super) fn move_to_other_server(&mut self, pool: &mut Pool) -> bool {
        let other = pool.pick_server(self.affinity, &self.failed_servers, |_| false);
        let Some(server) = other else { return false };
        pool.count_flows(std::mem::replace(&mut self.server, server), -1);
        pool.count_flows(server, 1);
        true
    }

    fn leave_server(&mut self, pool: &mut Pool) -> bool {
        self.failed_servers.push(self.server);
        self.move_to_other_server(pool)
    }
}

impl Http {
    /// Closes a stream that has failed its request. One request proves nothing about the server, so
    /// only failed connects and health checks take a server down.
    pub(super) fn fail(
        &mut self,
        id: usize,
        failure: Failure,
        up: &mut Upstream,
        flows: &mut dyn Flows,
    ) {
        let Some(mut request) = self.connection(id, up).take_request() else { return };
        up.close(id, StreamCommand::Reset, 0);
        let pool = &mut up.pools[request.backend];
        match failure {
            // This uses up no retry. It cannot go on for ever, since a new connection is never stale.
            Failure::Stale => {
                pool.counters.requests.count(RequestResult::Retried);
                // The server may have died, so an equal one is tried first. But a closed connection is
                // no reason to turn to a backup, or to take a peer from its own server.
                let has_equals = pool.settings.balance == Balance::LeastFlows
                    && !pool.settings.servers.iter().any(|server| server.backup);
                let stays = !has_equals && pool.takes_flows(request.server);
                if !stays && request.leave_server(pool) {
                    self.submit(request, up);
                } else {
                    self.reconnect(id, request, up);
                }
            }
            Failure::Unreachable => self.retry(request, CloseReason::NoBackend, up, flows),
            Failure::Lost => {
                pool.counters.failures.count(BackendFailure::Lost);
                self.retry(request, CloseReason::BackendLost, up, flows);
            }
            Failure::Timeout => {
                pool.counters.failures.count(BackendFailure::Timeout);
                self.retry(request, CloseReason::BackendTimeout, up, flows);
            }
            Failure::Unusable(error) => {
                let reason = if error == Error::TooLarge {
                    CloseReason::BackendSduTooLarge
                } else {
                    pool.counters.failures.count(BackendFailure::Framing);
                    CloseReason::BackendFraming
                };
                self.warn(&request, &error, up);
                self.give_up(request, RequestResult::Failed, reason, up, flows);
            }
        }
    }

    /// Tries a request again. If it has no retry left, its flow ends for this reason.
    pub(super) fn retry(
        &mut self,
        mut request: Request,
        reason: CloseReason,
        up: &mut Upstream,
        flows: &mut dyn Flows,
    ) {
        let (pool, now) = (&mut up.pools[request.backend], up.env.now);
        if request.retries >= settings(pool).retries {
            let name: &str = reason.into();
            self.warn(&request, &format_args!("its last try ended in {name}"), up);
            return self.give_up(request, RequestResult::Failed, reason, up, flows);
        }
        pool.counters.requests.count(RequestResult::Retried);
        if !request.leave_server(pool) {
            let pause = FIRST_PAUSE.saturating_mul(2u32.saturating_pow(request.retries));
            request.not_before = now + pause.min(MAX_PAUSE);
            request.failed_servers.clear();
            request.move_to_other_server(pool);
        }
        request.retries += 1;
        self.submit(request, up);
    }

    /// Logs why a request is given up, unless another was logged a short while ago.
    pub(super) fn warn(&mut self, request: &Request, cause: &dyn Display, up: &Upstream) {
        if up.env.now >= self.next_warning {
            self.next_warning = up.env.now + WARNING_INTERVAL;
            let backend = &up.pools[request.backend].settings;
            let server = &backend.servers[request.server].name;
            tracing::warn!(backend = backend.name, server, %cause, "a request failed");
        }
    }
}
