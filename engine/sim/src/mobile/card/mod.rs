//! A plain CAT_TP card, written from ETSI TS 102 127. Numbers in comments are its clauses.
//!
//! It shares no code with the engine, so a fault of the engine is not mirrored here. It has one fixed
//! timer, measures nothing, and keeps one PDU of its own in flight.

pub(super) mod pdu;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use pdu::{ACK, EACK, NUL, Pdu, RST, SEG, SYN};

/// What the card's SYN says about it: the ICCID 89490100000000000001.
pub(super) const ICCID: [u8; 10] = [0x98, 0x94, 0x10, 0, 0, 0, 0, 0, 0, 0x10];
/// Reasons of an RST (5.10.1.4).
const UNEXPECTED_PDU: u8 = 4;
const RETRIES_EXCEEDED: u8 = 5;

/// What a card does with a PDU that arrives beyond a gap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OutOfOrder {
    /// It keeps the PDU and names it in an EACK, as 5.3.3 demands.
    Eack,
    /// It keeps the PDU, and only repeats its last acknowledgement.
    Keep,
    /// It discards the PDU, and repeats its last acknowledgement.
    Discard,
}

/// The parameters of a plain card.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Card {
    /// The PDUs that the server may send ahead.
    pub window: u16,
    /// The largest PDU that it takes.
    pub max_pdu: u16,
    /// What it does with a PDU beyond a gap.
    pub out_of_order: OutOfOrder,
    /// The fixed time after which it repeats a PDU.
    pub timeout: Duration,
    /// How often it repeats a PDU before it resets the connection.
    pub retries: u8,
    /// The silence after which it checks on the server with NUL (5.3.1.6). Without this check a card
    /// that waits for a command never learns that its NAT binding is gone.
    pub check_interval: Option<Duration>,
}

