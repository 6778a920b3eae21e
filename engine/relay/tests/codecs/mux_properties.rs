use std::net::{IpAddr, SocketAddr};

use proptest::collection::vec;
use proptest::prelude::*;
use tpgate_relay::mux::{Dial, Flags, Frame, Header, Hello, Open, Reason};

use crate::seeded;

/// Values for the fields of every frame, which borrows them.
#[derive(Debug)]
struct Fields {
    text: String,
    bytes: Vec<u8>,
    numbers: (u16, u32, u64),
    addresses: [SocketAddr; 2],
    present: [bool; 5],
}

fn fields() -> impl Strategy<Value = Fields> {
    (
        ".{0,12}",
        vec(any::<u8>(), 0..40),
        any::<(u16, u32, u64)>(),
        any::<[(IpAddr, u16); 2]>(),
        any::<[bool; 5]>(),
    )
        .prop_map(|(text, bytes, numbers, addresses, present)| Fields {
            text,
            bytes,
            numbers,
            addresses: addresses.map(Into::into),
            present,
        })
}

impl Fields {
    fn frames(&self) -> [Frame<'_>; 15] {
        let (short, word, long) = self.numbers;
        let [a, b, c, d, e] = self.present;
        let (text, reason) = (self.text.as_bytes(), Reason(short));
        let echo = &self.bytes[..self.bytes.len().min(8)];

        let mut hello = Hello::default();
        (hello.credit, hello.receipts) = (a.then_some(word), b);
        hello.half_close = c;
        let mut open = Open::default();
        (open.protocol, open.listener, open.identity) = ("cattp", &self.text, &self.bytes);
        (open.peer, open.local) = (a.then_some(self.addresses[0]), b.then_some(self.addresses[1]));
        (open.max_sdu, open.credit, open.token) = (word, !word, c.then_some(long));
        (open.local_port, open.peer_port) = (d.then_some(short), e.then_some(!short));
        (hello.confirm, open.service, open.connect_data) = (e, echo, text);
        open.max_expedited = word;
        let mut dial = Dial::default();
        (dial.token, dial.listener) = (long, b.then_some(open.listener));
        (dial.peer, dial.peer_port) = (open.peer, open.peer_port);
        [
            Frame::Hello(hello),
            Frame::Open(open),
            Frame::Data {
                sdu: &self.bytes,
                flags: if a { Flags::MORE | Flags::CONFIRMS } else { Flags::EXPEDITED },
            },
            Frame::Close { reason, text },
            Frame::Credit(word),
            Frame::Confirm(word),
            Frame::Ping(echo),
            Frame::Pong(echo),
            Frame::Receipt(long),
            Frame::Dial(dial),
            Frame::DialFailed { token: long, reason, text },
            Frame::End,
            Frame::Gap { offset: long, len: !long },
            Frame::Abandoned { offset: long, len: !long },
            Frame::Unknown(0x80 | short as u8),
        ]
    }
}

#[test]
fn a_frame_round_trips_and_appears_with_its_last_byte() {
    proptest!(seeded(), |(fields in fields(), flow: u64)| {
        let (mut stream, mut ends) = (Vec::new(), Vec::new());
        for frame in fields.frames() {
            frame.write(flow, &mut stream);
            ends.push(stream.len());
        }
        let mut start = 0;
        for (frame, end) in fields.frames().into_iter().zip(ends) {
            for cut in (start..=end).chain([stream.len()]) {
                prop_assert_eq!(Frame::split(&stream[start..cut]), Ok((cut >= end).then_some((flow, frame, end - start))));
            }
            start = end;
        }
    });
}

/// What parses can be written again, and then means the same.
fn assert_stable(frame: Frame) {
    let mut out = Vec::new();
    frame.write(1, &mut out);
    assert_eq!(Frame::split(&out), Ok(Some((1, frame, out.len()))));
}

#[test]
fn a_damaged_frame_fails_or_stays_stable() {
    proptest!(seeded(), |(fields in fields(), damage in vec(any::<(usize, u8)>(), 1..4))| {
        for frame in fields.frames() {
            let mut bytes = Vec::new();
            frame.write(1, &mut bytes);
            let len = bytes.len();
            damage.iter().for_each(|(at, byte)| bytes[at % len] = *byte);
            if let Ok(Some((_, frame, _))) = Frame::split(&bytes) {
                assert_stable(frame);
            }
        }
    });
}

#[test]
fn a_random_payload_fails_or_stays_stable() {
    let byte = prop_oneof![Just(0_u8), 0..12_u8, any::<u8>()];
    proptest!(seeded(), |(bytes in vec(byte, 0..48), flags: u8)| {
        for kind in 0..15 {
            for payload in (0..=bytes.len()).map(|len| &bytes[..len]) {
                if let Ok(frame) = Frame::parse(&Header { len: payload.len(), kind, flags, flow: 1 }, payload) {
                    assert_stable(frame);
                }
            }
        }
    });
}
