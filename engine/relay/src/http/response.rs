//! Reads one response from the pieces in which it arrives.

use httparse::Status;

use super::Error::Malformed;
use super::head::{Head, Length};
use super::{Close, Error, MAX_HEAD};

/// The most responses with a status of 1xx before the final one.
const MAX_INTERIM: u8 = 16;
/// The longest line with a chunk's size and extensions.
const MAX_CHUNK_LINE: usize = 1024;
/// An error page is read only to keep its connection, which is not worth more bytes than this.
const MAX_ERROR_BODY: usize = 64 << 10;
/// A larger buffer is not kept for the next response.
const MAX_SPARE: usize = 128 << 10;

/// A final response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Response<'a> {
    /// The status code.
    pub status: u16,
    /// The body, without any chunk framing. It is empty unless the status is 2xx.
    pub body: &'a [u8],
    /// The value of `Tpgate-State`.
    pub state: Option<&'a [u8]>,
    /// The value of `Tpgate-Close`.
    pub close: Option<Close>,
    /// Whether the connection can take another request.
    pub keeps_alive: bool,
}

/// What the parser expects next.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Stage {
    #[default]
    Head,
    Body(usize),
    BodyUntilClose,
    ChunkSize,
    Chunk(usize),
    ChunkEnd,
    /// This many bytes of the trailer section have passed.
    Trailers(usize),
    Complete,
}

/// Call [`start`](Self::start) for each request, and then [`parse`](Self::parse) until there is a
/// [`response`](Self::response). The buffers are reused.
#[derive(Debug, Default)]
pub struct ResponseParser {
    stage: Stage,
    interim: u8,
    status: Option<u16>,
    keeps_alive: bool,
    close: Option<Close>,
    has_state: bool,
    state: Vec<u8>,
    body: Vec<u8>,
    /// The bytes that the body may still grow by.
    room: usize,
}

impl ResponseParser {
    /// Forgets the last response. The next may have a body of `max_body` bytes.
    pub fn start(&mut self, max_body: usize) {
        (self.stage, self.interim, self.status, self.room) = (Stage::Head, 0, None, max_body);
        self.body.clear();
        self.body.shrink_to(MAX_SPARE);
    }

    /// Returns how much of `input` it has used. The rest has to come again, with what follows it.
    ///
    /// # Errors
    /// The connection is of no further use then.
    pub fn parse(&mut self, input: &[u8]) -> Result<usize, Error> {
        let mut used = 0;
        while let Some(len) = self.step(&input[used..])? {
            used += len;
        }
        Ok(used)
    }

    /// Notes that the server has closed the connection in good order, which ends a body of no length.
    pub fn end_of_input(&mut self) {
        if self.stage == Stage::BodyUntilClose {
            self.stage = Stage::Complete;
        }
    }

    /// The final status, once the head is complete.
    pub fn status(&self) -> Option<u16> {
        self.status
    }

