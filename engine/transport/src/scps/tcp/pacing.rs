//! When a segment may go: by the window and pace of its path, and by the route's rate.

use std::net::IpAddr;

use super::timers::Timer;
use super::{Sending, Tcp};
use crate::Instant;
use crate::scps::sharing::{PathKey, Request, Share};

/// A record boundary as an ordinary option, padded. A full segment shrinks for it.
pub(super) const RECORD_OPTION_LEN: u64 = 4;
/// A window and an acknowledgement number in a compressed header.
const COMPRESSED_ACK_LEN: u64 = 6;
/// A paced sender holds enough unsent data to go on for this part of a second, and this much more.
const REFILLS_PER_SECOND: u64 = 25;
const MIN_UNSENT: u64 = 32 << 10;

impl Tcp {
    pub(in crate::scps) fn set_carrier_peer(&mut self, address: IpAddr) {
        self.carrier = self.route.paths.hash(address);
    }

    pub(super) fn share(&mut self) -> Option<&mut Share> {
        self.sending.as_mut()?.share.as_mut()
    }

    /// Peers without SCPS are no accelerators, so their paths may go on far beyond the link.
    pub(super) fn join_path(&mut self, now: Instant) {
        if !self.congestion.is_bbr()
            || self.sending.as_ref().is_none_or(|sending| sending.share.is_some())
        {
            return;
        }
        let is_far_end = self.link().shared_path && self.agreed.scps;
        let key = PathKey { peer: (!is_far_end).then_some(self.name.peer), carrier: self.carrier };
        let share = self.route.paths.join(key, self.segment_len, self.round_trip(), now);
        if let Some(hole) = share.black_hole() {
            self.adopt_black_hole(hole);
        }
        if let Some(sending) = &mut self.sending {
            sending.share = Some(share);
        }
    }

    /// Tells the path what the scoreboard has learnt since the last call.
    pub(super) fn report_to_path(&mut self, now: Instant) {
        let Some(Sending { board, share, .. }) = self.sending.as_deref_mut() else { return };
        let mut feedback = std::mem::take(&mut board.feedback);
        let Some(share) = share.as_mut().filter(|_| feedback.delivered + feedback.lost > 0) else {
            return;
        };
        let in_flight = board.in_flight();
        if feedback.lost > 0 && self.path.excuses_loss(&self.route, now) {
            // One byte still shows that the peer was heard.
            feedback.lost = 1;
        }
        share.learn(&feedback, in_flight, now);
    }

    /// Tells the path that there is nothing to send for now.
    pub(super) fn rest_on_path(&mut self) {
        if let Some(Sending { board, share: Some(share), .. }) = self.sending.as_deref_mut() {
            share.rest(board.in_flight());
        }
    }

    /// Whether the congestion control lets `len` bytes go now.
    pub(super) fn is_admitted(&mut self, len: u64, now: Instant) -> bool {
        let Some(Sending { board, share, .. }) = self.sending.as_deref_mut() else { return true };
        let request = Request { len, in_flight: board.in_flight(), precedence: self.precedence };
        let Some(share) = share else {
            return self.congestion.allows(request.in_flight, len, !self.agreed.snack);
        };
        let wait = share.admit(request, now).err();
        self.timers.set(Timer::Pace, wait.unwrap_or(Instant::NEVER));
        wait.is_none()
    }

    /// `Some` if the route's rate lets this segment go now.
    pub(super) fn pace(&mut self, start: u64, end: u64, now: Instant) -> Option<()> {
        let extra = match self.connection_id {
            Some(_) if self.has_room_for_ack(end - start) => COMPRESSED_ACK_LEN,
            None if self.ends_record(end) => RECORD_OPTION_LEN,
            _ => 0,
        };
        let len = self.headers_len() + (extra + end - start) as usize;
        let wait = self.sending.as_mut()?.pacer.admit(&self.route, len, self.precedence, now).err();
        self.timers.set(Timer::Pace, wait.unwrap_or(Instant::NEVER));
        wait.is_none().then_some(())
    }

    pub(in crate::scps) fn send_goal(&self) -> usize {
        let sending = self.sending.as_deref();
        let by_path = match sending.and_then(|sending| sending.share.as_ref()) {
            Some(share) => share.rate as u64 / REFILLS_PER_SECOND,
            None if self.congestion.is_bbr() => 0,
            None => self.congestion.room(sending.map_or(0, |sending| sending.board.in_flight())),
        };
        let by_route = self.route.rate().map_or(u64::MAX, |rate| rate / 8 / REFILLS_PER_SECOND);
        let next = by_path.min(by_route).min(self.usable_window());
        (self.sent - self.acked + next + MIN_UNSENT) as usize
    }
}
