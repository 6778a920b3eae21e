//! The frames that a backend sends.

use tpgate_relay::mux::{Dial, Flags, Frame, HEADER_LEN, Header, Reason};
use tpgate_transport::{Call, Flow, Refusal};

use super::data;
use super::link::{HIGH_WATER, Link, Stop};
use crate::flow::FlowId;
use crate::relay::upstream::{Phase, Upstream};
use crate::report::CloseReason;
use crate::session::{Binding, Channel, FlowMut, Flows, HalfClose, Target};

/// PONG and DIAL_FAILED cannot wait for room as flows do, so reading stops with this much unwritten.
const MAX_UNWRITTEN_ANSWERS: usize = 4 * HIGH_WATER;
const NO_HELLO: &str = "its first frame is not HELLO";

/// Prefetches the flows of these frames, so that their cache misses overlap.
pub(super) fn prefetch(mut frames: &[u8], flows: &dyn Flows) {
    while let Some((header, rest)) = frames.split_first_chunk()
        && let Ok(header) = Header::parse(header)
        && flows.prefetch(FlowId(header.flow))
    {
        frames = rest.get(header.len..).unwrap_or_default();
    }
}

/// Whether the link on stream `id` has had a flow's OPEN, and not yet its CLOSE.
#[inline]
pub(super) fn is_on(binding: &Binding, id: usize) -> bool {
    matches!(binding, Binding::Channel(it) if it.stream as usize == id && it.is_open_sent())
}

/// The flow with this number, if it [is on](is_on) the link.
fn find(
    flows: &mut dyn Flows,
    id: usize,
    flow: u64,
) -> Option<(FlowMut<'_, dyn Flow>, &mut Channel)> {
    let woken = flows.wake(FlowId(flow)).filter(|(_, binding)| is_on(binding, id));
    let (flow, Binding::Channel(channel)) = woken? else { return None };
    Some((flow, channel))
}

pub(super) struct Reader<'a, 'b> {
    /// The number of the link's stream.
    pub(super) id: usize,
    pub(super) link: &'a mut Link,
    pub(super) up: &'a mut Upstream<'b>,
    pub(super) flows: &'a mut dyn Flows,
}

impl Reader<'_, '_> {
    /// Returns how much of `input` it has dealt with, and why not more.
    pub(super) fn read(&mut self, input: &[u8]) -> (usize, Stop) {
        let mut next = self.link.skip;
        let stop = loop {
            match self.read_frame(input.get(next..).unwrap_or_default()) {
                Ok(len) => next += len,
                Err(stop) => break stop,
            }
        };
        self.link.skip = next.saturating_sub(input.len());
        (next.min(input.len()), stop)
    }

    /// Reads one frame or a run of whole SDUs, and returns their length. A payload that is discarded
    /// need not have arrived yet.
    fn read_frame(&mut self, input: &[u8]) -> Result<usize, Stop> {
        let (header, rest) = input.split_first_chunk().ok_or(Stop::NeedsInput)?;
        let header = Header::parse(header)?;
        let payload = rest.get(..header.len);
        if header.is_data() {
            if self.link.unfinished.is_empty()
                && let len @ 1.. =
                    self.flows.take_whole_sdus(FlowId(header.flow).listener(), self.id, input)
            {
                return Ok(len);
            }
            self.take_data(&header, payload)?;
        } else {
            self.take_other(header, payload)?;
        }
        Ok(HEADER_LEN + header.len)
    }

    fn is_greeting(&self) -> bool {
        self.up.streams[self.id].phase == Phase::Greeting
    }

    #[inline(never)]
    fn take_other(&mut self, header: Header, payload: Option<&[u8]>) -> Result<(), Stop> {
        let is_greeting = self.is_greeting();
        if !header.is_known() {
            return if is_greeting { Err(Stop::Broken(NO_HELLO.into())) } else { Ok(()) };
        }
        let (payload, pipe) = (payload.ok_or(Stop::NeedsInput)?, &self.up.streams[self.id].pipe);
        if pipe.waiting_output() >= MAX_UNWRITTEN_ANSWERS && !pipe.write_failed() {
            return Err(Stop::Backlog);
        }
        match Frame::parse(&header, payload)? {
            Frame::Hello(hello) if is_greeting => self.link.greeted(self.id, hello, self.up),
            _ if is_greeting => return Err(Stop::Broken(NO_HELLO.into())),
            frame => _ = self.take_control(header.flow, frame),
        }
        Ok(())
    }