    /// The response, once it is complete.
    pub fn response(&self) -> Option<Response<'_>> {
        Some(Response {
            status: self.status.filter(|_| self.stage == Stage::Complete)?,
            body: &self.body,
            state: self.has_state.then_some(&self.state),
            close: self.close,
            keeps_alive: self.keeps_alive,
        })
    }

    /// The bytes of the body so far.
    pub fn buffered(&self) -> usize {
        self.body.len()
    }

    fn is_success(&self) -> bool {
        matches!(self.status, Some(200..300))
    }

    /// Takes the next element of the message and returns its length, or `None` if there is none yet.
    fn step(&mut self, input: &[u8]) -> Result<Option<usize>, Error> {
        let (len, next) = match self.stage {
            _ if input.is_empty() => return Ok(None),
            Stage::Complete => return Ok(None),
            Stage::Head => match Head::parse(input)? {
                Some(head) => (head.len, self.take_head(&head)?),
                None => return Ok(None),
            },
            Stage::Body(left) if left > input.len() => {
                (self.keep(input), Stage::Body(left - input.len()))
            }
            Stage::Body(left) => (self.keep(&input[..left]), Stage::Complete),
            Stage::BodyUntilClose => {
                let next = self.reserve(input.len() as u64, |_| Stage::BodyUntilClose)?;
                (self.keep(input), next)
            }
            Stage::ChunkSize => match chunk_size(input)? {
                Some((len, 0)) => (len, Stage::Trailers(0)),
                Some((len, size)) => (len, self.reserve(size, Stage::Chunk)?),
                None => return Ok(None),
            },
            Stage::Chunk(left) if left > input.len() => {
                (self.keep(input), Stage::Chunk(left - input.len()))
            }
            Stage::Chunk(left) => (self.keep(&input[..left]), Stage::ChunkEnd),
            Stage::ChunkEnd => match input {
                [b'\r'] => return Ok(None),
                [b'\r', b'\n', ..] => (2, Stage::ChunkSize),
                _ => return Err(Malformed("a chunk is longer than its size")),
            },
            Stage::Trailers(passed) => match line(input, MAX_HEAD - passed)? {
                Some(line @ (b"\r\n" | b"\n")) => (line.len(), Stage::Complete),
                Some(line) => (line.len(), Stage::Trailers(passed + line.len())),
                None => return Ok(None),
            },
        };
        self.stage = next;
        Ok(Some(len))
    }

    fn take_head(&mut self, head: &Head<'_>) -> Result<Stage, Error> {
        if head.status < 200 {
            if self.interim == MAX_INTERIM {
                return Err(Malformed("too many interim responses"));
            }
            self.interim += 1;
            return Ok(Stage::Head);
        }
        (self.status, self.keeps_alive) = (Some(head.status), head.keeps_alive);
        (self.close, self.has_state) = (head.close, head.state.is_some());
        self.state.clear();
        self.state.extend_from_slice(head.state.unwrap_or_default());
        if !self.is_success() {
            self.room = MAX_ERROR_BODY;
        }
        match head.length {
            Length::Sized(0) => Ok(Stage::Complete),
            _ if !self.is_success() && !self.keeps_alive => Ok(Stage::Complete),
            _ if self.is_success() && head.is_coded => Err(Malformed("the body is compressed")),
            Length::Sized(len) => self.reserve(len, Stage::Body),
            Length::Chunked => Ok(Stage::ChunkSize),
            Length::UntilClose => Ok(Stage::BodyUntilClose),
        }
    }

    /// Counts `len` bytes against the body's limit before they are kept, and returns the next stage.
    fn reserve(&mut self, len: u64, next: impl FnOnce(usize) -> Stage) -> Result<Stage, Error> {
        match usize::try_from(len).ok().filter(|&len| len <= self.room) {
            Some(len) => {
                self.room -= len;
                Ok(next(len))
            }
            None if self.is_success() => Err(Error::TooLarge),
            None => {
                self.keeps_alive = false;
                Ok(Stage::Complete)
            }
        }
    }

    fn keep(&mut self, part: &[u8]) -> usize {
        if self.is_success() {
            self.body.extend_from_slice(part);
        }
        part.len()
    }
}

/// The first line with its ending, if it is complete.
fn line(input: &[u8], max_len: usize) -> Result<Option<&[u8]>, Error> {
    match input.iter().take(max_len).position(|&byte| byte == b'\n') {
        Some(end) => Ok(Some(&input[..=end])),
        None if input.len() < max_len => Ok(None),
        None => Err(Malformed("a chunk's size or the trailer section is too long")),
    }
}

/// The length of the line before a chunk, and the chunk's size (RFC 9112 section 7.1).
fn chunk_size(input: &[u8]) -> Result<Option<(usize, u64)>, Error> {
    let Some(line) = line(input, MAX_CHUNK_LINE)? else { return Ok(None) };
    match httparse::parse_chunk_size(line) {
        // httparse reads a line without digits as the last chunk.
        Ok(Status::Complete(found)) if line[0].is_ascii_hexdigit() => Ok(Some(found)),
        _ => Err(Malformed("a chunk's size is no number")),
    }
}
