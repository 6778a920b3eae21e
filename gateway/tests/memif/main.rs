//! The memif carrier: with tpgate's own client, which needs no root, and with DPDK's.

#![allow(clippy::unwrap_used)]

#[path = "../peer/mod.rs"]
mod peer;
#[path = "../support/mod.rs"]
mod support;

mod dpdk;
mod socket;

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::{Path, PathBuf};

use peer::card::Card;
use peer::pattern;
use support::{Gateway, PATIENCE, echo};
use tempfile::TempDir;
use tpgate_relay::mux::{Dial, Frame, Hello};

const QUEUES: &str = "tpgate_io_bypass_queues";

struct Folder(TempDir);

impl Folder {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn socket(&self) -> PathBuf {
        self.0.path().join("memif.sock")
    }
}

fn listener(protocol: &str, bind: &str, socket: &Path) -> String {
    format!(
        "[[listener]]\nprotocol = '{protocol}'\ncarrier = 'memif'\ndevice = {socket:?}\n\
         bind = '{bind}'\nbackend = 'b'\n"
    )
}

fn echo_backend() -> String {
    format!("[backend.b]\nservers = '{}'\n", echo::echo_backend())
}

#[track_caller]
fn assert_echo(card: &mut Card, len: usize) {
    card.send(&pattern(len, len));
    assert_eq!(card.receive(), pattern(len, len));
}

/// A mux backend that has the gateway open flows.
struct Dialler {
    link: TcpStream,
}

impl Dialler {
    /// `listeners` use the backend `b`.
    fn start(listeners: &str) -> (Gateway, Self) {
        let server = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = server.local_addr().unwrap();
        let backend = format!("[backend.b]\nservers = '{address}'\nmode = 'mux'\nlinks = 1\n");
        let gateway = Gateway::start(&format!("[runtime]\nshards = 1\n{listeners}{backend}"));
        let mut dialler = Self { link: server.accept().unwrap().0 };
        dialler.link.set_read_timeout(Some(PATIENCE)).unwrap();
        dialler.send(&Frame::Hello(Hello::default()));
        dialler.link.read_exact(&mut [0; 22]).unwrap();
        (gateway, dialler)
    }

    fn send(&mut self, frame: &Frame<'_>) {
        let mut bytes = Vec::new();
        frame.write(0, &mut bytes);
        self.link.write_all(&bytes).unwrap();
    }

    /// Dials `peer`, where `card` answers, and waits for the flow's OPEN frame.
    fn assert_opens(mut self, peer: SocketAddr, card: Card) {
        let mut dial = Dial::default();
        (dial.peer, dial.peer_port) = (Some(peer), Some(card.port));
        self.send(&Frame::Dial(dial));
        let _card = card.accept();
        let mut head = [0; 5];
        self.link.read_exact(&mut head).unwrap();
        assert_eq!(head[4], 2);
    }
}
