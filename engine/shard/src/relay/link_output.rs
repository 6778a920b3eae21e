//! Backend mode `mux`: the frames that a flow writes to its link.

use tpgate_relay::mux::{self, Flags, Frame, Open};
use tpgate_transport::{Ending, Flow, Gap};

use super::Relay;
use super::ledger::Ledger;
use super::link::{Channel, HalfClose, Link};
use super::session::{Life, Session, Tie};
use super::stream::Stream;
use crate::CloseReason;
use crate::context::Context;
use crate::origin::Origin;

/// CREDIT goes out when this part of a flow's credit has come back.
const REFUND_STEPS: u32 = 4;

impl Relay {
    /// While the link is full a flow writes nothing at all. Its accounts add up meanwhile, so the
    /// link's buffer is bounded however many flows there are.
    pub(super) fn serve_channel(
        &mut self,
        id: usize,
        flow: &mut impl Flow,
        session: &mut Session,
        origin: &Origin<'_>,
        cx: &mut Context,
    ) {
        let (Tie::Link { channel, .. }, false) = (&mut session.tie, session.life == Life::Opening)
        else {
            return;
        };
        let stream = &mut self.streams[id];
        let mut undeliverable = false;
        if stream.takes_output() && session.was_open {
            announce(stream, channel, flow, origin, cx);
            settle_accounts(stream, channel, flow, origin, cx);
            undeliverable = !write_sdus(stream, channel, &mut session.ledger, flow, origin, cx);
            if flow.peer_finished() && session.life == Life::Open && !channel.closed {
                write_half_close(stream, channel, flow, origin, cx);
            }
        }
        if !stream.takes_output() {
            if !std::mem::replace(&mut channel.waiting, true)
                && let Some(link) = stream.link()
            {
                link.waiting.push_back(origin.id);
            }
        } else if undeliverable {
            cx.counters[origin.id.listener()].undelivered_in +=
                u64::from(flow.stop_receiving(&mut cx.buffers));
            session.undelivered = true;
            session.close(flow, CloseReason::SduTooLarge);
        }
        if matches!(session.life, Life::Ended(_))
            && stream.takes_output()
            && flow.next_sdu(&cx.buffers).is_none()
        {
            write_end(stream, session, flow.disconnect_data(), origin, cx);
            self.untie(id, session);
        }
    }
}

fn announce(
    stream: &mut Stream,
    channel: &mut Channel,
    flow: &impl Flow,
    origin: &Origin<'_>,
    cx: &mut Context,
) {
    let Some(link) = stream.link().filter(|_| !channel.announced) else { return };
    (channel.announced, channel.credit) = (true, link.credit(flow));
    channel.allowance = link.hello.credit.unwrap_or_default();
    let (peer, local) = origin.addresses();
    let mut open = Open::default();
    (open.protocol, open.listener) = (origin.protocol, &origin.listener.name);
    (open.peer, open.local) = (Some(peer), Some(local));
    (open.peer_port, open.local_port) = (Some(origin.ports.peer), Some(origin.ports.local));
    (open.identity, open.max_sdu, open.credit) =
        (flow.identity().as_bytes(), flow.max_sdu() as u32, channel.credit);
    (open.service, open.connect_data) = (flow.service(), flow.connect_data());
    open.max_expedited = flow.max_expedited() as u32;
    open.token = link.tokens.remove(&origin.id);
    Frame::Open(open).write(origin.id.0, stream.pipe.output(&mut cx.outbox));
}

/// Credit comes back in steps, but so that a backend can always afford the largest SDU once the
/// peer has acknowledged everything.
fn refund_step(link: &Link, flow: &impl Flow) -> u32 {
    (link.credit(flow) / REFUND_STEPS)
        .min(link.credit(flow).saturating_sub(flow.max_sdu() as u32))
        .max(1)
}

fn write_refund(channel: &mut Channel, origin: &Origin<'_>, out: &mut Vec<u8>) {
    channel.credit += channel.refund;
    Frame::Credit(std::mem::take(&mut channel.refund)).write(origin.id.0, out);
}

