//! Moves SDUs between a flow and its own TCP connection.

use std::time::Duration;

use tpgate_io::Outbox;
use tpgate_relay::{Framing, FramingError};
use tpgate_transport::{Flow, SendError};

use crate::flow::Origin;
use crate::relay::mode::has_room;
use crate::relay::upstream::{Stream, Upstream};
use crate::report::{BackendFailure, CloseReason};
use crate::session::{Connection, FlowMut};
use crate::tcp::{Pipe, ReadEnd};

/// How often a flow whose source is at its limit looks again, if no acknowledgement will wake it.
const SOURCE_POLL: Duration = Duration::from_millis(500);

/// Why no further SDU went from the connection to the flow.
enum Stop {
    NeedsInput,
    FlowIsFull,
    SourceIsFull,
    NoBuffers,
    FlowHasEnded,
    Close(CloseReason),
}

pub(super) fn to_backend(
    flow: &mut FlowMut<impl Flow>,
    framing: Framing,
    stream: &mut Stream,
    outbox: &mut Outbox,
) {
    let mut deliverable =
        !stream.pipe.write_failed() && stream.pipe.read_end != Some(ReadEnd::Broken);
    while deliverable
        && stream.takes_output()
        && let Some(len) = flow.next_sdu()
    {
        if len > framing.max_sdu() {
            flow.close(CloseReason::SduTooLarge);
            deliverable = false;
        } else {
            let out = stream.pipe.output(outbox);
            framing.write_prefix(len, out);
            flow.transport.read_sdu(flow.buffers, out);
            flow.counters.sdus_in += 1;
            flow.session.note_request(len, flow.env.now);
        }
    }
    if flow.transport.peer_finished() {
        stream.pipe.finish_output();
    }
    if !deliverable {
        let has_lost_output = stream.pipe.write_failed() && stream.pipe.unwritten() > 0;
        flow.session.undelivered |= flow.stop_receiving() || has_lost_output;
    }
}

pub(super) fn to_peer(
    flow: &mut FlowMut<impl Flow>,
    framing: Framing,
    Connection { stream: id, unacknowledged }: &mut Connection,
    origin: &Origin,
    up: &mut Upstream,
) {
    let stream = &mut up.streams[*id as usize];
    let (pipe, counters) = (&mut stream.pipe, &mut up.pools[stream.backend].counters);
    let before = *unacknowledged;
    let stop = match flow.session.reason {
        None if flow.source_is_full(before, pipe.input.rest().len(), origin) => Stop::SourceIsFull,
        None => send_sdus(flow, framing, pipe, unacknowledged),
        Some(_) => Stop::FlowHasEnded,
    };
    if *unacknowledged > before {
        flow.note_response();
    }
    pipe.stalled = flow.session.is_sending()
        && matches!(stop, Stop::FlowIsFull | Stop::SourceIsFull | Stop::NoBuffers);
    match stop {
        // Reading goes on, or a server that is blocked in a write would never read our last SDUs.
        _ if !flow.session.is_sending() => {
            let is_late = pipe.input.discard();
            flow.session.undelivered |= is_late;
            counters.late_data += u64::from(is_late);
        }
        Stop::SourceIsFull if before == 0 => {
            up.set_timer(*id as usize, Some(up.env.now + SOURCE_POLL))
        }
        Stop::NeedsInput | Stop::FlowHasEnded | Stop::FlowIsFull | Stop::SourceIsFull => {}
        Stop::NoBuffers => up.starve(*id as usize, flow.buffers.outbound_bytes()),
        Stop::Close(reason) => {
            match reason {
                CloseReason::BackendLost => counters.failures.count(BackendFailure::Lost),
                CloseReason::BackendFraming | CloseReason::BackendTruncated => {
                    counters.failures.count(BackendFailure::Framing);
                }
                _ => {}
            }
            pipe.input.discard();
            flow.close(reason);
        }
    }
}

fn send_sdus(
    flow: &mut FlowMut<impl Flow>,
    framing: Framing,
    pipe: &mut Pipe,
    unacknowledged: &mut u32,
) -> Stop {
    loop {
        let (sdu, len) = match framing.split(pipe.input.rest(), flow.transport.max_sdu()) {
            Ok(Some(found)) => found,
            Ok(None) => break,
            Err(FramingError::TooLarge) => return Stop::Close(CloseReason::BackendSduTooLarge),
            Err(_) => return Stop::Close(CloseReason::BackendFraming),
        };
        if !has_room(*unacknowledged, flow.transport) {
            return Stop::FlowIsFull;
        }
        match flow.transport.send(sdu, flow.buffers) {
            Ok(()) => *unacknowledged += sdu.len() as u32,
            Err(SendError::NoBuffers) => return Stop::NoBuffers,
            Err(SendError::Empty) => return Stop::Close(CloseReason::EmptySdu),
            Err(SendError::TooLarge) => return Stop::Close(CloseReason::BackendSduTooLarge),
            Err(_) => return Stop::FlowHasEnded,
        }
        pipe.input.consume(len);
    }
    Stop::Close(match pipe.read_end {
        None => return Stop::NeedsInput,
        Some(ReadEnd::Broken) => CloseReason::BackendLost,
        Some(ReadEnd::Clean) if pipe.input.rest().is_empty() => CloseReason::BackendClosed,
        Some(ReadEnd::Clean) => CloseReason::BackendTruncated,
    })
}
