//! As much of an HTTP server as the gateway needs. A real platform has its web framework here.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use anyhow::{Result, ensure};

const MAX_HEAD: u64 = 16 << 10;
const MAX_BODY: usize = 65_535;

pub(crate) struct Request<'a> {
    headers: &'a [httparse::Header<'a>],
    pub(crate) body: Vec<u8>,
}

impl<'a> Request<'a> {
    pub(crate) fn header(&self, name: &str) -> Option<&'a str> {
        let header = self.headers.iter().find(|header| header.name.eq_ignore_ascii_case(name))?;
        str::from_utf8(header.value).ok()
    }
}

pub(crate) struct Response {
    /// With its reason phrase.
    pub(crate) status: &'static str,
    /// Whole lines.
    pub(crate) headers: &'static str,
    pub(crate) body: Vec<u8>,
}

impl Response {
    pub(crate) fn empty(status: &'static str) -> Self {
        Self { status, headers: "", body: Vec::new() }
    }
}

/// Answers requests until the connection ends.
pub(crate) fn serve(
    mut stream: &TcpStream,
    handle: impl Fn(Request<'_>) -> Response,
) -> Result<()> {
    stream.set_nodelay(true)?;
    let mut reader = BufReader::new(stream);
    loop {
        let (mut head, mut limited) = (Vec::new(), reader.by_ref().take(MAX_HEAD));
        while !head.ends_with(b"\r\n\r\n") {
            ensure!(limited.read_until(b'\n', &mut head)? > 0, "the connection has ended");
        }
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut parsed = httparse::Request::new(&mut headers);
        parsed.parse(&head)?;
        let mut request = Request { headers: parsed.headers, body: Vec::new() };
        let len = request.header("Content-Length").unwrap_or("0").parse()?;
        ensure!(len <= MAX_BODY, "the body is too long");
        request.body.resize(len, 0);
        reader.read_exact(&mut request.body)?;

        let Response { status, headers, body } = handle(request);
        let head = format!("HTTP/1.1 {status}\r\n{headers}Content-Length: {}\r\n\r\n", body.len());
        stream.write_all(&[head.as_bytes(), &body].concat())?;
    }
}
