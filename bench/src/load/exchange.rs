//! One request and its reply. They are matched by bytes, so that streams work as well.

use tpgate_transport::{Flow, SendError};

use super::context::Context;
use super::stats::Failure;
use crate::scenario::{Message, Payload, Step};

/// How far a stream's request is queued ahead of acknowledgement, if its protocol asks for no more.
const STREAM_AHEAD: usize = 1 << 20;
const STREAM_PIECE: usize = 32 << 10;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Exchange {
    request: Payload,
    sent: u32,
    received: u32,
    has_reply: bool,
    /// It waits for buffer memory, and no packet will tell when there is some.
    pub(super) is_starved: bool,
}

impl Exchange {
    pub(super) fn new(step: &Step, cx: &mut Context<'_>) -> Self {
        let len = match &step.send {
            Message::Sized(sizes) => sizes.draw(&mut cx.rng),
            other => other.largest(),
        };
        Self { request: Payload { len, serial: cx.rng.u64(..) }, ..Self::default() }
    }

    /// Sends and reads what it can, and returns whether the exchange is complete. One without a
    /// reply is complete when the server has acknowledged it.
    pub(super) fn advance(
        &mut self,
        step: &Step,
        flow: &mut impl Flow,
        unacknowledged: &mut usize,
        cx: &mut Context<'_>,
    ) -> Result<bool, Failure> {
        self.send(step, flow, unacknowledged, cx)?;
        if matches!(step.expect, Message::Nothing) {
            self.has_reply = *unacknowledged == 0;
        } else {
            self.receive(step, flow, cx)?;
        }
        Ok(self.has_reply && self.sent == self.request.len)
    }

    fn send(
        &mut self,
        step: &Step,
        flow: &mut impl Flow,
        unacknowledged: &mut usize,
        cx: &mut Context<'_>,
    ) -> Result<(), Failure> {
        self.is_starved = false;
        while self.sent < self.request.len {
            let mut range = self.sent as usize..self.request.len as usize;
            if flow.is_stream() {
                if *unacknowledged >= STREAM_AHEAD.max(2 * flow.send_pipe()) {
                    break;
                }
                range.end = range.end.min(range.start + STREAM_PIECE.min(flow.max_sdu()));
            }
            let sdu = if let Message::Literal(bytes) = &step.send {
                &bytes[range]
            } else {
                cx.scratch.clear();
                self.request.write(range, &mut cx.scratch);
                &cx.scratch[..]
            };
            match flow.send(sdu, &mut cx.buffers) {
                Ok(()) => {}
                Err(SendError::TooLarge) => return Err(Failure::RequestTooLarge),
                // Otherwise the flow has ended, and its ending is the failure.
                Err(error) => {
                    self.is_starved = error == SendError::NoBuffers;
                    cx.totals.starved += u64::from(self.is_starved);
                    break;
                }
            }
            self.sent += sdu.len() as u32;
            *unacknowledged += sdu.len();
            cx.totals.volume.bytes_sent += sdu.len() as u64;
        }
        Ok(())
    }

    fn receive(
        &mut self,
        step: &Step,
        flow: &mut impl Flow,
        cx: &mut Context<'_>,
    ) -> Result<(), Failure> {
        let is_echo = matches!(step.expect, Message::Echo);
        while !self.has_reply
            && let Some(mut len) = flow.next_sdu(&cx.buffers)
        {
            if flow.is_stream() {
                let whole = if is_echo { Some(self.request.len) } else { step.expect.fixed_len() };
                len = len.min((whole.ok_or(Failure::WrongReply)? - self.received) as usize);
            }
            cx.scratch.clear();
            flow.read_part(len, &mut cx.buffers, &mut cx.scratch);
            let (offset, sdu) = (self.received as usize, &cx.scratch[..]);
            let verdict = match &step.send {
                Message::Sized(_) if is_echo => {
                    let complete = offset + sdu.len() == self.request.len as usize;
                    self.request.matches(offset, sdu).then_some(complete)
                }
                request if is_echo => request.accepts(offset, sdu),
                _ => step.expect.accepts(offset, sdu),
            };
            self.has_reply = verdict.ok_or(Failure::WrongReply)?;
            self.received += sdu.len() as u32;
            cx.totals.volume.bytes_received += sdu.len() as u64;
            cx.totals.bytes_received_in_time += cx.if_measuring(sdu.len() as u64);
        }
        Ok(())
    }
}
