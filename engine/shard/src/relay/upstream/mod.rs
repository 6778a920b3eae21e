//! TCP connections to servers, as all backend modes need them: connecting, TLS, failover and closing.

mod connect;
mod linger;
mod shortage;
mod stream;

use std::collections::VecDeque;
use std::io;

use slab::Slab;
use tpgate_io::{StreamCommand, StreamEvent};
use tpgate_transport::Instant;

use super::pool::Pool;
use crate::env::{Env, Stage};
use crate::flow::FlowId;
use crate::report::CloseReason;
use crate::session::Flows;
use crate::tcp::{ReadEnd, Sockets};
use crate::wheel::Wheel;
pub(super) use linger::MAX_LINGER;
pub(super) use stream::{Phase, Profile, Retry, Role, Stream};

/// What a backend mode or the health check does with its streams. `id` is a stream's number.
pub(super) trait StreamUser {
    /// Adds the streams that a server should have without any flow. It has `present` of them.
    fn replenish(&mut self, _backend: usize, _server: usize, _present: usize, _: &mut Upstream) {}

    /// Whether a stream without flows should stay.
    fn wants(&self, stream: &Stream, up: &Upstream) -> bool {
        up.wants_server(stream.backend, stream.server)
    }

    /// TCP and TLS are established.
    fn established(&mut self, id: usize, up: &mut Upstream) {
        up.mark_up(id);
    }

    /// Takes input straight from the receive buffer, and returns how many bytes it took.
    fn read_in_place(
        &mut self,
        _id: usize,
        _: &[u8],
        _: &mut Upstream,
        _: &mut dyn Flows,
    ) -> usize {
        0
    }

    /// Something has changed: input has come, a write has finished, or the stream has failed.
    fn advance(&mut self, _id: usize, _: &mut Upstream, _: &mut dyn Flows) {}

    /// The timer of a stream that is greeting or up has fired.
    fn handle_timeout(&mut self, _id: usize, _: &mut Upstream, _: &mut dyn Flows) {}

    /// The turn is ending, and the stream has started its write.
    fn flushed(&mut self, _id: usize, _: &mut Upstream) {}

    /// The bytes that it holds outside the streams' own buffers.
    fn buffered(&self) -> usize {
        0
    }

    /// The stream is closed, and its number is free again.
    fn removed(&mut self, _id: usize, _: &Stream, _: &mut Upstream) {}
}

/// The streams that have work waiting.
#[derive(Default)]
pub(super) struct Schedule {
    pub(super) timers: Wheel,
    /// The streams to write when the turn ends.
    pub(super) dirty: Vec<usize>,
    /// The flows that may go on in the next turn, each with any stream on which it waited for room.
    pub(super) woken: Vec<(Option<usize>, FlowId)>,
    /// The streams with an SDU for which no buffer was free, and the memory in use at the last try.
    pub(super) starved: VecDeque<usize>,
    starved_at: usize,
    last_shortage_warning: Option<Instant>,
}

impl Schedule {
    /// Has the stream with this number flushed at the end of the turn.
    #[inline]
    pub(super) fn mark_dirty(&mut self, id: usize, stream: &mut Stream) {
        if !std::mem::replace(&mut stream.is_dirty, true) {
            self.dirty.push(id);
        }
    }

    pub(super) fn can_feed_starved(&self, outbound_bytes: usize) -> bool {
        !self.starved.is_empty() && outbound_bytes < self.starved_at.max(1)
    }
}

/// The streams and the pools of servers, with the sockets beneath them.
pub(super) struct Upstream<'a> {
    pub(super) streams: &'a mut Slab<Stream>,
    pub(super) pools: &'a mut Vec<Pool>,
    pub(super) schedule: &'a mut Schedule,
    pub(super) sockets: &'a mut Sockets,
    pub(super) env: &'a Env,
}

