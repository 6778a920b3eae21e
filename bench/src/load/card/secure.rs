//! The session of a secure card, which answers what the platform sends instead of playing a script.
//!
//! It is `Exchanging` while it waits for a command, and `Thinking` while it works on one.

use tpgate_ota::Status;
use tpgate_transport::{Cause, Ending, SendError, cattp};

use super::{Card, Phase, STARVED_RETRY};
use crate::campaign::{Session, Verdict};
use crate::load::client::Client;
use crate::load::context::{Context, NEVER};
use crate::load::stats::Failure;
use crate::scenario::Profile;

/// The profile with the sizes that the card's push has asked for, where those are smaller.
pub(in crate::load) fn within_push(profile: &Profile, session: &Session) -> Profile {
    let usual = cattp::Settings::default();
    let least = |own: Option<u16>, usual, asked: Option<u16>| {
        asked.map(|asked| asked.clamp(1, own.unwrap_or(usual))).or(own)
    };
    Profile {
        max_pdu: least(profile.max_pdu, usual.max_pdu, session.max_pdu),
        max_sdu: least(profile.max_sdu, usual.max_sdu, session.max_sdu),
        ..profile.clone()
    }
}

impl<P: Client> Card<P> {
    pub(super) fn open_secure(&mut self, cx: &mut Context<'_>) {
        let (Some(campaign), Some(session)) = (cx.campaign, &mut self.secure) else { return };
        if let Some(time) = session.time_since_push() {
            cx.totals.timings.push_to_connection.record(time, 1);
        }
        campaign.open_session(session);
    }

    pub(super) fn take_commands(&mut self, cx: &mut Context<'_>) {
        while self.phase == Phase::Exchanging
            && let (Some(campaign), Some(session), Some(flow)) =
                (cx.campaign, &mut self.secure, &mut self.flow)
            && let Some(len) = flow.next_sdu(&cx.buffers)
        {
            cx.scratch.clear();
            flow.read_sdu(&mut cx.buffers, &mut cx.scratch);
            cx.totals.volume.bytes_received += len as u64;
            cx.totals.bytes_received_in_time += cx.if_measuring(len as u64);
            let is_faulty = session.is_faulty;
            let verdict =
                campaign.receive(session, &mut cx.scratch, &mut cx.totals.campaign, &mut cx.rng);
            let working_time = match verdict {
                Verdict::Vanishes => return self.vanish(cx),
                Verdict::Answered(Status::ACCEPTED, time) => {
                    cx.record_exchange(self.since);
                    time
                }
                Verdict::Answered(status, time) => {
                    cx.record_latency(self.since, 1);
                    if !is_faulty {
                        cx.record_failures(Failure::Refused(Some(status)), 1);
                    }
                    time
                }
                Verdict::Malformed => {
                    cx.record_latency(self.since, 1);
                    cx.record_failures(Failure::Refused(None), 1);
                    0
                }
            };
            match working_time + cx.scenario.think.draw_nanos(&mut cx.rng) {
                0 => self.respond(cx),
                time => self.enter(Phase::Thinking, time, cx),
            }
        }
    }

    /// Sends the response, if there is one, and waits for the next command.
    pub(super) fn respond(&mut self, cx: &mut Context<'_>) {
        let (Some(session), Some(flow)) = (&mut self.secure, &mut self.flow) else { return };
        if !session.response.is_empty() {
            match flow.send(&session.response, &mut cx.buffers) {
                Ok(()) => cx.totals.volume.bytes_sent += session.response.len() as u64,
                Err(SendError::TooLarge) => return self.fail(Failure::RequestTooLarge, cx),
                Err(SendError::NoBuffers) => {
                    cx.totals.starved += 1;
                    return self.enter(Phase::Thinking, STARVED_RETRY, cx);
                }
                // The flow has ended, which the card deals with next.
                Err(_) => {}
            }
            session.response.clear();
        }
        if cx.may_begin {
            self.enter(Phase::Exchanging, cx.timeout, cx);
        } else {
            self.enter(Phase::Parked, NEVER, cx);
        }
    }

    /// The platform or the transport has ended the flow.
    pub(super) fn end_secure(&mut self, ending: Ending, cx: &mut Context<'_>) {
        let (Some(campaign), Some(session)) = (cx.campaign, &self.secure) else { return };
        let has_unread =
            self.flow.as_ref().is_some_and(|flow| flow.next_sdu(&cx.buffers).is_some());
        let is_done = session.has_succeeded && session.response.is_empty() && !has_unread;
        if is_done && (ending == Ending::PeerClosed || self.has_missed_close(ending)) {
            campaign.complete_session(session);
            self.complete_closed_session(ending, cx);
        } else if (self.phase == Phase::Parked && ending == Ending::PeerClosed)
            || (session.is_faulty && matches!(ending, Ending::PeerClosed | Ending::PeerReset(_)))
        {
            self.close(cx);
        } else {
            self.fail(Failure::Ended(ending), cx);
        }
    }

    fn vanish(&mut self, cx: &mut Context<'_>) {
        if let Some(mut flow) = self.flow.take() {
            flow.abort(Cause::Fault, &mut cx.buffers);
            flow.stop_receiving(&mut cx.buffers);
        }
        cx.vanished.insert((self.slot, self.port));
        self.enter(Phase::Vacant, NEVER, cx);
    }
}
