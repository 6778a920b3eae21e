//! The backend mode `connection`.

use std::process::{Child, Command, Stdio};

use crate::peer::card::{Card, ICCID};
use crate::peer::pattern;
use crate::peer::server::{End, Server};
use crate::rig::{Rig, connect, exchange, expect_closed};
use crate::support::{PATIENCE, Signal, wait_for};

on_every_runtime!(
    the_server_speaks_first_and_closes,
    many_cards_keep_their_own_data,
    every_framing_marks_sdus,
    proxy_v2_names_the_card,
    routes_go_by_cattp_port,
    an_exchange_takes_one_packet_out,
    sigterm_delivers_and_then_resets,
);

fn the_server_speaks_first_and_closes(rig: Rig) {
    let (gateway, server) = Rig { cattp: "close_wait = '50ms'", ..rig }.start();
    let (mut card, mut stream) = connect(&gateway, &server);
    for len in [1, 1214, 1215, 65_535] {
        stream.send(&pattern(1, len));
        assert_eq!(card.receive(), pattern(1, len));
        card.send(&pattern(2, len));
        assert_eq!(stream.receive(), pattern(2, len));
    }
    drop(stream);
    assert_eq!(card.wait_for_reset(), 0);
    expect_closed(&gateway, "backend_closed", 1);
    for gauge in ["flows", "timers", "buffer_bytes", "backend_sockets", "backend_queued_bytes"] {
        gateway.wait_for_metric(&format!("tpgate_{gauge}"), &[], 0);
    }
}

fn many_cards_keep_their_own_data(rig: Rig) {
    let (gateway, server) = Rig { cattp: "ack_delay = '0s'", ..rig }.start();
    let mut pairs: Vec<_> = (0..24).map(|_| connect(&gateway, &server)).collect();
    for (salt, (card, stream)) in pairs.iter_mut().enumerate() {
        card.send(&pattern(salt, 3000));
        stream.send(&pattern(salt, 2000));
    }
    for (salt, (mut card, mut stream)) in pairs.into_iter().enumerate() {
        assert_eq!((stream.receive(), card.receive()), (pattern(salt, 3000), pattern(salt, 2000)));
        card.close(0);
        assert_eq!(stream.end(), End::Fin);
    }
    expect_closed(&gateway, "peer_closed", 24);
}

fn every_framing_marks_sdus(rig: Rig) {
    let short = b"\x01\x02hi".to_vec();
    let long = [&[0x01, 0x82, 0x07, 0xD0][..], &pattern(0, 2000)].concat();
    for (framing, width) in [("u32", 4), ("u16", 2), ("ber-tlv", 0), ("raw", 0)] {
        let (gateway, server) = Rig { backend: &format!("framing = '{framing}'"), ..rig }.start();
        let (mut card, mut stream) = connect(&gateway, &server);
        let framed = |sdu: &[u8]| [&(sdu.len() as u32).to_be_bytes()[4 - width..], sdu].concat();
        let bytes = [framed(&short), framed(&long)].concat();
        card.send(&short);
        card.send(&long);
        assert_eq!(stream.read(bytes.len()), bytes, "{framing}");

        // The first write ends inside the second SDU's length.
        let (first, rest) = bytes.split_at(framed(&short).len() + 1);
        stream.write(first);
        let mut sdus = vec![card.receive()];
        stream.write(rest);
        drop(stream);
        assert_eq!(card.wait_for_reset(), 0);
        sdus.extend(card.sdus);
        assert_eq!(sdus.concat(), [&short[..], &long].concat(), "{framing}");
        assert!(framing == "raw" || sdus == [short.clone(), long.clone()], "{framing}");
    }
}

fn proxy_v2_names_the_card(rig: Rig) {
    let (gateway, server) = Rig { backend: "proxy_protocol = true", ..rig }.start();
    let (mut card, mut stream) = connect(&gateway, &server);
    assert_eq!(stream.read(16), b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x19");
    assert_eq!(stream.read(8), [127, 0, 0, 1, 127, 0, 0, 1]);
    assert_eq!(stream.read(2), card.address().port().to_be_bytes());
    assert_eq!(stream.read(2), gateway.address().port().to_be_bytes());
    assert_eq!(stream.read(13), [&[0xE0, 0, 10][..], &ICCID].concat());
    exchange(&mut card, &mut stream);
}

struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}

