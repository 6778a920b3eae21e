//! AKs and RJs that arrive (10.2.4.2, 11.2.3.2, 12.2.3.7, 12.2.3.9).

use super::network::Link;
use super::timers::Timer;
use super::wire::{Tpdu, Window};
use super::{Class, Connection};
use crate::recovery::Recovery;
use crate::send_queue::Released;
use crate::{Buffers, DropReason, Instant};

impl Connection {
    /// How many DTs it acknowledges for the first time. `None` if it is old, or ahead of us.
    pub(super) fn newly_acknowledged(&self, window: Window) -> Option<u16> {
        let newly = window.next.since(self.peer_window.next, self.terms.format);
        (newly <= self.outgoing.in_flight().into()).then_some(newly as u16)
    }

    pub(super) fn arrive_ack(
        &mut self,
        tpdu: &Tpdu<'_>,
        window: Window,
        confirmation: Option<Window>,
        now: Instant,
        buffers: &mut Buffers,
    ) -> Result<(), DropReason> {
        let (format, known) = (self.terms.format, self.peer_window);
        let Some(newly) = self.newly_acknowledged(window) else {
            let is_old = window.next.is_before(known.next, format);
            return self.misnumbered(
                tpdu,
                if is_old { DropReason::Duplicate } else { DropReason::BadAck },
            );
        };
        let shrinks = self.terms.flow_control && window.credit < known.credit.saturating_sub(newly);
        if self.terms.class != Class::Four {
            if shrinks {
                return self.misnumbered(tpdu, DropReason::BadAck);
            }
        } else {
            // 12.2.3.8.3 a.
            if confirmation.is_some_and(|confirmed| {
                confirmed.credit > 0 && confirmed.next.since(self.window().next, format) == 0
            }) {
                self.stop_reopening(now);
            }
            if newly == 0 {
                self.sequence_ack(window, confirmation.is_some(), now, buffers)?;
            }
        }
        self.move_window(window, newly, now, buffers);
        if shrinks {
            // The peer discards what is now beyond its window.
            self.outgoing.rewind(&mut buffers.outbound, window.credit);
        }
        Ok(())
    }

    /// An AK of class 4 that acknowledges nothing new.
    fn sequence_ack(
        &mut self,
        window: Window,
        is_confirmation: bool,
        now: Instant,
        buffers: &mut Buffers,
    ) -> Result<(), DropReason> {
        let known = self.peer_window;
        let (new, old) = ((window.subsequence, window.credit), (known.subsequence, known.credit));
        if new < old {
            return Err(DropReason::Duplicate);
        }
        if new > old {
            // 12.2.3.9 b and c.
            let was_held = known.credit == 0 || window.subsequence > 0;
            self.owed.confirmation |= was_held && window.credit > known.credit;
        } else if is_confirmation {
            // Answering it would never end.
        } else if self.outgoing.in_flight() == 0 || window.credit == 0 {
            // 12.2.3.9 a.
            self.owed.confirmation = true;
        } else {
            self.recovery(&mut buffers.outbound, now).note_repeated_ack(window.credit);
        }
        Ok(())
    }

    /// 11.2.3.2 and 6.14.4.3: sending goes on from its number, with its credit.
    pub(super) fn arrive_reject(
        &mut self,
        tpdu: &Tpdu<'_>,
        window: Window,
        now: Instant,
        buffers: &mut Buffers,
    ) -> Result<(), DropReason> {
        let Some(newly) = self.newly_acknowledged(window) else {
            return self.misnumbered(tpdu, DropReason::BadAck);
        };
        self.move_window(window, newly, now, buffers);
        self.outgoing.rewind(&mut buffers.outbound, 0);
        if self.link != Link::Up {
            self.owed.reject |= !self.is_initiator;
            self.repeat_expedited();
            self.note_resynchronised(now);
        }
        Ok(())
    }

    fn move_window(&mut self, window: Window, newly: u16, now: Instant, buffers: &mut Buffers) {
        self.peer_window = window;
        if newly > 0 {
            let pool = &mut buffers.outbound;
            let released = self.outgoing.acknowledge(pool, newly);
            if self.terms.class == Class::Four {
                let Self { outgoing: queue, congestion, rtt, settings, .. } = self;
                Recovery { queue, congestion, rtt, pool, now }.note_released(
                    newly,
                    &released,
                    &settings.min_timeout,
                );
            }
            self.note_acknowledged(released, now);
        }
    }

    pub(super) fn note_acknowledged(&mut self, released: Released, now: Instant) {
        if let Some(sent_at) = released.sent_at {
            self.rtt.sample(now - sent_at);
        }
        self.events.acknowledge(released.sdus, released.bytes);
        self.note_data_progress(now);
        self.retries = 0;
        self.timers.stop(Timer::Retransmit);
        if self.awaits_acknowledgement() {
            self.start_retransmit_timer(now);
        }
    }

    /// 12.2.1.2 j: DTs that a credit reduction has shut out do not count.
    pub(super) fn awaits_acknowledgement(&self) -> bool {
        (self.outgoing.in_flight() > 0 && self.peer_window.credit > 0)
            || self.expedited.as_ref().is_some_and(|expedited| expedited.outgoing.in_flight() > 0)
    }
}
