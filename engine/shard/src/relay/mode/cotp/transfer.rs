//! Moves TSDUs between one leg and the queues of its pair.

use tpgate_transport::{Flow, SendError};

use super::pair::{End, Pair};
use crate::relay::mode::has_room;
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
    let (ours, theirs) = pair.sides(leg.is_server);
    let (was_full, passed_on) = (ours.queue.is_full(), theirs.queue.len());

    if flow.session.is_sending()
        && send(leg, &mut ours.queue, flow, spares) == Err(SendError::NoBuffers)
    {
        up.starve(stream, flow.buffers.outbound_bytes());
    }
    if !flow.session.is_sending() && flow.session.state != State::Opening {
        flow.session.undelivered |= ours.queue.discard();
    }
    match theirs.end {
        None => receive(leg, &mut theirs.queue, flow, spares),
        Some(_) => flow.session.undelivered |= flow.stop_receiving(),
    }

    if flow.session.has_ended() && flow.next_sdu().is_none() {
        ours.end = Some(End::of(flow));
    }
    let has_news = ours.end.is_some() || theirs.queue.len() > passed_on;
    if has_news || (was_full && !ours.queue.is_full()) {
        up.schedule.woken.extend(theirs.flow.map(|other| (None, other)));
    }
    match &theirs.end {
        Some(end) if ours.end.is_none() && ours.queue.is_empty() => {
            end.pass_on(flow);
            true
        }
        _ => ours.end.is_some(),
    }
}

fn send(
    leg: &mut Leg,
    queue: &mut Queue,
    flow: &mut FlowMut<impl Flow>,
    spares: &mut Spares,
) -> Result<(), SendError> {
    let (before, mut outcome) = (leg.unacknowledged, Ok(()));
    queue.pop_while(spares, |tsdu, is_expedited| {
        let FlowMut { transport, buffers, .. } = flow;
        outcome = match has_room(leg.unacknowledged, *transport) {
            false => return false,
            true if is_expedited && transport.max_expedited() > 0 => {
                transport.send_expedited(tsdu, buffers)
            }
            true => transport.send(tsdu, buffers),
        };
        leg.unacknowledged += outcome.map_or(0, |()| tsdu.len() as u32);
        outcome.is_ok()
    });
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
