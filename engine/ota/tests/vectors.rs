//! The vectors of the reference note on OTA, which other implementations build too.

#![allow(clippy::unwrap_used, reason = "helpers of tests")]

use std::collections::HashMap;

use tpgate_ota::smpp::{Address, Message, Pdu, command};
use tpgate_ota::{Bearer, Card, Header, Key, Keys, Profile, Push, Spi, Status, sms};
use tpgate_transport::{Buffers, Identity, Instant, Ports, Protocol, cattp};

const ICCID: &str = "8949012345678901234";

/// The note's blocks of vectors. Each maps the names of its fields to their bytes.
fn blocks() -> Vec<HashMap<String, Vec<u8>>> {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../../../shared/protocols/ota.md");
    let note = std::fs::read_to_string(path).unwrap();
    let (_, vectors) = note.split_once("## 7. Test vectors").unwrap();
    let blocks = vectors.split("```").skip(1).step_by(2).flat_map(|block| block.split("\n\n"));
    let fields = |block: &str| {
        let (mut fields, mut name) = (HashMap::<String, Vec<u8>>::new(), String::new());
        for word in block.replace(" key ", "_key ").split_whitespace() {
            let digits = if name == "CNTR" { format!("{word:0>2}") } else { word.to_owned() };
            match hex::decode(digits) {
                Ok(bytes) if word != "CC" => fields.entry(name.clone()).or_default().extend(bytes),
                _ => name = word.to_owned(),
            }
        }
        fields
    };
    blocks.map(fields).collect()
}

fn keys(kic: &[u8], kid: &[u8]) -> Keys {
    Keys { kic: Key::new(kic).unwrap(), kid: Key::new(kid).unwrap() }
}

/// The keys of the numbered vectors, which go on from 0x20 and 0x30 where they are longer.
fn usual_keys(len: usize) -> Keys {
    let key = |first: u8| (first..first + 16).chain(first + 0x20..).take(len).collect::<Vec<_>>();
    keys(&key(0x00), &key(0x10))
}

fn header(vector: &HashMap<String, Vec<u8>>) -> Header {
    let tar = vector.get("TAR").map_or([0xB0, 0x00, 0x11], |tar| tar[..].try_into().unwrap());
    let counter = vector.get("CNTR").map_or(0, |counter| counter[0].into());
    let spi = Spi(vector["SPI"][..].try_into().unwrap());
    Header::new(spi, vector["KIc"][0], vector["KID"][0], tar, counter)
}

fn iccid() -> Identity {
    Identity::from_iccid(ICCID).unwrap()
}

fn push() -> Push {
    let mut push = Push::default();
    (push.address, push.udp_port, push.port) = (Some([127, 0, 0, 1].into()), Some(6001), 6001);
    (push.buffer_size, push.identification) = (Some(1024), Some((1..=8).collect()));
    push
}

#[test]
#[ignore = "needs the reference note in ../shared"]
fn packets_1_to_11_are_built_and_opened() {
    for (number, vector) in blocks().iter().enumerate().take(12).skip(1) {
        let bearer = if number <= 2 { Bearer::Sms } else { Bearer::Cattp };
        let keys = usual_keys(if number < 10 { 16 } else { 24 + 8 * (number - 10) });
        let (header, data) = (header(vector), vector.get("data").cloned().unwrap_or_default());
        let Some(status) = vector.get("status").map(|status| Status(status[0])) else {
            let mut packet = header.seal_command(bearer, &keys, &data).unwrap();
            assert_eq!(packet, vector["packet"], "vector {number}");
            let mut card = Card::new([0; 10], keys, 1, 0);
            let outcome = card.receive(&Profile::default(), bearer, &mut packet, &mut Vec::new());
            assert_eq!(outcome.unwrap().status, Status::ACCEPTED, "vector {number}");
            continue;
        };
        let mut packet = data.clone();
        header.seal_response(bearer, &keys, status, &mut packet).unwrap();
        assert_eq!(packet, vector["packet"], "vector {number}");
        let response = header.open_response(bearer, &keys, &mut packet).unwrap();
        assert_eq!((response.status, response.data), (status, &data[..]), "vector {number}");
    }
}

