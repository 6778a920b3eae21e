//! Backend mode `cotp`: each client's flow is paired with a flow that a listener opens to a server.
//!
//! The two legs are ordinary flows, so each has its own class and carrier.

mod call;
mod pair;
mod transfer;

use tpgate_transport::Flow;

use super::pairs::Pairs;
use super::{BackendMode, Pick};
use crate::flow::Origin;
use crate::relay::upstream::{Stream, StreamUser, Upstream};
use crate::report::CloseReason;
use crate::session::{Binding, FlowMut, Flows, Leg};
use pair::{End, Handshake};

#[derive(Default)]
pub(crate) struct Cotp {
    pairs: Pairs<Option<End>, Handshake>,
}

impl StreamUser for Cotp {
    fn advance(&mut self, id: usize, up: &mut Upstream, flows: &mut dyn Flows) {
        self.pairs.advance(id, up, flows, call::advance);
    }

    fn buffered(&self) -> usize {
        self.pairs.buffered()
    }

    fn removed(&mut self, _: usize, stream: &Stream, _: &mut Upstream) {
        self.pairs.remove(stream);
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
            let call = call::begin(leg.backend as usize, flow, origin, up);
            leg.pair = call.map(|(call, stream)| self.pairs.insert(flow.id, call, stream, up));
        }
        let Some((pair, spares)) = self.pairs.get_mut(leg) else {
            flow.session.undelivered |= flow.stop_receiving();
            flow.abort(CloseReason::NoBackend);
            return true;
        };
        if !leg.is_server {
            call::answer_client(pair, flow);
        } else if call::follow_server(pair, flow, up) {
            return true;
        }
        transfer::relay(leg, pair, flow, spares, up)
    }

    fn release(&mut self, leg: &Leg, up: &mut Upstream) {
        self.pairs.release(leg, up);
    }

    /// A client that has no pair has no server either, and gets a number that none has.
    fn server(&self, leg: &Leg, up: &Upstream) -> (usize, usize) {
        let server = self.pairs.get(leg).map(|pair| up.streams[pair.stream].server);
        (leg.backend as usize, server.unwrap_or(usize::MAX))
    }

    fn unacknowledged(&self, leg: &Leg, _: &impl Flow, _: &Upstream) -> u32 {
        leg.unacknowledged
    }

    fn is_stalled(&self, leg: &Leg, _: Option<usize>, _: &Upstream) -> bool {
        self.pairs.get(leg).is_none_or(|pair| {
            pair.is_full_for(leg) || matches!(pair.handshake, Handshake::Calling(_))
        })
    }
}
