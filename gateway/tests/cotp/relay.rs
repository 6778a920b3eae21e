//! Backend mode `cotp`: a listener that relays to COTP servers.

use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, UdpSocket};
use std::process::{Command, Stdio};
use std::sync::{Arc, Barrier};
use std::thread;
use std::time::Duration;

use crate::dialling::{accept, accept_udp};
use crate::entity::{Network, Peer};
use crate::peer::pattern;
use crate::peer::server::Server;
use crate::real_peers::workspace;
use crate::rig::{Rig, expect_closed};
use crate::setup::Setup;
use crate::support::{Gateway, config_file, wait_for};
use crate::tpdu::*;

on_every_runtime!(
    tsaps_connect_data_and_tsdus_cross_between_any_classes,
    a_refusal_comes_back_with_its_reason_also_over_a_class_4_hop,
    servers_that_do_not_answer_are_passed_over,
    a_slow_reader_holds_the_writer_up_and_loses_nothing,
);

/// A busy machine is no reason to repeat anything, or to give a server up.
const CLASS_4: &str = "initial_timeout = '15s'\nmin_timeout = '15s'";
const MODE: &str = "mode = 'cotp'\nconnect_timeout = '20s'";

/// A gateway for clients of one class, and a server of another.
fn start(rig: Rig, client_class: u8, server: SocketAddr, class: u8) -> Gateway {
    let (carrier, cotp) = if class == 4 { ("udp", CLASS_4) } else { ("tpkt", "") };
    let backend = &format!(
        "{MODE}\nvia = 'out'\n[[listener]]\nname = 'out'\nprotocol = 'cotp'\ncarrier = '{carrier}'\n\
         bind = '127.0.0.1:0'\n[listener.cotp]\npreferred_class = {class}\n{cotp}"
    );
    Gateway::start(&Setup { backend, ..Setup::of_class(rig, client_class) }.text(server))
}

fn tsaps() -> Vec<u8> {
    [parameter(CALLING, b"HMI"), parameter(CALLED, &[1, 3])].concat()
}

/// A client that has sent its CR.
fn call(gateway: &Gateway, class: u8, data: &[u8]) -> Peer {
    let address = gateway.listener("osi");
    let network = if class == 4 { Network::udp(address) } else { Network::tcp(address) };
    let client = Peer::new(&network, class, 7);
    network.send(&client.connect_tpdu(CR, &tsaps(), data));
    client
}

/// The server's end of the gateway's next CR, which it has not answered yet.
fn called(network: &Network) -> (Peer, Tpdu) {
    let request = network.next();
    let mut server = Peer::new(network, request.class(), 9);
    (server.theirs, server.credit) = (request.source(), request.credit());
    (server, request)
}

/// Returns the user data of the CC.
fn confirmed(client: &mut Peer) -> Vec<u8> {
    let confirm = client.expect(CC);
    (client.theirs, client.credit) = (confirm.source(), confirm.credit());
    if ![0, 2].contains(&confirm.class()) {
        client.acknowledge(AK);
    }
    confirm.data().to_vec()
}

fn wait_until_empty(gateway: &Gateway) {
    gateway.wait_for_metric("tpgate_backend_server_flows", &[], 0);
}

fn tsaps_connect_data_and_tsdus_cross_between_any_classes(rig: Rig) {
    for (client_class, class) in [(0, 0), (0, 4), (4, 0), (2, 3), (1, 2)] {
        let (tcp, udp) = (Server::up(), UdpSocket::bind("127.0.0.1:0").unwrap());
        let address = if class == 4 { udp.local_addr().unwrap() } else { tcp.address() };
        let gateway = start(rig, client_class, address, class);
        let mut client = call(&gateway, client_class, b"hello");
        let (mut server, request) =
            called(&if class == 4 { accept_udp(udp) } else { accept(&tcp) });
        assert_eq!((request.class(), request.data()), (class, &b"hello"[..]));
        assert_eq!(
            [CALLING, CALLED].map(|code| request.parameter(code).unwrap()),
            [&b"HMI"[..], &[1, 3]]
        );
        server.network.send(&server.connect_tpdu(CC, &[], b"welcome"));
        assert_eq!(confirmed(&mut client), b"welcome");

        let tsdus = [1, 5000, 2].map(|len| pattern(len, len));
        tsdus.iter().for_each(|tsdu| client.send(tsdu));
        tsdus.iter().for_each(|tsdu| assert!(server.receive() == *tsdu));
        tsdus.iter().for_each(|tsdu| server.send(tsdu));
        tsdus.iter().for_each(|tsdu| assert!(client.receive() == *tsdu));

        client.send(b"last");
        client.release(b"bye");
        assert_eq!(server.receive(), b"last");
        if class == 0 {
            server.network.expect_end();
        } else {
            let release = server.released();
            let data = if client_class == 0 { &[][..] } else { b"bye" };
            assert_eq!((release.reason(), release.data()), (128, data));
        }
        expect_closed(&gateway, "backend_closed", 1);
        wait_until_empty(&gateway);
    }
}

