//! Transparent acceleration: a client's TCP connection is split into two flows with the same
//! addresses, one on each side of the host.
//!
//! Both legs stay until both have ended, so that no late packet of one reaches the other's peer.

mod pair;
mod transfer;

use std::net::SocketAddr;

use tpgate_io::Reads;
use tpgate_transport::{Call, Flow};

use super::pairs::Pairs;
use super::{BackendMode, Pick};
use crate::flow::Origin;
use crate::relay::upstream::{Profile, Retry, Role, Stream, StreamUser, Upstream};
use crate::session::{Binding, FlowMut, Flows, Leg, Target};
use pair::{Pair, Request, Side, Status};

const PROFILE: Profile =
    Profile { role: Role::Split, reads: Reads::Paced, retry: Retry::Never, high_water: usize::MAX };

#[derive(Default)]
pub(crate) struct Split {
    pairs: Pairs<Status, Option<Box<Request>>>,
}

impl Split {
    /// Makes the pair for a client's flow. Its server is dialled in the next turn.
    fn begin(&mut self, backend: usize, origin: &Origin, up: &mut Upstream) -> u32 {
        let (client, server) = origin.addresses();
        // Only the rules count here, or any host could put itself first by marking its SYN.
        let rules = origin.listener.transparent.as_ref();
        let precedence = rules.and_then(|it| it.precedence(client, server)).unwrap_or(0);
        let request = Request { client, server, listener: origin.id.listener(), precedence };
        self.pairs.insert(origin.id, Some(Box::new(request)), Stream::new(&PROFILE, backend, 0), up)
    }
}

/// Opens the flow to the server from the listener of the other side.
fn dial(leg: Leg, pair: &mut Pair, up: &mut Upstream, flows: &mut dyn Flows) {
    let Some(request) = pair.handshake.take() else { return };
    let Request { client, server, listener, precedence } = *request;
    let (backend, env) = (leg.backend as usize, up.env);
    pair.server.status.is_done = true;
    let listener = env.listeners[listener].other_side(listener);
    let listener = listener.filter(|&it| it < env.listeners.len() && !pair.client.status.is_done);
    let Some(listener) = listener else { return };
    match flows.dial(listener, target(client, server), Binding::Split(leg)) {
        Ok(flow) => {
            pair.server = Side { flow: Some(flow), ..Side::default() };
            up.pools[backend].counters.connects += 1;
            if let Some((flow, _)) = flows.wake(flow) {
                flow.transport.raise_precedence(precedence);
            }
        }
        Err(refusal) => {
            let name = &env.listeners[listener].name;
            up.pools[backend].dial_log.note_refusal(name, server, refusal, env.now);
        }
    }
}

fn target(client: SocketAddr, server: SocketAddr) -> Target<'static> {
    let inner = Some((client.ip(), server.ip()));
    Target { peer: client, port: server.port(), inner, call: Call::default() }
}

impl StreamUser for Split {
    fn advance(&mut self, id: usize, up: &mut Upstream, flows: &mut dyn Flows) {
        self.pairs.advance(id, up, flows, dial);
    }

    fn buffered(&self) -> usize {
        self.pairs.buffered()
    }

    fn removed(&mut self, _: usize, stream: &Stream, _: &mut Upstream) {
        self.pairs.remove(stream);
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
        leg.pair.get_or_insert_with(|| self.begin(backend, origin, up));
        let pair = self.pairs.get_mut(leg);
        pair.is_none_or(|(pair, spares)| transfer::relay(leg, pair, flow, origin, spares, up))
    }

    fn release(&mut self, leg: &Leg, up: &mut Upstream) {
        self.pairs.release(leg, up);
    }

    fn server(&self, leg: &Leg, _: &Upstream) -> (usize, usize) {
        (leg.backend as usize, 0)
    }

    fn unacknowledged(&self, leg: &Leg, _: &impl Flow, _: &Upstream) -> u32 {
        leg.unacknowledged
    }

    fn is_stalled(&self, leg: &Leg, _: Option<usize>, _: &Upstream) -> bool {
        self.pairs.get(leg).is_none_or(|pair| pair.is_full_for(leg))
    }
}
