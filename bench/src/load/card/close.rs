//! The wait for the server's close after the last step.
//!
//! A CAT_TP server sends its closing RST once. A card that has missed it finds out by a probe, which
//! the server resets because it has no such flow any more.

use tpgate_transport::Ending;

use super::{Card, Phase};
use crate::load::client::Client;
use crate::load::context::Context;
use crate::load::stats::Failure;
use crate::scenario::Message;

const SECOND: u64 = 1_000_000_000;
/// For 5 s after its close, the gateway is in CLOSE-WAIT and would discard a probe.
const LEAST_PROBE_PERIOD: u64 = 6 * SECOND;
/// A NAT may forget a card that is silent for longer.
const LONGEST_PROBE_PERIOD: u64 = 25 * SECOND;
/// The repeats of a probe back off, and two of them have to come after CLOSE-WAIT.
const LEAST_WAIT_FOR_LAST_PROBE: u64 = 20 * SECOND;

fn probe_period(timeout: u64) -> u64 {
    (timeout / 5).clamp(LEAST_PROBE_PERIOD, LONGEST_PROBE_PERIOD)
}

impl<P: Client> Card<P> {
    fn may_probe(&self, cx: &Context<'_>) -> bool {
        let keepalive = cx.scenario.profiles[usize::from(self.profile)].keepalive;
        P::RESET_FOR_NO_FLOW.is_some() && keepalive.is_none_or(|time| !time.is_zero())
    }

    pub(super) fn await_close(&mut self, cx: &mut Context<'_>) {
        let wait = if self.may_probe(cx) { probe_period(cx.timeout) } else { cx.timeout };
        self.is_probing = false;
        self.enter(Phase::AwaitingClose, wait.min(cx.timeout), cx);
    }

    /// The last probe goes at the timeout, and tells a late server from a lost close.
    pub(super) fn probe_or_give_up(&mut self, cx: &mut Context<'_>) {
        let deadline = self.since.saturating_add(cx.timeout);
        if !self.may_probe(cx) || self.until > deadline {
            return self.fail(Failure::CloseTimeout, cx);
        }
        if let Some(flow) = &mut self.flow {
            flow.probe();
        }
        self.until = if cx.now < deadline {
            deadline.min(cx.now + probe_period(cx.timeout))
        } else {
            cx.now.saturating_add(cx.timeout.max(LEAST_WAIT_FOR_LAST_PROBE))
        };
    }

    /// A server that acknowledges the last probe has not closed in time.
    pub(super) fn watch_probe(&mut self, cx: &mut Context<'_>) {
        self.is_probing = self.flow.as_ref().is_some_and(P::awaits_ack);
        if !self.is_probing && cx.now - self.since >= cx.timeout {
            self.fail(Failure::CloseTimeout, cx);
        }
    }

    /// Whether the server says that it has no such flow, and the card's NAT does not explain that.
    pub(super) fn has_missed_close(&self, ending: Ending) -> bool {
        P::RESET_FOR_NO_FLOW.map(Ending::PeerReset) == Some(ending) && !self.has_lost_binding
    }

    /// Whether the script's last request needed only an ACK, which was lost together with the close.
    /// The request's repeat has then done what a probe does.
    pub(super) fn has_missed_last_ack(&self, ending: Ending, cx: &Context<'_>) -> bool {
        let (script, mut next) = (&cx.scenario.script, self.cursor);
        script.advance(&mut next);
        script.server_closes
            && script.step(next).is_none()
            && script.step(self.cursor).is_some_and(|step| step.expect == Message::Nothing)
            && self.has_repeated
            && self.has_missed_close(ending)
    }

    /// Completes a session that the server has closed, whether or not its close arrived.
    pub(super) fn complete_closed_session(&mut self, ending: Ending, cx: &mut Context<'_>) {
        cx.totals.close_missed += u64::from(self.has_missed_close(ending));
        self.complete_session(cx);
    }
}
