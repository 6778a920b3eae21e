//! Backend mode `mux`: the frames that a backend sends.

use tpgate_relay::mux::{self, Dial, Flags, Frame, HEADER_LEN, Header, Reason};
use tpgate_transport::{Flow, Refusal, SendError};

use super::Relay;
use super::link::{Channel, HalfClose, Link};
use super::session::{Session, Tie};
use super::stream::{LINK_HIGH_WATER, Phase};
use crate::context::Context;
use crate::flow_id::FlowId;
use crate::listener::{Listeners, Target};
use crate::{BackendFailure, CloseReason};

/// PONG and DIAL_FAILED do not wait for room as flows do. With this much unwritten, reading stops.
const MAX_UNWRITTEN_ANSWERS: usize = 4 * LINK_HIGH_WATER;
/// The first parts of continued SDUs, for all flows of a link together.
const MAX_UNFINISHED_BYTES: usize = 64 << 20;

/// What came of looking at the start of the input.
enum Step {
    /// This many bytes are dealt with. It may be more than have arrived.
    Took(usize),
    NeedsInput,
    NoBuffers,
    Backlog,
}

#[derive(Debug, thiserror::Error)]
enum Broken {
    #[error("its first frame is not HELLO")]
    NoHello,
    #[error(transparent)]
    Frame(#[from] mux::Error),
}

/// The flow with this number, if this link was told of it and has not been told of its end.
fn find(
    listeners: &mut Listeners,
    link: usize,
    flow: u64,
) -> Option<(&mut dyn Flow, &mut Session)> {
    listeners.touch(FlowId(flow)).filter(|(_, session)| {
        matches!(session.tie, Tie::Link { stream, channel } if stream as usize == link && channel.announced)
    })
}

/// Has the flows of these frames brought into the cache together, instead of one after the other.
fn expect_flows(mut frames: &[u8], listeners: &Listeners) {
    while let Some((header, rest)) = frames.split_first_chunk()
        && let Ok(header) = Header::parse(header)
        && listeners.expect(FlowId(header.flow))
    {
        frames = rest.get(header.len..).unwrap_or_default();
    }
}

impl Relay {
    pub(super) fn read_link(&mut self, id: usize, listeners: &mut Listeners, cx: &mut Context) {
        let stream = &mut self.streams[id];
        if !matches!(stream.phase, Phase::Greeting | Phase::Up) {
            return;
        }
        let mut input = std::mem::take(&mut stream.pipe.input);
        let (used, stop) = self.read_frames(id, input.rest(), listeners, cx);
        input.consume(used);
        let stream = &mut self.streams[id];
        stream.pipe.input = input;
        stream.pipe.stalled = matches!(stop, Ok(Step::NoBuffers | Step::Backlog));
        match stop {
            Err(broken) => self.link_failed(id, BackendFailure::Framing, &broken, listeners, cx),
            Ok(Step::NoBuffers) => self.starve(id, cx),
            // The end of the link counts only after all that came before it.
            Ok(Step::NeedsInput) if stream.pipe.read_end.is_some() => {
                self.link_failed(
                    id,
                    BackendFailure::Lost,
                    &"it closed the connection",
                    listeners,
                    cx,
                );
            }
            Ok(_) => {}
        }
    }

