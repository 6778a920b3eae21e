use tpgate_relay::mux::{
    Dial, Error, Flags, Frame, Header, Hello, MAX_PAYLOAD, Open, Reason, write_data_header,
};

use crate::hex;

/// A frame on flow 0 with every flag set.
fn raw(kind: u8, payload: &str) -> Vec<u8> {
    let payload = hex(payload);
    [hex(&format!("{:08x} {kind:02x} ff 0000 0000000000000000", payload.len())), payload].concat()
}

fn parse(bytes: &[u8]) -> Result<Frame<'_>, Error> {
    let (_, frame, len) = Frame::split(bytes)?.expect("a whole frame");
    assert_eq!(len, bytes.len());
    Ok(frame)
}

fn assert_encoding(flow: u64, frame: Frame, bytes: &[u8]) {
    let mut out = Vec::new();
    frame.write(flow, &mut out);
    assert_eq!(out, bytes, "{frame:?}");
    assert_eq!(Frame::split(bytes), Ok(Some((flow, frame, bytes.len()))));
}

/// The frames of the specification's example: blank lines part them, and `#` starts a comment.
fn documented_frames() -> Vec<Vec<u8>> {
    let (_, example) =
        include_str!("../../../../docs/mux.md").split_once("\n## Example").expect("the section");
    let blocks = example.split("```").skip(1).step_by(2);
    let bytes = |frame: &str| {
        frame.lines().filter_map(|line| line.split('#').next()).flat_map(hex).collect()
    };
    blocks.flat_map(|block| block.trim_start_matches("text").split("\n\n")).map(bytes).collect()
}

#[test]
fn the_example_of_the_specification() {
    let mut hello = Hello::default();
    (hello.credit, hello.receipts) = (Some(65_536), true);
    let mut open = Open::default();
    (open.protocol, open.listener) = ("cattp", "cards");
    (open.peer, open.local) = ("127.0.0.1:4000".parse().ok(), "127.0.0.1:6001".parse().ok());
    open.identity = &[0x98, 0x94, 0x10, 0x32, 0x54, 0x76, 0x98, 0x10, 0x32, 0xf4];
    (open.max_sdu, open.credit) = (1024, 262_144);
    (open.local_port, open.peer_port) = (Some(1), Some(1025));
    let mut dial = Dial::default();
    (dial.token, dial.peer, dial.peer_port) = (42, "127.0.0.1:4001".parse().ok(), Some(1));
    let close = Frame::Close { reason: Reason::NORMAL, text: b"" };
    let expected = [
        (0, Frame::Hello(Hello::default())),
        (0, Frame::Hello(hello)),
        (7, Frame::Open(open)),
        (7, Frame::data(b"hello")),
        (7, Frame::Receipt(1)),
        (7, Frame::data(b"ok")),
        (7, Frame::Credit(2)),
        (7, close),
        (7, close),
        (0, Frame::Dial(dial)),
        (0, Frame::DialFailed { token: 42, reason: Reason::PEER_TIMEOUT, text: b"" }),
    ];

    let documented = documented_frames();
    assert_eq!(documented.len(), expected.len());
    for ((flow, frame), bytes) in expected.into_iter().zip(documented) {
        assert_encoding(flow, frame, &bytes);
    }
}

#[test]
fn what_the_example_leaves_out() {
    let more = Frame::Data { sdu: b"a", flags: Flags::MORE };
    assert_encoding(0x0102_0304_0506_0708, more, &hex("00000001 03 01 0000 0102030405060708 61"));
    let close = Frame::Close { reason: Reason(0x0102), text: b"a" };
    assert_encoding(1, close, &hex("00000003 04 00 0000 0000000000000001 0102 61"));
    assert_encoding(0, Frame::Ping(b"a"), &hex("00000001 06 00 0000 0000000000000000 61"));
    assert_encoding(0, Frame::Pong(b""), &hex("00000000 07 00 0000 0000000000000000"));
    let mut open = Open::default();
    open.token = Some(42);
    assert_eq!(parse(&raw(2, "000a 0008 000000000000002a")), Ok(Frame::Open(open)));
    let mut dial = Dial::default();
    dial.listener = Some("a");
    assert_eq!(parse(&raw(9, "0000000000000000 0002 0001 61")), Ok(Frame::Dial(dial)));
}

