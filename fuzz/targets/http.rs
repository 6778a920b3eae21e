//! An HTTP server's response, whole and in pieces, and what of it goes into the next request.

#![no_main]

use libfuzzer_sys::fuzz_target;
use tpgate_fuzz::sow;
use tpgate_relay::http::{self, Error, MAX_HEAD, MAX_STATE, ResponseParser};

fn parse(bytes: &[u8], piece: usize, max_body: usize) -> Result<ResponseParser, Error> {
    let (mut parser, mut rest) = (ResponseParser::default(), Vec::new());
    parser.start(max_body);
    for piece in bytes.chunks(piece) {
        rest.extend_from_slice(piece);
        rest.drain(..parser.parse(&rest)?);
        assert!(parser.buffered() <= max_body);
        assert!(parser.response().is_some() || rest.len() < MAX_HEAD);
    }
    parser.end_of_input();
    Ok(parser)
}

/// Whatever the values are, the request has exactly the fields that were written.
fn write_request(text: &str, state: &[u8]) {
    let mut bytes = Vec::new();
    let configured = [("Key".to_owned(), text.to_owned())];
    let mut fields = http::write_start("POST", &format!("/{text}"), text, &configured, &mut bytes);
    fields.hex("Tpgate-Identity", text.as_bytes());
    fields.echo("Tpgate-State", state);
    fields.finish();
    let mut headers = [httparse::EMPTY_HEADER; 4];
    let mut request = httparse::Request::new(&mut headers);
    assert_eq!(request.parse(&bytes), Ok(httparse::Status::Complete(bytes.len())));
    assert_eq!(request.headers[3].value, state);
}

fn run(input: &[u8]) {
    let [piece, max_body, bytes @ ..] = input else { return };
    let max_body = usize::from(*max_body).pow(2);
    let whole = parse(bytes, usize::MAX, max_body);
    let pieces = parse(bytes, usize::from(*piece) + 1, max_body);
    let [whole, pieces] =
        [&whole, &pieces].map(|it| it.as_ref().ok().map(ResponseParser::response));
    assert_eq!(whole, pieces);
    let state = whole.flatten().and_then(|response| response.state).unwrap_or_default();
    assert!(state.len() <= MAX_STATE);
    write_request(&String::from_utf8_lossy(&bytes[..bytes.len().min(64)]), state);
}

fn seeds() -> Vec<Vec<u8>> {
    let responses = [
        "HTTP/1.1 200 OK\r\nContent-Length: 3\r\nTpgate-State: 1\r\nTpgate-Close: normal\r\n\r\nabc",
        "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2;a\r\nab\r\n1\r\nc\r\n0\r\nA: b\r\n\r\n",
        "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 204 No Content\r\nConnection: a, close\r\n\r\n",
        "HTTP/1.1 503 Busy\r\nContent-Encoding: gzip\r\nContent-Length: 5\r\n\r\nsorry",
        "HTTP/1.0 200 OK\r\n\r\nuntil the end",
    ];
    responses.map(|response| [&[3, 10], response.as_bytes()].concat()).into()
}

fuzz_target!(init: sow(seeds), |input: &[u8]| run(input));
