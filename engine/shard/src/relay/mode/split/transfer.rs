//! Moves data, FINs and resets between one leg and its pair.

use std::time::Duration;

use tpgate_transport::{Cause, Ending, Flow, SendError};

use super::pair::{Pair, Side, Status};
use crate::flow::Origin;
use crate::relay::mode::queue::Spares;
use crate::relay::upstream::{MAX_LINGER, Upstream};
use crate::report::CloseReason;
use crate::session::{FlowMut, Leg, State};

/// The reset of one leg follows the data that came before it, for at most `MAX_LINGER`. A peer whose own
/// data can no longer be delivered is told after this time.
const RESET_WAIT: Duration = Duration::from_secs(10);
/// How often a leg whose source is at its limit looks again, if no acknowledgement will wake it.
const SOURCE_POLL: Duration = Duration::from_millis(500);

/// Moves what can move in both directions, and returns whether the leg is done with its pair.
pub(super) fn relay(
    leg: &mut Leg,
    pair: &mut Pair,
    flow: &mut FlowMut<impl Flow>,
    origin: &Origin,
    spares: &mut Spares,
    up: &mut Upstream,
) -> bool {
    let stream = pair.stream;
    let (ours, theirs) = pair.sides(leg);
    let (news, passed_on) = (ours.news(), theirs.queue.len());

    if flow.source_is_full(leg.unacknowledged, ours.queue.len(), origin) {
        if leg.unacknowledged == 0 {
            up.set_timer(stream, Some(up.env.now + SOURCE_POLL));
        }
    } else if flow.session.is_sending() {
        let before = leg.unacknowledged;
        if ours.send(leg, flow, spares) == Err(SendError::NoBuffers) {
            up.starve(stream, flow.buffers.outbound_bytes());
        }
        if leg.unacknowledged > before {
            flow.note_response();
        }
    }
    if !flow.session.is_sending() && flow.session.state != State::Opening {
        flow.session.undelivered |= ours.queue.discard();
    }
    receive(theirs, flow, spares);
    if !flow.session.has_ended() {
        follow(leg, ours, &theirs.status, flow);
        let wait = if flow.session.undelivered { RESET_WAIT } else { MAX_LINGER };
        if let Some(due) = theirs.status.failed_at.map(|since| since + wait) {
            if due <= up.env.now {
                flow.abort(CloseReason::BackendLost);
            } else {
                up.set_timer(stream, Some(due.min(up.env.now + SOURCE_POLL)));
            }
        }
    }
    publish(&mut ours.status, flow);
    if ours.news() != news || theirs.queue.len() > passed_on {
        theirs.wake(up);
    }
    ours.status.is_done && theirs.status.is_done
}

/// Does to this leg's peer what the other leg's peer has done.
fn follow(leg: &Leg, ours: &Side, theirs: &Status, flow: &mut FlowMut<impl Flow>) {
    let has_failed = theirs.failed_at.is_some();
    if !leg.is_server && !theirs.was_open {
        if theirs.was_refused {
            flow.close(CloseReason::BackendError);
        } else if theirs.is_done {
            // The client hears nothing, as from the server, and its next SYN begins a new attempt.
            flow.abort(CloseReason::NoBackend);
        }
    } else if flow.session.state == State::Opening {
        // What a server has sent before its reset waits for the client's handshake.
        if !leg.is_server {
            flow.transport.answer(&[]);
        } else if has_failed {
            flow.abort(CloseReason::BackendLost);
        }
    } else if ours.queue.is_empty() && has_failed && theirs.is_done {
        // The reset follows what is queued, even if a FIN has been sent.
        flow.session.reason = Some(CloseReason::BackendLost);
        flow.transport.close(Cause::Unavailable);
    } else if ours.queue.is_empty() && theirs.has_finished {
        flow.close(CloseReason::BackendClosed);
    }
}

/// Tells the other leg how far this one has come.
fn publish(ours: &mut Status, flow: &mut FlowMut<impl Flow>) {
    ours.was_open = flow.session.was_open;
    ours.has_finished |= flow.transport.peer_finished();
    let State::Ended(ending) = flow.session.state else { return };
    ours.was_refused = matches!(ending, Ending::Refused(_) | Ending::Incompatible);
    if !matches!(flow.session.outcome(), Some(CloseReason::PeerClosed | CloseReason::BackendClosed))
    {
        ours.failed_at.get_or_insert(flow.env.now);
    }
    ours.is_done = flow.next_sdu().is_none();
    // The other leg's timers decide how long the last data may wait, which may be a whole outage.
    flow.session.note_progress(flow.env.now);
}

fn receive(theirs: &mut Side, flow: &mut FlowMut<impl Flow>, spares: &mut Spares) {
    while !theirs.queue.is_full()
        && let Some(len) = flow.next_sdu()
    {
        theirs.queue.push(len, flow, spares);
        flow.counters.sdus_in += 1;
        flow.session.note_request(len, flow.env.now);
        // Reading goes on, or a peer that is blocked in a write would never read our last data.
        if theirs.status.failed_at.is_some() {
            flow.session.undelivered |= theirs.queue.discard();
        }
    }
}
