//! The frames that a flow writes to its link.

use tpgate_io::Outbox;
use tpgate_relay::mux::{self, Flags, Frame, Open};
use tpgate_transport::{Ending, Flow, Gap};

use super::link::Link;
use crate::flow::Origin;
use crate::relay::upstream::Stream;
use crate::report::CloseReason;
use crate::session::{Channel, FlowMut, HalfClose, State};

/// CREDIT goes out each time that the peer has acknowledged this fraction of a flow's credit.
const REFUND_STEPS: u32 = 4;

/// The step is small enough that the backend can afford the largest SDU once all is acknowledged.
#[inline(always)]
pub(super) fn is_credit_due(channel: &Channel, flow: &impl Flow) -> bool {
    let (owed, whole) = (channel.credit_to_return, channel.whole_credit);
    (owed >= whole / REFUND_STEPS || owed as usize + flow.max_sdu() >= whole as usize) && owed > 0
}

pub(super) struct Writer<'a, 'b, F> {
    pub(super) link: &'a mut Link,
    pub(super) stream: &'a mut Stream,
    pub(super) outbox: &'a mut Outbox,
    pub(super) channel: &'a mut Channel,
    pub(super) flow: &'a mut FlowMut<'b, F>,
}

impl<F: Flow> Writer<'_, '_, F> {
    /// Writes all that the flow has for its backend, and returns whether that included its end.
    ///
    /// While the link is full a flow writes nothing at all, and its credit and receipts add up. So the
    /// link's buffer is bounded, however many flows there are.
    #[inline]
    pub(super) fn serve(&mut self, origin: &Origin) -> bool {
        if self.flow.session.state == State::Opening {
            return false;
        }
        let mut deliverable = true;
        if self.stream.takes_output() && self.flow.session.was_open {
            if !self.channel.is_open_sent() {
                self.write_open(origin);
            }
            self.write_acknowledgements();
            deliverable = self.write_sdus();
            self.write_half_close();
        }
        if !self.stream.takes_output() {
            if !std::mem::replace(&mut self.channel.waiting, true) {
                self.link.waiting.push_back(self.flow.id);
            }
            return false;
        }
        if !deliverable {
            self.flow.stop_receiving();
            self.flow.session.undelivered = true;
            self.flow.close(CloseReason::SduTooLarge);
        }
        let is_over = self.flow.session.has_ended() && self.flow.next_sdu().is_none();
        is_over.then(|| self.write_close()).is_some()
    }

    #[inline(always)]
    fn write(&mut self, frame: &Frame<'_>) {
        frame.write(self.flow.id.0, self.stream.pipe.output(self.outbox));
    }

    #[inline(never)]
    fn write_open(&mut self, origin: &Origin) {
        let (flow, channel) = (&*self.flow.transport, &mut *self.channel);
        channel.whole_credit = self.link.credit(flow);
        channel.credit = channel.whole_credit;
        channel.send_credit = self.link.hello.credit.unwrap_or_default();
        let (peer, local) = origin.addresses();
        let mut open = Open::default();
        (open.protocol, open.listener) = (origin.protocol, &origin.listener.name);
        (open.peer, open.local) = (Some(peer), Some(local));
        (open.peer_port, open.local_port) = (Some(origin.ports.peer), Some(origin.ports.local));
        (open.identity, open.credit) = (flow.identity().as_bytes(), channel.credit);
        (open.service, open.connect_data) = (flow.service(), flow.connect_data());
        (open.max_sdu, open.max_expedited) = (flow.max_sdu() as u32, flow.max_expedited() as u32);
        open.token = self.link.tokens.remove(&origin.id);
        Frame::Open(open).write(origin.id.0, self.stream.pipe.output(self.outbox));
    }

