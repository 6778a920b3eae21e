//! What each spelling means, and which are refused. Users' files depend on every row.

use std::io::ErrorKind;
use std::path::Path;
use std::time::Duration;

use tpgate_text::*;

#[track_caller]
fn check<T: PartialEq + std::fmt::Debug>(
    parse: fn(&str) -> Result<T, Error>,
    accepted: &[(&str, T)],
    refused: &[&str],
) {
    for (text, meaning) in accepted {
        assert_eq!(parse(text).as_ref(), Ok(meaning), "{text}");
    }
    for text in refused {
        assert!(parse(text).is_err_and(|error| error.remedy.starts_with("write ")), "{text}");
    }
}

#[test]
fn sizes() {
    #[rustfmt::skip]
    let accepted = [
        ("0", 0.0), ("1500", 1500.0), ("+1_500 B", 1500.0), ("1e3", 1e3), ("750kB", 75e4),
        ("750 KB", 75e4), ("2k", 2e3), ("1.5mb", 15e5), ("4Ki", 4096.0), (" 4 kib ", 4096.0),
        ("1GiB", 1_073_741_824.0), ("2 TB", 2e12), ("1.5", 1.5),
    ];
    check(parse_size, &accepted, &["", "lots", "KiB", "-1", "1,024", "inf", "1e999", "4 KiB/s"]);
}

#[test]
fn bit_rates() {
    #[rustfmt::skip]
    let accepted = [
        ("100bit", 100.0), ("9.6 kbit/s", 9600.0), ("20Mbit", 2e7), ("0.2mbit", 2e5),
        ("20MBIT/s", 2e7), ("20 Mbits/s", 2e7), ("20Mbps", 2e7), ("300 bps", 300.0),
        ("1 Gb/s", 1e9), ("300 b/s", 300.0), ("20M", 2e7), ("64k/s", 64e3), ("1e3kbit", 1e6),
    ];
    let refused = ["20", "20/s", "20 MB/s", "20MBps", "20MB", "20Mb", "20 B/s", "1Kibit", "-1bit"];
    check(parse_bit_rate, &accepted, &refused);
}

#[test]
fn rates_counts_and_shares() {
    let accepted = [("0", 0.0), ("0.5", 0.5), ("50k/s", 5e4), ("2 K", 2e3), ("1e6M", 1e12)];
    check(parse_rate, &accepted, &["5m", "NaN", "-1", "1e13"]);
    let accepted = [("0", 0), ("1_000_000", 1_000_000), ("1.1k", 1100), ("1M", 1_000_000)];
    check(parse_count, &accepted, &["1.5", "1,000", ""]);
    let accepted = [("0", 0.0), ("0.5 %", 0.005), ("1e-1%", 0.001), ("100%", 1.0)];
    check(parse_share, &accepted, &["1", "0.1", "101%", "-1%", "1k%", "%"]);
}

#[test]
fn durations() {
    let ms = Duration::from_millis;
    #[rustfmt::skip]
    let accepted = [
        ("0", ms(0)), ("2000µs", ms(2)), ("1.5s", ms(1500)), (" 30 sec ", ms(30_000)),
        ("5m", ms(300_000)), ("1h 30m", ms(5_400_000)), ("1m1s1ms", ms(61_001)),
        ("1 000 ms", ms(1000)), ("1month", ms(2_630_016_000)),
    ];
    let refused = ["", "30", "soon", "-1s", "1h 30", "5m s", "18446744073709551615s 1000000000ns"];
    check(parse_duration, &accepted, &refused);
    let accepted = [("30", ms(30_000)), ("0.5", ms(500)), ("2m", ms(120_000))];
    check(parse_duration_or_seconds, &accepted, &["-1", "1e30", "5M"]);
}

#[test]
fn a_capital_m_is_neither_minutes_nor_months() {
    for text in ["5M", "0.5 M", "1h 30M", "1M30s"] {
        assert!(parse_duration(text).unwrap_err().remedy.contains("min or months"), "{text}");
    }
}

#[test]
fn octets() {
    let accepted = ["01Ab", "0x01ab", "01.AB", "01:ab", "\u{feff}01\tab\r\n", "01\u{a0}ab"];
    let accepted = accepted.map(|text| (text, vec![1, 0xab]));
    check(parse_hex, &accepted, &["102", "0g", "text:a"]);
    check(parse_octets, &accepted, &["102", "MMS"]);
    check(parse_octets, &[("", vec![]), ("text:0x: ", b"0x: ".to_vec())], &[]);
}

#[test]
fn literal_addresses_and_names_parse() {
    let ip = |text: &str| Address::Ip(text.parse().unwrap());
    let accepted = [
        ("[::1]:7", ip("[::1]:7")),
        ("[::ffff:127.0.0.1]:7", ip("127.0.0.1:7")),
        ("ota_1.example.:7000", Address::Name("ota_1.example.".into(), 7000)),
    ];
    check(Address::parse, &accepted, &[]);
    assert_eq!(parse_ip_and_port("[::ffff:10.0.0.1]"), Some(([10, 0, 0, 1].into(), None)));
    assert_eq!(parse_ip_and_port("10.0.0.1:7"), Some(([10, 0, 0, 1].into(), Some(7))));
}

