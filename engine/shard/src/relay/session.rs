//! What the relay keeps for each flow, and the life that all modes have in common.

use std::net::{IpAddr, SocketAddr};

use tpgate_io::Path;
use tpgate_transport::{Ending, Event, Flow, Ports};

use super::Relay;
use super::link::Channel;
use super::stream::Phase;
use crate::context::{Context, Stage};
use crate::flow_id::FlowId;

use crate::{CloseReason, ListenerSettings, Mode};

/// Where a flow comes from.
pub(crate) struct Origin<'a> {
    pub(crate) id: FlowId,
    pub(crate) path: &'a Path,
    pub(crate) ports: Ports,
    /// Our address and the peer's, where the protocol's packets hold them.
    pub(crate) inner: Option<(IpAddr, IpAddr)>,
    pub(crate) protocol: &'static str,
    pub(crate) listener: &'a ListenerSettings,
}

impl Origin<'_> {
    /// The peer's address and ours.
    pub(super) fn addresses(&self) -> (SocketAddr, SocketAddr) {
        match self.inner {
            Some((local, peer)) => {
                ((peer, self.ports.peer).into(), (local, self.ports.local).into())
            }
            None => (self.path.peer, (self.path.local, self.listener.bind.port()).into()),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Tie {
    /// No stream yet. This backend will hear of the flow after its handshake.
    Pending {
        backend: u32,
    },
    Connection {
        stream: u32,
        unacknowledged: u32,
        announced: bool,
    },
    Link {
        stream: u32,
        channel: Channel,
    },
    /// The backend has had all that it will get.
    Released,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Life {
    Opening,
    Open,
    Ended(Ending),
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Session {
    pub(super) tie: Tie,
    pub(super) life: Life,
    pub(super) was_open: bool,
    /// Why we are closing the flow, and once it has ended, why it did.
    pub(super) reason: Option<CloseReason>,
    /// Some of one side's data will never reach the other.
    pub(super) undelivered: bool,
}

impl Session {
    pub(super) fn new(tie: Tie) -> Self {
        Self { tie, life: Life::Opening, was_open: false, reason: None, undelivered: false }
    }

    pub(crate) fn accepted(backend: usize) -> Self {
        Self::new(Tie::Pending { backend: backend as u32 })
    }

    /// Whether the flow has ended, and the relay has nothing more to do with it.
    pub(crate) fn is_released(&self) -> bool {
        matches!((self.tie, self.life), (Tie::Released, Life::Ended(_)))
    }

    pub(super) fn stop_waiting(&mut self) {
        if let Tie::Link { channel, .. } = &mut self.tie {
            channel.waiting = false;
        }
    }

    /// Whether the backend's data still goes to the peer.
    pub(super) fn is_sending(&self) -> bool {
        self.life == Life::Open && self.reason.is_none()
    }

    /// Ends the flow once the peer has what is queued. The first reason stands.
    pub(super) fn close(&mut self, flow: &mut (impl Flow + ?Sized), reason: CloseReason) {
        if self.reason.is_none() {
            self.reason = Some(reason);
            flow.close(reason.cause());
        }
    }

    /// Why the flow ended, if it has.
    pub(super) fn outcome(&self) -> Option<CloseReason> {
        let Life::Ended(ending) = self.life else { return None };
        // A normal close holds only if the flow then ends well.
        let reason = match (self.reason, CloseReason::of(ending)) {
            (None | Some(CloseReason::PeerClosed | CloseReason::BackendClosed), Some(theirs)) => {
                theirs
            }
            (ours, _) => ours.unwrap_or(CloseReason::Shutdown),
        };
        let is_normal = matches!(reason, CloseReason::PeerClosed | CloseReason::BackendClosed);
        Some(if is_normal && self.undelivered { CloseReason::Undelivered } else { reason })
    }
}

impl Relay {
    /// Moves everything that can move between a flow and its backend.
    pub(crate) fn serve(
        &mut self,
        flow: &mut impl Flow,
        session: &mut Session,
        origin: &Origin<'_>,
        cx: &mut Context,
    ) {
        if session.is_released() {
            return;
        }
        self.take_events(flow, session, origin, cx);
        loop {
            self.serve_backend(flow, session, origin, cx);
            if cx.stage > Stage::Serving && !matches!(session.life, Life::Ended(_)) {
                session.close(flow, CloseReason::Shutdown);
                if cx.stage == Stage::Aborting {
                    session.reason = Some(CloseReason::Shutdown);
                    flow.abort(CloseReason::Shutdown.cause(), &mut cx.buffers);
                }
            }
            // A close may have ended the flow, and then the backend is to be told.
            if !self.take_events(flow, session, origin, cx) {
                break;
            }
        }
        if let Some(reason) = session.outcome().filter(|_| session.is_released()) {
            cx.group.release_flow();
            cx.counters[origin.id.listener()].closes.count(reason);
            if session.was_open {
                let (peer, reason): (_, &str) = (origin.addresses().0, reason.into());
                tracing::debug!(listener = origin.listener.name, %peer, identity = %flow.identity(), reason, "flow ended");
            }
        }
    }

    fn serve_backend(
        &mut self,
        flow: &mut impl Flow,
        session: &mut Session,
        origin: &Origin<'_>,
        cx: &mut Context,
    ) {
        match session.tie {
            Tie::Pending { .. } if session.life != Life::Opening => session.tie = Tie::Released,
            Tie::Pending { .. } | Tie::Released => {}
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
            let counters = &mut cx.counters[origin.id.listener()];
            if session.life == Life::Opening {
                counters.half_open -= 1;
                cx.half_open -= 1;
            }
            match event {
                Event::Opened => {
                    counters.open += 1;
                    (session.life, session.was_open) = (Life::Open, true);
                    if let Tie::Pending { backend } = session.tie {
                        counters.accepted += 1;
                        self.tie(backend as usize, flow, session, origin, cx);
                    } else {
                        counters.dialled += 1;
                    }
                }
                Event::Acknowledged { sdus, bytes } => {
                    counters.sdus_out += u64::from(sdus);
                    match &mut session.tie {
                        Tie::Connection { unacknowledged, .. } => *unacknowledged -= bytes,
                        Tie::Link { channel, .. } => channel.acknowledge(sdus, bytes),
                        Tie::Pending { .. } | Tie::Released => {}
                    }
                }
                Event::Ended { ending, undelivered } => {
                    counters.open -= usize::from(session.was_open);
                    counters.closing += 1;
                    counters.undelivered_out += u64::from(undelivered);
                    session.undelivered |= undelivered > 0;
                    session.life = Life::Ended(ending);
                }
                _ => {}
            }
        }
        any
    }

    fn tie(
        &mut self,
        backend: usize,
        flow: &mut impl Flow,
        session: &mut Session,
        origin: &Origin<'_>,
        cx: &mut Context,
    ) {
        let Some(server) = self.backends[backend].pick_server(cx.now) else {
            session.tie = Tie::Released;
            return abandon(flow, session, CloseReason::NoBackend, origin, cx);
        };
        session.tie = match self.backends[backend].settings.mode {
            Mode::Connection(_) => self.open_connection(backend, server, origin.id, cx),
            Mode::Mux(_) => self.open_channel(backend, server),
        };
    }

    pub(super) fn untie(&mut self, stream: usize, session: &mut Session) {
        self.streams[stream].flows -= 1;
        session.tie = Tie::Released;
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