    /// Tells the backend what has become of its data: CREDIT, ABANDONED and RECEIPT.
    #[inline(always)]
    pub(super) fn write_acknowledgements(&mut self) {
        if is_credit_due(self.channel, self.flow.transport) {
            self.write_credit();
        }
        while let Some(Gap { offset, len }) = self.flow.transport.take_abandoned() {
            self.write(&Frame::Abandoned { offset, len });
        }
        if std::mem::take(&mut self.channel.receipt_due) && self.link.hello.receipts {
            self.write(&Frame::Receipt(self.channel.delivered));
        }
    }

    #[inline(always)]
    fn write_credit(&mut self) {
        let refund = std::mem::take(&mut self.channel.credit_to_return);
        self.channel.credit += refund;
        self.write(&Frame::Credit(refund));
    }

    /// Returns false if the next SDU needs credit that the backend will never give.
    #[inline(always)]
    pub(super) fn write_sdus(&mut self) -> bool {
        while self.stream.takes_output() {
            if let Some(Gap { offset, len }) = self.flow.transport.take_gap(self.flow.buffers) {
                self.write(&Frame::Gap { offset, len });
                continue;
            }
            let (flow, channel) = (&mut *self.flow, &mut *self.channel);
            let Some(mut len) = flow.next_sdu() else { break };
            if let Some(limit) = self.link.hello.credit {
                if flow.transport.is_stream() {
                    len = len.min(channel.send_credit.max(1) as usize);
                }
                let Some(left) = channel.send_credit.checked_sub(len as u32) else {
                    return len <= limit as usize && !channel.closed;
                };
                channel.send_credit = left;
            }
            let flags = match flow.transport.sdu_continues(flow.buffers) {
                _ if flow.transport.next_is_expedited() => Flags::EXPEDITED,
                true => Flags::MORE,
                false => Flags::NONE,
            };
            let out = self.stream.pipe.output(self.outbox);
            mux::write_data_header(flow.id.0, len, flags, out);
            flow.transport.read_part(len, flow.buffers, out);
            flow.session.note_request(len, flow.env.now);
            flow.counters.sdus_in += u64::from(flags != Flags::MORE);
        }
        true
    }

    fn write_half_close(&mut self) {
        let (flow, channel) = (&*self.flow, &mut *self.channel);
        let is_news = channel.half_close == HalfClose::NothingSent && !channel.closed;
        if !(flow.transport.peer_finished() && flow.session.state == State::Open && is_news) {
            return;
        }
        if self.link.hello.half_close {
            channel.half_close = HalfClose::EndSent;
            self.write(&Frame::End);
        } else if channel.unacknowledged() == 0 {
            channel.half_close = HalfClose::PingSent;
            if channel.credit_to_return > 0 {
                self.write_credit();
            }
            Frame::Ping(&self.flow.id.0.to_be_bytes())
                .write(0, self.stream.pipe.output(self.outbox));
        }
    }

    /// Writes CLOSE, or DIAL_FAILED for a dialled flow that never opened.
    #[inline(never)]
    fn write_close(&mut self) {
        let flow = &mut *self.flow;
        flow.session.undelivered |= self.link.take_unfinished(flow.id).is_some();
        let token = self.link.tokens.remove(&flow.id);
        let Some(outcome) = flow.session.outcome() else { return };
        let described;
        let reason = outcome.mux_reason();
        let text = match flow.session.state {
            _ if reason == mux::Reason::NORMAL => flow.transport.disconnect_data(),
            // These endings carry the peer's own reason code, which the backend should see.
            State::Ended(ending @ (Ending::PeerReset(_) | Ending::Refused(_)))
                if CloseReason::of(ending) == Some(outcome) =>
            {
                described = ending.to_string();
                described.as_bytes()
            }
            _ => <&str>::from(outcome).as_bytes(),
        };
        let out = self.stream.pipe.output(self.outbox);
        match token {
            Some(token) => Frame::DialFailed { token, reason, text }.write(0, out),
            None => Frame::Close { reason, text }.write(flow.id.0, out),
        }
    }
}