    /// Takes a link's frames straight from the receive buffer, if nothing waits before them. Returns
    /// the rest, for [`read_link`](Self::read_link), which meets again whatever stopped this.
    pub(super) fn read_in_place<'a>(
        &mut self,
        id: usize,
        bytes: &'a [u8],
        listeners: &mut Listeners,
        cx: &mut Context,
    ) -> &'a [u8] {
        let stream = &mut self.streams[id];
        let is_next = stream.phase == Phase::Up && stream.pipe.is_transparent();
        let Some(link) = stream.link().filter(|_| is_next) else { return bytes };
        expect_flows(bytes.get(link.skip..).unwrap_or_default(), listeners);
        &bytes[self.read_frames(id, bytes, listeners, cx).0..]
    }

    /// Returns how much of `input` is dealt with, and why not more.
    fn read_frames(
        &mut self,
        id: usize,
        input: &[u8],
        listeners: &mut Listeners,
        cx: &mut Context,
    ) -> (usize, Result<Step, Broken>) {
        let mut next = self.streams[id].link().map_or(0, |link| link.skip);
        let stop = loop {
            match self.read_frame(id, input.get(next..).unwrap_or_default(), listeners, cx) {
                Ok(Step::Took(len)) => next += len,
                stop => break stop,
            }
        };
        if let Some(link) = self.streams[id].link() {
            link.skip = next.saturating_sub(input.len());
        }
        (next.min(input.len()), stop)
    }

    fn read_frame(
        &mut self,
        id: usize,
        input: &[u8],
        listeners: &mut Listeners,
        cx: &mut Context,
    ) -> Result<Step, Broken> {
        let Some((header, rest)) = input.split_first_chunk::<HEADER_LEN>() else {
            return Ok(Step::NeedsInput);
        };
        let header = Header::parse(header)?;
        let (payload, took) = (rest.get(..header.len), Step::Took(HEADER_LEN + header.len));
        let stream = &mut self.streams[id];
        let greeting = stream.phase == Phase::Greeting;
        if greeting && (header.is_data() || !header.is_known()) {
            return Err(Broken::NoHello);
        }
        if !header.is_known() {
            return Ok(took);
        }
        if header.is_data() {
            let (Some(link), Some((flow, session))) =
                (stream.link(), find(listeners, id, header.flow))
            else {
                self.backends[stream.backend].counters.late_data += 1;
                return Ok(took);
            };
            let wait = take_data(link, &header, payload, flow, session, cx);
            if wait.is_none() && Flags::of(&header).has(Flags::CONFIRMS) {
                flow.confirm(1);
            }
            return Ok(wait.unwrap_or(took));
        }
        let Some(payload) = payload else { return Ok(Step::NeedsInput) };
        if stream.pipe.waiting_output() >= MAX_UNWRITTEN_ANSWERS && !stream.pipe.write_failed() {
            return Ok(Step::Backlog);
        }
        match Frame::parse(&header, payload)? {
            Frame::Hello(hello) if greeting => self.greeted(id, hello, cx),
            _ if greeting => return Err(Broken::NoHello),
            Frame::Ping(bytes) => self.answer(id, header.flow, &Frame::Pong(bytes), cx),
            Frame::Pong(bytes) => {
                let flow = bytes
                    .try_into()
                    .ok()
                    .and_then(|number| find(listeners, id, u64::from_be_bytes(number)));
                if let Some((flow, session)) = flow {
                    take_pong(flow, session);
                }
            }
            Frame::Dial(dial) => self.dial(id, &dial, listeners, cx),
            Frame::Credit(bytes) => {
                if let Some((_, Session { tie: Tie::Link { channel, .. }, .. })) =
                    find(listeners, id, header.flow)
                {
                    channel.allowance = channel.allowance.saturating_add(bytes);
                }
            }
            Frame::Confirm(count) => {
                if let Some((flow, _)) = find(listeners, id, header.flow) {
                    flow.confirm(count);
                }
            }
            Frame::Close { reason, text } => {
                if let (Some(link), Some((flow, session))) =
                    (stream.link(), find(listeners, id, header.flow))
                {
                    if reason == Reason::NORMAL {
                        flow.set_disconnect_data(text);
                    }
                    take_close(link, FlowId(header.flow), reason, flow, session);
                }
            }
            _ => {}
        }
        Ok(took)
    }

    fn answer(&mut self, id: usize, flow: u64, frame: &Frame<'_>, cx: &mut Context) {
        let stream = &mut self.streams[id];
        if !stream.pipe.write_failed() {
            frame.write(flow, stream.pipe.output(&mut cx.outbox));
        }
    }

    fn dial(&mut self, id: usize, dial: &Dial<'_>, listeners: &mut Listeners, cx: &mut Context) {
        match self.try_dial(id, dial, listeners, cx) {
            Ok(flow) => {
                self.add_flow(id);
                if let Some(link) = self.streams[id].link() {
                    link.tokens.insert(flow, dial.token);
                }
            }
            Err((reason, text)) => {
                self.answer(
                    id,
                    0,
                    &Frame::DialFailed { token: dial.token, reason, text: text.as_bytes() },
                    cx,
                );
            }
        }
    }

    fn try_dial(
        &self,
        id: usize,
        dial: &Dial<'_>,
        listeners: &mut Listeners,
        cx: &mut Context,
    ) -> Result<FlowId, (Reason, &'static str)> {
        let peer = dial.peer.ok_or((Reason::BAD_DIAL, "the peer is not given as ip:port"))?;
        let listener = self.listeners.iter().position(|listener| {
            !listener.retired
                && dial.listener.is_none_or(|name| name == listener.name)
                && listener.backends().any(|backend| backend == self.streams[id].backend)
        });
        let listener =
            listener.ok_or((Reason::BAD_DIAL, "no such listener routes to this backend"))?;
        let session =
            Session::new(Tie::Link { stream: id as u32, channel: Channel::default() }, cx.now);
        let target = Target { peer, port: dial.peer_port.unwrap_or(peer.port()), inner: None };
        listeners.0[listener].dial(target, session, cx).map_err(|refusal| {
            cx.counters[listener].refusals.count(refusal);
            match refusal {
                Refusal::IllegalParameters => {
                    (Reason::BAD_DIAL, "the listener cannot reach that address")
                }
                Refusal::Draining => (Reason::SHUTDOWN, refusal.into()),
                _ => (Reason::FULL, refusal.into()),
            }
        })
    }
}

