//! HTTP responses in any pieces, and requests whose values try to leave their line.

use tpgate_relay::http::{self, Close, Error, Fields, ResponseParser};

const MAX_BODY: usize = 10;

fn parse_in_pieces(input: &str, piece: usize) -> Result<ResponseParser, Error> {
    let (mut parser, mut rest) = (ResponseParser::default(), Vec::new());
    parser.start(MAX_BODY);
    for piece in input.as_bytes().chunks(piece) {
        rest.extend_from_slice(piece);
        rest.drain(..parser.parse(&rest)?);
    }
    Ok(parser)
}

fn ok(rest: &str) -> String {
    format!("HTTP/1.1 200 OK\r\n{rest}")
}

fn chunked(chunks: &str) -> String {
    ok(&format!("Transfer-Encoding: Chunked\r\n\r\n{chunks}"))
}

#[test]
fn a_response_is_the_same_in_any_pieces() {
    let interim = "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103\r\nTpgate-Close: normal\r\n\r\n";
    for (input, status, body, keeps_alive) in [
        (ok("content-length: 10\r\nContent-Length: 10\r\n\r\n0123456789"), 200, "0123456789", true),
        (
            chunked("2;a=b\r\nab\r\n08\r\n\r\ncdefgh\r\n0\r\nA: b\r\n\r\n"),
            200,
            "ab\r\ncdefgh",
            true,
        ),
        (format!("{interim}{}", ok("Content-Length: 1\r\n\r\na")), 200, "a", true),
        (ok("Connection: a, Close\r\nContent-Length: 0\r\n\r\n"), 200, "", false),
        ("HTTP/1.0 200 OK\r\nContent-Length: 1\r\n\r\na".into(), 200, "a", false),
        ("HTTP/1.1 204 No Content\r\nContent-Length: 5\r\n\r\n".into(), 204, "", true),
        ("HTTP/1.1 503 No\r\nContent-Length: 12\r\n\r\nout of order".into(), 503, "", true),
        ("HTTP/1.1 404 No\r\nContent-Length: 65537\r\n\r\n".into(), 404, "", false),
    ] {
        for piece in 1..=input.len() {
            let parser = parse_in_pieces(&input, piece).unwrap();
            let it = parser.response().expect(&input);
            assert_eq!(
                (it.status, it.body, it.keeps_alive),
                (status, body.as_bytes(), keeps_alive)
            );
            assert_eq!((it.close, it.state), (None, None));
            let cut = parse_in_pieces(&input[..input.len() - 1], piece).unwrap();
            assert_eq!(cut.response(), None, "{input}");
        }
    }
}

#[test]
fn only_a_body_without_a_length_ends_with_the_connection() {
    for (input, body) in [
        (ok("\r\nabc"), Some(&b"abc"[..])),
        (ok("Content-Length: 4\r\n\r\nabc"), None),
        (chunked("3\r\nabc\r\n"), None),
    ] {
        let mut parser = parse_in_pieces(&input, 1).unwrap();
        assert_eq!(parser.response(), None);
        parser.end_of_input();
        assert_eq!(parser.response().map(|it| it.body), body);
    }
}

#[test]
fn the_gateways_own_fields_are_read() {
    for (value, close) in [("Normal", Close::Normal), ("failed", Close::Failed)] {
        let head =
            format!("tpgate-state:  a b \r\nTPGATE-CLOSE: {value}\r\nContent-Length: 0\r\n\r\n");
        let parser = parse_in_pieces(&ok(&head), 7).unwrap();
        let response = parser.response().unwrap();
        assert_eq!((response.state, response.close), (Some(&b"a b"[..]), Some(close)));
    }
}

#[test]
fn a_body_above_the_limit_is_refused_before_it_comes() {
    for input in [
        ok("Content-Length: 11\r\n\r\n"),
        chunked("5\r\n01234\r\n6\r\n"),
        chunked("ffffffffffffffff\r\n"),
        ok("\r\n0123456789a"),
    ] {
        assert_eq!(parse_in_pieces(&input, 3).err(), Some(Error::TooLarge), "{input}");
    }
}

#[test]
fn what_is_ambiguous_or_endless_is_malformed() {
    for input in [
        "SSH-2.0\r\n".into(),
        "HTTP/1.1 101 Switching Protocols\r\n\r\n".into(),
        "HTTP/1.1 100 Continue\r\n\r\n".repeat(17),
        ok("Content-Length: +1\r\n\r\n"),
        ok("Content-Length: 99999999999999999999\r\n\r\n"),
        ok("Content-Length: 1\r\nContent-Length: 2\r\n\r\n"),
        ok("Content-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n"),
        ok("Transfer-Encoding: gzip, chunked\r\n\r\n"),
        ok("Content-Encoding: gzip\r\nContent-Length: 1\r\n\r\n"),
        ok("Tpgate-State: a\r\n b\r\n\r\n"),
        ok(&format!("Tpgate-State: {}\r\n\r\n", "a".repeat(1025))),
        ok(&"A: b\r\n".repeat(101)),
        ok(&"a".repeat(16 << 10)),
        chunked("\r\n"),
        chunked("1\r\nab\r\n"),
        chunked(&format!("1;{}", "a".repeat(1024))),
        chunked(&format!("0\r\n{}", "A: b\r\n".repeat(3000))),
    ] {
        let error = parse_in_pieces(&input, 100).err();
        assert!(matches!(error, Some(Error::Malformed(_))), "{error:?} for {input}");
    }
}

#[test]
fn no_value_leaves_its_line() {
    let mut out = Vec::new();
    http::write_start("POST", "/a b", "server:1", &[("A".into(), "b\r\nC: d".into())], &mut out);
    let mut fields = Fields(&mut out);
    fields.hex("Identity", b"\r\n\xAB");
    fields.text("Listener", "é");
    fields.address("Peer", "192.0.2.10:80".parse().unwrap());
    fields.address("Local", "[::1]:2".parse().unwrap());
    fields.finish();
    assert_eq!(
        String::from_utf8(out).unwrap(),
        "POST /a%20b HTTP/1.1\r\nHost: server:1\r\nA: b%0d%0aC: d\r\nIdentity: 0d0aab\r\n\
         Listener: %c3%a9\r\nPeer: 192.0.2.10:80\r\nLocal: [::1]:2\r\n\r\n"
    );
}
