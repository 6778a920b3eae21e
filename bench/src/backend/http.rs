//! HTTP mode: each request on a kept-alive connection is answered with its own body, or with none.

use std::io::Write;

use anyhow::{Context, ensure};
use httparse::Status;

use super::behaviour::{Behaviour, Delayed, Reply, Service};

const MAX_HEAD: usize = 64 << 10;
const MAX_FIELDS: usize = 128;
const MAX_BODY: usize = 16 << 20;

/// Serves the whole requests of `input`, and returns their length.
pub(super) fn receive(
    input: &[u8],
    service: &Service,
    delayed: &mut Delayed,
    out: &mut Vec<u8>,
) -> anyhow::Result<usize> {
    let (mut used, due) = (0, service.due());
    while let Some((body, len)) = split(&input[used..])? {
        used += len;
        let body = if let Behaviour::Echo = service.behaviour { body } else { &[] };
        match due {
            Some(due) => delayed.push(due, 0, Reply::Sdu(body)),
            None => send(Reply::Sdu(body), out),
        }
    }
    Ok(used)
}

/// The body and the length of the first request, if that is complete.
fn split(input: &[u8]) -> anyhow::Result<Option<(&[u8], usize)>> {
    if input.is_empty() {
        return Ok(None);
    }
    let mut fields = [httparse::EMPTY_HEADER; MAX_FIELDS];
    let mut request = httparse::Request::new(&mut fields);
    let Status::Complete(head) = request.parse(input)? else {
        ensure!(input.len() < MAX_HEAD, "a request's head is longer than 64 KiB");
        return Ok(None);
    };
    let field = |name| request.headers.iter().find(|field| field.name.eq_ignore_ascii_case(name));
    ensure!(field("transfer-encoding").is_none(), "a request is chunked");
    let len = match field("content-length") {
        Some(field) => str::from_utf8(field.value)?.parse().context("Content-Length")?,
        None => 0,
    };
    ensure!(len <= MAX_BODY, "a request's body is longer than 16 MiB");
    Ok(input.get(head..head + len).map(|body| (body, head + len)))
}

/// Only scripts close flows, and this mode plays none.
pub(super) fn send(reply: Reply<&[u8]>, out: &mut Vec<u8>) {
    if let Reply::Sdu(body) = reply {
        // A write to a vector cannot fail.
        _ = write!(out, "HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n", body.len());
        out.extend_from_slice(body);
    }
}
