//! A gateway with one listener and one server, on each kind of runtime.

use crate::peer::card::Card;
use crate::peer::mux::{DATA, Flow, Mux};
use crate::peer::server::{Server, Stream};
use crate::support::Gateway;

/// Makes tests of functions that take a [`Rig`]: on one shard, on two, and on io_uring.
macro_rules! on_every_runtime {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            use crate::rig::Rig;

            #[test]
            fn epoll() {
                super::$test(Rig::new("epoll", 1));
            }

            #[test]
            fn two_shards() {
                super::$test(Rig::new("epoll", 2));
            }

            #[test]
            #[ignore = "needs io_uring"]
            fn uring() {
                super::$test(Rig::new("uring", 2));
            }
        }
    )*};
}

/// The texts are further lines for the sections of the configuration.
#[derive(Clone, Copy)]
pub(crate) struct Rig<'a> {
    pub(crate) io: &'a str,
    pub(crate) shards: usize,
    pub(crate) bind: &'a str,
    pub(crate) runtime: &'a str,
    pub(crate) cattp: &'a str,
    pub(crate) backend: &'a str,
}

impl<'a> Rig<'a> {
    pub(crate) fn new(io: &'a str, shards: usize) -> Self {
        Self { io, shards, bind: "127.0.0.1:0", runtime: "", cattp: "", backend: "" }
    }

    pub(crate) fn start_with(self, server: &Server) -> Gateway {
        let (Self { bind, cattp, backend, .. }, server) = (self, server.address());
        self.start_text(&format!(
            "[[listener]]\nname = 'cards'\nprotocol = 'cattp'\nbind = '{bind}'\nbackend = 'ota'\n\
             [listener.cattp]\n{cattp}\n\
             [backend.ota]\nservers = ['{server}']\n{backend}\n"
        ))
    }

    /// Shards are not pinned, since many gateways run at once.
    pub(crate) fn start_text(self, sections: &str) -> Gateway {
        let Self { io, shards, runtime, .. } = self;
        Gateway::start(&format!(
            "[runtime]\nio = '{io}'\nshards = {shards}\npin = false\n{runtime}\n{sections}"
        ))
    }

    pub(crate) fn start(self) -> (Gateway, Server) {
        let server = Server::up();
        (self.start_with(&server), server)
    }

    pub(crate) fn start_mux_with(self, server: &Server) -> Gateway {
        let backend = &format!("mode = 'mux'\nlinks = 1\n{}", self.backend);
        Rig { backend, ..self }.start_with(server)
    }

    /// `hello` holds the attributes of the backend's HELLO.
    pub(crate) fn start_mux(self, hello: &[u8]) -> (Gateway, Mux) {
        let server = Server::up();
        (self.start_mux_with(&server), Mux::accept(&server, self.shards, hello))
    }
}

pub(crate) fn connect(gateway: &Gateway, server: &Server) -> (Card, Stream) {
    (Card::connect(gateway.address()), server.accept())
}

/// A request and its response.
#[track_caller]
pub(crate) fn exchange(card: &mut Card, stream: &mut Stream) {
    card.send(b"request");
    assert_eq!(stream.receive(), b"request");
    stream.send(b"response");
    assert_eq!(card.receive(), b"response");
}

#[track_caller]
pub(crate) fn exchange_on(card: &mut Card, mux: &mut Mux, flow: Flow) {
    card.send(b"request");
    assert_eq!(mux.expect(flow, DATA), b"request");
    mux.send(flow, DATA, b"response");
    assert_eq!(card.receive(), b"response");
}

#[track_caller]
pub(crate) fn expect_closed(gateway: &Gateway, reason: &str, count: u64) {
    gateway.wait_for_metric("tpgate_flows_closed_total", &[("reason", reason)], count);
}
