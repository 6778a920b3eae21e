//! The server's side of HTTP, written apart from the gateway's.

use std::collections::BTreeMap;
use std::io::{ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use crate::peer::card::Card;
use crate::peer::server::{Server, Stream};
use crate::rig::Rig;
use crate::support::{Gateway, PATIENCE, wait_for};

pub(super) const NO_CONTENT: &[u8] = b"HTTP/1.1 204 No Content\r\n\r\n";
/// Long enough for the gateway to do what it should not.
pub(super) const SILENCE: Duration = Duration::from_millis(300);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Request {
    pub(super) line: String,
    /// The names are in lower case.
    pub(super) headers: BTreeMap<String, String>,
    pub(super) body: Vec<u8>,
}

impl Request {
    /// Returns `None` at the end of the stream.
    pub(super) fn read(stream: &mut Stream) -> Option<Self> {
        let mut head = Vec::new();
        while !head.ends_with(b"\r\n\r\n") {
            head.push(0);
            stream.0.read_exact(head.last_chunk_mut::<1>()?).ok()?;
        }
        let head = String::from_utf8(head).unwrap();
        let mut lines = head.lines().filter(|line| !line.is_empty());
        let (line, mut headers) = (lines.next()?.to_owned(), BTreeMap::new());
        for (name, value) in lines.map(|line| line.split_once(": ").unwrap()) {
            assert_eq!(headers.insert(name.to_lowercase(), value.to_owned()), None, "{head}");
        }
        let len = headers.get("content-length").map_or(0, |len| len.parse().unwrap());
        let mut body = vec![0; len];
        stream.0.read_exact(&mut body).ok()?;
        Some(Self { line, headers, body })
    }

    /// The header `Tpgate-NAME`.
    pub(super) fn get(&self, name: &str) -> Option<&str> {
        self.headers.get(&format!("tpgate-{name}")).map(String::as_str)
    }
}

/// Each line of `headers` ends in CRLF.
pub(super) fn response(status: u16, headers: &str, body: &[u8]) -> Vec<u8> {
    let head = format!("HTTP/1.1 {status} X\r\n{headers}Content-Length: {}\r\n\r\n", body.len());
    [head.as_bytes(), body].concat()
}

/// The next request, which has to be this event with this number.
#[track_caller]
pub(super) fn expect(stream: &mut Stream, event: &str, sequence: u64) -> Request {
    let request = Request::read(stream).expect("no request");
    let found = (request.get("event"), request.get("sequence"));
    assert_eq!(found, (Some(event), Some(&*sequence.to_string())), "{request:?}");
    request
}

pub(super) fn stays_silent(stream: &Stream) -> bool {
    stream.0.set_read_timeout(Some(SILENCE)).unwrap();
    let result = stream.0.peek(&mut [0]);
    stream.0.set_read_timeout(Some(PATIENCE)).unwrap();
    result.is_err_and(|error| error.kind() == ErrorKind::WouldBlock)
}

pub(super) fn config(servers: &[SocketAddr], keys: &str) -> String {
    let servers: Vec<_> = servers.iter().map(SocketAddr::to_string).collect();
    format!(
        "[[listener]]\nname = 'cards'\nprotocol = 'cattp'\nbind = '127.0.0.1:0'\nbackend = 'ota'\n\
         [backend.ota]\nmode = 'http'\nservers = {servers:?}\n{keys}\n"
    )
}

/// A gateway before one server that the test plays.
pub(super) fn start(rig: Rig, keys: &str) -> (Gateway, Server) {
    let server = Server::up();
    (rig.start_text(&config(&[server.address()], keys)), server)
}

/// A card whose `open` has been answered, and the connection that is kept alive after that.
#[track_caller]
pub(super) fn open(gateway: &Gateway, server: &Server) -> (Card, Stream) {
    let (card, mut stream) = (Card::connect(gateway.address()), server.accept());
    expect(&mut stream, "open", 0);
    stream.write(NO_CONTENT);
    (card, stream)
}

#[track_caller]
pub(super) fn echo(card: &mut Card, sdu: &[u8]) {
    card.send(sdu);
    assert_eq!(card.receive(), sdu);
}

#[track_caller]
pub(super) fn expect_tries(gateway: &Gateway, result: &str, count: u64) {
    gateway.wait_for_metric("tpgate_backend_requests_total", &[("result", result)], count);
}

/// A server on threads of its own, which keeps each POST.
pub(super) struct Service {
    pub(super) address: SocketAddr,
    posts: Arc<Mutex<Vec<Request>>>,
    is_stopped: Arc<AtomicBool>,
}

impl Service {
    pub(super) fn start(answer: impl Fn(&Request) -> Vec<u8> + Clone + Send + 'static) -> Self {
        let (server, posts, is_stopped) = (Server::up(), Arc::default(), Arc::default());
        let service = Self { address: server.address(), posts, is_stopped };
        let (posts, is_stopped) = (service.posts.clone(), service.is_stopped.clone());
        let serve = move |mut stream: Stream| {
            while let Some(request) = Request::read(&mut stream) {
                if request.line.starts_with("POST") {
                    posts.lock().unwrap().push(request.clone());
                }
                stream.0.write_all(&answer(&request)).ok();
            }
        };
        thread::spawn(move || {
            while !is_stopped.load(Ordering::Relaxed) {
                match (server.try_accept(), serve.clone()) {
                    (Some(stream), serve) => drop(thread::spawn(move || serve(stream))),
                    (None, _) => thread::sleep(Duration::from_millis(5)),
                }
            }
        });
        service
    }

    pub(super) fn echo() -> Self {
        Self::start(|request| response(200, "", &request.body))
    }

    /// The POSTs so far that had this event.
    pub(super) fn posts(&self, event: &str) -> Vec<Request> {
        let posts = self.posts.lock().unwrap();
        posts.iter().filter(|post| post.get("event") == Some(event)).cloned().collect()
    }

    #[track_caller]
    pub(super) fn wait_for_posts(&self, event: &str, count: usize) -> Vec<Request> {
        wait_for(event, || Some(self.posts(event)).filter(|posts| posts.len() >= count))
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        self.is_stopped.store(true, Ordering::Relaxed);
    }
}