    fn take_data(&mut self, header: &Header, payload: Option<&[u8]>) -> Result<(), Stop> {
        let mut woken = self.flows.wake(FlowId(header.flow));
        let Some((flow, Binding::Channel(channel))) =
            woken.as_mut().filter(|(_, it)| is_on(it, self.id))
        else {
            // A link has no flows before its HELLO.
            if self.is_greeting() {
                return Err(Stop::Broken(NO_HELLO.into()));
            }
            self.up.pools[self.up.streams[self.id].backend].counters.late_data += 1;
            return Ok(());
        };
        data::take(header, payload, self.link, channel, flow)?;
        if Flags::of(header).has(Flags::CONFIRMS) {
            flow.transport.confirm(1);
        }
        Ok(())
    }

    /// Returns `None` for a frame about a flow that has gone, which is ignored.
    fn take_control(&mut self, number: u64, frame: Frame<'_>) -> Option<()> {
        match frame {
            Frame::Ping(bytes) => self.answer(number, &Frame::Pong(bytes)),
            Frame::Pong(bytes) => {
                let number = u64::from_be_bytes(bytes.try_into().ok()?);
                let (mut flow, channel) = find(self.flows, self.id, number)?;
                match channel.half_close {
                    HalfClose::PingSent => flow.close(CloseReason::PeerClosed),
                    HalfClose::PingOutdated => channel.half_close = HalfClose::NothingSent,
                    HalfClose::NothingSent | HalfClose::EndSent => {}
                }
            }
            Frame::Dial(dial) => {
                if let Err((reason, text)) = self.dial(&dial) {
                    let (token, text) = (dial.token, text.as_bytes());
                    self.answer(0, &Frame::DialFailed { token, reason, text });
                }
            }
            Frame::Credit(bytes) => {
                let (_, channel) = find(self.flows, self.id, number)?;
                channel.send_credit = channel.send_credit.saturating_add(bytes);
            }
            Frame::Confirm(count) => find(self.flows, self.id, number)?.0.transport.confirm(count),
            Frame::Close { reason, text } => {
                let (mut flow, channel) = find(self.flows, self.id, number)?;
                if reason == Reason::NORMAL {
                    flow.transport.set_disconnect_data(text);
                }
                channel.closed = true;
                flow.close(match (reason, self.link.take_unfinished(flow.id)) {
                    (Reason::NORMAL, None) => CloseReason::BackendClosed,
                    (Reason::NORMAL, Some(_)) => CloseReason::BackendTruncated,
                    _ => CloseReason::BackendError,
                });
            }
            _ => {}
        }
        Some(())
    }

    fn answer(&mut self, flow: u64, frame: &Frame<'_>) {
        let pipe = &mut self.up.streams[self.id].pipe;
        if !pipe.write_failed() {
            frame.write(flow, pipe.output(&mut self.up.sockets.outbox));
        }
    }

    fn dial(&mut self, dial: &Dial<'_>) -> Result<(), (Reason, &'static str)> {
        let peer = dial.peer.ok_or((Reason::BAD_DIAL, "the peer is not given as ip:port"))?;
        let listener = self.up.env.listeners.iter().position(|listener| {
            !listener.retired
                && dial.listener.is_none_or(|name| name == listener.name)
                && listener.reaches(self.up.streams[self.id].backend)
        });
        let listener =
            listener.ok_or((Reason::BAD_DIAL, "no such listener routes to this backend"))?;
        let mut call = Call::default();
        (call.calling_tsap, call.called_tsap) = (dial.calling_tsap, dial.called_tsap);
        let target =
            Target { peer, port: dial.peer_port.unwrap_or(peer.port()), inner: None, call };
        let binding = Binding::Channel(Channel { stream: self.id as u32, ..Channel::default() });
        let dialled = self.flows.dial(listener, target, binding).inspect_err(|&refusal| {
            let (env, backend) = (self.up.env, self.up.streams[self.id].backend);
            let name = &env.listeners[listener].name;
            self.up.pools[backend].dial_log.note_refusal(name, peer, refusal, env.now);
        });
        let flow = dialled.map_err(|refusal| match refusal {
            Refusal::IllegalParameters if call != Call::default() => {
                (Reason::BAD_DIAL, "the listener cannot reach that address with those TSAPs")
            }
            Refusal::IllegalParameters => {
                (Reason::BAD_DIAL, "the listener cannot reach that address")
            }
            Refusal::Draining => (Reason::SHUTDOWN, refusal.into()),
            _ => (Reason::FULL, refusal.into()),
        })?;
        self.up.count_flows(self.id, 1);
        self.link.tokens.insert(flow, dial.token);
        Ok(())
    }
}