#[test]
#[ignore = "needs nginx with its stream module"]
fn nginx_reads_proxy_v2() {
    let (folder, server) = (tempfile::tempdir().unwrap(), Server::down());
    let backend = "proxy_protocol = true\nframing = 'raw'";
    let gateway = Rig { backend, ..Rig::new("epoll", 1) }.start_with(&server);
    let address = server.address();
    let config = format!(
        "load_module /usr/lib/nginx/modules/ngx_stream_module.so;
         daemon off; master_process off; pid nginx.pid; events {{}}
         stream {{ server {{ listen {address} proxy_protocol;
                             return $proxy_protocol_addr:$proxy_protocol_port; }} }}"
    );
    std::fs::write(folder.path().join("nginx.conf"), config).unwrap();
    drop(server);
    let mut nginx = Command::new("nginx");
    nginx.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(folder.path());
    let _nginx = Process(nginx.stdin(Stdio::null()).spawn().unwrap());
    wait_for("nginx to listen", || std::net::TcpStream::connect(address).ok());

    let mut card = Card::connect(gateway.address());
    assert_eq!(card.receive(), card.address().to_string().as_bytes());
}

fn routes_go_by_cattp_port(rig: Rig) {
    let (low, high) = (Server::up(), Server::up());
    let gateway = rig.start_text(&format!(
        "[[listener]]\nprotocol = 'cattp'\nbind = '127.0.0.1:0'\n\
         [[listener.route]]\nports = '1-99'\nbackend = 'low'\n\
         [[listener.route]]\nports = [500, '600-699']\nbackend = 'high'\n\
         [backend.low]\nservers = ['{}']\n[backend.high]\nservers = ['{}']\n",
        low.address(),
        high.address()
    ));
    let card_to = |port| Card::new(gateway.address()).with(|card| card.gateway_port = port);
    for (port, server) in [(1, &low), (99, &low), (500, &high), (699, &high)] {
        exchange(&mut card_to(port).open(), &mut server.accept());
    }
    assert_eq!(card_to(100).knock(), Err(3));
}

fn an_exchange_takes_one_packet_out(rig: Rig) {
    // No timer may add a packet, however slow the machine is.
    let cattp = "ack_delay = '1m'\nmin_timeout = '1m'\nmax_timeout = '1m'\nkeepalive = '1h'";
    let (gateway, server) = Rig { cattp, ..rig }.start();
    let (mut card, mut stream) = connect(&gateway, &server);
    card.timeout = PATIENCE;
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for _ in 0..50 {
                let request = stream.receive();
                stream.send(&request);
            }
        });
        for salt in 0..50 {
            card.queue(&pattern(salt, 128));
            assert_eq!(card.receive(), pattern(salt, 128));
        }
    });
    assert_eq!(card.pdus_received, 50);
    assert_eq!(gateway.metric("tpgate_packets_sent_total", &[]), 1 + 50);
}

fn sigterm_delivers_and_then_resets(rig: Rig) {
    let (mut gateway, server) = Rig { runtime: "drain_timeout = '1m'", ..rig }.start();
    let mut card = Card::new(gateway.address()).with(|card| card.window = 0).open();
    let mut stream = server.accept();
    stream.send(b"last words");
    let held = || gateway.metric("tpgate_buffer_bytes", &[("direction", "to_peer")]);
    wait_for("the SDU to be queued", || (held() > 0).then_some(()));

    gateway.signal(Signal::TERM);
    gateway.wait_for_log("draining");
    card.set_window(1);
    assert_eq!(card.receive(), b"last words");
    assert_eq!(card.wait_for_reset(), 2);
    assert_eq!(stream.end(), End::Reset);
    assert!(gateway.wait().success());
}
