//! Backend mode `mux`: the life of a link, from HELLO to its loss.

use std::collections::{HashMap, VecDeque};
use std::fmt::Display;
use std::time::Duration;

use tpgate_io::StreamCommand;
use tpgate_relay::mux::{Frame, Hello};
use tpgate_transport::{Flow, Instant};

use super::Relay;
use super::session::Tie;
use super::stream::{Phase, Role, Stream};
use crate::context::Context;
use crate::flow_id::FlowId;
use crate::listener::Listeners;
use crate::{BackendFailure, MIN_CREDIT, Mode, MuxSettings};

/// A silent link is pinged this often within its timeout.
const CHECKS_PER_TIMEOUT: u32 = 3;

pub(super) struct Link {
    pub(super) settings: MuxSettings,
    /// What the backend asked for.
    pub(super) hello: Hello,
    /// What is left of a payload that nobody wants.
    pub(super) skip: usize,
    /// Flows with frames to write while the link was full.
    pub(super) waiting: VecDeque<FlowId>,
    /// The first parts of SDUs that continue in a later DATA.
    pub(super) unfinished: HashMap<FlowId, Vec<u8>>,
    pub(super) unfinished_bytes: usize,
    /// The tokens of dials that have had no answer.
    pub(super) tokens: HashMap<FlowId, u64>,
}

impl Link {
    /// A flow's credit covers its largest SDU, and what its path holds.
    pub(super) fn credit(&self, flow: &impl Flow) -> u32 {
        let needed = flow.max_sdu().max(flow.send_pipe()).min(1 << 30);
        self.settings.credit.max(MIN_CREDIT).max(needed as u32)
    }

    #[inline]
    pub(super) fn take_unfinished(&mut self, flow: FlowId) -> Option<Vec<u8>> {
        if self.unfinished.is_empty() {
            return None;
        }
        self.unfinished.remove(&flow).inspect(|bytes| self.unfinished_bytes -= bytes.len())
    }

    fn check_interval(&self) -> Duration {
        self.settings.link_timeout / CHECKS_PER_TIMEOUT
    }
}

/// What the backend knows of a peer that has closed its direction alone.
///
/// A backend that takes no END cannot close the flow itself. We do, once it has answered all that
/// the peer sent: when it has its credit back, and PONG returns with no DATA before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum HalfClose {
    #[default]
    Untold,
    Told,
    Pinged,
    /// DATA has come since the PING, so it takes another.
    PingedTooSoon,
}

/// One flow's accounts on a link.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Channel {
    /// SDUs that the peer has acknowledged.
    pub(super) delivered: u64,
    /// Bytes that the backend may still send.
    pub(super) credit: u32,
    /// Bytes that the peer has acknowledged since the last CREDIT.
    pub(super) refund: u32,
    /// Bytes that we may still send, where the backend limits them.
    pub(super) allowance: u32,
    pub(super) announced: bool,
    /// The backend has sent CLOSE, so no more CREDIT need come.
    pub(super) closed: bool,
    pub(super) receipt_due: bool,
    pub(super) half_close: HalfClose,
    /// It is in the link's queue of waiting flows.
    pub(super) waiting: bool,
}

impl Channel {
    pub(super) fn acknowledge(&mut self, sdus: u32, bytes: u32) {
        self.delivered += u64::from(sdus);
        self.receipt_due |= sdus > 0;
        self.refund += bytes;
    }
}

impl Stream {
    pub(super) fn link(&mut self) -> Option<&mut Link> {
        match &mut self.role {
            Role::Link(link) => Some(link),
            _ => None,
        }
    }
}

