//! Backend mode `mux`: a few links to each server carry all of its flows.

mod data;
mod input;
mod link;
mod output;
mod steady;

use std::fmt::Display;

use slab::Slab;
use tpgate_io::Reads;
use tpgate_relay::mux::{Frame, Hello};
use tpgate_transport::{Flow, Instant};

use super::{BackendMode, Pick, serve_on_stream};
use crate::flow::Origin;
use crate::relay::upstream::{Phase, Profile, Retry, Role, Stream, StreamUser, Upstream};
use crate::report::BackendFailure;
use crate::session::{Binding, Channel, FlowMut, Flows};
use crate::settings::Mode;
use input::Reader;
use link::{Link, Stop};
use output::Writer;
pub(crate) use steady::WholeSdu;

const PROFILE: Profile = Profile {
    role: Role::Link,
    reads: Reads::Continuous,
    retry: Retry::AfterBackoff,
    high_water: link::HIGH_WATER,
};
/// The waiting flows that a link lets go on in one turn.
const WAKE_BUDGET: usize = 256;

#[derive(Default)]
pub(crate) struct Mux {
    links: Slab<Link>,
}

impl Mux {
    fn link(&self, stream: &Stream) -> &Link {
        &self.links[stream.user_key as usize]
    }

    fn plan(&mut self, backend: usize, server: usize, at: Instant, up: &mut Upstream) {
        if let Mode::Mux(settings) = &up.pools[backend].settings.mode
            && up.wants_server(backend, server)
        {
            let mut stream = Stream::new(&PROFILE, backend, server);
            let link = Link { settings: settings.clone(), ..Link::default() };
            stream.user_key = self.links.insert(link) as u64;
            up.plan(stream, at);
        }
    }

    fn fail(
        &mut self,
        id: usize,
        (failure, cause): (BackendFailure, &dyn Display),
        up: &mut Upstream,
        flows: &mut dyn Flows,
    ) {
        let Stream { phase, backend, server, .. } = up.streams[id];
        if phase == Phase::Greeting {
            return up.attempt_failed(id, failure, cause);
        }
        link::close_failed(id, failure, cause, up, flows);
        self.plan(backend, server, up.pools[backend].servers[server].health.retry_at, up);
    }
}

impl StreamUser for Mux {
    fn replenish(&mut self, backend: usize, server: usize, present: usize, up: &mut Upstream) {
        let Mode::Mux(settings) = &up.pools[backend].settings.mode else { return };
        (present..settings.links.max(1)).for_each(|_| self.plan(backend, server, up.env.now, up));
    }

    /// The connect timeout runs on until the backend has answered with its own HELLO.
    fn established(&mut self, id: usize, up: &mut Upstream) {
        let stream = &mut up.streams[id];
        Frame::Hello(Hello::default()).write(0, stream.pipe.output(&mut up.sockets.outbox));
        stream.phase = Phase::Greeting;
    }

    /// Errors are ignored here: `advance` parses the remaining bytes again and handles them.
    fn read_in_place(
        &mut self,
        id: usize,
        bytes: &[u8],
        up: &mut Upstream,
        flows: &mut dyn Flows,
    ) -> usize {
        let stream = &up.streams[id];
        if stream.phase != Phase::Up || !stream.pipe.can_read_in_place() {
            return 0;
        }
        let link = &mut self.links[stream.user_key as usize];
        input::prefetch(bytes.get(link.skip..).unwrap_or_default(), flows);
        Reader { id, link, up, flows }.read(bytes).0
    }

    fn advance(&mut self, id: usize, up: &mut Upstream, flows: &mut dyn Flows) {
        let stream = &mut up.streams[id];
        if !matches!(stream.phase, Phase::Greeting | Phase::Up) {
            return;
        }
        let link = &mut self.links[stream.user_key as usize];
        let mut input = std::mem::take(&mut stream.pipe.input);
        let (used, stop) = Reader { id, link, up, flows }.read(input.rest());
        input.consume(used);
        let pipe = &mut up.streams[id].pipe;
        (pipe.input, pipe.stalled) = (input, matches!(stop, Stop::NoBuffers | Stop::Backlog));
        match stop {
            Stop::Broken(error) => self.fail(id, (BackendFailure::Framing, &error), up, flows),
            Stop::NoBuffers => up.starve(id, flows.outbound_bytes()),
            // The end of the link counts only after all the frames that came before it.
            Stop::NeedsInput if pipe.read_end.is_some() => {
                self.fail(id, (BackendFailure::Lost, &"it closed the connection"), up, flows);
            }
            Stop::NeedsInput | Stop::Backlog => {}
        }
    }

    fn handle_timeout(&mut self, id: usize, up: &mut Upstream, flows: &mut dyn Flows) {
        if let Err(cause) = self.link(&up.streams[id]).keep_alive(id, up) {
            self.fail(id, (BackendFailure::Timeout, &cause), up, flows);
        }
    }

    fn flushed(&mut self, id: usize, up: &mut Upstream) {
        let waiting = &mut self.links[up.streams[id].user_key as usize].waiting;
        if !waiting.is_empty() && up.streams[id].takes_output() {
            let flows = waiting.drain(..waiting.len().min(WAKE_BUDGET));
            up.schedule.woken.extend(flows.map(|flow| (Some(id), flow)));
        }
    }

    fn buffered(&self) -> usize {
        self.links.iter().map(|(_, link)| link.unfinished_bytes).sum()
    }

    fn removed(&mut self, _: usize, stream: &Stream, _: &mut Upstream) {
        self.links.remove(stream.user_key as usize);
    }
}

impl BackendMode for Mux {
    type State = Channel;

    fn bind(&mut self, to: Pick, _: &impl Flow, _: &Origin, up: &mut Upstream) -> Binding {
        let links = up.pools[to.backend].servers[to.server].links.iter().copied();
        let load = |&id: &usize| (up.streams[id].is_congested(), up.streams[id].flows);
        let Some(id) = links.min_by_key(load) else { return Binding::Released(None) };
        up.count_flows(id, 1);
        Binding::Channel(Channel { stream: id as u32, ..Channel::default() })
    }

    fn serve(
        &mut self,
        channel: &mut Channel,
        flow: &mut FlowMut<impl Flow>,
        origin: &Origin,
        up: &mut Upstream,
    ) -> bool {
        serve_on_stream(channel.stream as usize, flow, up, |flow, up| {
            let (stream, outbox) =
                (&mut up.streams[channel.stream as usize], &mut up.sockets.outbox);
            let link = &mut self.links[stream.user_key as usize];
            Writer { link, stream, outbox, channel, flow }.serve(origin)
        })
    }

    fn release(&mut self, channel: &Channel, up: &mut Upstream) {
        up.count_flows(channel.stream as usize, -1);
    }

    fn server(&self, channel: &Channel, up: &Upstream) -> (usize, usize) {
        up.streams[channel.stream as usize].server()
    }

    fn unacknowledged(&self, channel: &Channel, _: &impl Flow, _: &Upstream) -> u32 {
        channel.unacknowledged()
    }

    fn is_stalled(&self, channel: &Channel, next_sdu: Option<usize>, up: &Upstream) -> bool {
        let stream = &up.streams[channel.stream as usize];
        let lacks_credit = next_sdu.is_some_and(|len| len > channel.send_credit as usize);
        stream.is_stalled() || (lacks_credit && self.link(stream).hello.credit.is_some())
    }

    fn confirms(&self, channel: &Channel, up: &Upstream) -> bool {
        self.link(&up.streams[channel.stream as usize]).hello.confirm
    }
}
