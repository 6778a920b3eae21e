//! The SMSC as a plain value: bytes of sessions and the time go in, and bytes come out.

use std::collections::BTreeMap;
use std::time::{Duration, Instant, SystemTime};

use fastrand::Rng;
use tpgate_ota::smpp::{Message, Pdu, command, status};
use tpgate_ota::sms;

use super::reassembly::Reassembly;
use super::receipt::receipt;
use super::sessions::{Session, Sessions};
use super::{Handsets, Reply, Route, Settings};

/// Of the messages that wait for their delay.
const MAX_IN_TRANSIT: usize = 256 << 20;
/// The memory that such a message takes beside its bytes.
const OVERHEAD: usize = 512;
/// More optional parameters than SMPP 3.4 defines for a message.
const MAX_OPTIONS: usize = 64;
/// A throttled platform may catch up on this much time at once.
const BURST: Duration = Duration::from_secs(1);
const SWEEP_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Debug)]
enum Transit {
    ToCard { card: u32, id: u64, message: Message, route: Route },
    ToPlatform(Reply),
}

/// After [`handle_input`](Self::handle_input) and at the [`deadline`](Self::deadline), call
/// [`advance`](Self::advance), and then send each session's output.
#[derive(Debug)]
pub struct Centre<H> {
    pub handsets: H,
    /// What has happened to messages, by name.
    pub(crate) events: BTreeMap<&'static str, u64>,
    settings: Settings,
    sessions: Sessions,
    /// By due time and serial number, each with the memory that it takes.
    in_transit: BTreeMap<(Instant, u64), (Transit, usize)>,
    in_transit_bytes: usize,
    reassembly: Reassembly,
    /// The time up to which the rate is used up.
    throttle: Instant,
    next_sweep: Instant,
    serial: u64,
    has_seen_unbind: bool,
    /// One moment on both clocks, for the dates in receipts.
    epoch: (Instant, SystemTime),
    rng: Rng,
}

impl<H: Handsets> Centre<H> {
    pub fn new(handsets: H, settings: Settings, now: Instant, date: SystemTime) -> Self {
        Self {
            handsets,
            events: BTreeMap::new(),
            settings,
            sessions: Sessions::default(),
            in_transit: BTreeMap::new(),
            in_transit_bytes: 0,
            reassembly: Reassembly::default(),
            throttle: now,
            next_sweep: now,
            serial: 0,
            has_seen_unbind: false,
            epoch: (now, date),
            rng: Rng::with_seed(settings.seed),
        }
    }

    /// `id` must never have been used before.
    pub fn open(&mut self, id: usize) {
        self.sessions.open.insert(id, Session::default());
    }

    pub fn close(&mut self, id: usize) {
        self.sessions.open.remove(&id);
    }

    pub fn session(&mut self, id: usize) -> Option<&mut Session> {
        self.sessions.open.get_mut(&id)
    }

    /// Whether a platform has unbound, and no session is left bound.
    pub(super) fn is_deserted(&self) -> bool {
        self.has_seen_unbind && !self.sessions.open.values().any(Session::is_bound)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.in_transit.keys().next().map(|&(due, _)| due)
    }

    pub fn handle_input(&mut self, id: usize, bytes: &[u8], now: Instant) {
        let Some(session) = self.session(id) else { return };
        let mut input = std::mem::take(&mut session.input);
        input.extend_from_slice(bytes);
        let (mut rest, mut output, mut is_closing) = (&input[..], Vec::new(), session.is_closing);
        while !is_closing {
            match Pdu::take(&mut rest) {
                Ok(None) => break,
                Ok(Some(pdu)) => {
                    self.answer(id, &pdu, now, &mut output);
                    is_closing = pdu.command == command::UNBIND;
                }
                Err(_) => {
                    self.count("smpp_error", 1);
                    write_nack(status::INVALID_COMMAND_LENGTH, 0, &mut output);
                    is_closing = true;
                }
            }
        }
        input.drain(..input.len() - rest.len());
        if let Some(session) = self.session(id) {
            (session.input, session.is_closing) = (input, is_closing);
            session.output.extend(output);
        }
    }

    fn answer(&mut self, id: usize, request: &Pdu<'_>, now: Instant, out: &mut Vec<u8>) {
        let body = match request.command {
            command::BIND_RECEIVER | command::BIND_TRANSMITTER | command::BIND_TRANSCEIVER => {
                self.sessions.bind(id, request)
            }
            command::SUBMIT_SM => self.submit(id, request.body, now),
            command::ENQUIRE_LINK => Ok(Vec::new()),
            command::UNBIND => {
                self.has_seen_unbind |= self.session(id).is_some_and(|session| session.is_bound());
                Ok(Vec::new())
            }
            command::RESPONSE.. => return,
            _ => {
                self.count("smpp_error", 1);
                return write_nack(status::INVALID_COMMAND, request.sequence, out);
            }
        };
        match body {
            Ok(body) => request.response(status::OK, &body).write(out),
            Err(status) => {
                let event = match status {
                    status::THROTTLED => "sms_throttled",
                    status::INVALID_DESTINATION => "sms_unknown_number",
                    status::QUEUE_FULL => "sms_queue_full",
                    _ => "smpp_error",
                };
                self.count(event, 1);
                request.response(status, &[]).write(out);
            }
        }
    }