impl Default for Card {
    fn default() -> Self {
        Self {
            window: 4,
            max_pdu: 1024,
            out_of_order: OutOfOrder::Eack,
            timeout: Duration::from_secs(5),
            retries: 10,
            check_interval: Some(Duration::from_secs(10)),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    SynSent,
    Open,
    Closed,
}

/// Our SYN, NUL or data PDU that has not been acknowledged.
struct InFlight {
    flags: u8,
    data: Vec<u8>,
    repeat_at: Duration,
    repeats: u8,
}

/// One connection of a card, from its SYN on.
pub(super) struct Connection {
    card: Card,
    state: State,
    /// The number of our last SYN, NUL or data PDU.
    last_sent: u16,
    in_flight: Option<InFlight>,
    waiting: VecDeque<Vec<u8>>,
    server_window: u16,
    /// RCV_CUR_SEQ_NB.
    received: u16,
    /// The flags and data of PDUs beyond a gap, by number.
    early: BTreeMap<u16, (u8, Vec<u8>)>,
    segments: Vec<u8>,
    heard_at: Duration,
    /// Whole SDUs, for the application to take.
    pub(super) sdus: Vec<Vec<u8>>,
    /// Datagrams, for the modem to take.
    pub(super) output: Vec<Vec<u8>>,
}

impl Connection {
    pub(super) fn open(card: Card, initial_number: u16, now: Duration) -> Self {
        let mut connection = Self {
            card,
            state: State::SynSent,
            last_sent: initial_number.wrapping_sub(1),
            in_flight: None,
            waiting: VecDeque::new(),
            server_window: 0,
            received: 0,
            early: BTreeMap::new(),
            segments: Vec::new(),
            heard_at: now,
            sdus: Vec::new(),
            output: Vec::new(),
        };
        connection.launch(SYN, Vec::new(), now);
        connection
    }

    pub(super) fn is_closed(&self) -> bool {
        self.state == State::Closed
    }

    /// Sends an SDU that fits one PDU.
    pub(super) fn send(&mut self, sdu: Vec<u8>, now: Duration) {
        self.waiting.push_back(sdu);
        self.send_waiting(now);
    }

    pub(super) fn deadline(&self) -> Option<Duration> {
        match &self.in_flight {
            _ if self.is_closed() => None,
            Some(pdu) => Some(pdu.repeat_at),
            None => self.card.check_interval.map(|interval| self.heard_at + interval),
        }
    }

    /// To be called at the deadline (5.3.2.4, 5.3.1.6).
    pub(super) fn expire(&mut self, now: Duration) {
        match &mut self.in_flight {
            None => self.launch(ACK | NUL, Vec::new(), now),
            Some(pdu) if pdu.repeats < self.card.retries => {
                (pdu.repeats, pdu.repeat_at) = (pdu.repeats + 1, now + self.card.timeout);
                self.transmit_in_flight();
            }
            Some(_) => {
                self.reset(self.last_sent.wrapping_add(1), RETRIES_EXCEEDED);
                self.state = State::Closed;
            }
        }
    }

    pub(super) fn receive(&mut self, datagram: &[u8], now: Duration) {
        assert!(datagram.len() <= self.card.max_pdu.into(), "the PDU exceeds the card's limit");
        let pdu = Pdu::read(datagram);
        match self.state {
            State::SynSent => self.receive_in_syn_sent(&pdu, now),
            State::Open => self.receive_in_open(&pdu, now),
            State::Closed => {}
        }
    }

    /// 5.4.2.4 and A.6.
    fn receive_in_syn_sent(&mut self, pdu: &Pdu<'_>, now: Duration) {
        let acknowledges_syn = pdu.has(ACK) && pdu.ack == self.last_sent;
        if pdu.has(RST) {
            self.state = if acknowledges_syn { State::Closed } else { self.state };
        } else if pdu.has(ACK) && !acknowledges_syn {
            self.reset(pdu.ack.wrapping_add(1), UNEXPECTED_PDU);
        } else if pdu.has(SYN) && acknowledges_syn {
            (self.state, self.in_flight, self.heard_at) = (State::Open, None, now);
            (self.received, self.server_window) = (pdu.seq, pdu.window);
            self.acknowledge();
        }
    }

    /// 5.4.2.2 and 5.3.3.
    fn receive_in_open(&mut self, pdu: &Pdu<'_>, now: Duration) {
        let place = pdu.seq.wrapping_sub(self.received).wrapping_sub(1);
        let needs_ack = pdu.has(SYN | NUL) || !pdu.data.is_empty();
        if pdu.has(SYN) || place >= self.card.window + u16::from(pdu.data.is_empty()) {
            if needs_ack {
                self.acknowledge();
            }
            return;
        }
        if pdu.has(RST) {
            self.state = State::Closed;
            return;
        }
        self.heard_at = now;
        if pdu.ack == self.last_sent {
            (self.in_flight, self.server_window) = (None, pdu.window);
        }
        if needs_ack {
            if place == 0 || self.card.out_of_order != OutOfOrder::Discard {
                self.early.insert(pdu.seq, (pdu.flags, pdu.data.to_vec()));
            }
            self.reassemble();
            self.acknowledge();
        }
        self.send_waiting(now);
    }

    /// 5.2.3.
    fn reassemble(&mut self) {
        while let Some((flags, data)) = self.early.remove(&self.received.wrapping_add(1)) {
            self.received = self.received.wrapping_add(1);
            self.segments.extend(data);
            if flags & (SEG | NUL) == 0 {
                self.sdus.push(std::mem::take(&mut self.segments));
            }
        }
    }

    fn send_waiting(&mut self, now: Duration) {
        if self.in_flight.is_none()
            && self.server_window > 0
            && let Some(sdu) = self.waiting.pop_front()
        {
            self.launch(ACK, sdu, now);
        }
    }

    fn launch(&mut self, flags: u8, data: Vec<u8>, now: Duration) {
        self.last_sent = self.last_sent.wrapping_add(1);
        self.in_flight =
            Some(InFlight { flags, data, repeat_at: now + self.card.timeout, repeats: 0 });
        self.transmit_in_flight();
    }

    fn transmit_in_flight(&mut self) {
        let Some(InFlight { flags, data, .. }) = &self.in_flight else { return };
        let limits = [self.card.max_pdu, u16::MAX].map(u16::to_be_bytes);
        let syn = [limits.as_flattened(), &[ICCID.len() as u8], &ICCID].concat();
        let options = if *flags == SYN { &syn[..] } else { &[] };
        let pdu = Pdu { flags: *flags, seq: self.last_sent, options, data, ..self.header() };
        self.output.push(pdu.write());
    }

    fn acknowledge(&mut self) {
        let listed = self.early.keys().filter(|_| self.card.out_of_order == OutOfOrder::Eack);
        let list: Vec<u8> = listed.flat_map(|seq| seq.to_be_bytes()).collect();
        let flags = if list.is_empty() { ACK } else { ACK | EACK };
        self.output.push(Pdu { flags, options: &list, ..self.header() }.write());
    }

    fn reset(&mut self, seq: u16, reason: u8) {
        self.output.push(Pdu { flags: RST, seq, options: &[reason], ..Pdu::default() }.write());
    }

    fn header(&self) -> Pdu<'static> {
        let (seq, window) = (self.last_sent.wrapping_add(1), self.card.window);
        Pdu { seq, ack: self.received, window, ..Pdu::default() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_syn_has_the_layout_of_the_standard() {
        let syn = Connection::open(Card::default(), 100, Duration::ZERO).output.remove(0);
        assert_eq!(syn[..16], [0x80, 0, 0, 33, 4, 0, 1, 0xF4, 0, 0, 0, 100, 0, 0, 0, 4]);
        assert_eq!(syn[18..], [&[4, 0, 0xFF, 0xFF, 10][..], &ICCID].concat());
    }
}
