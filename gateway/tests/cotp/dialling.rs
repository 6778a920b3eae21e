//! Transport connections that the gateway initiates.

use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::process::{Command, Stdio};

use crate::entity::{Network, Peer};
use crate::peer::mux::{CLOSE, DATA, DIAL, DIAL_FAILED, attribute, number};
use crate::peer::server::{End, Server, Stream};
use crate::rig::{Rig, expect_closed};
use crate::setup::{Setup, hex};
use crate::support::{Gateway, PATIENCE};
use crate::tpdu::*;

on_every_runtime!(
    an_outbound_listener_opens_a_flow_on_tpkt,
    an_outbound_listener_opens_a_flow_on_udp,
    the_gateway_reassigns_its_own_flow,
    a_server_cannot_open_a_flow_on_our_connection,
    a_mux_backend_dials_on_tpkt,
    a_mux_backend_dials_on_udp,
);

/// With a client of it.
fn outbound(rig: Rig, peer: SocketAddr, class: u8) -> (Gateway, Stream) {
    let (carrier, cotp) = match Setup::of_class(rig, class) {
        setup if class == 4 => (setup.carrier, setup.cotp),
        setup => (setup.carrier, ""),
    };
    let gateway = rig.start_text(&format!(
        "[[outbound]]\nprotocol = 'cotp'\ncarrier = '{carrier}'\naccept = '127.0.0.1:0'\n\
         peer = '{peer}'\nframing = 'u32'\n[outbound.cotp]\npreferred_class = {class}\n\
         calling_tsap = '0100'\ncalled_tsap = '0102'\n{cotp}\n"
    ));
    let client = TcpStream::connect(gateway.address()).unwrap();
    client.set_read_timeout(Some(PATIENCE)).unwrap();
    (gateway, Stream(client))
}

pub(crate) fn accept(server: &Server) -> Network {
    Network::over(server.accept().0)
}

pub(crate) fn accept_udp(socket: UdpSocket) -> Network {
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.connect(socket.peek_from(&mut [0]).unwrap().1).unwrap();
    Network::over(socket)
}

fn serve_client(network: &Network, mut client: Stream, class: u8) {
    client.send(b"early");
    let (mut peer, request) = Peer::answer(network);
    assert_eq!(request.class(), class);
    assert_eq!([CALLING, CALLED].map(|code| request.parameter(code).unwrap()), [[1, 0], [1, 2]]);
    assert_eq!(peer.receive(), b"early");
    peer.exchange(&mut client);
    drop(client);
    if class > 0 {
        assert_eq!(peer.released().reason(), 128);
    }
}

fn an_outbound_listener_opens_a_flow_on_tpkt(rig: Rig) {
    for class in 0..=3 {
        let server = Server::up();
        let (gateway, client) = outbound(rig, server.address(), class);
        let network = accept(&server);
        serve_client(&network, client, class);
        network.expect_end();
        expect_closed(&gateway, "backend_closed", 1);
    }
    let server = Server::down();
    let (_gateway, mut client) = outbound(rig, server.address(), 0);
    assert_eq!(client.end(), End::Reset);
}

fn an_outbound_listener_opens_a_flow_on_udp(rig: Rig) {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let (gateway, client) = outbound(rig, socket.local_addr().unwrap(), 4);
    serve_client(&accept_udp(socket), client, 4);
    expect_closed(&gateway, "backend_closed", 1);
}

fn the_gateway_reassigns_its_own_flow(rig: Rig) {
    for class in [1, 3] {
        let server = Server::up();
        let (_gateway, mut client) = outbound(rig, server.address(), class);
        let (mut peer, _) = Peer::answer(&accept(&server));
        peer.exchange(&mut client);
        client.send(b"unacknowledged");
        peer.expect(DT);
        peer.network.close();
        server.accept().reset();
        peer.network = accept(&server);
        assert_eq!(peer.expect(RJ).number(), peer.sent);
        peer.acknowledge(RJ);
        assert_eq!(peer.receive(), b"unacknowledged");
        // The reference stays frozen for minutes, and the TCP connection does not wait for that.
        peer.release(&[]);
        peer.network.expect_end();
        assert_eq!(client.end(), End::Fin);
    }
}

