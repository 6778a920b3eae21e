//! EFCP, with PDUs that are put together here from the manual's table.

use std::net::UdpSocket;

use crate::peer::mux::{DATA, Mux, number};
use crate::peer::server::Server;
use crate::rig::{Rig, expect_closed};
use crate::support::{Gateway, PATIENCE};

const TRANSFER: u8 = 0x80;
const DATA_RUN: u8 = 0x80;
const WHOLE: u8 = 7;
const FIRST: u8 = 5;
const LAST: u8 = 6;
const GAP: u8 = 12;

on_every_runtime!(
    the_cep_id_chooses_the_backend,
    a_mux_backend_hears_of_gaps_and_parts,
    strangers_are_counted_and_get_no_answer,
    a_peer_that_stops_acknowledging_is_given_up,
);

struct Peer {
    socket: UdpSocket,
    qos: u8,
    cep: u8,
}

impl Peer {
    fn new(gateway: &Gateway, host: u8, qos: u8, cep: u8) -> Self {
        let socket = UdpSocket::bind(format!("127.0.0.{host}:0")).unwrap();
        socket.connect(gateway.address()).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self { socket, qos, cep }
    }

    /// From address 9 and CEP-id 77 to address 8.
    fn send(&self, flags: u8, seq: u8, delimiter: u8, data: &[u8]) {
        let len = 20 + data.len() as u8;
        let header =
            [1, 0, 8, 0, 9, 0, self.qos, 0, self.cep, 0, 77, TRANSFER, flags, 0, len, 0, 0, 0, seq];
        self.socket.send(&[&header[..], &[delimiter], data].concat()).unwrap();
    }

    /// The user data of the next transfer PDU.
    fn receive(&self) -> Vec<u8> {
        loop {
            let mut pdu = [0; 1500];
            let len = self.socket.recv(&mut pdu).unwrap();
            assert_eq!(pdu[..11], [1, 0, 9, 0, 8, 0, self.qos, 0, 77, 0, self.cep]);
            assert_eq!(number(&pdu[13..15]), len as u64);
            if pdu[11] == TRANSFER {
                return pdu[19..len].into();
            }
        }
    }
}

fn start(rig: Rig, server: &Server, listener: &str, backend: &str) -> Gateway {
    rig.start_text(&format!(
        "[[listener]]\nprotocol = 'efcp'\nbind = '127.0.0.1:0'\nbackend = 'main'\n{listener}\n\
         [backend.main]\nservers = '{}'\n{backend}\n",
        server.address()
    ))
}

fn the_cep_id_chooses_the_backend(rig: Rig) {
    let servers = [Server::up(), Server::up()];
    let other = format!("[backend.other]\nservers = '{}'", servers[1].address());
    let gateway = start(rig, &servers[0], "route = [{ ports = 6, backend = 'other' }]", &other);
    for (cep, server) in [5, 6].into_iter().zip(&servers) {
        let peer = Peer::new(&gateway, 1, 1, cep);
        peer.send(DATA_RUN, 10, FIRST, b"re");
        peer.send(0, 12, WHOLE, b"");
        peer.send(0, 11, LAST, b"quest");
        let mut stream = server.accept();
        assert_eq!([stream.receive(), stream.receive()], [&b"request"[..], b""]);
        stream.send(b"response");
        assert_eq!(peer.receive(), b"\x07response");
    }
}

fn a_mux_backend_hears_of_gaps_and_parts(rig: Rig) {
    let server = Server::up();
    let cubes =
        "efcp.qos = [{ id = 2, retransmission = false }, { id = 3, partial_delivery = true }]";
    let gateway = start(rig, &server, cubes, "mode = 'mux'\nlinks = 1");
    let mut mux = Mux::accept(&server, rig.shards, &[]);

    let lossy = Peer::new(&gateway, 1, 2, 5);
    lossy.send(DATA_RUN, 10, WHOLE, b"one");
    lossy.send(0, 13, WHOLE, b"four");
    let (flow, attributes) = mux.opened();
    assert_eq!(
        [&attributes[&1][..], &attributes[&8], &attributes[&9]],
        [&b"efcp"[..], &[0, 5], &[0, 77]]
    );
    assert_eq!(mux.expect(flow, DATA), b"one");
    assert_eq!(mux.expect(flow, GAP).chunks(8).map(number).collect::<Vec<_>>(), [3, 2]);
    assert_eq!(mux.expect(flow, DATA), b"four");

    let eager = Peer::new(&gateway, 1, 3, 5);
    eager.send(DATA_RUN, 10, FIRST, b"re");
    let (flow, _) = mux.opened();
    assert_eq!(mux.expect_flagged(flow, DATA, 0x01), b"re");
    eager.send(0, 11, LAST, b"quest");
    assert_eq!(mux.expect(flow, DATA), b"quest");
}

fn strangers_are_counted_and_get_no_answer(rig: Rig) {
    let server = Server::up();
    let gateway = start(rig, &server, "allow = '127.0.0.1'", "");
    Peer::new(&gateway, 2, 1, 5).send(DATA_RUN, 10, WHOLE, b"denied");
    let peer = Peer::new(&gateway, 1, 1, 5);
    peer.send(0, 10, WHOLE, b"no run");
    peer.socket.send(&[1, 0, 8]).unwrap();
    for reason in ["denied", "no_flow", "truncated"] {
        gateway.wait_for_metric("tpgate_packets_dropped_total", &[("reason", reason)], 1);
    }
    assert_eq!(
        gateway.metric("tpgate_packets_sent_total", &[]) + gateway.metric("tpgate_flows", &[]),
        0
    );
}

fn a_peer_that_stops_acknowledging_is_given_up(rig: Rig) {
    let server = Server::up();
    let timers = "efcp = { initial_timeout = '20ms', min_timeout = '20ms', max_retries = 2 }";
    let gateway = start(rig, &server, timers, "");
    let peer = Peer::new(&gateway, 1, 1, 5);
    peer.send(DATA_RUN, 10, WHOLE, b"request");
    let mut stream = server.accept();
    stream.send(b"response");
    (0..3).for_each(|_| assert_eq!(peer.receive(), b"\x07response"));
    expect_closed(&gateway, "retries_exceeded", 1);
}