fn a_refusal_comes_back_with_its_reason_also_over_a_class_4_hop(rig: Rig) {
    let plc = Server::up();
    let far = start(rig, 4, plc.address(), 0);
    let near = start(rig, 0, far.listener("osi"), 4);
    for (gateway, class, reason) in [(&far, 4, 3), (&near, 0, 1), (&near, 2, 131)] {
        let mut client = call(gateway, class, &[]);
        let (server, _) = called(&accept(&plc));
        server.network.send(&server.tpdu(DR, &[0, 0, reason], &[]));
        assert_eq!(client.expect(DR).reason(), reason);
    }
    assert!(far.wait_for_log("outbound flow failed").contains(&plc.address().to_string()));
    [near, far].iter().for_each(wait_until_empty);
}

fn servers_that_do_not_answer_are_passed_over(rig: Rig) {
    let (closed, silent, good) = (Server::down(), Server::up(), Server::up());
    let text = |servers: &[&Server], timeout: &str| {
        let list: Vec<_> = servers.iter().map(|server| server.address().to_string()).collect();
        let backend = &format!("mode = 'cotp'\nconnect_timeout = '{timeout}'");
        let text = Setup { backend, ..Setup::tpkt(rig) }.text(closed.address());
        text.replace(&format!("['{}']", closed.address()), &format!("{list:?}"))
    };
    let gateway = Gateway::start(&text(&[&closed, &silent], "100ms"));
    assert_eq!(call(&gateway, 0, &[]).expect(DR).reason(), 2);
    expect_closed(&gateway, "no_backend", 1);
    wait_until_empty(&gateway);

    gateway.reload(&text(&[&closed, &good], "20s"));
    for _ in 0..3 {
        let mut client = call(&gateway, 0, &[]);
        let (mut server, _) = Peer::answer(&accept(&good));
        confirmed(&mut client);
        server.send(b"last");
        server.release(&[]);
        assert_eq!(client.receive(), b"last");
        client.network.expect_end();
    }
    // A client that gives up takes its call to the server with it.
    let client = call(&gateway, 0, &[]);
    let (server, _) = called(&accept(&good));
    client.network.close();
    server.network.expect_end();
    wait_until_empty(&gateway);
}

fn a_slow_reader_holds_the_writer_up_and_loses_nothing(rig: Rig) {
    const COUNT: usize = 100;
    let plc = Server::up();
    let gateway = start(rig, 0, plc.address(), 2);
    let mut client = call(&gateway, 0, &[]);
    let (mut server, _) = Peer::answer(&accept(&plc));
    confirmed(&mut client);
    let mut stream = client.network.stream();
    let writer = thread::spawn(move || {
        for index in 0..COUNT {
            stream.write(&tpkt(&Tpdu::new(&[DT, EOT], &pattern(index, 10_000), false).0));
        }
    });
    // The server acknowledges nothing yet, so only 128 KiB and the queue's 64 KiB are taken.
    let taken = || gateway.metric("tpgate_sdus_relayed_total", &[("direction", "to_backend")]);
    wait_for("a full queue", || (taken() >= 20).then_some(()));
    thread::sleep(Duration::from_millis(100));
    assert!(taken() <= 22, "{}", taken());
    (0..COUNT).for_each(|index| assert!(server.receive() == pattern(index, 10_000)));
    writer.join().unwrap();
}

#[test]
fn tsdus_that_find_no_buffer_wait_until_memory_is_free() {
    const CLIENTS: usize = 30;
    let plc = Server::up();
    let rig = Rig { runtime: "buffer_memory = '4 MiB'", ..Rig::new("epoll", 1) };
    let gateway = start(rig, 0, plc.address(), 2);
    let barrier = Arc::new(Barrier::new(CLIENTS + 1));
    let pairs = (0..CLIENTS).map(|index| {
        let mut client = call(&gateway, 0, &[]);
        let (stream, barrier) = (plc.accept(), barrier.clone());
        let server = thread::spawn(move || {
            let (mut server, _) = Peer::answer(&Network::over(stream.0));
            barrier.wait();
            (0..2).all(|_| server.receive() == pattern(index, 60_000))
        });
        confirmed(&mut client);
        (0..2).for_each(|_| client.send(&pattern(index, 60_000)));
        (client, server)
    });
    let pairs: Vec<_> = pairs.collect();
    // The gateway has taken 3.6 MB, and has 2 MiB for what its peers have not acknowledged.
    let taken = [("direction", "to_backend")];
    gateway.wait_for_metric("tpgate_sdus_relayed_total", &taken, 2 * CLIENTS as u64);
    barrier.wait();
    for (_client, server) in pairs {
        assert!(server.join().unwrap());
    }
}

