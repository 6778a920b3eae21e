//! Pairs of flows that carry each other's data, for the modes `cotp` and `split`.
//!
//! The two legs are ordinary flows. A leg that is served fills the other's queue and wakes it for the
//! next turn.

use slab::Slab;
use tpgate_transport::{Flow, Instant, SendError};

use super::has_room;
use super::queue::{Queue, Spares};
use crate::flow::FlowId;
use crate::relay::upstream::{Phase, Stream, Upstream};
use crate::report::CloseReason;
use crate::session::{FlowMut, Flows, Leg};

/// A mode's pairs. It keeps a status `S` for each leg, and an `H` for the handshakes of both.
pub(super) struct Pairs<S, H> {
    slab: Slab<Pair<S, H>>,
    spares: Spares,
}

pub(super) struct Pair<S, H> {
    /// A stream without a socket. It holds the choice of server and the timer, and waits for memory.
    pub(super) stream: usize,
    pub(super) client: Side<S>,
    pub(super) server: Side<S>,
    pub(super) handshake: H,
}

/// One leg, as the other sees it.
#[derive(Default)]
pub(super) struct Side<S> {
    /// The flow, while it is bound to the pair.
    pub(super) flow: Option<FlowId>,
    /// The data for this leg's peer.
    pub(super) queue: Queue,
    pub(super) status: S,
}

impl<S, H> Default for Pairs<S, H> {
    fn default() -> Self {
        Self { slab: Slab::new(), spares: Spares::default() }
    }
}

impl<S: Default, H> Pairs<S, H> {
    /// Makes the pair for a client's flow, and returns its number. Its timer fires in the next turn.
    pub(super) fn insert(
        &mut self,
        client: FlowId,
        handshake: H,
        mut stream: Stream,
        up: &mut Upstream,
    ) -> u32 {
        stream.user_key = self.slab.vacant_key() as u64;
        stream.phase = Phase::Dead(CloseReason::NoBackend);
        let stream = up.streams.insert(stream);
        up.count_flows(stream, 1);
        up.set_timer(stream, Some(Instant::ZERO));
        let client = Side { flow: Some(client), ..Side::default() };
        self.slab.insert(Pair { stream, client, server: Side::default(), handshake }) as u32
    }

    pub(super) fn get(&self, leg: &Leg) -> Option<&Pair<S, H>> {
        self.slab.get(leg.pair? as usize)
    }

    /// A leg's pair, and the buffers for its queues.
    pub(super) fn get_mut(&mut self, leg: &Leg) -> Option<(&mut Pair<S, H>, &mut Spares)> {
        Some((self.slab.get_mut(leg.pair? as usize)?, &mut self.spares))
    }

    /// The timer of this stream has fired, or memory has come free. `dial` gets the pair with the leg for
    /// a flow to its server, and then both flows are woken.
    pub(super) fn advance(
        &mut self,
        stream: usize,
        up: &mut Upstream,
        flows: &mut dyn Flows,
        dial: impl FnOnce(Leg, &mut Pair<S, H>, &mut Upstream, &mut dyn Flows),
    ) {
        let Stream { user_key, backend, .. } = up.streams[stream];
        let leg = Leg { pair: Some(user_key as u32), is_server: true, ..Leg::of_client(backend) };
        let pair = &mut self.slab[user_key as usize];
        dial(leg, pair, up, flows);
        for flow in pair.client.flow.into_iter().chain(pair.server.flow) {
            flows.wake(flow);
        }
    }

    /// Lets go of a leg. The pair's stream is removed once both have gone.
    pub(super) fn release(&mut self, leg: &Leg, up: &mut Upstream) {
        let Some((pair, _)) = self.get_mut(leg) else { return };
        let (ours, theirs) = pair.sides(leg);
        ours.flow = None;
        if theirs.flow.is_none() {
            up.count_flows(pair.stream, -1);
            up.mark_dirty(pair.stream);
        }
    }

    pub(super) fn remove(&mut self, stream: &Stream) {
        self.slab.remove(stream.user_key as usize);
    }

    pub(super) fn buffered(&self) -> usize {
        self.slab.iter().map(|(_, pair)| pair.client.queue.len() + pair.server.queue.len()).sum()
    }
}

impl<S, H> Pair<S, H> {
    /// A leg's own side, and the other one.
    pub(super) fn sides(&mut self, leg: &Leg) -> (&mut Side<S>, &mut Side<S>) {
        let Self { client, server, .. } = self;
        if leg.is_server { (server, client) } else { (client, server) }
    }

    /// Whether the other leg has no room for this one's data.
    pub(super) fn is_full_for(&self, leg: &Leg) -> bool {
        if leg.is_server { &self.client } else { &self.server }.queue.is_full()
    }
}

impl<S> Side<S> {
    /// Gives the leg's flow as much of the queue as it has room for.
    pub(super) fn send(
        &mut self,
        leg: &mut Leg,
        flow: &mut FlowMut<impl Flow>,
        spares: &mut Spares,
    ) -> Result<(), SendError> {
        let (FlowMut { transport, buffers, .. }, mut outcome) = (flow, Ok(()));
        self.queue.pop_while(spares, |sdu, is_expedited| {
            outcome = match has_room(leg.unacknowledged, *transport) {
                false => return false,
                true if is_expedited && transport.max_expedited() > 0 => {
                    transport.send_expedited(sdu, buffers)
                }
                true => transport.send(sdu, buffers),
            };
            leg.unacknowledged += outcome.map_or(0, |()| sdu.len() as u32);
            outcome.is_ok()
        });
        outcome
    }

    /// Has this leg served in the next turn.
    pub(super) fn wake(&self, up: &mut Upstream) {
        up.schedule.woken.extend(self.flow.map(|flow| (None, flow)));
    }
}