#[test]
fn the_frames_of_stream_protocols() {
    assert_encoding(1, Frame::End, &hex("00000000 0b 00 0000 0000000000000001"));
    let span =
        |kind: u8| hex(&format!("00000010 {kind:02x} 00 0000 {:016x} {:016x} {:016x}", 1, 2, 3));
    assert_encoding(1, Frame::Gap { offset: 2, len: 3 }, &span(12));
    assert_encoding(1, Frame::Abandoned { offset: 2, len: 3 }, &span(13));
    let mut hello = Hello::default();
    hello.half_close = true;
    assert_eq!(parse(&raw(1, "54504757 0001 0003 0000")), Ok(Frame::Hello(hello)));
}

#[test]
fn a_data_header_can_be_written_alone() {
    let mut out = Vec::new();
    write_data_header(7, 0x0102, Flags::NONE, &mut out);
    assert_eq!(out, hex("00000102 03 00 0000 0000000000000007"));
}

#[test]
fn unknown_types_flags_and_tags_are_skipped() {
    for kind in [0, 15, 255] {
        assert_eq!(parse(&raw(kind, "aabb")), Ok(Frame::Unknown(kind)));
    }
    let data = hex("00000001 03 f8 0000 0000000000000001 61");
    assert_eq!(parse(&data), Ok(Frame::data(b"a")));
    let mut hello = Hello::default();
    hello.receipts = true;
    assert_eq!(parse(&raw(1, "54504757 0001 7777 0002 aabb 0002 0000")), Ok(Frame::Hello(hello)));
    assert_eq!(parse(&raw(2, "7777 0001 aa")), Ok(Frame::Open(Open::default())));
    assert_eq!(parse(&raw(9, "0000000000000000 7777 0000")), Ok(Frame::Dial(Dial::default())));
}

#[test]
fn a_dial_with_a_bad_address_keeps_its_token() {
    let mut dial = Dial::default();
    dial.token = 42;
    for attributes in ["", "0003 0000", "0003 0003 613a31", "0003 0001 ff"] {
        assert_eq!(
            parse(&raw(9, &format!("000000000000002a {attributes}"))),
            Ok(Frame::Dial(dial))
        );
    }
}

#[test]
fn a_foreign_hello_is_named() {
    assert_eq!(parse(&raw(1, "48545450 0001")), Err(Error::Magic));
    assert_eq!(parse(&raw(1, "54504757 0002")), Err(Error::Version(2)));
}

#[test]
fn payloads_of_the_wrong_shape_are_malformed() {
    let cases = [
        (1, "54504757 00"),
        (1, "54504757 0001 0001 0002 0000"),
        (1, "54504757 0001 0002 0001 00"),
        (2, "00"),
        (2, "7777 0002 aa"),
        (2, "0001 0001 ff"),
        (4, "00"),
        (5, "000001"),
        (5, "0000000001"),
        (6, "000000000000000001"),
        (7, "000000000000000001"),
        (8, "00000001"),
        (9, "00000001"),
        (9, "0000000000000001 0009 0001 01"),
        (10, "0000000000000001 00"),
        (11, "00"),
        (12, "0000000000000001 00000002"),
        (13, "0000000000000001 0000000000000002 00"),
    ];
    for (kind, payload) in cases {
        assert_eq!(parse(&raw(kind, payload)), Err(Error::Malformed(kind)), "{payload}");
    }
}

#[test]
fn limits_are_checked_from_the_header_alone() {
    let header =
        |kind: u8, len: usize| hex(&format!("{len:08x} {kind:02x} 00 0000 0000000000000001"));
    for kind in 0..=255 {
        let known = (1..=14).contains(&kind);
        let limit = if known && kind != 3 { 65_536 } else { MAX_PAYLOAD };
        let parsed = Header::parse(&header(kind, limit).try_into().unwrap()).unwrap();
        assert_eq!((parsed.len, parsed.is_known(), parsed.is_data()), (limit, known, kind == 3));
        assert_eq!(
            Frame::split(&header(kind, limit + 1)),
            Err(Error::TooLarge { kind, len: limit + 1 })
        );
    }
}

#[test]
fn the_reserved_field_must_be_zero() {
    for reserved in ["0001", "8000"] {
        assert_eq!(
            Frame::split(&hex(&format!("00000001 03 00 {reserved} 0000000000000001"))),
            Err(Error::Reserved)
        );
    }
}

#[test]
fn reasons_have_the_numbers_and_names_of_the_specification() {
    let specification = include_str!("../../../../docs/mux.md");
    for number in 0..=14 {
        let name = Reason(number).to_string().to_uppercase().replace(' ', "_");
        assert!(specification.contains(&format!("| {number} {name} |")), "{number} {name}");
    }
    assert_eq!(Reason(999).to_string(), "reason 999");
}
