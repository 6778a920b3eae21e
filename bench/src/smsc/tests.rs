//! The centre on a virtual clock, with phones whose cards return each packet.

use std::time::{Duration, Instant, SystemTime};

use tpgate_ota::smpp::{Address, Message, Pdu, command, status, tag};
use tpgate_ota::sms;

use super::centre::Centre;
use super::{Handsets, Reply, Route, Settings};

/// The number 0 is switched on, and 1 is off.
struct Echoes;

impl Handsets for Echoes {
    fn submit(&mut self, number: &[u8]) -> Option<u32> {
        [b"0", b"1"].iter().position(|known| *known == number).map(|card| card as u32)
    }

    fn deliver(&mut self, card: u32) -> bool {
        card == 0
    }

    fn download(&mut self, _: u32, packet: &mut [u8], route: Route) -> Option<Reply> {
        Some(Reply { route, packet: packet.to_vec(), delay: Duration::ZERO })
    }

    fn take_reply(&mut self) -> Option<Reply> {
        None
    }
}

struct Rig(Centre<Echoes>, Instant);

impl Rig {
    /// Session 0 is bound with `bind`.
    fn new(settings: Settings, bind: u32) -> Self {
        let now = Instant::now();
        let mut rig = Self(Centre::new(Echoes, settings, now, SystemTime::UNIX_EPOCH), now);
        rig.bind(0, bind);
        rig
    }

    fn bind(&mut self, session: usize, bind: u32) {
        self.0.open(session);
        assert_eq!(self.request(session, bind, b"ota\0secret\0\0\x34\0\0\0"), status::OK);
    }

    /// Sends the request a byte at a time, and returns the response's status.
    fn request(&mut self, session: usize, command: u32, body: &[u8]) -> u32 {
        let mut bytes = Vec::new();
        Pdu { command, status: 0, sequence: 7, body }.write(&mut bytes);
        bytes.chunks(1).for_each(|byte| self.0.handle_input(session, byte, self.1));
        let output = std::mem::take(&mut self.0.session(session).unwrap().output);
        let response = Pdu::take(&mut &output[..]).unwrap().unwrap();
        assert_eq!(response.sequence, 7);
        response.status
    }

    fn submit(&mut self, message: &Message) -> u32 {
        self.request(0, command::SUBMIT_SM, &message.to_bytes().unwrap())
    }

    fn delivered_after(&mut self, milliseconds: u64, session: usize) -> Vec<Message> {
        self.1 += Duration::from_millis(milliseconds);
        self.0.advance(self.1);
        let output = std::mem::take(&mut self.0.session(session).unwrap().output);
        let mut rest = &output[..];
        let pdus = std::iter::from_fn(|| Pdu::take(&mut rest).unwrap());
        pdus.map(|pdu| Message::parse(pdu.body).unwrap()).collect()
    }

    fn returned_bytes(&mut self) -> Vec<u8> {
        let body = |it: &Message| sms::UserData::parse(it.user_data()).unwrap().body.to_vec();
        self.delivered_after(0, 0).iter().flat_map(body).collect()
    }
}

fn message(number: &str, user_data: &[u8]) -> Message {
    let [source, destination] = ["555", number].map(Address::international);
    Message::secured(source, destination, user_data.to_vec())
}

#[test]
fn a_long_packet_arrives_in_each_of_the_three_ways() {
    let mut rig = Rig::new(Settings::default(), command::BIND_TRANSCEIVER);
    let packet: Vec<u8> = (0..400).map(|index| index as u8).collect();
    for part in sms::split(sms::COMMAND, 5, &packet).unwrap().iter().rev() {
        assert_eq!(rig.returned_bytes(), b"");
        assert_eq!(rig.submit(&message("0", part)), status::OK);
    }
    assert_eq!(rig.returned_bytes(), packet);

    let user_data = [&[2, sms::COMMAND, 0], &packet[..]].concat();
    for (number, part) in (1..).zip(user_data.chunks(134)) {
        let mut message = message("0", part);
        message.options = vec![
            (tag::SAR_MSG_REF_NUM, vec![1, 2]),
            (tag::SAR_TOTAL_SEGMENTS, vec![4]),
            (tag::SAR_SEGMENT_SEQNUM, vec![number]),
        ];
        rig.submit(&message);
    }
    assert_eq!(rig.returned_bytes(), packet);

    let mut whole = message("0", &[]);
    whole.options = vec![(tag::MESSAGE_PAYLOAD, user_data)];
    rig.submit(&whole);
    assert_eq!(rig.returned_bytes(), packet);
}

