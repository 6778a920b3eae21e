//! A connection-mode backend on a thread, and `tpgate connect` as the card.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::{Child, Command, Output, Stdio};
use std::thread;

use super::{BINARY, Gateway, PATIENCE, wait_for};

/// Serves each connection with `serve`, for as long as the test runs.
pub(crate) fn backend(serve: impl Fn(TcpStream) + Clone + Send + 'static) -> SocketAddr {
    backend_at("127.0.0.1:0", serve)
}

pub(crate) fn backend_at(
    address: &str,
    serve: impl Fn(TcpStream) + Clone + Send + 'static,
) -> SocketAddr {
    let listener = TcpListener::bind(address).unwrap();
    let address = listener.local_addr().unwrap();
    thread::spawn(move || {
        for stream in listener.incoming() {
            let (stream, serve) = (stream.unwrap(), serve.clone());
            stream.set_read_timeout(Some(PATIENCE)).unwrap();
            thread::spawn(move || serve(stream));
        }
    });
    address
}

pub(crate) fn echo_backend() -> SocketAddr {
    backend(|stream| drop(io::copy(&mut &stream, &mut &stream)))
}

/// Listener `cards` and backend `ota`. `runtime` goes into `[runtime]`, and text that is appended
/// into the backend's section.
pub(crate) fn config(runtime: &str, server: impl std::fmt::Display) -> String {
    format!(
        "[runtime]\n{runtime}\n\
         [[listener]]\nname = 'cards'\nprotocol = 'cattp'\nbind = '127.0.0.1:0'\nbackend = 'ota'\n\
         [backend.ota]\nservers = ['{server}']\n"
    )
}

/// A `tpgate connect` process with pipes. Dropping it kills it.
pub(crate) struct Card(pub(crate) Child);

impl Card {
    pub(crate) fn spawn(target: impl std::fmt::Display, options: &[&str]) -> Self {
        Self::spawn_url(&format!("cattp://{target}"), options)
    }

    pub(crate) fn spawn_url(url: &str, options: &[&str]) -> Self {
        let mut command = Command::new(BINARY);
        command.args(["connect", url]).args(options);
        Self(
            command
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .stderr(Stdio::piped())
                .spawn()
                .unwrap(),
        )
    }

    /// A card whose flow is open, and has been through an echoing backend.
    pub(crate) fn open(target: impl std::fmt::Display) -> Self {
        let mut card = Self::spawn(target, &["--timeout", "20s", "--wait", "0s"]);
        card.assert_echo(b"hello");
        card
    }

    #[track_caller]
    pub(crate) fn assert_echo(&mut self, bytes: &[u8]) {
        self.send(bytes);
        assert_eq!(self.receive(bytes.len()), bytes);
    }

    pub(crate) fn send(&mut self, bytes: &[u8]) {
        self.0.stdin.as_mut().unwrap().write_all(bytes).unwrap();
    }

    #[track_caller]
    pub(crate) fn receive(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        if self.0.stdout.as_mut().unwrap().read_exact(&mut bytes).is_err() {
            panic!("the output ended early: {:?}", self.wait());
        }
        bytes
    }

    /// Ends the input, and waits for the exit.
    pub(crate) fn finish(&mut self) -> Output {
        drop(self.0.stdin.take());
        self.wait()
    }

    /// Waits for the exit, with the input left open.
    pub(crate) fn wait(&mut self) -> Output {
        let stdout = self.0.stdout.take().map(|pipe| thread::spawn(move || read_all(pipe)));
        let status = wait_for("tpgate connect to exit", || self.0.try_wait().unwrap());
        let stdout = stdout.map(|thread| thread.join().unwrap()).unwrap_or_default();
        Output { status, stdout, stderr: read_all(self.0.stderr.take().unwrap()) }
    }
}

impl Drop for Card {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

fn read_all(mut pipe: impl Read) -> Vec<u8> {
    let mut bytes = Vec::new();
    pipe.read_to_end(&mut bytes).unwrap();
    bytes
}

/// One flow from start to normal end, through the first listener to an echoing backend.
#[track_caller]
pub(crate) fn assert_relays(gateway: &Gateway) {
    let output = Card::open(gateway.address()).finish();
    assert!(output.status.success(), "{output:?}");
}

#[track_caller]
pub(crate) fn assert_fails_with(output: &Output, text: &str) {
    let error = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.code() == Some(1) && error.contains(text),
        "no {text:?}: {}, {error}",
        output.status
    );
}
