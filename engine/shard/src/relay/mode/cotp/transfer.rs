//! Moves TSDUs between one leg and the queues of its pair.

use tpgate_transport::{Flow, SendError};

use super::pair::{End, Pair, Side};
use crate::relay::mode::queue::{Queue, Spares};
use crate::relay::upstream::Upstream;
use crate::report::CloseReason;
use crate::session::{FlowMut, Leg, State};

/// Moves what can move in both directions, and returns whether the leg is done with its pair.
pub(super) fn relay(
    leg: &mut Leg,
    pair: &mut Pair,
    flow: &mut FlowMut<impl Flow>,
    spares: &mut Spares,
    up: &mut Upstream,
) -> bool {
    let stream = pair.stream;
    let (ours, theirs) = pair.sides(leg);
    let (was_full, passed_on) = (ours.queue.is_full(), theirs.queue.len());

    if flow.session.is_sending() && send(leg, ours, flow, spares) == Err(SendError::NoBuffers) {
        up.starve(stream, flow.buffers.outbound_bytes());
    }
    if !flow.session.is_sending() && flow.session.state != State::Opening {
        flow.session.undelivered |= ours.queue.discard();
    }
    match theirs.status {
        None => receive(leg, &mut theirs.queue, flow, spares),
        Some(_) => flow.session.undelivered |= flow.stop_receiving(),
    }

    if flow.session.has_ended() && flow.next_sdu().is_none() {
        ours.status = Some(End::of(flow));
    }
    let has_news = ours.status.is_some() || theirs.queue.len() > passed_on;
    if has_news || (was_full && !ours.queue.is_full()) {
        theirs.wake(up);
    }
    match &theirs.status {
        Some(end) if ours.status.is_none() && ours.queue.is_empty() => {
            end.pass_on(flow);
            true
        }
        _ => ours.status.is_some(),
    }
}

fn send(
    leg: &mut Leg,
    ours: &mut Side,
    flow: &mut FlowMut<impl Flow>,
    spares: &mut Spares,
) -> Result<(), SendError> {
    let before = leg.unacknowledged;
    let outcome = ours.send(leg, flow, spares);
    // A drain waits for a leg whose request is unanswered. On the server's leg, requests go out.
    match (leg.unacknowledged > before, leg.is_server) {
        (true, true) => flow.session.note_request(0, flow.env.now),
        (true, false) => flow.note_response(),
        (false, _) => {}
    }
    if outcome == Err(SendError::TooLarge) {
        flow.close(CloseReason::BackendSduTooLarge);
    }
    outcome
}

fn receive(leg: &Leg, queue: &mut Queue, flow: &mut FlowMut<impl Flow>, spares: &mut Spares) {
    while !queue.is_full()
        && let Some(len) = flow.next_sdu()
    {
        queue.push(len, flow, spares);
        flow.counters.sdus_in += 1;
        if leg.is_server {
            flow.session.bytes_in += len as u64;
            flow.session.note_progress(flow.env.now);
            flow.note_response();
        } else {
            flow.session.note_request(len, flow.env.now);
        }
    }
}