#[test]
fn expedited_data_and_the_reason_of_a_reset_cross() {
    let plc = Server::up();
    let gateway = start(Rig::new("epoll", 1), 2, plc.address(), 2);
    let mut client = call(&gateway, 2, &[]);
    let (mut server, _) = Peer::answer(&accept(&plc));
    confirmed(&mut client);
    client.network.send(&client.tpdu(ED, &[EOT], b"stop"));
    assert_eq!(server.expect(ED).data(), b"stop");
    client.expect(EA);
    server.network.send(&server.tpdu(DR, &[0x42, 0x42, 133], b"why"));
    let release = client.released();
    assert_eq!((release.reason(), release.data()), (133, &b"why"[..]));
}

#[test]
fn a_relay_that_cannot_work_is_refused() {
    for (listener, backend, cause) in [
        ("protocol = 'cattp'", "", "does not speak COTP"),
        ("protocol = 'cotp'", "via = 'nobody'", "no listener is named `nobody`"),
        ("protocol = 'cotp'\ncarrier = 'udp'", "health_check = '1s'", "reached over TCP"),
        ("protocol = 'cotp'\ncotp.called_tsap = '01'", "", "passes on the client's"),
        ("protocol = 'cotp'", "", "would relay to itself"),
        (
            "protocol = 'cotp'\n[[listener]]\nname = 'other'\nprotocol = 'cotp'\n\
             bind = '127.0.0.1:104'\nbackend = 'b'",
            "via = 'other'",
            "would relay to itself",
        ),
        (
            "protocol = 'cotp'",
            "[backend.a]\nmode = 'cotp'\nservers = 'unix:plc'\n",
            "a Unix socket",
        ),
    ] {
        let server = if cause.ends_with("itself") { "127.0.0.1:102" } else { "127.0.0.1:103" };
        let file = config_file(format!(
            "[[listener]]\nbind = '127.0.0.1:102'\nbackend = 'b'\n{listener}\n\
             [backend.b]\nmode = 'cotp'\nservers = ['{server}']\n{backend}"
        ));
        let mut check = Command::new(env!("CARGO_BIN_EXE_tpgate"));
        let output = check.args(["check", "--config"]).arg(file.path()).output().unwrap();
        let text = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && text.contains(cause), "{text}");
    }
}

/// `listener` has the keys of the listener in front of the two servers, and `backend` those of each.
fn assert_snap7_reaches_both_slots(
    listener: &str,
    backend: &str,
    front: impl FnOnce(&Gateway) -> Option<Gateway>,
) {
    let mut python = Command::new(workspace().join("target/venv/bin/python"));
    python.arg(workspace().join("gateway/tests/cotp/clients/snap7_slots.py"));
    let mut child = python.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
    let mut text = format!(
        "[[listener]]\nname = 'osi'\nprotocol = 'cotp'\nbind = '127.0.0.1:0'\n{listener}\n"
    );
    for (slot, port) in (2..).zip(lines.next().unwrap().split(' ')) {
        text += &format!(
            "[[listener.route]]\ntsap = '010{slot}'\nbackend = 'slot{slot}'\n\
             [backend.slot{slot}]\nservers = ['127.0.0.1:{port}']\n{MODE}\n{backend}\n"
        );
    }
    text += if backend.is_empty() {
        ""
    } else {
        "[[listener]]\nname = 'out'\nprotocol = 'cotp'\nbind = '127.0.0.1:0'"
    };
    let gateway = Rig::new("epoll", 2).start_text(&text);
    let front = front(&gateway);
    let port = front.as_ref().unwrap_or(&gateway).listener("osi").port();
    writeln!(child.stdin.take().unwrap(), "{port}").unwrap();
    assert_eq!(lines.collect::<Vec<_>>(), ["slot 2", "slot 3"]);
    assert!(child.wait().unwrap().success());
    wait_until_empty(&gateway);
}

#[test]
#[ignore = "needs python-snap7 in target/venv"]
fn python_snap7_reads_and_writes_two_slots_through_one_listener() {
    assert_snap7_reaches_both_slots("", "", |_| None);
}

#[test]
#[ignore = "needs python-snap7 in target/venv"]
fn python_snap7_reads_and_writes_two_slots_over_a_class_4_hop() {
    assert_snap7_reaches_both_slots("carrier = 'udp'", "via = 'out'", |far| {
        Some(start(Rig::new("epoll", 2), 0, far.listener("osi"), 4))
    });
}