#[test]
fn each_fault_of_an_address_is_named() {
    for (text, fault) in [
        ("localhost", "port is missing"),
        ("[::1]", "port is missing"),
        ("::1", "brackets"),
        ("::1:6001", "brackets"),
        (":6001", "host is missing"),
        ("localhost:65536", "up to 65535"),
        ("tcp://localhost:1", "scheme"),
        ("127.0.0.256:1", "neither"),
        ("127.1:1", "neither"),
        ("a b:1", "neither"),
    ] {
        assert!(Address::parse(text).unwrap_err().cause.contains(fault), "{text}");
    }
}

#[test]
fn the_transport_port_defaults_to_the_udp_port() {
    for (text, address, transport_port) in [
        ("cattp://127.0.0.1:6001", "127.0.0.1:6001", 6001),
        ("CAT_TP://localhost:6001/", "localhost:6001", 6001),
        (" cattp://[::1]:6001/500/ ", "[::1]:6001", 500),
    ] {
        let url = Url::parse(text).unwrap();
        assert_eq!(Url::parse_load_target(text).as_ref(), Ok(&url));
        assert_eq!(
            (url.scheme, url.address, url.transport_port, url.tsap),
            (Scheme::Cattp, Address::parse(address).unwrap(), transport_port, Vec::new())
        );
    }
}

#[test]
fn cotp_has_a_tsap_and_may_lack_a_port() {
    let parse = |text| Url::parse(text).map(|url| (url.has_port(), url.tsap));
    assert_eq!(parse("cotp://[::1]:102/01.02"), Ok((true, vec![1, 2])));
    assert_eq!(parse("cotp://[::1]/text:a/b "), Ok((false, b"a/b".to_vec())));
}

#[test]
fn a_load_target_has_further_forms() {
    for text in ["udp://a:1", "tcp://a:1/", "efcp://a:1/0", "cattp://127.1:1", "scps://::1:6001"] {
        assert!(Url::parse(text).is_err() && Url::parse_load_target(text).is_ok(), "{text}");
    }
    for text in ["a:1", "http://a:1", "udp://a:1/2", "cotp://a", "cattp://a:0", "cattp://:1"] {
        assert!(Url::parse_load_target(text).is_err(), "{text}");
    }
    assert_eq!(Url::parse_load_target("cotp://a:1/text:b ").unwrap().tsap, b"b ");
}

#[test]
fn encodings_and_line_ends_give_the_same_text() {
    for text in ["a = 'é'\nb\n", "\u{feff}a = 'é'\r\nb\r\n", "a = 'é'\rb\r\x1a"] {
        let utf16 = |order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
        for bytes in [Vec::from(text), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
            assert_eq!(file::decode_toml(&bytes).as_deref(), Ok("a = 'é'\nb\n"));
            assert_eq!(file::decode_lossy(&bytes), "a = 'é'\nb\n");
        }
    }
    for order in [u32::to_le_bytes, u32::to_be_bytes] {
        let utf32: Vec<_> = "\u{feff}é\r\n".chars().flat_map(|c| order(c.into())).collect();
        assert_eq!(file::decode_lossy(&utf32), "é\n");
    }
}

#[test]
fn bytes_of_another_encoding_are_located_or_replaced() {
    let latin = b"a\r\n\x1b[caf\xe9\n";
    let before = file::decode_toml(latin).unwrap_err().before;
    assert_eq!(file::line_at(&before, before.len()), (2, "\u{fffd}[caf".into()));
    assert_eq!(file::decode_lossy(latin), "a\n\x1b[caf\u{fffd}\n");
}

#[test]
fn toml_may_have_another_encoding_only_in_its_comments() {
    let strings = ["1", "'#'", r##""\"#""##, r"'\'", "''", "'''a'\n#''''", "\"\"\"\n#\"\"\""];
    for value in strings {
        let file = [b"a = ", value.as_bytes(), b" # J\xfcrgen's\nb\xc2\xa0= '\xc2\xa0'"].concat();
        let expected = format!("a = {value} # J\u{fffd}rgen's\nb = '\u{a0}'");
        assert_eq!(file::decode_toml(&file), Ok(expected));
    }
    for file in [&b"a = '#\xfc'"[..], b"a = \"\\\"#\xfc\"", b"a = '''\n#\xfc'''", b"#\n\xfc = 1"] {
        assert!(file::decode_toml(file).unwrap_err().cause.contains("not valid UTF-8"));
    }
}

#[test]
fn an_endless_file_is_not_read_beyond_the_limit() {
    let error = file::read(Path::new("/dev/zero"), 1).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::FileTooLarge);
}

#[test]
fn a_code_fence_is_dropped_only_if_it_is_closed() {
    assert_eq!(file::decode_toml(b"\n```toml\r\na = 1\r\n```\r\n").unwrap(), "\n\na = 1\n");
    for text in ["```toml\na = 1\n", "a = '''\n```\n'''\n# ```"] {
        assert_eq!(file::decode_toml(text.as_bytes()).unwrap(), text);
    }
}

#[test]
fn a_keyword_may_be_typed_loosely() {
    for text in ["ber-tlv", " BER_TLV ", "bertlv.", "ｂｅｒ－ｔｌｖ"] {
        assert!(tpgate_text::is_keyword(text, "ber-tlv"), "{text}");
    }
    assert!(!tpgate_text::is_keyword("ber.tlv", "ber-tlv") && !tpgate_text::is_keyword("", "off"));
    assert_eq!(tpgate_text::parse_boolean("True"), Ok(true));
    assert!(tpgate_text::parse_boolean("1").is_err());
}
