//! Requests to the admin server, and the lines that cross the control socket.

#![no_main]

use libfuzzer_sys::fuzz_target;
use tpgate::internals::{Reply, Request, Selection, Servers, Signal, http};
use tpgate_fuzz::{reread, sow};

/// A request gets a sound response, or is incomplete and may still grow.
fn serve_http(request: &[u8]) {
    let Some(bytes) = http::answer(request, |path| http::Response::text(http::Status::OK, path))
    else {
        return assert!(request.len() < http::MAX_REQUEST_BYTES);
    };
    let mut headers = [httparse::EMPTY_HEADER; 8];
    let mut response = httparse::Response::new(&mut headers);
    let body_len = bytes.len() - response.parse(&bytes).unwrap().unwrap();
    let length = response.headers.iter().find(|header| header.name == "Content-Length").unwrap();
    let is_head = request.trim_ascii_start().starts_with(b"HEAD ");
    assert!(length.value == body_len.to_string().as_bytes() || (is_head && body_len == 0));
}

fn run(input: &[u8]) {
    serve_http(input);
    reread::<Reply>(input);
    if let Some(Request::Flows { selection, .. } | Request::Packets(selection)) = reread(input) {
        selection.address.as_deref().map(tpgate_text::parse_ip_and_port);
        selection.identity.as_deref().map(tpgate_transport::Identity::from_iccid);
    }
}

fn control_seeds() -> Vec<Vec<u8>> {
    let selection = |address: &str| Selection {
        listener: Some("cards".into()),
        identity: Some("8900100000000000001".into()),
        address: Some(address.into()),
    };
    let requests = [
        Request::Status,
        Request::Flows { selection: selection("192.0.2.1:1024"), limit: Some(10) },
        Request::Packets(selection("[2001:db8::1]")),
        Request::Close { flow: "0-1".into() },
        Request::Drain(Servers { backend: "ota".into(), server: Some("127.0.0.1:7000".into()) }),
        Request::Route { name: "geo".into(), signal: Signal::Out, rate: None },
        Request::LogLevel { level: "debug".into() },
    ];
    let replies = [Reply::Missed(1), Reply::Routes(Vec::new()), Reply::Error("no".into())];
    let lines = requests.iter().map(serde_json::to_vec);
    lines.chain(replies.iter().map(serde_json::to_vec)).map(Result::unwrap).collect()
}

fn seeds() -> Vec<Vec<u8>> {
    let request =
        |line| format!("{line} HTTP/1.1\r\nHost: localhost\r\nAccept: */*\r\n\r\n").into();
    ["GET /metrics?name=x", "HEAD /healthz", "POST /readyz"]
        .map(request)
        .into_iter()
        .chain(control_seeds())
        .collect()
}

fuzz_target!(init: sow(seeds), |input: &[u8]| run(input));
