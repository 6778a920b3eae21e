//! What an outbound flow leaves behind when it fails.

use std::fs;
use std::io::Write;
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::time::Instant;

use serde_json::{Value, json};
use tempfile::NamedTempFile;

use crate::peer::server::{Server, Stream};
use crate::rig::{Rig, expect_closed};
use crate::support::{Gateway, field};

fn start(protocol: &str, peer: SocketAddr, keys: &str) -> (Gateway, NamedTempFile) {
    let file = NamedTempFile::new().unwrap();
    let gateway = Rig::new("epoll", 1).start_text(&format!(
        "[log]\nflows = {:?}\n[[outbound]]\nprotocol = '{protocol}'\naccept = '127.0.0.1:0'\n\
         peer = '{peer}'\n{keys}\n",
        file.path()
    ));
    (gateway, file)
}

/// Checks the log and the records, and returns the stopped gateway.
fn assert_reported(
    (mut gateway, file): (Gateway, NamedTempFile),
    peer: SocketAddr,
    reason: &str,
    count: usize,
) -> Gateway {
    let line = gateway.wait_for_log("outbound flow failed");
    assert!(line.contains(&peer.to_string()) && line.contains(reason), "{line}");
    expect_closed(&gateway, reason, count as u64);
    assert!(gateway.stop().success());
    let text = fs::read_to_string(file.path()).unwrap();
    let records = text.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    let facts: Vec<_> = records.map(|record| json!([record["peer"], record["reason"]])).collect();
    assert_eq!(facts, vec![json!([peer, reason]); count]);
    gateway
}

#[test]
fn a_silent_peer_is_logged_and_recorded_in_every_protocol() {
    let efcp = "[outbound.efcp]\ninitial_timeout = '20ms'\nmax_retries = 1";
    for (protocol, keys, reason) in [
        ("cattp", "[outbound.cattp]\nhandshake_timeout = '100ms'", "handshake_timeout"),
        ("scps", "[outbound.scps]\nhandshake_timeout = '100ms'", "handshake_timeout"),
        (
            "cotp",
            "carrier = 'udp'\n[outbound.cotp]\nhandshake_timeout = '100ms'",
            "handshake_timeout",
        ),
        ("efcp", efcp, "retries_exceeded"),
    ] {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        let peer = socket.local_addr().unwrap();
        let running = start(protocol, peer, keys);
        let mut client = TcpStream::connect(running.0.address()).unwrap();
        // On a busy machine the flow may have failed already.
        let _ = client.write_all(b"hello");
        assert_reported(running, peer, reason, 1);
    }
}

#[test]
fn a_closed_tcp_port_is_logged_and_recorded() {
    let server = Server::down();
    let running = start("cotp", server.address(), "");
    let _client = TcpStream::connect(running.0.address());
    assert_reported(running, server.address(), "network_lost", 1);
}

#[test]
fn each_refusal_has_a_record_and_at_most_one_a_second_is_logged() {
    let (server, began) = (Server::up(), Instant::now());
    let running = start("cotp", server.address(), "");
    for _ in 0..20 {
        let mut client = Stream(TcpStream::connect(running.0.address()).unwrap());
        let mut peer = server.accept();
        let request = peer.read(14);
        peer.write(&[3, 0, 0, 11, 6, 0x80, request[8], request[9], 0, 0, 3]);
        client.end();
    }
    let gateway = assert_reported(running, server.address(), "refused", 20);
    let mut lines = gateway.logs();
    lines.retain(|line| line.contains("outbound flow failed"));
    assert!(lines.len() as u64 <= began.elapsed().as_secs() + 1, "{lines:?}");
    assert_eq!(field(&lines[0], "code").unwrap(), "3");
}