fn settle_accounts(
    stream: &mut Stream,
    channel: &mut Channel,
    flow: &mut impl Flow,
    origin: &Origin<'_>,
    cx: &mut Context,
) {
    let Some(link) = stream.link() else { return };
    let receipt = std::mem::take(&mut channel.receipt_due) && link.hello.receipts;
    if channel.refund >= refund_step(link, flow) {
        write_refund(channel, origin, stream.pipe.output(&mut cx.outbox));
    }
    while let Some(Gap { offset, len }) = flow.take_abandoned() {
        Frame::Abandoned { offset, len }.write(origin.id.0, stream.pipe.output(&mut cx.outbox));
    }
    if receipt {
        Frame::Receipt(channel.delivered).write(origin.id.0, stream.pipe.output(&mut cx.outbox));
    }
}

/// Returns false if the next SDU needs credit that the backend will never give.
fn write_sdus(
    stream: &mut Stream,
    channel: &mut Channel,
    ledger: &mut Ledger,
    flow: &mut impl Flow,
    origin: &Origin<'_>,
    cx: &mut Context,
) -> bool {
    let limit = stream.link().and_then(|link| link.hello.credit);
    while stream.takes_output() {
        if let Some(Gap { offset, len }) = flow.take_gap(&mut cx.buffers) {
            Frame::Gap { offset, len }.write(origin.id.0, stream.pipe.output(&mut cx.outbox));
            continue;
        }
        let Some(mut len) = flow.next_sdu(&cx.buffers) else { break };
        if let Some(limit) = limit {
            if flow.is_stream() {
                len = len.min(channel.allowance.max(1) as usize);
            }
            let Some(left) = channel.allowance.checked_sub(len as u32) else {
                return len <= limit as usize && !channel.closed;
            };
            channel.allowance = left;
        }
        let out = stream.pipe.output(&mut cx.outbox);
        let flags = match (flow.next_is_expedited(), flow.sdu_continues(&cx.buffers)) {
            (true, _) => Flags::EXPEDITED,
            (_, true) => Flags::MORE,
            _ => Flags::NONE,
        };
        mux::write_data_header(origin.id.0, len, flags, out);
        ledger.note_request(len, cx.now);
        flow.read_part(len, &mut cx.buffers, out);
        cx.counters[origin.id.listener()].sdus_in += u64::from(flags != Flags::MORE);
    }
    true
}

fn write_half_close(
    stream: &mut Stream,
    channel: &mut Channel,
    flow: &impl Flow,
    origin: &Origin<'_>,
    cx: &mut Context,
) {
    let Some(link) = stream.link().filter(|_| channel.half_close == HalfClose::Untold) else {
        return;
    };
    if link.hello.half_close {
        channel.half_close = HalfClose::Told;
        Frame::End.write(origin.id.0, stream.pipe.output(&mut cx.outbox));
    } else if channel.credit + channel.refund == link.credit(flow) {
        channel.half_close = HalfClose::Pinged;
        let out = stream.pipe.output(&mut cx.outbox);
        if channel.refund > 0 {
            write_refund(channel, origin, out);
        }
        Frame::Ping(&origin.id.0.to_be_bytes()).write(0, out);
    }
}

/// CLOSE, or DIAL_FAILED for a flow that never opened.
fn write_end(
    stream: &mut Stream,
    session: &mut Session,
    farewell: &[u8],
    origin: &Origin<'_>,
    cx: &mut Context,
) {
    let Some(link) = stream.link() else { return };
    session.undelivered |= link.take_unfinished(origin.id).is_some();
    let token = link.tokens.remove(&origin.id);
    let Some(outcome) = session.outcome() else { return };
    let reason = outcome.mux_reason();
    let described;
    let text = match session.life {
        _ if reason == mux::Reason::NORMAL => farewell,
        // These carry the peer's own reason code.
        Life::Ended(ending @ (Ending::PeerReset(_) | Ending::Refused(_)))
            if CloseReason::of(ending) == Some(outcome) =>
        {
            described = ending.to_string();
            described.as_bytes()
        }
        _ => <&str>::from(outcome).as_bytes(),
    };
    let out = stream.pipe.output(&mut cx.outbox);
    match token {
        Some(token) => Frame::DialFailed { token, reason, text }.write(0, out),
        None => Frame::Close { reason, text }.write(origin.id.0, out),
    }
}
