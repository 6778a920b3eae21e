//! The backend side of a shard: which TCP stream a flow is tied to, and what crosses it.
//!
//! Stream events only fill buffers and touch flows. A flow's data moves when the flow is served,
//! and each stream is written once, at the end of the turn.

mod backend;
mod connect;
mod connection;
mod ledger;
mod linger;
mod link;
mod link_input;
mod link_output;
mod outbound;
mod patience;
mod serve;
mod session;
mod standing;
mod stream;

use std::collections::VecDeque;

use slab::Slab;
use tpgate_io::{StreamCommand, StreamEvent};
use tpgate_transport::Instant;

use crate::context::Context;
use crate::flow_id::FlowId;
use crate::listener::Listeners;
use crate::wheel::Wheel;
use crate::{ListenerSettings, Report};
use backend::Backend;
pub(crate) use session::Session;
use session::Tie;
use stream::{Phase, Role, Stream};

/// Streams that one turn serves for their timers, and for memory that has come free.
const TIMER_BUDGET: usize = 256;
const STARVED_BUDGET: usize = 64;

#[derive(Default)]
pub(crate) struct Relay {
    listeners: Vec<ListenerSettings>,
    backends: Vec<Backend>,
    streams: Slab<Stream>,
    timers: Wheel,
    /// Streams to look at when the turn ends.
    dirty: Vec<usize>,
    /// Flows whose link has room again, each with that link.
    woken: Vec<(usize, FlowId)>,
    /// Streams with an SDU for which there was no buffer, and the memory in use at the last try.
    starved: VecDeque<usize>,
    starved_at: usize,
    last_descriptor_warning: Option<Instant>,
}

impl Relay {
    pub(crate) fn is_up(&self, backend: usize, now: Instant) -> bool {
        self.backends[backend].is_up(now)
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.streams.is_empty()
    }

    /// Whether the flow's backend is not taking what it is given, such as an SDU of `next_sdu` bytes.
    pub(crate) fn lags(&self, session: &Session, next_sdu: Option<usize>) -> bool {
        let Some(stream) = session.stream().map(|id| &self.streams[id]) else { return false };
        let lacks_credit = match (&stream.role, session.tie, next_sdu) {
            (Role::Link(link), Tie::Link { channel, .. }, Some(len)) => {
                link.hello.credit.is_some() && len > channel.allowance as usize
            }
            _ => false,
        };
        lacks_credit || stream.phase != Phase::Up || !stream.takes_output()
    }

    pub(crate) fn deadline(&self, cx: &Context) -> Option<Instant> {
        if self.woken.is_empty() && !self.can_feed_starved(cx) {
            self.timers.deadline()
        } else {
            Some(Instant::ZERO)
        }
    }

    fn can_feed_starved(&self, cx: &Context) -> bool {
        !self.starved.is_empty() && cx.buffers.outbound_bytes() < self.starved_at.max(1)
    }

    /// Goes on with what waited for room. It comes before new input, so that nothing waits for ever.
    pub(crate) fn resume(&mut self, listeners: &mut Listeners, cx: &mut Context) {
        for (link, id) in self.woken.drain(..) {
            // Those behind it get their turn even if this flow has gone.
            if let Some(stream) = self.streams.get_mut(link) {
                stream.mark_dirty(link, &mut self.dirty);
            }
            if let Some((_, session)) = listeners.touch(id) {
                session.stop_waiting();
            }
        }
        if self.can_feed_starved(cx) {
            for _ in 0..self.starved.len().min(STARVED_BUDGET) {
                let Some(id) = self.starved.pop_front() else { break };
                self.streams[id].starved = false;
                self.advance(id, listeners, cx);
            }
        }
    }

    fn starve(&mut self, id: usize, cx: &Context) {
        self.starved_at = cx.buffers.outbound_bytes();
        if !std::mem::replace(&mut self.streams[id].starved, true) {
            self.starved.push_back(id);
        }
    }

