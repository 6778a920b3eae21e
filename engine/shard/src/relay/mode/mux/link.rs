//! One link: its state, its keep-alive, and its loss.

use std::collections::{HashMap, VecDeque};
use std::fmt::Display;
use std::time::Duration;

use tpgate_io::StreamCommand;
use tpgate_relay::mux::{self, Frame, Hello};
use tpgate_transport::Flow;

use crate::flow::FlowId;
use crate::relay::upstream::{Phase, Upstream};
use crate::report::BackendFailure;
use crate::session::Flows;
use crate::settings::{MIN_CREDIT, MuxSettings};

/// Flows stop writing to a link that has this many bytes waiting.
pub(super) const HIGH_WATER: usize = 256 << 10;
/// A silent link is pinged this often within its timeout.
const CHECKS_PER_TIMEOUT: u32 = 3;

/// Why no further frame is read now.
pub(super) enum Stop {
    NeedsInput,
    NoBuffers,
    /// The backend is not reading our answers.
    Backlog,
    Broken(Box<str>),
}

impl From<mux::Error> for Stop {
    fn from(error: mux::Error) -> Self {
        Self::Broken(error.to_string().into())
    }
}

#[derive(Default)]
pub(super) struct Link {
    pub(super) settings: MuxSettings,
    /// The options that the backend asked for.
    pub(super) hello: Hello,
    /// The bytes still to come of a payload that is being discarded.
    pub(super) skip: usize,
    /// The flows that had frames to write while the link was full.
    pub(super) waiting: VecDeque<FlowId>,
    /// The first parts of SDUs that continue in a later DATA.
    pub(super) unfinished: HashMap<FlowId, Vec<u8>>,
    pub(super) unfinished_bytes: usize,
    /// The tokens of dials that have had no answer.
    pub(super) tokens: HashMap<FlowId, u64>,
}

impl Link {
    /// A flow's whole credit. It covers the flow's largest SDU, and all that its path holds.
    pub(super) fn credit(&self, flow: &impl Flow) -> u32 {
        let needed = flow.max_sdu().max(flow.send_pipe()).min(1 << 30);
        self.settings.credit.max(MIN_CREDIT).max(needed as u32)
    }

    /// The length of the flow's SDU so far, if it has begun one.
    #[inline(always)]
    pub(super) fn unfinished_len(&self, flow: FlowId) -> Option<usize> {
        if self.unfinished.is_empty() { None } else { self.unfinished.get(&flow).map(Vec::len) }
    }

    #[inline]
    pub(super) fn take_unfinished(&mut self, flow: FlowId) -> Option<Vec<u8>> {
        // Most links never have any, and this spares them the hash.
        if self.unfinished.is_empty() {
            return None;
        }
        self.unfinished.remove(&flow).inspect(|bytes| self.unfinished_bytes -= bytes.len())
    }

    fn check_interval(&self) -> Duration {
        self.settings.link_timeout / CHECKS_PER_TIMEOUT
    }

    /// Takes the backend's HELLO, and opens the link to flows.
    pub(super) fn greeted(&mut self, id: usize, hello: Hello, up: &mut Upstream) {
        self.hello = hello;
        up.mark_up(id);
        up.pools[up.streams[id].backend].servers[up.streams[id].server].links.push(id);
        up.set_timer(id, Some(up.env.now + self.check_interval()));
    }

    /// Pings a silent backend, or says why it counts as dead.
    pub(super) fn keep_alive(&self, id: usize, up: &mut Upstream) -> Result<(), &'static str> {
        let (stream, now) = (&mut up.streams[id], up.env.now);
        // While we do not read, the backend's answer cannot reach us.
        if stream.is_starved {
            stream.alive_at = now;
        }
        let (timeout, interval) = (self.settings.link_timeout, self.check_interval());
        let next = match now - stream.alive_at {
            _ if stream.phase == Phase::Greeting => return Err("it sent no HELLO"),
            silence if silence >= timeout => return Err("it does not answer PING"),
            silence if silence >= interval => {
                Frame::Ping(&[]).write(0, stream.pipe.output(&mut up.sockets.outbox));
                (now + interval).min(stream.alive_at + timeout)
            }
            _ => stream.alive_at + interval,
        };
        up.set_timer(id, Some(next));
        Ok(())
    }
}

/// Closes a link that was up. Its flows end when they are next served.
pub(super) fn close_failed(
    id: usize,
    failure: BackendFailure,
    cause: &dyn Display,
    up: &mut Upstream,
    all_flows: &mut dyn Flows,
) {
    up.withdraw_link(id);
    let is_garbled = failure == BackendFailure::Framing;
    up.close(id, if is_garbled { StreamCommand::Reset } else { StreamCommand::Close }, 0);
    let stream = &up.streams[id];
    let (pool, flows) = (&mut up.pools[stream.backend], stream.flows);
    if flows > 0 {
        all_flows.wake_all();
    }
    let server = &pool.settings.servers[stream.server].name;
    tracing::warn!(backend = pool.settings.name, server, flows, %cause, "link lost");
    pool.counters.failures.count(failure);
    pool.note_down(stream.server, cause, up.env.now);
}
