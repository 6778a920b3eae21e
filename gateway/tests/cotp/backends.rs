//! What backends see of a transport connection, and which of them gets it.

use crate::entity::{Network, Peer};
use crate::peer::mux::{CLOSE, DATA, HELLO, OPEN, frame, number};
use crate::peer::pattern;
use crate::peer::server::{End, Server, Stream};
use crate::rig::{Rig, expect_closed};
use crate::setup::{Setup, network};
use crate::support::wait_for;
use crate::tpdu::*;

on_every_runtime!(
    every_class_carries_tsdus_and_is_released_by_either_end,
    the_called_and_the_calling_tsap_choose_the_backend,
    the_proxy_header_and_the_flow_record_name_the_peer,
    a_mux_backend_gets_connect_and_disconnect_data,
);

fn tsaps(calling: &[u8], called: &[u8]) -> Vec<u8> {
    [parameter(CALLING, calling), parameter(CALLED, called)].concat()
}

fn every_class_carries_tsdus_and_is_released_by_either_end(rig: Rig) {
    for class in 0..=4 {
        let (gateway, server) = Setup::of_class(rig, class).start();
        let mut peer = Peer::connect(&network(&gateway, class), class, 1);
        let mut stream = server.accept();
        // Enough DTs for their numbers to wrap.
        for len in [1, 1021, 65_535, 65_535, 3000] {
            peer.send(&pattern(1, len));
            assert!(stream.receive() == pattern(1, len));
            stream.send(&pattern(2, len));
            assert!(peer.receive() == pattern(2, len));
        }
        peer.release(&[]);
        assert_eq!(stream.end(), End::Fin);
        expect_closed(&gateway, "peer_closed", 1);

        let mut peer = Peer::connect(&network(&gateway, class), class, 2);
        server.accept().send(b"last");
        assert_eq!(peer.receive(), b"last");
        match class {
            0 => peer.network.expect_end(),
            _ => assert_eq!(peer.released().reason(), 128),
        }
        expect_closed(&gateway, "backend_closed", 1);
    }
}

fn the_called_and_the_calling_tsap_choose_the_backend(rig: Rig) {
    let servers = [Server::up(), Server::up()];
    let gateway = rig.start_text(&format!(
        "[[listener]]\nprotocol = 'cotp'\nbind = '127.0.0.1:0'\n\
         [[listener.route]]\ntsap = '0102'\nbackend = 'a'\n\
         [[listener.route]]\nidentity = '4d'\nbackend = 'b'\n\
         [backend.a]\nservers = '{}'\n[backend.b]\nservers = '{}'\n",
        servers[0].address(),
        servers[1].address()
    ));
    let peer = || Peer::new(&Network::tcp(gateway.address()), 0, 1);
    for (calling, called, server) in [(0x01, 2, 0), (0x4d, 2, 0), (0x4d, 3, 1)] {
        let mut peer = peer().open(&tsaps(&[calling, 0x57], &[1, called]), &[]);
        peer.exchange(&mut servers[server].accept());
    }
    assert_eq!(peer().refused(&tsaps(&[1, 0x4d], &[1, 2, 0])), 3);
    assert_eq!(peer().refused(&[]), 3);
}

fn the_proxy_header_and_the_flow_record_name_the_peer(rig: Rig) {
    let file = tempfile::NamedTempFile::new().unwrap();
    let records = file.path().display();
    let backend = &format!("proxy_protocol = true\n[log]\nflows = '{records}'");
    let (gateway, server) = Setup { backend, ..Setup::tpkt(rig) }.start();
    let network = Network::tcp_from(9, gateway.address());
    let mut peer = Peer::new(&network, 0, 1).open(&tsaps(b"HMI", b"PLC"), &[]);
    let mut stream = server.accept();
    let start = stream.read(16);
    assert_eq!(&start[..13], b"\r\n\r\n\0\r\nQUIT\n\x21");
    let rest = stream.read(number(&start[14..]) as usize);
    let ports = [network.stream().0.local_addr().unwrap().port(), gateway.address().port()];
    assert_eq!(rest[..8], [127, 0, 0, 9, 127, 0, 0, 1]);
    assert_eq!(&rest[8..12], ports.map(u16::to_be_bytes).as_flattened());
    assert_eq!(&rest[12..], b"\xe0\0\x03HMI\xe1\0\x03PLC");
    peer.exchange(&mut stream);
    let port = format!("127.0.0.9:{}", ports[0]);
    peer.release(&[]);
    drop(stream);
    let read = || std::fs::read_to_string(file.path()).ok().filter(|it| it.ends_with('\n'));
    let record = wait_for("the record", read);
    assert!(record.contains(&port), "{record}");
}

