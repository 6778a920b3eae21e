//! Requests to the admin server.

#![no_main]
#![allow(dead_code, reason = "the gateway uses more of its modules")]

#[path = "../../gateway/src/admin/http.rs"]
mod http;

use libfuzzer_sys::fuzz_target;
use tpgate_fuzz::sow;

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

fn seeds() -> Vec<Vec<u8>> {
    let request =
        |line| format!("{line} HTTP/1.1\r\nHost: localhost\r\nAccept: */*\r\n\r\n").into();
    ["GET /metrics?name=x", "HEAD /healthz", "POST /readyz"].map(request).into()
}

fuzz_target!(init: sow(seeds), |input: &[u8]| serve_http(input));
