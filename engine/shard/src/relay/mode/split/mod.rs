//! Transparent acceleration: a client's TCP connection is split into two flows with the same
//! addresses, one on each side of the host.
//!
//! The two legs are ordinary flows. A leg that is served fills the other's queue and wakes it for the
//! next turn. Both stay until both have ended, so that no late packet of one reaches the other's peer.

mod pair;
mod transfer;

use std::net::SocketAddr;

use slab::Slab;
use tpgate_io::Reads;
use tpgate_transport::{Call, Flow, Instant};

use super::queue::Spares;
use super::{BackendMode, Pick};
use crate::flow::Origin;
use crate::relay::upstream::{Phase, Profile, Retry, Role, Stream, StreamUser, Upstream};
use crate::report::CloseReason;
use crate::session::{Binding, FlowMut, Flows, Leg, Target};
use pair::{Half, Pair, Request};

const PROFILE: Profile =
    Profile { role: Role::Split, reads: Reads::Paced, retry: Retry::Never, high_water: usize::MAX };

#[derive(Default)]
pub(crate) struct Split {
    pairs: Slab<Pair>,
    spares: Spares,
}

impl Split {
    /// Makes the pair for a client's flow. Its server is dialled in the next turn.
    fn begin(&mut self, backend: usize, origin: &Origin, up: &mut Upstream) -> u32 {
        let mut stream = Stream::new(&PROFILE, backend, 0);
        stream.user_key = self.pairs.vacant_key() as u64;
        stream.phase = Phase::Dead(CloseReason::NoBackend);
        let stream = up.streams.insert(stream);
        up.count_flows(stream, 1);
        up.set_timer(stream, Some(Instant::ZERO));
        let (client, server) = origin.addresses();
        // Only the rules count here, or any host could put itself first by marking its SYN.
        let rules = origin.listener.transparent.as_ref();
        let precedence = rules.and_then(|it| it.precedence(client, server)).unwrap_or(0);
        let request = Request { client, server, listener: origin.id.listener(), precedence };
        self.pairs.insert(Pair {
            stream,
            client: Half { flow: Some(origin.id), ..Half::default() },
            server: Half::default(),
            request: Some(Box::new(request)),
        }) as u32
    }
}

/// Opens the flow to the server from the listener of the other side.
fn dial(number: usize, pair: &mut Pair, up: &mut Upstream, flows: &mut dyn Flows) -> Option<()> {
    let Request { client, server, listener, precedence } = *pair.request.take()?;
    let (backend, env) = (up.streams[pair.stream].backend, up.env);
    pair.server.is_done = true;
    let listener = env.listeners[listener].other_side(listener);
    let listener = listener.filter(|&it| it < env.listeners.len() && !pair.client.is_done)?;
    let leg = Leg { pair: Some(number as u32), is_server: true, ..Leg::of_client(backend) };
    match flows.dial(listener, target(client, server), Binding::Split(leg)) {
        Ok(flow) => {
            pair.server = Half { flow: Some(flow), ..Half::default() };
            up.pools[backend].counters.connects += 1;
            flows.wake(flow)?.0.transport.raise_precedence(precedence);
        }
        Err(refusal) => {
            let name = &env.listeners[listener].name;
            up.pools[backend].dial_log.note_refusal(name, server, refusal, env.now);
        }
    }
    Some(())
}

fn target(client: SocketAddr, server: SocketAddr) -> Target<'static> {
    let inner = Some((client.ip(), server.ip()));
    Target { peer: client, port: server.port(), inner, call: Call::default() }
}

impl StreamUser for Split {
    /// The pair's timer has fired, or memory has come free.
    fn advance(&mut self, id: usize, up: &mut Upstream, flows: &mut dyn Flows) {
        let number = up.streams[id].user_key as usize;
        let pair = &mut self.pairs[number];
        dial(number, pair, up, flows);
        for flow in pair.client.flow.into_iter().chain(pair.server.flow) {
            flows.wake(flow);
        }
    }

    fn buffered(&self) -> usize {
        self.pairs.iter().map(|(_, pair)| pair.client.queue.len() + pair.server.queue.len()).sum()
    }

    fn removed(&mut self, _: usize, stream: &Stream, _: &mut Upstream) {
        self.pairs.remove(stream.user_key as usize);
    }
}

impl BackendMode for Split {
    type State = Leg;

    /// No backend has this mode, so the relay never asks. A flow is bound from its SYN on.
    fn bind(&mut self, to: Pick, _: &impl Flow, _: &Origin, _: &mut Upstream) -> Binding {
        Binding::Split(Leg::of_client(to.backend))
    }

    // Inlined, this would slow the loop that serves the flows of every other mode.
    #[inline(never)]
    fn serve(
        &mut self,
        leg: &mut Leg,
        flow: &mut FlowMut<impl Flow>,
        origin: &Origin,
        up: &mut Upstream,
    ) -> bool {
        let backend = leg.backend as usize;
        let number = *leg.pair.get_or_insert_with(|| self.begin(backend, origin, up));
        transfer::relay(leg, &mut self.pairs[number as usize], flow, origin, &mut self.spares, up)
    }

    fn release(&mut self, leg: &Leg, up: &mut Upstream) {
        let Some(pair) = leg.pair.map(|number| &mut self.pairs[number as usize]) else { return };
        let (ours, theirs) = pair.halves(leg.is_server);
        ours.flow = None;
        if theirs.flow.is_none() {
            up.count_flows(pair.stream, -1);
            up.mark_dirty(pair.stream);
        }
    }

    fn server(&self, leg: &Leg, _: &Upstream) -> (usize, usize) {
        (leg.backend as usize, 0)
    }

    fn unacknowledged(&self, leg: &Leg, _: &impl Flow, _: &Upstream) -> u32 {
        leg.unacknowledged
    }

    fn is_stalled(&self, leg: &Leg, _: Option<usize>, _: &Upstream) -> bool {
        let pair = leg.pair.and_then(|number| self.pairs.get(number as usize));
        pair.is_none_or(|it| if leg.is_server { &it.client } else { &it.server }.queue.is_full())
    }
}