/// Returns why the frame has to wait, if it does. One that cannot be sent is judged by its header
/// and skipped, so that no payload above the peer's limit is ever buffered.
fn take_data(
    link: &mut Link,
    header: &Header,
    payload: Option<&[u8]>,
    flow: &mut dyn Flow,
    session: &mut Session,
    cx: &mut Context,
) -> Option<Step> {
    let (id, is_sending) = (FlowId(header.flow), session.is_sending());
    let Tie::Link { channel, .. } = &mut session.tie else { return None };
    let flags = Flags::of(header);
    let (more, expedited) = (flags.has(Flags::MORE), flags.has(Flags::EXPEDITED));
    let begun =
        if link.unfinished.is_empty() { 0 } else { link.unfinished.get(&id).map_or(0, Vec::len) };
    let fault = if !is_sending {
        None
    } else if begun + header.len > flow.max_sdu()
        || (expedited && (more || header.len > flow.max_expedited()))
    {
        Some(CloseReason::BackendSduTooLarge)
    } else if header.len > channel.credit as usize {
        Some(CloseReason::CreditOverrun)
    } else {
        let Some(payload) = payload else { return Some(Step::NeedsInput) };
        if more && link.unfinished_bytes + payload.len() > MAX_UNFINISHED_BYTES {
            Some(CloseReason::NoMemory)
        } else {
            let sent = if expedited {
                flow.send_expedited(payload, &mut cx.buffers)
            } else {
                send_part(link, id, payload, more, flow, cx)
            };
            match sent {
                Ok(()) => {
                    channel.credit -= header.len as u32;
                    if channel.half_close == HalfClose::Pinged {
                        channel.half_close = HalfClose::PingedTooSoon;
                    }
                    session.ledger.note_answer(&mut cx.counters[id.listener()].responses, cx.now);
                    return None;
                }
                Err(SendError::NoBuffers) => return Some(Step::NoBuffers),
                Err(SendError::Empty) => Some(CloseReason::EmptySdu),
                Err(SendError::TooLarge) => Some(CloseReason::BackendSduTooLarge),
                // The peer has ended the flow in this turn.
                Err(_) => None,
            }
        }
    };
    link.take_unfinished(id);
    session.undelivered = true;
    cx.counters[id.listener()].undelivered_out += 1;
    if let Some(reason) = fault {
        session.close(flow, reason);
    }
    None
}

/// An SDU goes to the flow only when it is whole, so that the peer never gets a part of one.
fn send_part(
    link: &mut Link,
    id: FlowId,
    part: &[u8],
    more: bool,
    flow: &mut dyn Flow,
    cx: &mut Context,
) -> Result<(), SendError> {
    let mut sdu = match link.take_unfinished(id) {
        None if !more => return flow.send(part, &mut cx.buffers),
        begun => begun.unwrap_or_default(),
    };
    let begun = sdu.len();
    sdu.extend_from_slice(part);
    let result = if more { Ok(()) } else { flow.send(&sdu, &mut cx.buffers) };
    if result == Err(SendError::NoBuffers) {
        sdu.truncate(begun);
    } else if !more {
        return result;
    }
    link.unfinished_bytes += sdu.len();
    link.unfinished.insert(id, sdu);
    result
}

fn take_pong(flow: &mut dyn Flow, session: &mut Session) {
    let Tie::Link { channel, .. } = &mut session.tie else { return };
    match channel.half_close {
        HalfClose::Pinged => session.close(flow, CloseReason::PeerClosed),
        HalfClose::PingedTooSoon => channel.half_close = HalfClose::Untold,
        HalfClose::Untold | HalfClose::Told => {}
    }
}

fn take_close(
    link: &mut Link,
    id: FlowId,
    reason: Reason,
    flow: &mut dyn Flow,
    session: &mut Session,
) {
    let reason = match (reason, link.take_unfinished(id)) {
        (Reason::NORMAL, None) => CloseReason::BackendClosed,
        (Reason::NORMAL, Some(_)) => CloseReason::BackendTruncated,
        _ => CloseReason::BackendError,
    };
    if let Tie::Link { channel, .. } = &mut session.tie {
        channel.closed = true;
    }
    session.close(flow, reason);
}
