//! A gateway with one COTP listener and one backend.

use std::net::SocketAddr;
use std::process::Command;

use crate::entity::Network;
use crate::peer::mux::Mux;
use crate::peer::server::Server;
use crate::rig::Rig;
use crate::support::Gateway;
use crate::support::echo::echo_backend;

/// The texts are further lines for the sections of the configuration.
#[derive(Clone, Copy)]
pub(crate) struct Setup<'a> {
    pub(crate) rig: Rig<'a>,
    pub(crate) carrier: &'a str,
    pub(crate) listener: &'a str,
    pub(crate) cotp: &'a str,
    pub(crate) backend: &'a str,
}

impl<'a> Setup<'a> {
    pub(crate) fn tpkt(rig: Rig<'a>) -> Self {
        Self { rig, carrier: "tpkt", listener: "", cotp: "", backend: "" }
    }

    /// Class 0 is tested with the defaults.
    pub(crate) fn of_class(rig: Rig<'a>, class: u8) -> Self {
        match class {
            0 | 2 => Self::tpkt(rig),
            1 | 3 => Self { cotp: "classes = [0, 1, 2, 3]", ..Self::tpkt(rig) },
            // A busy machine is no reason to repeat anything.
            _ => Self {
                carrier: "udp",
                cotp: "initial_timeout = '15s'\nmin_timeout = '15s'",
                ..Self::tpkt(rig)
            },
        }
    }

    pub(crate) fn text(self, server: SocketAddr) -> String {
        let Self { rig: Rig { io, shards, bind, runtime, .. }, carrier, listener, cotp, backend } =
            self;
        format!(
            "[runtime]\nio = '{io}'\nshards = {shards}\npin = false\n{runtime}\n\
             [[listener]]\nname = 'osi'\nprotocol = 'cotp'\ncarrier = '{carrier}'\n\
             bind = '{bind}'\nbackend = 'plant'\n{listener}\n[listener.cotp]\n{cotp}\n\
             [backend.plant]\nservers = ['{server}']\n{backend}\n"
        )
    }

    pub(crate) fn start(self) -> (Gateway, Server) {
        let server = Server::up();
        (Gateway::start(&self.text(server.address())), server)
    }

    pub(crate) fn start_echo(self) -> Gateway {
        Gateway::start(&self.text(echo_backend()))
    }

    pub(crate) fn start_mux(self) -> (Gateway, Mux) {
        let (gateway, server) = Self { backend: "mode = 'mux'\nlinks = 1", ..self }.start();
        (gateway, Mux::accept(&server, self.rig.shards, &[]))
    }
}

/// A new network connection for this class.
pub(crate) fn network(gateway: &Gateway, class: u8) -> Network {
    if class == 4 { Network::udp(gateway.address()) } else { Network::tcp(gateway.address()) }
}

pub(crate) fn hex(text: &str) -> Vec<u8> {
    hex::decode(text.replace(' ', "")).unwrap()
}

/// What a program prints, if it succeeds.
#[track_caller]
pub(crate) fn output_of(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}