#[test]
#[ignore = "needs the reference note in ../shared"]
fn a_card_gives_responses_2_4_5_7_and_12() {
    let vectors = blocks();
    let mut card = Card::new(iccid().as_bytes().try_into().unwrap(), usual_keys(16), 1, 0);
    let mut exchange = |bearer, mut packet: Vec<u8>, expected: usize| {
        let mut response = Vec::new();
        let outcome = card.receive(&Profile::default(), bearer, &mut packet, &mut response);
        assert_eq!(response, vectors[expected]["packet"], "vector {expected}");
        outcome.unwrap()
    };
    assert_eq!(exchange(Bearer::Sms, vectors[1]["packet"].clone(), 2).push, Some(push()));
    for (command, response) in [(3, 4), (3, 5), (6, 7)] {
        exchange(Bearer::Cattp, vectors[command]["packet"].clone(), response);
    }
    let mut damaged = vectors[3]["packet"].clone();
    *damaged.last_mut().unwrap() ^= 1;
    exchange(Bearer::Cattp, damaged, 12);
}

#[test]
#[ignore = "needs the reference note in ../shared"]
fn the_push_becomes_submit_sm_13_and_the_syns_of_14() {
    let vectors = blocks();
    assert_eq!(push().commands().unwrap(), vectors[1]["data"]);
    let user_data = sms::split(sms::COMMAND, 0, &vectors[1]["packet"]).unwrap().remove(0);
    let [source, destination] = ["1234", "15555550100"].map(Address::international);
    let message = Message::secured(source, destination, user_data);
    let (body, mut bytes) = (message.to_bytes().unwrap(), Vec::new());
    Pdu { command: command::SUBMIT_SM, status: 0, sequence: 2, body: &body }.write(&mut bytes);
    assert_eq!(bytes, vectors[13]["PDU"]);
    assert_eq!(Message::parse(Pdu::take(&mut &bytes[..]).unwrap().unwrap().body), Ok(message));

    let token = Identity::from(&push().identification.unwrap()[..]);
    for (name, identification) in [("token", token), ("ICCID", iccid())] {
        let mut settings = cattp::Settings::default();
        (settings.identification, settings.window) = (identification, 4);
        (settings.max_pdu, settings.max_sdu) = (1024, 1024);
        let ports = Ports { local: 1024, peer: 6001 };
        let mut flow = cattp::Connection::connect(settings.into(), ports, 100, Instant::ZERO);
        let mut syn = Vec::new();
        flow.poll_transmit(Instant::ZERO, &mut Buffers::new(1 << 20), &mut syn);
        assert_eq!(syn, vectors[14][name], "{name}");
    }
}

#[test]
#[ignore = "needs the reference note in ../shared"]
fn packets_that_others_published_are_reproduced() {
    let vectors = blocks();
    for vector in &vectors[15..17] {
        let (header, keys) = (header(vector), keys(&vector["KIc_key"], &vector["KID_key"]));
        let command = header.seal_command(Bearer::Sms, &keys, &[0, 0xA4, 0, 4, 2, 0x3F, 0]);
        assert_eq!(command.unwrap(), vector["command"]);
        let mut response = vec![0x01, 0x61, 0x32];
        header.seal_response(Bearer::Sms, &keys, Status::ACCEPTED, &mut response).unwrap();
        assert_eq!(response, vector["PoR"]);
    }
    let (vector, key) = (&vectors[17], &vectors[17]["keys"]);
    let command = header(vector).seal_command(Bearer::Cattp, &keys(key, key), &vector["data"]);
    assert_eq!(command.unwrap(), vector["command"]);
    assert_eq!(vectors.len(), 18, "the note has a vector that no test reads");
}
