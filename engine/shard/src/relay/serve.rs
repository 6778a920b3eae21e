//! What flows of all backend modes have in common, from their handshake to their record.

use std::time::SystemTime;

use tpgate_transport::{Event, Flow, Instant};

use super::mode::{BackendMode, Pick};
use super::pool::{self, Server};
use super::upstream::MAX_LINGER;
use super::{RelayMut, Users};
use crate::env::Stage;
use crate::flow::Origin;
use crate::inspect::FlowInfo;
use crate::report::CloseReason;
use crate::session::{Binding, FlowMut, State};
use crate::settings::Mode;

/// Evaluates `$body` with the mode of a bound flow, and the state that the mode keeps for it, or else
/// `$unbound`. It is a macro so that each mode is called statically.
macro_rules! with_mode {
    ($users:expr, $binding:expr, |$mode:ident, $state:ident| $body:expr, $unbound:expr) => {{
        let Users { connections, mux, http, cotp, split, .. } = $users;
        match ($binding, connections, mux, http, cotp, split) {
            (Binding::Channel($state), _, $mode, ..) => $body,
            (Binding::Connection($state), $mode, ..) => $body,
            (Binding::Http($state), _, _, $mode, ..) => $body,
            (Binding::Leg($state), .., $mode, _) => $body,
            (Binding::Split($state), .., $mode) => $body,
            (Binding::Pending { .. } | Binding::Released(_), ..) => $unbound,
        }
    }};
}