fn a_server_cannot_open_a_flow_on_our_connection(rig: Rig) {
    let (cotp, server) = ("preferred_class = 2", Server::up());
    let (_gateway, mut mux) = Setup { cotp, ..Setup::tpkt(rig) }.start_mux();
    mux.dial(0, 7, server.address(), 0);
    let (peer, _) = Peer::answer(&accept(&server));
    assert_eq!(Peer::new(&peer.network, 2, 9).refused(&[]), 130);
}

fn assert_dials(setup: Setup, peer: SocketAddr, accept: impl FnOnce() -> Network) {
    let (_gateway, mut mux) = setup.start_mux();
    let link = setup.rig.shards - 1;
    mux.dial(link, 7, peer, peer.port());
    let (mut peer, _) = Peer::answer(&accept());
    let (flow, attributes) = mux.opened();
    assert_eq!((flow.0, number(&attributes[&10])), (link, 7));
    mux.send(flow, DATA, b"request");
    assert_eq!(peer.receive(), b"request");
    peer.send(b"response");
    assert_eq!(mux.expect(flow, DATA), b"response");
    peer.release(&[]);
    assert_eq!(mux.expect(flow, CLOSE), [0, 0]);
}

fn a_mux_backend_dials_on_tpkt(rig: Rig) {
    let server = Server::up();
    assert_dials(Setup::tpkt(rig), server.address(), || accept(&server));

    let ((_gateway, mut mux), server) = (Setup::tpkt(rig).start_mux(), Server::down());
    mux.dial(0, 8, server.address(), 0);
    assert_eq!(number(&mux.expect((0, 0), DIAL_FAILED)[..8]), 8);
}

fn a_mux_backend_dials_on_udp(rig: Rig) {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    assert_dials(Setup::of_class(rig, 4), socket.local_addr().unwrap(), || accept_udp(socket));
}

#[test]
fn a_request_of_class_0_has_the_two_tsaps_and_then_the_size() {
    let server = Server::up();
    let _running = outbound(Rig::new("epoll", 1), server.address(), 0);
    assert_eq!(accept(&server).next().0[6..], hex("00 c1020100 c2020102 c0010b"));

    for (flags, size) in [
        (&[][..], "c0010b"),
        (&["--tpdu-size", "512"], "c00109"),
        (&["--tpdu-size", "8192"], "c0010b f0020040"),
    ] {
        let mut connect = Command::new(env!("CARGO_BIN_EXE_tpgate"));
        connect.args(["connect", &format!("cotp://{}/0102", server.address())]).args(flags);
        let mut child = connect.stdin(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        let request = accept(&server).next();
        child.wait().unwrap();
        assert_eq!(request.0[7..], hex(&format!("c2020102 {size}")));
    }
}

#[test]
fn a_dial_names_its_own_tsaps_or_keeps_the_listeners() {
    let (cotp, server) = ("calling_tsap = '0100'\ncalled_tsap = '0102'", Server::up());
    let (_gateway, mut mux) = Setup { cotp, ..Setup::tpkt(Rig::new("epoll", 1)) }.start_mux();
    let dial = |tsaps: &[u8]| {
        [&[0; 8][..], &attribute(3, server.address().to_string().as_bytes()), tsaps].concat()
    };
    for (tsaps, calling, called) in [
        ([attribute(5, b"PLC"), attribute(11, b"HMI")].concat(), &b"HMI"[..], &b"PLC"[..]),
        (attribute(5, &[1, 3]), &[1, 0], &[1, 3]),
    ] {
        mux.send((0, 0), DIAL, &dial(&tsaps));
        let (_peer, request) = Peer::answer(&accept(&server));
        assert_eq!(
            [CALLING, CALLED].map(|code| request.parameter(code).unwrap()),
            [calling, called]
        );
        let (_, attributes) = mux.opened();
        assert_eq!([&attributes[&11][..], &attributes[&5][..]], [calling, called]);
    }
    for len in [120, 300] {
        mux.send((0, 0), DIAL, &dial(&attribute(5, &vec![1; len])));
        assert_eq!(number(&mux.expect((0, 0), DIAL_FAILED)[8..10]), 10);
    }
}
