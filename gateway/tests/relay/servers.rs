//! Servers that have failed, weights, backups and Unix sockets.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::thread;
use std::time::Duration;

use tempfile::TempDir;

use crate::peer::card::Card;
use crate::peer::server::{End, Server};
use crate::pools::{config, connect};
use crate::rig::Rig;
use crate::support::{Gateway, PATIENCE, wait_for};

on_every_runtime!(
    a_failed_server_is_down_until_the_gateway_reaches_it,
    a_unix_socket_carries_flows_once_it_exists,
    http_on_a_unix_socket_names_localhost,
);

fn with_servers(servers: &str, keys: &str) -> String {
    config(&[], keys).replace("servers = []", &format!("servers = [{servers}]"))
}

/// Opens a flow that no server takes, and waits until the gateway has tried again by itself.
fn fail_a_flow(gateway: &Gateway) {
    Card::connect(gateway.address()).wait_for_reset();
    let failures = || gateway.metric("tpgate_backend_failures_total", &[]);
    wait_for("three checks", || (failures() > 3).then_some(()));
    assert_eq!(gateway.get("/readyz").0, 503);
}

fn a_failed_server_is_down_until_the_gateway_reaches_it(rig: Rig) {
    let server = Server::down();
    let gateway = rig.start_text(&config(&[&server], ""));
    assert_eq!(gateway.get("/readyz").0, 200);
    fail_a_flow(&gateway);
    server.listen(16);
    gateway.wait_until_ready();
    assert_eq!(server.accept().end(), End::Fin);
    // A further check would come within the longest back-off.
    thread::sleep(Duration::from_millis(1200));
    assert!(server.try_accept().is_none());
}

#[test]
fn weights_share_the_flows_and_a_reload_changes_them() {
    let servers = [&Server::up(), &Server::up()];
    let text = |weight| {
        let [first, second] = servers.map(Server::address);
        let list = format!("'{first}', {{ address = '{second}', weight = {weight} }}");
        format!("runtime = {{ shards = 1, pin = false }}\n{}", with_servers(&list, ""))
    };
    let gateway = Gateway::start(&text(3));
    let mut flows: Vec<_> = (0..8).map(|it| connect(&gateway, &servers, &[it])).collect();
    assert_eq!(flows.iter().filter(|flow| flow.0 == 1).count(), 6);
    assert!(gateway.reload(&text(1)).contains("reloaded"));
    gateway.wait_until_ready();
    flows.extend((8..12).map(|it| connect(&gateway, &servers, &[it])));
    assert_eq!(flows.iter().filter(|flow| flow.0 == 1).count(), 6);
}

#[test]
fn a_backup_gets_flows_only_while_the_others_are_down() {
    for balance in ["least-flows", "identity"] {
        let servers = [&Server::down(), &Server::up()];
        let [main, spare] = servers.map(Server::address);
        let list = format!("'{main}', {{ address = '{spare}', backup = true }}");
        let text = with_servers(&list, &format!("balance = '{balance}'"));
        let gateway = Rig::new("epoll", 1).start_text(&text);
        let _early: Vec<_> = (0..3).map(|it| connect(&gateway, &servers[1..], &[it])).collect();
        assert_eq!(gateway.get("/readyz").0, 200);
        servers[0].listen(16);
        assert_eq!(servers[0].accept().end(), End::Fin);
        let late: Vec<_> = (3..11).map(|it| connect(&gateway, &servers, &[it])).collect();
        assert!(late.iter().all(|flow| flow.0 == 0), "{balance}");
    }
}

fn accept(listener: &UnixListener) -> UnixStream {
    listener.set_nonblocking(true).unwrap();
    let (stream, _) = wait_for("a connection from the gateway", || listener.accept().ok());
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

fn a_unix_socket_carries_flows_once_it_exists(rig: Rig) {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("ota");
    let gateway = rig.start_text(&with_servers(&format!("'unix:{}'", path.display()), ""));
    fail_a_flow(&gateway);
    let listener = UnixListener::bind(path).unwrap();
    assert_eq!(accept(&listener).read(&mut [0]).unwrap(), 0);

    let mut card = Card::new(gateway.address()).with(|card| card.port = 7).open();
    card.send(b"request");
    let (mut stream, mut request) = (accept(&listener), [0; 11]);
    stream.read_exact(&mut request).unwrap();
    assert_eq!(&request, b"\0\0\0\x07request");
    stream.write_all(b"\0\0\0\x02ok").unwrap();
    assert_eq!(card.receive(), b"ok");
    card.close(0);
    assert_eq!(stream.read(&mut [0]).unwrap(), 0);
}

fn http_on_a_unix_socket_names_localhost(rig: Rig) {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("ota");
    let listener = UnixListener::bind(&path).unwrap();
    let gateway = rig.start_text(&with_servers(&format!("{path:?}"), "mode = 'http'"));
    let mut card = Card::connect(gateway.address());
    let mut stream = accept(&listener);
    let lines = BufReader::new(&stream).lines().map(Result::unwrap);
    let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
    assert!(head.contains(&"Host: localhost".into()), "{head:?}");
    stream.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok").unwrap();
    assert_eq!(card.receive(), b"ok");
}