fn a_mux_backend_gets_connect_and_disconnect_data(rig: Rig) {
    for class in 1..=4 {
        let (gateway, mut mux) = Setup::of_class(rig, class).start_mux();
        let open = |reference| {
            let parameters = [tsaps(b"HMI", b"PLC"), parameter(OPTIONS, &[1])].concat();
            Peer::new(&network(&gateway, class), class, reference).open(&parameters, b"hello")
        };
        let mut peer = open(1);
        let (flow, attributes) = mux.opened();
        let texts = [1, 5, 11, 12].map(|tag| &attributes[&tag][..]);
        assert_eq!(texts, [&b"cotp"[..], b"HMI", b"PLC", b"hello"]);
        assert_eq!(number(&attributes[&13]), 16);
        peer.release(b"goodbye");
        assert_eq!(mux.expect(flow, CLOSE), b"\0\0goodbye");

        let mut peer = open(2);
        let (flow, _) = mux.opened();
        mux.send(flow, CLOSE, b"\0\0farewell");
        let request = peer.released();
        assert_eq!((request.reason(), request.data()), (128, &b"farewell"[..]));
        assert_eq!(mux.closed(flow), 0);
    }
}

/// The flags, flow and payload of the next frame of this kind.
fn next_frame(link: &mut Stream, kind: u8) -> (u8, u64, Vec<u8>) {
    loop {
        let header = link.read(16);
        let payload = link.read(number(&header[..4]) as usize);
        if header[4] == kind {
            return (header[5], number(&header[8..]), payload);
        }
    }
}

#[test]
fn expedited_data_is_marked_in_both_directions() {
    const EXPEDITED: u8 = 0x04;
    for class in 1..=4 {
        let setup = Setup::of_class(Rig::new("epoll", 1), class);
        let (gateway, server) = Setup { backend: "mode = 'mux'\nlinks = 1", ..setup }.start();
        let mut link = server.accept();
        link.write(&frame(HELLO, 0, 0, b"TPGW\0\x01"));
        gateway.wait_until_ready();
        let mut peer =
            Peer::new(&network(&gateway, class), class, 1).open(&parameter(OPTIONS, &[1]), &[]);
        let (_, flow, _) = next_frame(&mut link, OPEN);

        peer.network.send(&peer.tpdu(ED, &[EOT], b"urgent"));
        assert_eq!(next_frame(&mut link, DATA), (EXPEDITED, flow, b"urgent".into()));
        peer.expect(EA);
        peer.send(b"plain");
        assert_eq!(next_frame(&mut link, DATA), (0, flow, b"plain".into()));

        link.write(&[frame(DATA, EXPEDITED, flow, b"now"), frame(DATA, 0, flow, b"then")].concat());
        assert_eq!(peer.expect(ED).data(), b"now");
        peer.network.send(&peer.tpdu(EA, &[0], &[]));
        assert_eq!(peer.receive(), b"then");
    }
}

#[test]
fn an_http_request_names_the_tsap_and_marks_expedited_data() {
    let setup = Setup::of_class(Rig::new("epoll", 1), 2);
    let (gateway, server) = Setup { backend: "mode = 'http'", ..setup }.start();
    let parameters = [parameter(OPTIONS, &[1]), parameter(CALLED, b"\r\n")].concat();
    let mut peer = Peer::new(&network(&gateway, 2), 2, 1).open(&parameters, &[]);
    let mut stream = server.accept();
    let mut expect = |body: &[u8], is_expedited| {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            head.push(stream.read(1)[0].into());
        }
        assert!(head.contains("\r\nTpgate-Service: 0d0a\r\n"), "{head}");
        assert_eq!(head.contains("\r\nTpgate-Expedited: true\r\n"), is_expedited, "{head}");
        assert_eq!(stream.read(body.len()), body);
        stream.write(b"HTTP/1.1 204 No Content\r\n\r\n");
    };
    expect(b"", false);
    peer.network.send(&peer.tpdu(ED, &[EOT], b"urgent"));
    expect(b"urgent", true);
    peer.expect(EA);
    peer.send(b"plain");
    expect(b"plain", false);
}