    /// Returns the message id as a C string, or the status of a refusal.
    fn submit(&mut self, session: usize, body: &[u8], now: Instant) -> Result<Vec<u8>, u32> {
        let origin = self.sessions.origin(session).ok_or(status::WRONG_BIND_STATE)?;
        let message = Message::parse(body).ok().filter(|it| it.options.len() <= MAX_OPTIONS);
        let message = message.ok_or(status::INVALID_COMMAND_LENGTH)?;
        if message.short_message.len() > sms::MAX_USER_DATA {
            return Err(status::INVALID_MESSAGE_LENGTH);
        }
        if self.in_transit_bytes >= MAX_IN_TRANSIT {
            return Err(status::QUEUE_FULL);
        }
        if let Some(rate) = self.settings.rate {
            let used_until = self.throttle.max(now) + Duration::from_secs(1).div_f64(rate as f64);
            if used_until > now + BURST {
                return Err(status::THROTTLED);
            }
            self.throttle = used_until;
        }
        let card = self.handsets.submit(&message.destination.digits);
        let card = card.ok_or(status::INVALID_DESTINATION)?;
        let (platform, number) = (message.source.clone(), message.destination.clone());
        let route = Route { origin, platform, card: number, submitted: now };
        self.count("sms_submitted", 1);
        let (id, len) = (self.serial + 1, body.len() + 64 * message.options.len());
        self.send(Transit::ToCard { card, id, message, route }, len, now);
        Ok(format!("{id}\0").into())
    }

    fn send(&mut self, transit: Transit, len: usize, leaves: Instant) {
        let due = leaves + Duration::from_nanos(self.settings.delay.draw_nanos(&mut self.rng));
        self.serial += 1;
        self.in_transit_bytes += len + OVERHEAD;
        self.in_transit.insert((due, self.serial), (transit, len + OVERHEAD));
    }

    fn send_reply(&mut self, reply: Reply, now: Instant) {
        if self.in_transit_bytes >= MAX_IN_TRANSIT {
            return self.count("deliver_sm_dropped", 1);
        }
        let (len, leaves) = (reply.packet.len(), now + reply.delay);
        self.send(Transit::ToPlatform(reply), len, leaves);
    }

    /// Delivers what is due, in both directions.
    pub fn advance(&mut self, now: Instant) {
        while let Some(reply) = self.handsets.take_reply() {
            self.send_reply(reply, now);
        }
        while let Some(entry) = self.in_transit.first_entry().filter(|entry| entry.key().0 <= now) {
            let ((_, serial), (transit, cost)) = entry.remove_entry();
            self.in_transit_bytes -= cost;
            match transit {
                Transit::ToCard { card, id, message, route } => {
                    self.reach_card(card, id, &message, route, now);
                }
                Transit::ToPlatform(Reply { route, packet, .. }) => {
                    self.count("proofs_of_receipt", 1);
                    for part in sms::split(sms::RESPONSE, serial as u8, &packet).unwrap_or_default()
                    {
                        let (from, to) = (route.card.clone(), route.platform.clone());
                        self.reach_platform(&route, &Message::secured(from, to, part));
                    }
                }
            }
        }
        self.sessions.deliver_waiting();
        if now >= self.next_sweep {
            self.next_sweep = now + SWEEP_INTERVAL;
            let expired = self.reassembly.expire(now);
            self.count("sms_incomplete", expired);
        }
    }

    fn reach_card(&mut self, card: u32, id: u64, message: &Message, route: Route, now: Instant) {
        let is_delivered = self.handsets.deliver(card);
        let dates = [route.submitted, now].map(|time| self.epoch.1 + (time - self.epoch.0));
        if let Some(receipt) = receipt(message, id, is_delivered, dates) {
            self.reach_platform(&route, &receipt);
        }
        if !is_delivered {
            return self.count("sms_undelivered", 1);
        }
        match self.reassembly.add(card, message, now) {
            Ok(Some(mut packet)) => {
                if let Some(reply) = self.handsets.download(card, &mut packet, route) {
                    self.send_reply(reply, now);
                }
            }
            Ok(None) => {}
            Err(event) => self.count(event, 1),
        }
    }

    fn reach_platform(&mut self, route: &Route, message: &Message) {
        if !message.to_bytes().is_ok_and(|body| self.sessions.deliver(route.origin, body)) {
            self.count("deliver_sm_dropped", 1);
        }
    }

    pub(super) fn count(&mut self, event: &'static str, count: u64) {
        if count > 0 {
            *self.events.entry(event).or_default() += count;
        }
    }
}

fn write_nack(status: u32, sequence: u32, out: &mut Vec<u8>) {
    Pdu { command: command::GENERIC_NACK, status, sequence, body: &[] }.write(out);
}