impl RelayMut<'_> {
    /// Moves everything that can move between a flow and its backend. Returns when the flow has to be
    /// served again, whatever its own timers say.
    #[inline]
    pub(crate) fn serve(
        &mut self,
        flow: &mut FlowMut<impl Flow>,
        binding: &mut Binding,
        origin: &Origin,
    ) -> Option<Instant> {
        if binding.is_done(flow.session) {
            return None;
        }
        let mut event = flow.transport.poll_event();
        loop {
            while let Some(next) = event {
                self.take_event(next, flow, binding, origin);
                event = flow.transport.poll_event();
            }
            self.transfer(flow, binding, origin);
            let deadline = self.enforce_limits(flow, binding, origin);
            // Either step may have ended the flow, and then the backend has to be told.
            event = flow.transport.poll_event();
            if event.is_none() {
                if binding.is_done(flow.session) {
                    self.record_end(flow, binding, origin);
                }
                return deadline;
            }
        }
    }

    fn take_event(
        &mut self,
        event: Event,
        flow: &mut FlowMut<impl Flow>,
        binding: &mut Binding,
        origin: &Origin,
    ) {
        let FlowMut { session, counters, env, .. } = flow;
        counters.half_open -= usize::from(session.state == State::Opening);
        match event {
            Event::Opened => self.open(flow, binding, origin),
            Event::Acknowledged { sdus, bytes } => {
                flow.note_acknowledged(sdus, bytes);
                binding.acknowledge(sdus, bytes);
            }
            Event::Ended { ending, undelivered } => {
                counters.open -= usize::from(session.was_open);
                counters.closing += 1;
                counters.undelivered_out += u64::from(undelivered);
                session.undelivered |= undelivered > 0;
                session.state = State::Ended(ending);
                session.note_progress(env.now);
            }
            _ => {}
        }
    }

    // If this were inlined, the compiler would work out the flow's addresses for every event.
    #[inline(never)]
    fn open(&mut self, flow: &mut FlowMut<impl Flow>, binding: &mut Binding, origin: &Origin) {
        let FlowMut { session, counters, env, .. } = flow;
        counters.open += 1;
        counters.handshakes.record(env.now - session.began);
        (session.state, session.was_open) = (State::Open, true);
        (session.bytes_in, session.bytes_out) = (0, 0);
        let is_accepted = !session.is_dialled();
        *if is_accepted { &mut counters.accepted } else { &mut counters.dialled } += 1;
        if origin.listener.claims_identity(is_accepted) && !flow.claim_identity() {
            flow.discard_early_data();
            return flow.abort(CloseReason::Replaced);
        }
        if let Binding::Pending { backend } = *binding {
            *binding = self.bind(backend as usize, flow, origin);
        }
        if with_mode!(&*self.users, &*binding, |mode, state| mode.confirms(state, &self.up), false)
        {
            flow.transport.require_confirmation();
        }
    }

    /// Picks a server for a flow that its peer has opened.
    fn bind(
        &mut self,
        mut backend: usize,
        flow: &mut FlowMut<impl Flow>,
        from: &Origin,
    ) -> Binding {
        let (up, transport) = (&mut self.up, &*flow.transport);
        // A reload during the handshake may have retired the backend that was chosen before it.
        if !up.pools[backend].is_up() {
            let (service, identity) = (transport.service(), transport.identity());
            backend =
                from.listener.backend_for(from.ports.local, service, identity).unwrap_or(backend);
        }
        let affinity = pool::affinity(transport.identity(), from.addresses().0.ip());
        let is_congested = |it: &Server| it.links.iter().any(|&id| up.streams[id].is_congested());
        let Some(server) = up.pools[backend].pick_server(affinity, &[], is_congested) else {
            flow.discard_early_data();
            flow.close(CloseReason::NoBackend);
            return Binding::Released(None);
        };
        let pick = Pick { backend, server, affinity };
        match up.pools[backend].settings.mode {
            Mode::Connection(_) => self.users.connections.bind(pick, transport, from, up),
            Mode::Mux(_) => self.users.mux.bind(pick, transport, from, up),
            Mode::Http(_) => self.users.http.bind(pick, transport, from, up),
            Mode::Cotp(_) => self.users.cotp.bind(pick, transport, from, up),
        }
    }

    /// Lets the flow's mode move its data, and releases the flow once the mode is done with it.
    #[inline]
    fn transfer(&mut self, flow: &mut FlowMut<impl Flow>, binding: &mut Binding, origin: &Origin) {
        let is_done = with_mode!(
            &mut *self.users,
            &mut *binding,
            |mode, state| mode.serve(state, flow, origin, &mut self.up),
            flow.session.state != State::Opening
        );
        if is_done {
            self.release(binding);
        }
    }

    #[inline(never)]
    fn release(&mut self, binding: &mut Binding) {
        let server = self.server(binding).map(|(backend, server)| (backend as u32, server as u32));
        with_mode!(
            &mut *self.users,
            &*binding,
            |mode, state| mode.release(state, &mut self.up),
            ()
        );
        *binding = Binding::Released(server);
    }

    /// The backend and the server that a flow has, or had last.
    pub(super) fn server(&self, binding: &Binding) -> Option<(usize, usize)> {
        if let Binding::Released(server) = *binding {
            return server.map(|(backend, server)| (backend as usize, server as usize));
        }
        with_mode!(&*self.users, binding, |mode, state| Some(mode.server(state, &self.up)), None)
    }

    /// Ends what has gone on too long, and returns when to look again.
    #[inline]
    fn enforce_limits(
        &mut self,
        flow: &mut FlowMut<impl Flow>,
        binding: &mut Binding,
        origin: &Origin,
    ) -> Option<Instant> {
        let is_charged = flow.session.is_limited() && flow.session.state == State::Open;
        let queued = if is_charged { self.unacknowledged(flow.transport, binding) } else { 0 };
        let due = flow.enforce_limits(
            queued,
            matches!(binding, Binding::Connection(_) | Binding::Split(_)),
            origin,
        );
        if !flow.session.has_ended() {
            let is_draining = flow.env.stage >= Stage::Draining;
            return if is_draining { due.into_iter().chain(flow.drain()).min() } else { due };
        }
        self.limit_linger(flow, binding, origin)
    }

    /// An ended flow does not wait for ever for its backend to take its last SDUs, or for its turn.
    #[inline(never)]
    fn limit_linger(
        &mut self,
        flow: &mut FlowMut<impl Flow>,
        binding: &mut Binding,
        origin: &Origin,
    ) -> Option<Instant> {
        if binding.is_done(flow.session) {
            return None;
        }
        let left = MAX_LINGER.saturating_sub(flow.session.since_progress(flow.env.now));
        let is_over = left.is_zero() || flow.session.reason == Some(CloseReason::Operator);
        if is_over && flow.next_sdu().is_some() {
            flow.stop_receiving();
            flow.session.undelivered = true;
            self.transfer(flow, binding, origin);
        }
        let is_queued = with_mode!(&*self.users, &*binding, |mode, it| mode.is_queued(it), false);
        (is_queued || flow.next_sdu().is_some()).then(|| flow.env.now + left)
    }

    /// Frees the flow's place within the limits, counts its end and sends its record.
    #[inline(never)]
    fn record_end(&mut self, flow: &mut FlowMut<impl Flow>, binding: &Binding, origin: &Origin) {
        let (Some(reason), env) = (flow.session.outcome(), flow.env) else { return };
        env.group.release_flow(flow.session.is_dialled());
        flow.release_identity();
        if flow.session.is_limited() {
            env.group.sources.release(origin.source());
        }
        flow.counters.closes.count(reason);
        if let State::Ended(ending) = flow.session.state
            && flow.session.is_dialled()
            // Hosts refuse and reset each other all day, which is no fault of a transparent gateway.
            && origin.listener.transparent.is_none()
            && let Some((backend, _)) = self.server(binding)
        {
            self.up.pools[backend].dial_log.note_end(origin, reason, ending, env.now);
        }
        // Anybody can begin a handshake, so only a flow that opened or that we dialled has a record.
        let has_record = flow.session.was_open || flow.session.is_dialled();
        if let Some(records) = env.records.as_ref().filter(|_| has_record) {
            let record = self.describe(flow, binding, origin);
            flow.counters.records_dropped += u64::from(records.try_send(record).is_err());
        }
    }

    /// Whether the flow's backend is not taking what it is given. `next_sdu` is the length of the SDU
    /// that waits for it.
    pub(crate) fn is_stalled(&self, binding: &Binding, next_sdu: Option<usize>) -> bool {
        let up = &self.up;
        with_mode!(&*self.users, binding, |mode, state| mode.is_stalled(state, next_sdu, up), false)
    }

    /// The backend's bytes that the peer has yet to acknowledge.
    pub(crate) fn unacknowledged(&self, flow: &impl Flow, binding: &Binding) -> u32 {
        let up = &self.up;
        with_mode!(&*self.users, binding, |mode, state| mode.unacknowledged(state, flow, up), 0)
    }

    pub(crate) fn describe(
        &self,
        flow: &FlowMut<impl Flow>,
        binding: &Binding,
        origin: &Origin,
    ) -> FlowInfo {
        let FlowMut { transport, session, env, .. } = flow;
        let names = self.server(binding).and_then(|(backend, server)| {
            let backend = &self.up.pools[backend].settings;
            Some((backend.name.clone(), backend.servers.get(server)?.name.clone()))
        });
        let ((peer, local), (backend, server)) = (origin.addresses(), names.unzip());
        FlowInfo {
            shard: env.shard,
            id: origin.id.0,
            listener: origin.listener.name.clone(),
            protocol: origin.protocol,
            peer,
            local,
            source: origin.source(),
            ports: origin.ports,
            identity: transport.identity().clone(),
            state: session.flow_state(),
            backend,
            server,
            time: SystemTime::now(),
            age: env.now - session.began,
            bytes_in: if session.was_open { session.bytes_in } else { 0 },
            bytes_out: if session.was_open { session.bytes_out } else { 0 },
            retransmissions: session.retransmissions,
            round_trip: transport.round_trip(),
        }
    }
}
