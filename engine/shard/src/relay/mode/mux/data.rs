//! From a backend's DATA frames to whole SDUs in a flow.

use tpgate_relay::mux::{Flags, Header};
use tpgate_transport::{Flow, SendError};

use super::link::{Link, Stop};
use crate::report::CloseReason;
use crate::session::{Channel, FlowMut, HalfClose};

/// The most that all flows of a link may hold in the first parts of continued SDUs.
const MAX_UNFINISHED_BYTES: usize = 64 << 20;

/// Takes a DATA frame. One that breaks a limit is rejected by its header alone, so that an oversized
/// payload is never buffered.
#[inline]
pub(super) fn take(
    header: &Header,
    payload: Option<&[u8]>,
    link: &mut Link,
    channel: &mut Channel,
    flow: &mut FlowMut<dyn Flow>,
) -> Result<(), Stop> {
    let flags = Flags::of(header);
    let (more, expedited) = (flags.has(Flags::MORE), flags.has(Flags::EXPEDITED));
    let begun = link.unfinished_len(flow.id).unwrap_or(0);
    let is_too_large = begun + header.len > flow.transport.max_sdu()
        || (expedited && (more || header.len > flow.transport.max_expedited()));
    let fault = match payload {
        _ if !flow.session.is_sending() => None,
        _ if is_too_large => Some(CloseReason::BackendSduTooLarge),
        _ if header.len > channel.credit as usize => Some(CloseReason::CreditOverrun),
        None => return Err(Stop::NeedsInput),
        Some(_) if more && link.unfinished_bytes + header.len > MAX_UNFINISHED_BYTES => {
            Some(CloseReason::NoMemory)
        }
        Some(payload) => match send(payload, flags, link, flow) {
            Ok(()) => {
                note_taken(header.len, channel, flow);
                return Ok(());
            }
            Err(error) => fault_of(error)?,
        },
    };
    link.take_unfinished(flow.id);
    flow.session.undelivered = true;
    flow.counters.undelivered_out += 1;
    if let Some(reason) = fault {
        flow.close(reason);
    }
    Ok(())
}

/// Notes that a frame's `len` bytes, for which the backend had credit, have been taken.
#[inline(always)]
pub(super) fn note_taken(
    len: usize,
    channel: &mut Channel,
    flow: &mut FlowMut<impl Flow + ?Sized>,
) {
    channel.credit -= len as u32;
    if channel.half_close == HalfClose::PingSent {
        channel.half_close = HalfClose::PingOutdated;
    }
    flow.note_response();
}

#[cold]
#[inline(never)]
fn fault_of(error: SendError) -> Result<Option<CloseReason>, Stop> {
    match error {
        SendError::NoBuffers => Err(Stop::NoBuffers),
        SendError::Empty => Ok(Some(CloseReason::EmptySdu)),
        SendError::TooLarge => Ok(Some(CloseReason::BackendSduTooLarge)),
        // The peer has ended the flow in this turn.
        _ => Ok(None),
    }
}

/// An SDU goes to the flow only when it is whole, so that the peer never gets a part of one.
#[inline]
fn send(
    part: &[u8],
    flags: Flags,
    link: &mut Link,
    flow: &mut FlowMut<dyn Flow>,
) -> Result<(), SendError> {
    if flags.has(Flags::EXPEDITED) {
        return flow.transport.send_expedited(part, flow.buffers);
    }
    if !flags.has(Flags::MORE) && link.unfinished_len(flow.id).is_none() {
        return flow.transport.send(part, flow.buffers);
    }
    send_continued(part, flags.has(Flags::MORE), link, flow)
}

#[inline(never)]
fn send_continued(
    part: &[u8],
    more: bool,
    link: &mut Link,
    flow: &mut FlowMut<dyn Flow>,
) -> Result<(), SendError> {
    let mut sdu = link.take_unfinished(flow.id).unwrap_or_default();
    let begun = sdu.len();
    sdu.extend_from_slice(part);
    let result = if more { Ok(()) } else { flow.transport.send(&sdu, flow.buffers) };
    if result == Err(SendError::NoBuffers) {
        // The frame will be read again.
        sdu.truncate(begun);
    } else if !more {
        return result;
    }
    link.unfinished_bytes += sdu.len();
    link.unfinished.insert(flow.id, sdu);
    result
}
