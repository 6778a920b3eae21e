//! The life that flows of all modes have in common: from the handshake to their record.

use std::net::IpAddr;
use std::time::SystemTime;

use tpgate_transport::{Event, Flow, Instant};

use super::Relay;
use super::backend::{Server, stable_hash};
use super::session::{Life, Session, Tie};
use super::stream::Phase;
use crate::context::Context;
use crate::origin::Origin;
use crate::{CloseReason, FlowInfo, FlowState, Mode};

impl Relay {
    /// Moves everything that can move between a flow and its backend. Returns when the flow has to be
    /// served again, whatever its own timers say.
    pub(crate) fn serve(
        &mut self,
        flow: &mut impl Flow,
        session: &mut Session,
        origin: &Origin<'_>,
        cx: &mut Context,
    ) -> Option<Instant> {
        if session.is_released() {
            return None;
        }
        self.take_events(flow, session, origin, cx);
        let deadline = loop {
            self.serve_backend(flow, session, origin, cx);
            let deadline = self.watch(flow, session, origin, cx);
            // A close may have ended the flow, and then the backend is to be told.
            if !self.take_events(flow, session, origin, cx) {
                break deadline;
            }
        };
        if let Some(reason) = session.outcome().filter(|_| session.is_released()) {
            self.account_for_end(flow, session, reason, origin, cx);
        }
        deadline
    }

    fn account_for_end(
        &self,
        flow: &impl Flow,
        session: &Session,
        reason: CloseReason,
        origin: &Origin<'_>,
        cx: &mut Context,
    ) {
        cx.group.release_flow();
        if session.is_limited {
            cx.group.sources.release(origin.source());
        }
        cx.counters[origin.id.listener()].closes.count(reason);
        if let Some(records) = cx.records.as_ref().filter(|_| session.was_open)
            && records.try_send(self.describe(flow, session, origin, cx)).is_err()
        {
            cx.counters[origin.id.listener()].records_dropped += 1;
        }
    }

    pub(crate) fn describe(
        &self,
        flow: &impl Flow,
        session: &Session,
        origin: &Origin<'_>,
        cx: &Context,
    ) -> FlowInfo {
        let place = match session.tie {
            Tie::Released(place) => {
                place.map(|(backend, server)| (backend as usize, server as usize))
            }
            _ => session.stream().map(|id| (self.streams[id].backend, self.streams[id].server)),
        };
        let place = place.and_then(|(backend, server)| {
            let backend = &self.backends[backend].settings;
            Some((backend.name.clone(), backend.servers.get(server)?.name.clone()))
        });
        let ((peer, local), (backend, server)) = (origin.addresses(), place.unzip());
        let ledger = &session.ledger;
        FlowInfo {
            shard: cx.shard,
            id: origin.id.0,
            listener: origin.listener.name.clone(),
            protocol: origin.protocol,
            peer,
            local,
            source: origin.source(),
            ports: origin.ports,
            identity: flow.identity().clone(),
            state: match (session.outcome(), session.life, session.reason) {
                (Some(reason), ..) => FlowState::Ended(reason),
                (_, Life::Opening, _) => FlowState::Opening,
                (.., Some(_)) => FlowState::Closing,
                _ => FlowState::Open,
            },
            backend,
            server,
            time: SystemTime::now(),
            age: cx.now - ledger.began,
            bytes_in: if session.was_open { ledger.bytes_in } else { 0 },
            bytes_out: if session.was_open { ledger.bytes_out } else { 0 },
            retransmissions: ledger.retransmissions,
            round_trip: flow.round_trip(),
        }
    }

    pub(super) fn serve_backend(
        &mut self,
        flow: &mut impl Flow,
        session: &mut Session,
        origin: &Origin<'_>,
        cx: &mut Context,
    ) {
        match session.tie {
            Tie::Pending { .. } if session.life != Life::Opening => {
                session.tie = Tie::Released(None)
            }
            Tie::Pending { .. } | Tie::Released(_) => {}
            Tie::Connection { stream, .. } | Tie::Link { stream, .. } => {
                let id = stream as usize;
                let stream = &mut self.streams[id];
                stream.mark_dirty(id, &mut self.dirty);
                match (stream.phase, session.tie) {
                    (Phase::Dead(reason), _) => {
                        self.untie(id, session);
                        abandon(flow, session, reason, origin, cx);
                    }
                    (Phase::Up, Tie::Link { .. }) => {
                        self.serve_channel(id, flow, session, origin, cx)
                    }
                    (Phase::Up, _) => self.serve_connection(id, flow, session, origin, cx),
                    _ => {}
                }
            }
        }
    }