impl Upstream<'_> {
    /// Adds a stream that connects at this time.
    pub(super) fn plan(&mut self, stream: Stream, at: Instant) {
        let id = self.streams.insert(stream);
        self.set_timer(id, Some(at));
    }

    pub(super) fn set_timer(&mut self, id: usize, at: Option<Instant>) {
        self.schedule.timers.set(id as u32, at);
    }

    pub(super) fn mark_dirty(&mut self, id: usize) {
        self.schedule.mark_dirty(id, &mut self.streams[id]);
    }

    /// Has the stream advanced again once less than `outbound_bytes` of buffer memory is in use.
    pub(super) fn starve(&mut self, id: usize, outbound_bytes: usize) {
        self.schedule.starved_at = outbound_bytes;
        if !std::mem::replace(&mut self.streams[id].is_starved, true) {
            self.schedule.starved.push_back(id);
        }
    }

    /// Counts flows that are bound to a stream, or that let go of it.
    pub(super) fn count_flows(&mut self, id: usize, change: isize) {
        let stream = &mut self.streams[id];
        stream.flows = stream.flows.wrapping_add_signed(change);
        self.pools[stream.backend].count_flows(stream.server, change);
    }

    pub(super) fn wants_server(&self, backend: usize, server: usize) -> bool {
        self.env.stage < Stage::Draining && !self.pools[backend].settings.servers[server].retired
    }

    /// Returns whether the event has established the stream.
    pub(super) fn handle_event(&mut self, id: usize, event: StreamEvent<'_>) -> bool {
        let stream = &mut self.streams[id];
        stream.pipe.handle_event(event, &mut self.sockets.outbox);
        match event {
            StreamEvent::Connected => return self.connected(id),
            StreamEvent::ConnectFailed(errno) => {
                self.connect_failed(id, &io::Error::from_raw_os_error(errno));
            }
            StreamEvent::Data(_) => stream.alive_at = self.env.now,
            // A backlog moves only if the server reads, so that is a sign of life too.
            StreamEvent::Written if stream.is_congested() => stream.alive_at = self.env.now,
            StreamEvent::Unsent(bytes) => self.linger_on_unsent(id, bytes),
            _ => {}
        }
        self.check_tls(id)
    }

    /// Returns whether the timer is for the stream's user to handle.
    pub(super) fn handle_timeout(&mut self, id: usize) -> bool {
        match self.streams[id].phase {
            Phase::Greeting | Phase::Up => return true,
            Phase::Planned => self.connect(id),
            Phase::Connecting | Phase::TlsHandshake => {
                self.connect_failed(id, &io::ErrorKind::TimedOut.into());
            }
            Phase::Flushing { .. } => self.close(id, StreamCommand::Reset, 0),
            Phase::Lingering { .. } => self.streams[id].pipe.query_unsent(&mut self.sockets.outbox),
            Phase::Dead(_) => {}
        }
        false
    }

    /// Writes a dirty stream and moves it towards its end, and removes it once it is done.
    pub(super) fn flush(&mut self, id: usize, user: &mut dyn StreamUser) {
        self.streams[id].pipe.write(&mut self.sockets.outbox);
        user.flushed(id, self);
        let stream = &self.streams[id];
        if stream.flows == 0 && !stream.is_ending() && !user.wants(stream, self) {
            self.retire(id);
        }
        self.linger(id);
        let stream = &mut self.streams[id];
        stream.pipe.pace_input(&mut self.sockets.outbox);
        stream.is_dirty = false;
        if matches!(stream.phase, Phase::Dead(_)) && stream.flows == 0 && !stream.is_starved {
            self.set_timer(id, None);
            let stream = self.streams.remove(id);
            user.removed(id, &stream, self);
        }
    }

    fn retire(&mut self, id: usize) {
        if self.streams[id].phase == Phase::Up {
            self.begin_flushing(id, true);
            self.withdraw_link(id);
        } else {
            self.close_socket(id, StreamCommand::Close, Phase::Dead(CloseReason::Shutdown));
        }
    }

    /// Makes sure that no new flow is bound to this stream.
    pub(super) fn withdraw_link(&mut self, id: usize) {
        let stream = &self.streams[id];
        self.pools[stream.backend].servers[stream.server].links.retain(|&link| link != id);
    }

    /// Returns the bytes that were left unwritten.
    fn close_socket(&mut self, id: usize, how: StreamCommand, next: Phase) -> usize {
        self.mark_dirty(id);
        self.set_timer(id, None);
        self.streams[id].phase = next;
        let pipe = &mut self.streams[id].pipe;
        let unwritten = pipe.unwritten();
        // RFC 8446 6.1: a server's close_notify is answered, unless ours would hide a truncation.
        let owes_close_notify = pipe.tls.is_some() && pipe.read_end == Some(ReadEnd::Clean);
        if owes_close_notify && unwritten == 0 && matches!(how, StreamCommand::Close) {
            pipe.finish_output();
            pipe.write(&mut self.sockets.outbox);
        }
        pipe.close(how, self.sockets);
        unwritten
    }
}