impl Relay {
    pub(super) fn plan_link(&mut self, backend: usize, server: usize, at: Instant, cx: &Context) {
        let Mode::Mux(settings) = &self.backends[backend].settings.mode else { return };
        if !self.wants_server(backend, server, cx) {
            return;
        }
        let link = Link {
            settings: settings.clone(),
            hello: Hello::default(),
            skip: 0,
            waiting: VecDeque::new(),
            unfinished: HashMap::new(),
            unfinished_bytes: 0,
            tokens: HashMap::new(),
        };
        let id = self.streams.insert(Stream::new(Role::Link(Box::new(link)), backend, server));
        self.timers.set(id as u32, Some(at));
    }

    /// The connect timer runs on until the answer.
    pub(super) fn greet(&mut self, id: usize, cx: &mut Context) {
        let stream = &mut self.streams[id];
        Frame::Hello(Hello::default()).write(0, stream.pipe.output(&mut cx.outbox));
        stream.phase = Phase::Greeting;
    }

    pub(super) fn greeted(&mut self, id: usize, hello: Hello, cx: &Context) {
        self.mark_up(id);
        let stream = &mut self.streams[id];
        self.backends[stream.backend].servers[stream.server].links.push(id);
        if let Some(link) = stream.link() {
            link.hello = hello;
            self.timers.set(id as u32, Some(cx.now + link.check_interval()));
        }
    }

    /// Ties a flow to the server's link that has the fewest.
    pub(super) fn open_channel(&mut self, backend: usize, server: usize) -> Tie {
        let links = self.backends[backend].servers[server].links.iter().copied();
        links.min_by_key(|&id| (self.streams[id].is_congested(), self.streams[id].flows)).map_or(
            Tie::Released(None),
            |id| {
                self.add_flow(id);
                Tie::Link { stream: id as u32, channel: Channel::default() }
            },
        )
    }

    pub(super) fn check_link(&mut self, id: usize, listeners: &mut Listeners, cx: &mut Context) {
        let stream = &mut self.streams[id];
        // The answer cannot come while it is we who do not read.
        if stream.starved {
            stream.alive_at = cx.now;
        }
        let (silence, greeting) = (cx.now - stream.alive_at, stream.phase == Phase::Greeting);
        let Some((timeout, interval)) =
            stream.link().map(|link| (link.settings.link_timeout, link.check_interval()))
        else {
            return;
        };
        if greeting || silence >= timeout {
            let cause = if greeting { "it sent no HELLO" } else { "it does not answer PING" };
            return self.link_failed(id, BackendFailure::Timeout, &cause, listeners, cx);
        }
        let next = if silence >= interval {
            Frame::Ping(&[]).write(0, stream.pipe.output(&mut cx.outbox));
            (cx.now + interval).min(stream.alive_at + timeout)
        } else {
            stream.alive_at + interval
        };
        self.timers.set(id as u32, Some(next));
    }

    pub(super) fn link_failed(
        &mut self,
        id: usize,
        failure: BackendFailure,
        cause: &dyn Display,
        listeners: &mut Listeners,
        cx: &mut Context,
    ) {
        if self.streams[id].phase == Phase::Greeting {
            return self.attempt_failed(id, failure, cause, cx);
        }
        self.withdraw_link(id);
        let broke_framing = failure == BackendFailure::Framing;
        self.close(
            id,
            if broke_framing { StreamCommand::Reset } else { StreamCommand::Close },
            0,
            cx,
        );
        let stream = &self.streams[id];
        if stream.flows > 0 {
            listeners.sweep();
        }
        let (number, server, flows) = (stream.backend, stream.server, stream.flows);
        let backend = &mut self.backends[number];
        let name = &backend.settings.servers[server].name;
        tracing::warn!(backend = backend.settings.name, server = name, flows, %cause, "link lost");
        backend.counters.failures.count(failure);
        backend.note_down(server, cause, cx.now);
        let retry_at = backend.servers[server].retry_at;
        self.plan_link(number, server, retry_at, cx);
    }

    pub(super) fn withdraw_link(&mut self, id: usize) {
        let stream = &self.streams[id];
        self.backends[stream.backend].servers[stream.server].links.retain(|&link| link != id);
    }
}
