//! Backend mode `cotp`: each client's flow is paired with a flow that a listener opens to a server.
//!
//! The two legs are ordinary flows, so each has its own class and carrier. A leg that is served fills
//! the other's queue and wakes it for the next turn.

mod call;
mod pair;
mod transfer;

use slab::Slab;
use tpgate_transport::Flow;

use super::queue::Spares;
use super::{BackendMode, Pick};
use crate::flow::Origin;
use crate::relay::upstream::{Stream, StreamUser, Upstream};
use crate::report::CloseReason;
use crate::session::{Binding, FlowMut, Flows, Leg};
use pair::{Handshake, Pair};

#[derive(Default)]
pub(crate) struct Cotp {
    pairs: Slab<Pair>,
    spares: Spares,
}

impl Cotp {
    fn pair(&self, leg: &Leg) -> Option<&Pair> {
        self.pairs.get(leg.pair? as usize)
    }
}

impl StreamUser for Cotp {
    /// The pair's timer has fired, or memory has come free.
    fn advance(&mut self, id: usize, up: &mut Upstream, flows: &mut dyn Flows) {
        let number = up.streams[id].user_key as usize;
        let pair = &mut self.pairs[number];
        call::advance(number, pair, up, flows);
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

impl BackendMode for Cotp {
    type State = Leg;

    /// Only a flow that a reload has moved to this backend comes here. The others are bound from their CR on.
    fn bind(&mut self, to: Pick, _: &impl Flow, _: &Origin, _: &mut Upstream) -> Binding {
        Binding::Leg(Leg::of_client(to.backend))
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
        if leg.pair.is_none() && !flow.session.has_ended() {
            let pair = call::begin(self.pairs.vacant_key(), leg.backend as usize, flow, origin, up);
            leg.pair = pair.map(|pair| self.pairs.insert(pair) as u32);
        }
        let Some(pair) = leg.pair.map(|number| &mut self.pairs[number as usize]) else {
            flow.session.undelivered |= flow.stop_receiving();
            flow.abort(CloseReason::NoBackend);
            return true;
        };
        if !leg.is_server {
            call::answer_client(pair, flow);
        } else if call::follow_server(pair, flow, up) {
            return true;
        }
        transfer::relay(leg, pair, flow, &mut self.spares, up)
    }

    fn release(&mut self, leg: &Leg, up: &mut Upstream) {
        let Some(pair) = leg.pair.map(|number| &mut self.pairs[number as usize]) else { return };
        let (ours, theirs) = pair.sides(leg.is_server);
        ours.flow = None;
        if theirs.flow.is_none() {
            up.count_flows(pair.stream, -1);
            up.mark_dirty(pair.stream);
        }
    }

    /// A client that has no pair has no server either, and gets a number that none has.
    fn server(&self, leg: &Leg, up: &Upstream) -> (usize, usize) {
        let server = self.pair(leg).map(|pair| up.streams[pair.stream].server);
        (leg.backend as usize, server.unwrap_or(usize::MAX))
    }

    fn unacknowledged(&self, leg: &Leg, _: &impl Flow, _: &Upstream) -> u32 {
        leg.unacknowledged
    }

    fn is_stalled(&self, leg: &Leg, _: Option<usize>, _: &Upstream) -> bool {
        self.pair(leg).is_none_or(|pair| {
            let other = if leg.is_server { &pair.client } else { &pair.server };
            other.queue.is_full() || matches!(pair.handshake, Handshake::Calling(_))
        })
    }
}
