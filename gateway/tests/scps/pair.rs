//! Unmodified TCP applications through two gateways, and `tpgate connect` through one.

use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Output};
use std::sync::mpsc::channel;
use std::time::Duration;

use socket2::SockRef;

use crate::support::echo::{Card, assert_fails_with, backend, echo_backend};
use crate::support::{BINARY, Gateway, PATIENCE};
use crate::{assert_echoes, noise};

/// `keys` go into the protocol's section on both sides.
pub(crate) fn far(protocol: &str, keys: &str, server: SocketAddr) -> Gateway {
    Gateway::start(&format!(
        "[runtime]\nshards = 2\n[backend.server]\nservers = '{server}'\nframing = 'raw'\n\
         [[listener]]\nprotocol = '{protocol}'\nbind = '127.0.0.1:0'\nroute = [{{ ports = 80, backend = 'server' }}]\n\
         [listener.{protocol}]\n{keys}\n"
    ))
}

pub(crate) fn near_config(protocol: &str, keys: &str, peer: SocketAddr, port: u16) -> String {
    format!(
        "[runtime]\nshards = 2\n\
         [[outbound]]\nname = 'link'\nprotocol = '{protocol}'\naccept = '127.0.0.1:0'\npeer = '{peer}'\nport = {port}\n\
         [outbound.{protocol}]\n{keys}\n"
    )
}

pub(crate) fn pair(protocol: &str, keys: &str, server: SocketAddr) -> (Gateway, Gateway) {
    let far = far(protocol, keys, server);
    (Gateway::start(&near_config(protocol, keys, far.address(), 80)), far)
}

pub(crate) fn connect(near: &Gateway) -> TcpStream {
    let stream = TcpStream::connect(near.address()).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

#[test]
fn a_pair_carries_tcp_with_its_half_close() {
    let (near, far) = pair("scps", "", echo_backend());
    for len in [0, 1, 3_000_000] {
        assert_echoes(&connect(&near), len);
    }
    assert!(near.metric("tpgate_scps_route_estimate_bits_per_second", &[]) > 0);
    near.wait_for_metric("tpgate_flows_closed_total", &[("reason", "backend_closed")], 3);
    far.wait_for_metric("tpgate_flows_closed_total", &[("reason", "peer_closed")], 3);
    assert_eq!(near.metric("tpgate_buffer_bytes", &[]) + far.metric("tpgate_buffer_bytes", &[]), 0);
}

#[test]
fn a_pair_carries_several_connections_with_the_extensions_on() {
    let keys = "preset = 'leo'\nrate = '100 Mbit/s'\ncompression = 'offer'\nsnack = 'long'\ntransactions = true";
    let (near, far) = pair("scps", keys, echo_backend());
    std::thread::scope(|scope| {
        for len in 200_000..200_008 {
            let stream = connect(&near);
            scope.spawn(move || assert_echoes(&stream, len));
        }
    });
    assert!(far.metric("tpgate_scps_compressed_received_total", &[]) > 1000);
    assert_echoes(&connect(&near), 100);
    assert!(far.metric("tpgate_scps_transactions_total", &[]) > 0);
}

#[test]
fn a_pair_carries_tcp_in_cattp() {
    let (near, far) = pair("cattp", "", echo_backend());
    let (mut stream, sent, mut received) = (connect(&near), noise(100_000), vec![0; 100_000]);
    stream.write_all(&sent).unwrap();
    stream.read_exact(&mut received).unwrap();
    assert!(received == sent);
    drop(stream);
    far.wait_for_metric("tpgate_flows_closed_total", &[("reason", "peer_closed")], 1);
}

fn abort(stream: TcpStream) {
    SockRef::from(&stream).set_linger(Some(Duration::ZERO)).unwrap();
}

/// What comes before the end, which has to be a reset.
fn read_until_reset(mut stream: TcpStream) -> Vec<u8> {
    let mut bytes = Vec::new();
    assert_eq!(stream.read_to_end(&mut bytes).unwrap_err().kind(), ErrorKind::ConnectionReset);
    bytes
}

#[test]
fn an_abort_on_one_side_is_an_abort_on_the_other() {
    let (sender, accepted) = channel();
    let (near, _far) = pair("scps", "", backend(move |stream| sender.send(stream).unwrap()));
    for client_aborts in [true, false] {
        let (client, server) = (connect(&near), accepted.recv_timeout(PATIENCE).unwrap());
        let (mut aborting, other) = if client_aborts { (client, server) } else { (server, client) };
        aborting.write_all(b"last words").unwrap();
        abort(aborting);
        assert_eq!(read_until_reset(other), b"last words");
    }
}

#[test]
fn a_refusal_resets_the_accepted_connection() {
    let far = far("scps", "", echo_backend());
    let near = Gateway::start(&near_config("scps", "", far.address(), 81));
    assert_eq!(read_until_reset(connect(&near)), b"");
    near.wait_for_metric("tpgate_flows_closed_total", &[("reason", "refused")], 1);
}

#[test]
fn an_outage_is_signalled_on_the_control_socket() {
    let (folder, far) = (tempfile::tempdir().unwrap(), far("scps", "", echo_backend()));
    let socket = folder.path().join("control");
    let admin = format!("[admin]\nlisten = '127.0.0.1:0'\ncontrol = '{}'\n", socket.display());
    let mut near =
        Gateway::start(&(near_config("scps", "rtt = '10ms'", far.address(), 80) + &admin));
    let ctl = |words: &str| -> Output {
        Command::new(BINARY)
            .args(["ctl", "--socket"])
            .arg(&socket)
            .args(words.split(' '))
            .output()
            .unwrap()
    };
    assert_eq!(socket.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert_fails_with(&ctl("route moon out"), "no SCPS-TP route is named \"moon\"");

    let reply: serde_json::Value =
        serde_json::from_slice(&ctl("route link out --json").stdout).unwrap();
    assert_eq!(reply["routes"][0]["up"], false);
    assert_eq!(near.metric("tpgate_scps_route_up", &[]), 0);
    // The link works after all, which a probe finds out.
    assert_echoes(&connect(&near), 10_000);
    assert!(near.metric("tpgate_scps_link_probes_total", &[]) > 0);
    assert!(String::from_utf8(ctl("route link up").stdout).unwrap().contains("  up  "));

    assert!(ctl("route link corrupted").status.success());
    assert_echoes(&connect(&near), 10);
    assert!(far.metric("tpgate_scps_corruption_received_total", &[]) > 0);
    near.stop();
    assert!(!socket.exists());
}

#[test]
fn connect_sends_and_receives_records() {
    let gateway = Gateway::start(&format!(
        "[[listener]]\nprotocol = 'scps'\nbind = '127.0.0.1:0'\nrecords = true\nbackend = 'b'\nscps.max_sdu = 3000\n\
         [backend.b]\nservers = '{}'\n",
        echo_backend()
    ));
    let connect = || {
        Card::spawn_url(
            &format!("scps://{}/5001", gateway.address()),
            &["--records", "--hex", "--timeout", "20s"],
        )
    };
    let lines = format!("01\n0203\n{}\n", "ab".repeat(3000));
    let mut terminal = connect();
    terminal.assert_echo(lines.as_bytes());
    assert!(terminal.finish().status.success());

    let mut terminal = connect();
    terminal.send(format!("{}\n", "ab".repeat(3001)).as_bytes());
    assert_fails_with(&terminal.wait(), "reset the connection");
    gateway.wait_for_metric("tpgate_flows_closed_total", &[("reason", "sdu_too_large")], 1);
}
