//! A link that fails under running flows, or that is down when the gateways start.

use std::io::{ErrorKind, Read, Write};
use std::net::SocketAddr;
use std::process::Command;
use std::time::Duration;
use std::{fs, thread};

use tpgate_testkit::namespace::{in_namespace, run};

use crate::link::Link;
use crate::pair::connect;
use crate::support::echo::{backend, echo_backend};
use crate::support::{BINARY, Gateway, wait_for};
use crate::{assert_echoes, noise};

/// A pair of one shard each, and the link between them. `keys` are for the near side's protocol.
fn linked_pair(protocol: &str, keys: &str, server: SocketAddr) -> (Gateway, Link, Gateway) {
    let far = Gateway::start(&format!(
        "[runtime]\nshards = 1\npin = false\n[sources]\nbuffer_memory = '128 KiB'\n\
         [[listener]]\nprotocol = '{protocol}'\nbind = '127.0.0.1:0'\nbackend = 'server'\n\
         [backend.server]\nservers = '{server}'\nframing = 'raw'\n"
    ));
    let link = Link::to(far.address());
    let near = Gateway::start(&format!(
        "[runtime]\nshards = 1\npin = false\n\
         [[outbound]]\nprotocol = '{protocol}'\naccept = '127.0.0.1:0'\npeer = '{}'\nport = 80\n\
         [outbound.{protocol}]\n{keys}\n",
        link.address
    ));
    (near, link, far)
}

/// The far gateway holds more for the near one than a source may have, for longer than it takes a flow to
/// count as stalled.
fn downloads_survive_an_outage(protocol: &str) {
    const LEN: usize = 400_000;
    let (sender, accepted) = std::sync::mpsc::channel();
    let (near, link, far) = linked_pair(protocol, "", backend(move |it| sender.send(it).unwrap()));
    let clients = [(); 5].map(|()| connect(&near));
    let servers = [(); 5].map(|()| accepted.recv().unwrap());
    link.lose(100);
    let late = connect(&near);
    let serve =
        |mut server: std::net::TcpStream| thread::spawn(move || server.write_all(&noise(LEN)));
    servers.into_iter().for_each(|server| drop(serve(server)));
    thread::sleep(Duration::from_secs(11));
    let held = far.metric("tpgate_buffer_bytes", &[("direction", "to_peer")]);
    assert!((96 << 10..600 << 10).contains(&held), "{held}");
    link.lose(0);
    serve(accepted.recv().unwrap());
    for mut client in clients.into_iter().chain([late]) {
        let mut received = vec![0; LEN];
        client.read_exact(&mut received).unwrap();
        assert!(received == noise(LEN));
    }
}

#[test]
fn downloads_survive_an_outage_in_scps() {
    downloads_survive_an_outage("scps");
}

#[test]
fn downloads_survive_an_outage_in_cattp() {
    downloads_survive_an_outage("cattp");
}

#[test]
fn data_out_of_order_above_a_sources_limit_ends_no_stream() {
    let (near, link, _far) =
        linked_pair("scps", "preset = 'leo'\nrate = '100 Mbit/s'", echo_backend());
    let streams = [(); 4].map(|()| connect(&near));
    link.lose(2);
    thread::scope(|scope| {
        for stream in &streams {
            scope.spawn(|| assert_echoes(stream, 500_000));
        }
    });
}

#[test]
fn a_client_is_reset_although_the_peers_reset_was_lost() {
    let (sender, accepted) = std::sync::mpsc::channel();
    let (near, link, far) =
        linked_pair("scps", "keepalive = '200ms'", backend(move |it| sender.send(it).unwrap()));
    let (mut client, server) = (connect(&near), accepted.recv().unwrap());
    far.wait_for_metric("tpgate_backend_connects_total", &[], 1);
    link.lose(100);
    socket2::SockRef::from(&server).set_linger(Some(Duration::ZERO)).unwrap();
    drop(server);
    far.wait_for_metric("tpgate_flows_closed_total", &[("reason", "backend_lost")], 1);
    link.lose(0);
    assert_eq!(client.read(&mut [0]).unwrap_err().kind(), ErrorKind::ConnectionReset);
}

#[test]
fn a_client_that_gives_up_in_an_outage_leaves_no_flow() {
    let (near, link, _far) = linked_pair("scps", "", echo_backend());
    link.lose(100);
    let client = connect(&near);
    near.wait_for_metric("tpgate_flows", &[("state", "half_open")], 1);
    socket2::SockRef::from(&client).set_linger(Some(Duration::ZERO)).unwrap();
    drop(client);
    near.wait_for_metric("tpgate_flows", &[("state", "half_open")], 0);
}

#[test]
#[ignore = "needs root, unshare and iproute2"]
fn gateways_start_without_their_addresses_routes_and_names() {
    in_namespace(|| {
        let far = Gateway::start(&format!(
            "[[listener]]\nprotocol = 'scps'\nbind = '192.0.2.2:7168'\nbackend = 'server'\n\
             [backend.server]\nservers = '{}'\nframing = 'raw'\n",
            echo_backend()
        ));
        let hosts = tempfile::NamedTempFile::new().unwrap();
        let mut with_hosts = Command::new("unshare");
        let script =
            format!(r#"mount --bind {} /etc/hosts && exec "$0" "$@""#, hosts.path().display());
        with_hosts.args(["--mount", "sh", "-c", &script, BINARY]);
        let outbound =
            |keys| format!("[[outbound]]\nprotocol = 'scps'\naccept = '127.0.0.1:0'\n{keys}\n");
        let outbounds = [
            "peer = '192.0.2.2:7168'",
            "peer = 'far.invalid:7168'",
            "peer = '192.0.2.2:7168'\nbind = '192.0.2.1:0'",
        ];
        let config = outbounds.map(outbound).concat() + "[admin]\nlisten = '127.0.0.1:0'\n";
        let near = Gateway::spawn_with(with_hosts, &config).started();
        let (status, reasons) = near.get("/readyz");
        let is_explained = ["no route to its peer", "far.invalid:7168 has no", "address 192.0.2.1"]
            .map(|it| reasons.contains(it));
        assert_eq!((status, is_explained), (503, [true; 3]), "{reasons}");

        let clients: Vec<_> =
            near.addresses().iter().map(|it| std::net::TcpStream::connect(it).unwrap()).collect();
        assert_eq!(clients.len(), 3);
        run("ip address add 192.0.2.1/32 dev lo; ip address add 192.0.2.2/32 dev lo");
        fs::write(hosts.path(), "192.0.2.2 far.invalid\n").unwrap();
        clients.iter().for_each(|client| assert_echoes(client, 10_000));
        wait_for("both to be ready", || {
            [&near, &far].iter().all(|it| it.get("/readyz").0 == 200).then_some(())
        });
    });
}
