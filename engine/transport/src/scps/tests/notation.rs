//! Segments as text: `FLAGS SEQ[+LEN] [FIELD]...`, such as `P. 1+100 ack=1 win=500 ts=7/0`.
//!
//! The flags are `SFRPUEC`, with `.` for ACK and `-` for none. Each side's SYN has number 0, and our
//! timestamps are the host's clock in milliseconds. The data is the [`pattern`] at its place.
//!
//! | Field | Meaning |
//! |---|---|
//! | `ack=N` `win=N` `urg=N` | as in the header; the window is 65535 unless given |
//! | `proto=N` `class=HEX` | IP protocol and traffic class |
//! | `mss=N` `ws=N` `sackok` `ts=VALUE/ECHO` `sack=FROM-TO,...` | the options of TCP |
//! | `cc=N` `ccnew=N` `ccecho=N` | those of T/TCP |
//! | `scps=HEX` `snack=OFFSET/SIZE[/HEX]` `rec` `corrupt` | those of SCPS-TP; `scps=6000` is bits and id |
//! | `raw=HEX` | any bytes among the options |
//!
//! An expected segment gives flags, number and length exactly, and of the fields only those that
//! matter. `!NAME` says that there is no such field. A compressed header reads `compressed HEX`.

use std::net::SocketAddr;

use super::packet::{ACK, COMPRESSED, Packet, word};

const FLAGS: [(char, u8); 8] =
    [('S', 2), ('F', 1), ('R', 4), ('P', 8), ('U', 0x20), ('E', 0x40), ('C', 0x80), ('.', ACK)];
const OPTIONS: [(&str, u8); 12] = [
    ("mss", 2),
    ("ws", 3),
    ("sackok", 4),
    ("sack", 5),
    ("ts", 8),
    ("cc", 11),
    ("ccnew", 12),
    ("ccecho", 13),
    ("scps", 20),
    ("snack", 21),
    ("rec", 22),
    ("corrupt", 23),
];
/// What is shown of a compressed packet: enough for any header.
const COMPRESSED_SHOWN: usize = 64;

/// The bytes of either direction from `offset` on, where the first has offset 0 and number 1.
pub(super) fn pattern(offset: u64, len: usize) -> Vec<u8> {
    (offset..).take(len).map(|offset| (offset as u32 % 251) as u8).collect()
}

pub(super) fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

pub(super) fn unhex(text: &str) -> Vec<u8> {
    let text = text.replace(' ', "");
    (0..text.len())
        .step_by(2)
        .map(|at| u8::from_str_radix(&text[at..at + 2], 16).unwrap())
        .collect()
}

/// A number, which may be negative, from `base`.
fn absolute(text: &str, base: u32) -> u32 {
    base.wrapping_add(text.parse::<i64>().unwrap() as u32)
}

fn relative(number: u32, base: u32) -> i32 {
    number.wrapping_sub(base).cast_signed()
}

/// What a script's text is relative to.
#[derive(Clone, Copy, Debug)]
pub(super) struct Notation {
    pub(super) local: SocketAddr,
    pub(super) peer: SocketAddr,
    /// Of the peer's segments, unless they say otherwise.
    pub(super) protocol: u8,
    /// The initial numbers.
    pub(super) ours: u32,
    pub(super) theirs: u32,
    /// Our timestamp when the clock was zero.
    pub(super) epoch: u32,
}

impl Notation {
    /// A segment from the peer.
    pub(super) fn read(&self, text: &str) -> Packet {
        let mut words = text.split_whitespace();
        let (flags, place) = (words.next().unwrap(), words.next().unwrap());
        let (seq, len) = place.split_once('+').unwrap_or((place, "0"));
        let offset = absolute(seq, 0).wrapping_sub((!flags.contains('S')).into());
        let mut packet = Packet {
            protocol: self.protocol,
            flags: FLAGS.iter().filter(|(name, _)| flags.contains(*name)).map(|(_, bit)| bit).sum(),
            seq: absolute(seq, self.theirs),
            data: pattern(offset.into(), len.parse().unwrap()),
            ..Packet::new(self.peer, self.local)
        };
        assert_eq!(packet.has(ACK), text.contains(" ack="), "`.` goes with `ack=`: {text}");
        for field in words {
            match field.split_once('=').unwrap_or((field, "")) {
                ("ack", value) => packet.ack = absolute(value, self.ours),
                ("win", value) => packet.window = value.parse().unwrap(),
                ("urg", value) => packet.urgent = value.parse().unwrap(),
                ("proto", value) => packet.protocol = value.parse().unwrap(),
                ("class", value) => packet.class = unhex(value)[0],
                ("raw", value) => packet.options.extend(unhex(value)),
                (name, value) => {
                    let (_, kind) = OPTIONS.iter().find(|option| option.0 == name).expect(name);
                    let value = self.read_option(name, value);
                    packet.options.extend([*kind, 2 + value.len() as u8].iter().chain(&value));
                }
            }
        }
        packet
    }