#[test]
fn receipts_and_proofs_wait_for_the_delay_and_for_a_receiver() {
    let settings = Settings { delay: "1s".parse().unwrap(), ..Settings::default() };
    let mut rig = Rig::new(settings, command::BIND_TRANSMITTER);
    for (number, registered_delivery) in [("0", 1), ("1", 2), ("0", 2)] {
        let mut message = message(number, &[2, sms::COMMAND, 0, 9]);
        message.registered_delivery = registered_delivery;
        rig.submit(&message);
    }
    assert_eq!(rig.delivered_after(1000, 0), []);
    rig.bind(1, command::BIND_RECEIVER);
    let receipts = rig.delivered_after(999, 1);
    let states: Vec<_> = receipts.iter().map(|it| it.option(tag::MESSAGE_STATE).unwrap()).collect();
    assert_eq!(states, [[2], [5]]);
    let text = String::from_utf8_lossy(&receipts[1].short_message);
    assert!(text.starts_with("id:2 sub:001 dlvrd:000 submit date:7001010000 "), "{text}");
    let proofs = rig.delivered_after(1, 1);
    assert_eq!(proofs.len(), 2);
    assert_eq!(proofs[0].short_message, [2, sms::RESPONSE, 0, 9]);
    assert_eq!(proofs[0].destination.digits, b"555");
}

#[test]
fn the_rate_is_kept_to() {
    let mut rig =
        Rig::new(Settings { rate: Some(10), ..Settings::default() }, command::BIND_TRANSMITTER);
    for (wait, allowed) in [(0, 10), (300, 3), (60_000, 10)] {
        rig.delivered_after(wait, 0);
        let statuses: Vec<_> = (0..20).map(|_| rig.submit(&message("1", &[]))).collect();
        assert_eq!(statuses[..allowed], vec![status::OK; allowed]);
        assert_eq!(statuses[allowed..], vec![status::THROTTLED; 20 - allowed]);
    }
}

#[test]
fn wrong_requests_get_their_status() {
    let mut rig = Rig::new(Settings::default(), command::BIND_TRANSCEIVER);
    assert_eq!(rig.submit(&message("2", &[])), status::INVALID_DESTINATION);
    assert_eq!(rig.submit(&message("0", &[0; 141])), status::INVALID_MESSAGE_LENGTH);
    assert_eq!(rig.request(0, command::SUBMIT_SM, b"\0\0"), status::INVALID_COMMAND_LENGTH);
    assert_eq!(rig.request(0, command::BIND_RECEIVER, b""), status::ALREADY_BOUND);
    assert_eq!(rig.request(0, 0x99, b""), status::INVALID_COMMAND);
    rig.bind(1, command::BIND_RECEIVER);
    assert_eq!(rig.request(1, command::SUBMIT_SM, b""), status::WRONG_BIND_STATE);

    assert_eq!(rig.request(0, command::UNBIND, b""), status::OK);
    assert!(!rig.0.is_deserted());
    rig.0.handle_input(1, &[0xFF; 4], rig.1);
    assert!(!rig.0.session(1).unwrap().takes_input() && rig.0.is_deserted());
}

#[test]
fn text_and_incomplete_messages_never_reach_the_card() {
    let mut rig = Rig::new(Settings::default(), command::BIND_TRANSCEIVER);
    let mut text = message("0", &[2, sms::COMMAND, 0, 9]);
    text.protocol_id = 0;
    rig.submit(&text);
    let parts = sms::split(sms::COMMAND, 5, &[0; 200]).unwrap();
    for part in &parts {
        rig.submit(&message("0", part));
        assert_eq!(rig.delivered_after(0, 0), []);
        assert_eq!(rig.delivered_after(300_000, 0), []);
    }
    assert_eq!((rig.0.events["sms_not_for_the_card"], rig.0.events["sms_incomplete"]), (1, 2));
}