    pub(crate) fn handle_event(
        &mut self,
        id: usize,
        event: StreamEvent<'_>,
        listeners: &mut Listeners,
        cx: &mut Context,
    ) {
        let Some(stream) = self.streams.get(id) else { return };
        // Anything else happened before we closed the socket, in this same turn.
        if !stream.has_socket() && event != StreamEvent::Closed {
            return;
        }
        let event = match event {
            StreamEvent::Data(bytes) => {
                StreamEvent::Data(self.read_in_place(id, bytes, listeners, cx))
            }
            event => event,
        };
        let stream = &mut self.streams[id];
        stream.pipe.note(event, &mut cx.outbox);
        match event {
            StreamEvent::Closed => self.socket_closed(id, cx),
            StreamEvent::Connected | StreamEvent::Accepted(_) => self.connected(id, listeners, cx),
            StreamEvent::ConnectFailed(errno) => {
                self.connect_failed(id, &std::io::Error::from_raw_os_error(errno), cx)
            }
            StreamEvent::Data(_) => stream.alive_at = cx.now,
            // Only a server that reads lets a backlog move.
            StreamEvent::Written if stream.is_congested() => stream.alive_at = cx.now,
            StreamEvent::Unsent(bytes) => self.linger_on_unsent(id, bytes, cx),
            _ => {}
        }
        self.check_tls(id, cx);
        self.advance(id, listeners, cx);
    }

    pub(crate) fn handle_timeouts(&mut self, listeners: &mut Listeners, cx: &mut Context) {
        let mut budget = TIMER_BUDGET;
        while let Some(id) = self.timers.pop(cx.now, &mut budget) {
            let id = id as usize;
            match self.streams[id].phase {
                Phase::Planned => self.connect(id, cx),
                Phase::Connecting | Phase::Securing => {
                    self.connect_failed(id, &std::io::ErrorKind::TimedOut.into(), cx)
                }
                Phase::Greeting | Phase::Up => self.check_link(id, listeners, cx),
                Phase::Flushing { .. } => self.close(id, StreamCommand::Reset, 0, cx),
                Phase::Lingering { .. } => {
                    cx.outbox.command(stream::id(id), StreamCommand::QueryUnsent)
                }
                _ => {}
            }
            self.advance(id, listeners, cx);
        }
    }

    /// Acts on a change of a stream: a link's frames are read, and a connection's flow is touched.
    fn advance(&mut self, id: usize, listeners: &mut Listeners, cx: &mut Context) {
        let stream = &mut self.streams[id];
        stream.mark_dirty(id, &mut self.dirty);
        match stream.role {
            Role::Link(_) => self.read_link(id, listeners, cx),
            Role::Connection(flow) => drop(listeners.touch(flow)),
            Role::Accepting(_) | Role::Probe => {}
        }
    }

    /// Writes each stream that has changed, and lets go of those that are done.
    pub(crate) fn flush(&mut self, cx: &mut Context) {
        while let Some(id) = self.dirty.pop() {
            let stream = &mut self.streams[id];
            stream.pipe.write(stream::id(id), &mut cx.outbox);
            stream.wake_waiting_flows(id, &mut self.woken);
            self.retire_if_unwanted(id, cx);
            self.linger(id, cx);
            let stream = &mut self.streams[id];
            stream.pipe.pace_input(stream::id(id), &mut cx.outbox);
            stream.dirty = false;
            if matches!(stream.phase, Phase::Dead(_))
                && stream.flows == 0
                && !stream.closing_socket
                && !stream.starved
            {
                self.timers.set(id as u32, None);
                self.streams.remove(id);
            }
        }
    }

    pub(crate) fn report(&self, report: &mut Report, now: Instant) {
        report.backends = self.backends.iter().map(|backend| backend.report(now)).collect();
        for (_, stream) in &self.streams {
            report.streams += usize::from(stream.has_socket() || stream.closing_socket);
            report.stream_bytes += stream.buffered();
        }
    }
}
