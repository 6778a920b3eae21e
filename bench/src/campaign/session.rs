//! A secure card's part in one CAT_TP session.

use std::time::Duration;

use fastrand::Rng;
use tpgate_ota::{Bearer, Outcome, Status};
use tpgate_transport::Identity;

use super::faults::Fault;
use super::sim::{Stage, Wake};
use super::{Campaign, Counts};
use crate::scenario::nanos;
use crate::smsc::Reply;

/// Bounds the time for one packet, so that sums of times cannot overflow.
const MAX_WORKING_TIME: Duration = Duration::from_secs(86_400);

#[derive(Debug)]
pub(crate) struct Session {
    index: u32,
    /// For the SYN.
    pub(crate) identity: Identity,
    /// The limits that the push has set.
    pub(crate) max_pdu: Option<u16>,
    pub(crate) max_sdu: Option<u16>,
    /// The card has an injected fault, so a platform that gives it up has done nothing wrong.
    pub(crate) is_faulty: bool,
    /// The last packet was accepted, and its commands worked.
    pub(crate) has_succeeded: bool,
    /// The response packet that is yet to be sent.
    pub(crate) response: Vec<u8>,
    /// Until the push is answered.
    wake: Option<Box<Wake>>,
}

impl Session {
    /// How long ago the platform submitted the push, until the link has opened.
    pub(crate) fn time_since_push(&self) -> Option<u64> {
        self.wake.as_ref().map(|wake| nanos(wake.route.submitted.elapsed()))
    }
}

/// What a card does about an SDU.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Verdict {
    /// It sends the session's response after this many nanoseconds.
    Answered(Status, u64),
    Malformed,
    Vanishes,
}

impl Campaign {
    /// Takes the card that has waited longest to connect. It has to be given back with
    /// [`end_session`](Self::end_session).
    pub(crate) fn begin_session(&self) -> Option<Box<Session>> {
        let index = self.waiting.pop()?;
        let mut sim = self.sim(index);
        let wake = sim.wake.take();
        let push = wake.as_ref().map(|wake| &wake.push);
        let identification = push.and_then(|push| push.identification.as_deref());
        Some(Box::new(Session {
            index,
            identity: identification.map_or_else(|| sim.iccid.clone(), Identity::from),
            max_pdu: push.and_then(|push| push.buffer_size),
            max_sdu: push.and_then(|push| push.max_sdu),
            is_faulty: sim.fault.is_some(),
            has_succeeded: false,
            response: Vec::new(),
            wake,
        }))
    }

    /// The link is open, which the card now confirms by SMS.
    pub(crate) fn open_session(&self, session: &mut Session) {
        self.sim(session.index).reach(Stage::Connected);
        session.has_succeeded = false;
        session.response.clear();
        self.answer_push(session, true);
    }

    pub(crate) fn receive(
        &self,
        session: &mut Session,
        sdu: &mut [u8],
        counts: &mut Counts,
        rng: &mut Rng,
    ) -> Verdict {
        let mut sim = self.sim(session.index);
        session.has_succeeded = false;
        if sim.fault == Some(Fault::Vanish) && !std::mem::replace(&mut sim.has_vanished, true) {
            counts.count("card_vanished");
            return Verdict::Vanishes;
        }
        let outcome = sim.card.receive(&self.profile, Bearer::Cattp, sdu, &mut session.response);
        let Ok(outcome) = outcome else { return Verdict::Malformed };
        counts.count_packet(&outcome);
        if outcome.status == Status::ACCEPTED {
            sim.reach(Stage::Verified);
        }
        session.has_succeeded = outcome.has_succeeded;
        Verdict::Answered(outcome.status, self.working_time(&outcome, rng))
    }

    pub(crate) fn complete_session(&self, session: &Session) {
        self.sim(session.index).reach(Stage::Completed);
    }

    pub(crate) fn end_session(&self, mut session: Box<Session>) {
        self.sim(session.index).is_busy = false;
        self.answer_push(&mut session, false);
        if !self.is_pushed() {
            self.waiting.push(session.index);
        }
    }

    fn answer_push(&self, session: &mut Session, has_opened: bool) {
        let (Some(wake), Some(smsc)) = (session.wake.take(), &self.smsc) else { return };
        let packet = if has_opened { wake.success } else { wake.failure };
        if !packet.is_empty() {
            self.replies.push(Reply { route: wake.route, packet, delay: wake.delay });
            smsc.wake();
        }
    }

    /// The nanoseconds that a packet's management commands take.
    pub(super) fn working_time(&self, outcome: &Outcome, rng: &mut Rng) -> u64 {
        let Some(time) = self.options.management_time else { return 0 };
        let times = (0..outcome.management_commands).map(|_| time.draw_nanos(rng));
        times.fold(0, u64::saturating_add).min(nanos(MAX_WORKING_TIME))
    }
}
