//! Active health checks: a connection without a flow, which closes as soon as it is established.

use tpgate_io::Reads;
use tpgate_relay::proxy;

use super::upstream::{Profile, Retry, Role, Stream, StreamUser, Upstream};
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

    fn established(&mut self, id: usize, up: &mut Upstream) {
        up.mark_up(id);
        up.begin_flushing(id, true);
        plan(up.streams[id].backend, up.streams[id].server, false, up);
    }
}

fn plan(backend: usize, server: usize, at_once: bool, up: &mut Upstream) {
    let settings = &up.pools[backend].settings;
    if let (Mode::Connection(mode), Some(interval)) = (&settings.mode, settings.health_check)
        && up.wants_server(backend, server)
    {
        let mut stream = Stream::new(&PROFILE, backend, server);
        if mode.proxy_protocol {
            proxy::write_local_header(&mut stream.preamble);
        }
        up.plan(stream, if at_once { up.env.now } else { up.env.now + interval });
    }
}
