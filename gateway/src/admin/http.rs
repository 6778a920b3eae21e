//! As much HTTP/1.1 as a probe or a scraper needs: one request a connection.

pub const MAX_REQUEST_BYTES: usize = 16 << 10;
const MAX_HEADERS: usize = 100;

#[derive(Clone, Copy)]
pub struct Status(&'static str);

impl Status {
    pub const OK: Self = Self("200 OK");
    const BAD_REQUEST: Self = Self("400 Bad Request");
    pub(super) const NOT_FOUND: Self = Self("404 Not Found");
    const NOT_ALLOWED: Self = Self("405 Method Not Allowed");
    const TOO_LARGE: Self = Self("431 Request Header Fields Too Large");
    pub(super) const UNAVAILABLE: Self = Self("503 Service Unavailable");
}

pub struct Response {
    pub(super) status: Status,
    pub(super) content_type: &'static str,
    pub(super) body: String,
}

impl Response {
    pub fn text(status: Status, line: &str) -> Self {
        Self { status, content_type: "text/plain; charset=utf-8", body: format!("{line}\n") }
    }

    fn encode(&self, with_body: bool) -> Vec<u8> {
        let (status, content_type, len) = (self.status.0, self.content_type, self.body.len());
        let body = if with_body { self.body.as_str() } else { "" };
        format!(
            "HTTP/1.1 {status}\r\nContent-Type: {content_type}\r\nContent-Length: {len}\r\n\
             Allow: GET, HEAD\r\nConnection: close\r\n\r\n{body}"
        )
        .into_bytes()
    }
}

/// The path of a whole request, without its query.
pub(super) fn path(input: &[u8]) -> Option<&str> {
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    request.parse(input).ok().filter(httparse::Status::is_complete)?;
    request.path?.split('?').next()
}

/// The bytes that answer `input`, or `None` while the request is incomplete.
pub fn answer(input: &[u8], get: impl FnOnce(&str) -> Response) -> Option<Vec<u8>> {
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    let response = match request.parse(input) {
        Ok(httparse::Status::Partial) if input.len() < MAX_REQUEST_BYTES => return None,
        Ok(httparse::Status::Partial) | Err(httparse::Error::TooManyHeaders) => {
            Response::text(Status::TOO_LARGE, "the request is too large")
        }
        Err(error) => Response::text(Status::BAD_REQUEST, &format!("this is not HTTP/1: {error}")),
        Ok(_) if !matches!(request.method, Some("GET" | "HEAD")) => {
            Response::text(Status::NOT_ALLOWED, "the endpoints are read-only")
        }
        Ok(_) => get(path(input).unwrap_or_default()),
    };
    Some(response.encode(request.method != Some("HEAD")))
}