    fn read_option(&self, name: &str, value: &str) -> Vec<u8> {
        let half = |text: &str| text.parse::<u16>().unwrap().to_be_bytes().to_vec();
        let word = |text: &str, base| absolute(text, base).to_be_bytes().to_vec();
        let parts: Vec<&str> = value.split('/').collect();
        match name {
            "mss" => half(value),
            "ws" => vec![value.parse().unwrap()],
            "sack" => value.split([',', '-']).flat_map(|edge| word(edge, self.ours)).collect(),
            "ts" => [word(parts[0], 0), word(parts[1], self.epoch)].concat(),
            "cc" | "ccnew" | "ccecho" => word(value, 0),
            "snack" => [half(parts[0]), half(parts[1]), unhex(&parts[2..].concat())].concat(),
            _ => unhex(value),
        }
    }

    /// A segment of ours, with all of its fields.
    pub(super) fn write(&self, packet: &Packet) -> String {
        if packet.protocol == COMPRESSED {
            let shown = packet.data.len().min(COMPRESSED_SHOWN);
            return format!("compressed {}", hex(&packet.data[..shown]));
        }
        let mut text: String =
            FLAGS.iter().filter(|(_, bit)| packet.has(*bit)).map(|(name, _)| name).collect();
        text += &format!(" {}", relative(packet.seq, self.ours));
        if !packet.data.is_empty() {
            text += &format!("+{}", packet.data.len());
        }
        if packet.has(ACK) {
            text += &format!(" ack={}", relative(packet.ack, self.theirs));
        }
        text += &format!(" win={}", packet.window);
        for (kind, place) in packet.option_places() {
            let (name, _) = OPTIONS.iter().find(|option| option.1 == kind).expect("a known option");
            let value = self.write_option(name, &packet.options[place]);
            text += &format!(" {name}{}{value}", if value.is_empty() { "" } else { "=" });
        }
        text + &format!(" proto={} class={:02x}", packet.protocol, packet.class)
    }

    fn write_option(&self, name: &str, value: &[u8]) -> String {
        let half = |at: usize| u16::from_be_bytes([value[at], value[at + 1]]);
        let edge = |bytes: &[u8]| relative(word(bytes), self.theirs);
        let block = |bytes: &[u8]| format!("{}-{}", edge(bytes), edge(&bytes[4..]));
        match name {
            "mss" => half(0).to_string(),
            "ws" => value[0].to_string(),
            "sack" => value.chunks(8).map(block).collect::<Vec<_>>().join(","),
            "ts" => format!("{}/{}", relative(word(value), self.epoch), word(&value[4..])),
            "cc" | "ccnew" | "ccecho" => word(value).to_string(),
            "snack" if value.len() == 4 => format!("{}/{}", half(0), half(2)),
            "snack" => format!("{}/{}/{}", half(0), half(2), hex(&value[4..])),
            _ => hex(value),
        }
    }
}

/// Whether a segment, written in full, is the expected one. A field that is named has to be given
/// as often as it occurs, and a name alone stands for any value.
pub(super) fn matches(written: &str, expected: &str) -> bool {
    if expected.starts_with("compressed") {
        return written.replace(' ', "").starts_with(&expected.replace(' ', ""));
    }
    let [written, expected] = [written, expected].map(|text| text.split(' ').collect::<Vec<_>>());
    let name_of = |field: &'_ str| field.split('=').next().unwrap().to_owned();
    let named = |fields: &[&str], name: &str| -> Vec<String> {
        fields.iter().filter(|field| name_of(field) == name).map(|&field| field.into()).collect()
    };
    written[..2] == expected[..2]
        && expected[2..].iter().all(|field| match field.strip_prefix('!') {
            Some(name) => named(&written, name).is_empty(),
            None if !field.contains('=') => !named(&written, field).is_empty(),
            None => named(&written, &name_of(field)) == named(&expected, &name_of(field)),
        })
}
