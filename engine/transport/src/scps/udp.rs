//! The unacknowledged service (section 4): each UDP datagram is an SDU.

use std::sync::Arc;

use super::counters::{Counter, Counts};
use super::inbox::Inbox;
use super::route::Pacer;
use super::wire::icmp::{Icmp, Problem};
use super::wire::{self, UDP_HEADER_LEN, ip};
use super::{Name, Route, Settings};
use crate::events::PendingEvents;
use crate::pool::{Notes, Pool, Queue};
use crate::timers::Timers;
use crate::{Buffers, Cause, DropReason, Ending, Instant, SendError, Sent};

#[derive(Clone, Copy, Debug)]
pub(super) enum Timer {
    Idle,
    /// The route's rate, or its outage, allows the next datagram.
    Pace,
}

impl From<Timer> for usize {
    fn from(timer: Timer) -> Self {
        timer as Self
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Open,
    /// Until the queue has been sent.
    Closing,
    Ended,
}

#[derive(Debug)]
pub(super) struct Udp {
    settings: Arc<Settings>,
    route: Arc<Route>,
    name: Name,
    state: State,
    takes_data: bool,
    outgoing: Queue,
    queued: u32,
    pacer: Pacer,
    pub(super) precedence: u8,
    pub(super) inbox: Inbox,
    pub(super) timers: Timers<Timer, 2>,
    pub(super) events: PendingEvents,
    pub(super) counts: Counts,
}

impl Udp {
    pub(super) fn new(settings: Arc<Settings>, name: Name, now: Instant) -> Self {
        let mut udp = Self {
            route: settings.route_to(name.peer).clone(),
            name,
            state: State::Open,
            takes_data: true,
            outgoing: Queue::default(),
            queued: 0,
            pacer: Pacer::default(),
            precedence: settings.precedence,
            inbox: Inbox::new(true),
            timers: Timers::default(),
            events: PendingEvents::default(),
            counts: Counts::default(),
            settings,
        };
        udp.events.opened = true;
        udp.note_traffic(now);
        udp
    }

    fn headers_len(&self) -> usize {
        ip::header_len(self.name.local) + UDP_HEADER_LEN
    }

    fn note_traffic(&mut self, now: Instant) {
        self.timers.set(Timer::Idle, now + self.settings.datagram_timeout);
    }

    /// 5.2.2.1
    pub(super) fn max_sdu(&self) -> usize {
        (usize::from(self.route.settings().mtu()) - self.headers_len()).min(self.settings.max_sdu())
    }

    pub(super) fn is_finished(&self) -> bool {
        self.state == State::Ended && self.outgoing.is_empty()
    }

    pub(super) fn send(&mut self, sdu: &[u8], buffers: &mut Buffers) -> Result<(), SendError> {
        let pool = &mut buffers.outbound;
        if self.state != State::Open {
            return Err(SendError::NotOpen);
        }
        if Pool::cost(sdu.len()) > pool.available() {
            return Err(SendError::NoBuffers);
        }
        let detached = pool.store(sdu, Notes::default());
        self.outgoing.push(pool, detached);
        self.queued += 1;
        Ok(())
    }

    pub(super) fn arrive(
        &mut self,
        data: &[u8],
        now: Instant,
        buffers: &mut Buffers,
    ) -> Result<(), DropReason> {
        let (route, pool) = (self.route.settings(), &mut buffers.inbound);
        if self.state == State::Ended || !self.takes_data {
            return Err(DropReason::Closed);
        }
        if data.len() > self.settings.max_sdu() {
            return Err(DropReason::Oversized);
        }
        if self.inbox.cost() >= route.receive_pipe() as usize
            || Pool::cost(data.len()) > pool.available_without_reserve()
        {
            return Err(DropReason::NoBuffers);
        }
        self.inbox.push(pool, data, true);
        self.counts.add(Counter::DatagramsReceived);
        self.note_traffic(now);
        Ok(())
    }

    /// 6.3.3.1.1: a refusal reaches the upper layer, as the end of the flow.
    pub(super) fn arrive_icmp(&mut self, icmp: &Icmp, _now: Instant) -> Result<(), DropReason> {
        self.counts.add(Counter::IcmpErrors);
        if icmp.problem == Problem::Refused {
            self.end(Ending::PeerReset(0));
        }
        Ok(())
    }

    pub(super) fn stop_receiving(&mut self, buffers: &mut Buffers) -> u32 {
        self.takes_data = false;
        self.inbox.discard(&mut buffers.inbound)
    }

    pub(super) fn close(&mut self, _cause: Cause) {
        if self.state == State::Open {
            self.state = State::Closing;
        }
        if self.queued == 0 {
            self.end(Ending::Closed);
        }
    }

    pub(super) fn abort(&mut self, buffers: &mut Buffers) {
        self.end(Ending::Aborted);
        self.outgoing.clear(&mut buffers.outbound);
    }

    fn end(&mut self, ending: Ending) {
        if std::mem::replace(&mut self.state, State::Ended) != State::Ended {
            self.events.end(ending, self.queued);
            self.timers = Timers::default();
        }
    }

    pub(super) fn expire_timers(&mut self, now: Instant, _buffers: &mut Buffers) {
        self.timers.fires(Timer::Pace, now);
        if self.timers.fires(Timer::Idle, now) {
            self.end(Ending::Idle);
        }
    }

    pub(super) fn transmit(
        &mut self,
        now: Instant,
        buffers: &mut Buffers,
        out: &mut Vec<u8>,
    ) -> Option<Sent> {
        let pool = &mut buffers.outbound;
        if self.state == State::Ended {
            self.outgoing.clear(pool);
        }
        let data = self.outgoing.front(pool)?.bytes();
        let wait = if self.route.is_available() {
            self.pacer
                .admit(&self.route, self.headers_len() + data.len(), self.precedence, now)
                .err()
        } else {
            // An outage does not count as idleness.
            self.note_traffic(now);
            Some(now + self.settings.datagram_timeout / 2)
        };
        if let Some(until) = wait {
            self.timers.set(Timer::Pace, until);
            return None;
        }
        let envelope = ip::Envelope {
            name: &self.name,
            protocol: ip::UDP,
            precedence: self.precedence,
            ecn_capable: false,
        };
        wire::emit_udp(&envelope, data, out);
        // The bytes have left the queue, but nothing says that they arrive.
        self.events.acknowledge(0, data.len() as u32);
        self.outgoing.pop(pool).into_iter().for_each(|detached| pool.release(detached));
        self.queued -= 1;
        self.counts.add(Counter::DatagramsSent);
        self.note_traffic(now);
        if self.state == State::Closing && self.queued == 0 {
            self.end(Ending::Closed);
        }
        Some(Sent::Fresh)
    }
}