    /// Returns whether there were any.
    #[inline]
    fn take_events(
        &mut self,
        flow: &mut impl Flow,
        session: &mut Session,
        origin: &Origin<'_>,
        cx: &mut Context,
    ) -> bool {
        let mut any = false;
        while let Some(event) = flow.poll_event() {
            any = true;
            self.take_event(event, flow, session, origin, cx);
        }
        any
    }

    fn take_event(
        &mut self,
        event: Event,
        flow: &mut impl Flow,
        session: &mut Session,
        origin: &Origin<'_>,
        cx: &mut Context,
    ) {
        let counters = &mut cx.counters[origin.id.listener()];
        if session.life == Life::Opening {
            counters.half_open -= 1;
        }
        match event {
            Event::Opened => {
                counters.open += 1;
                (session.life, session.was_open) = (Life::Open, true);
                counters.handshakes.record(cx.now - session.ledger.began);
                (session.ledger.bytes_in, session.ledger.bytes_out) = (0, 0);
                if let Tie::Pending { backend } = session.tie {
                    counters.accepted += 1;
                    self.tie(backend as usize, flow, session, origin, cx);
                } else {
                    counters.dialled += 1;
                }
                let link = session.stream().and_then(|id| self.streams[id].link());
                if link.is_some_and(|link| link.hello.confirm) {
                    flow.require_confirmation();
                }
            }
            Event::Acknowledged { sdus, bytes } => {
                counters.sdus_out += u64::from(sdus);
                session.ledger.bytes_out += u64::from(bytes);
                if let Some(round_trip) = flow.round_trip() {
                    counters.round_trips.record(round_trip);
                }
                match &mut session.tie {
                    Tie::Connection { unacknowledged, .. } => *unacknowledged -= bytes,
                    Tie::Link { channel, .. } => channel.acknowledge(sdus, bytes),
                    Tie::Pending { .. } | Tie::Released(_) => {}
                }
            }
            Event::Ended { ending, undelivered } => {
                counters.open -= usize::from(session.was_open);
                counters.closing += 1;
                counters.undelivered_out += u64::from(undelivered);
                session.undelivered |= undelivered > 0;
                session.life = Life::Ended(ending);
                session.ledger.note_progress(cx.now);
            }
            _ => {}
        }
    }

    /// Inlined, it has its addresses worked out for every event.
    #[inline(never)]
    fn tie(
        &mut self,
        backend: usize,
        flow: &mut impl Flow,
        session: &mut Session,
        origin: &Origin<'_>,
        cx: &mut Context,
    ) {
        let affinity = match (flow.identity().as_bytes(), origin.addresses().0.ip()) {
            ([], IpAddr::V4(peer)) => stable_hash(0, &peer.octets()),
            ([], IpAddr::V6(peer)) => stable_hash(0, &peer.octets()),
            (identity, _) => stable_hash(0, identity),
        };
        // A reload during the handshake may have retired the backend that was chosen before it.
        let backend = match self.is_up(backend, cx.now) {
            true => backend,
            false => (origin.listener)
                .backend_for(origin.ports.local, flow.service(), flow.identity())
                .unwrap_or(backend),
        };
        let lags = |server: &Server| server.links.iter().any(|&id| self.streams[id].is_congested());
        let Some(server) = self.backends[backend].pick_server(affinity, &[], lags, cx.now) else {
            session.tie = Tie::Released(None);
            // What came with the handshake is never acknowledged then.
            flow.require_confirmation();
            return abandon(flow, session, CloseReason::NoBackend, origin, cx);
        };
        session.tie = match self.backends[backend].settings.mode {
            Mode::Connection(_) => {
                self.open_connection(backend, server, affinity, flow, origin, cx)
            }
            Mode::Mux(_) => self.open_channel(backend, server),
        };
    }

    pub(super) fn add_flow(&mut self, id: usize) {
        let stream = &mut self.streams[id];
        stream.flows += 1;
        self.backends[stream.backend].count_flows(stream.server, 1);
    }

    pub(super) fn untie(&mut self, id: usize, session: &mut Session) {
        let stream = &mut self.streams[id];
        stream.flows -= 1;
        self.backends[stream.backend].count_flows(stream.server, -1);
        session.tie = Tie::Released(Some((stream.backend as u32, stream.server as u32)));
    }
}

/// The backend is gone: the peer gets what is queued for it, and nothing more is acknowledged.
fn abandon(
    flow: &mut impl Flow,
    session: &mut Session,
    reason: CloseReason,
    origin: &Origin<'_>,
    cx: &mut Context,
) {
    cx.counters[origin.id.listener()].undelivered_in +=
        u64::from(flow.stop_receiving(&mut cx.buffers));
    session.close(flow, reason);
}
