//! PDUs as text: `KIND seq [ack/window] [key=value]... [data]`.
//!
//! The kinds are SYN, RST, NUL, ACK (bare), DATA, and SEG for a segment that is not the last. The
//! keys are `ea` (a list), `reason`, and on a SYN `pdu`, `sdu` (both 1024 unless given), `id` and
//! `version`.

use std::fmt::Write;

use crate::Ports;
use crate::cattp::pdu::{Body, Payload, Pdu, Syn};
use crate::seq::Seq;

/// As the host under test sees them.
pub(super) const PORTS: Ports = Ports { local: 6001, peer: 1024 };
pub(super) const SIZE: u16 = 1024;

/// A PDU from the peer.
pub(super) fn encode(text: &str) -> Vec<u8> {
    let words: Vec<&str> = text.split(' ').collect();
    let value = |key: &str| words.iter().find_map(|word| word.strip_prefix(key)?.strip_prefix('='));
    let number = |text: &str| text.parse::<u16>().unwrap();
    let ack = words.get(2).and_then(|word| word.split_once('/'));
    let eacks: Vec<[u8; 2]> =
        value("ea").iter().flat_map(|ea| ea.split(',')).map(|n| number(n).to_be_bytes()).collect();
    let bytes = words[words.len() - 1].as_bytes();
    let carrying = |payload| Body::Ack { eacks: &eacks, payload };
    let body = match words[0] {
        "SYN" => Body::Syn(Syn {
            version: value("version").map_or(0, number) as u8,
            max_pdu: value("pdu").map_or(SIZE, number),
            max_sdu: value("sdu").map_or(SIZE, number),
            identification: value("id").unwrap_or_default().as_bytes(),
        }),
        "RST" => Body::Rst { reason: number(value("reason").unwrap()) as u8 },
        "ACK" => carrying(Payload::None),
        "NUL" => carrying(Payload::Nul),
        "DATA" => carrying(Payload::Data { bytes, more: false }),
        "SEG" => carrying(Payload::Data { bytes, more: true }),
        kind => panic!("no such kind of PDU: {kind}"),
    };
    let mut out = Vec::new();
    Pdu {
        source: PORTS.peer,
        destination: PORTS.local,
        seq: Seq(number(words[1])),
        ack: ack.map(|(ack, _)| Seq(number(ack))),
        window: ack.map_or(0, |(_, window)| number(window)),
        body,
    }
    .emit(&mut out);
    out
}

/// A PDU to the peer, which has to be valid.
pub(super) fn decode(datagram: &[u8]) -> String {
    let pdu = Pdu::parse(datagram, tpgate_checksum::internet(datagram) == 0, u16::MAX).unwrap();
    assert_eq!((pdu.source, pdu.destination), (PORTS.local, PORTS.peer));
    let mut rest = pdu.ack.map_or(String::new(), |ack| format!(" {}/{}", ack.0, pdu.window));
    let mut add = |wanted: bool, word: String| {
        if wanted {
            write!(rest, " {word}").unwrap();
        }
    };
    let kind = match pdu.body {
        Body::Syn(Syn { version, max_pdu, max_sdu, identification: id }) => {
            add(max_pdu != SIZE, format!("pdu={max_pdu}"));
            add(max_sdu != SIZE, format!("sdu={max_sdu}"));
            add(!id.is_empty(), format!("id={}", id.escape_ascii()));
            add(version != 0, format!("version={version}"));
            "SYN"
        }
        Body::Rst { reason } => {
            add(true, format!("reason={reason}"));
            "RST"
        }
        Body::Ack { eacks, payload } => {
            add(!eacks.is_empty(), ea(eacks.iter().map(|&seq| u16::from_be_bytes(seq))));
            match payload {
                Payload::None => "ACK",
                Payload::Nul => "NUL",
                Payload::Data { bytes, more } => {
                    add(true, bytes.escape_ascii().to_string());
                    if more { "SEG" } else { "DATA" }
                }
            }
        }
    };
    format!("{kind} {}{rest}", pdu.seq.0)
}

pub(super) fn ea(numbers: impl Iterator<Item = u16>) -> String {
    format!("ea={}", numbers.map(|seq| seq.to_string()).collect::<Vec<_>>().join(","))
}
