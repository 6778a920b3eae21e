//! Which backend and which server a flow goes to.

use crate::ctl::Control;
use crate::peer::card::Card;
use crate::peer::server::{End, Server, Stream};
use crate::rig::{Rig, exchange, expect_closed};
use crate::support::{Gateway, wait_for};

on_every_runtime!(
    an_identity_keeps_its_server_on_every_gateway,
    routes_go_by_identity,
    a_health_check_finds_a_server_without_a_flow,
    a_named_server_is_checked_as_soon_as_it_resolves,
    a_flow_tries_each_server_once,
    a_drained_server_keeps_its_flows_and_gets_no_more,
);

pub(crate) fn config(servers: &[&Server], keys: &str) -> String {
    let servers: Vec<_> = servers.iter().map(|server| server.address().to_string()).collect();
    format!(
        "[[listener]]\nprotocol = 'cattp'\nbind = '127.0.0.1:0'\nbackend = 'ota'\n\
         [backend.ota]\nservers = {servers:?}\n{keys}\n"
    )
}

/// The position of the server that got the card's flow, and both ends of that.
pub(crate) fn connect(
    gateway: &Gateway,
    servers: &[&Server],
    identity: &[u8],
) -> (usize, Card, Stream) {
    // A card that is dropped keeps its flow, and its UDP port may come again.
    let port = 2000 + u16::from(identity.first().copied().unwrap_or_default());
    let card = Card::new(gateway.address())
        .with(|it| (it.identity, it.port) = (identity.into(), port))
        .open();
    let accepted = || servers.iter().enumerate().find_map(|(at, it)| Some((at, it.try_accept()?)));
    let (position, stream) = wait_for("a connection from the gateway", accepted);
    (position, card, stream)
}

#[test]
fn a_new_flow_goes_to_the_server_with_the_fewest() {
    let servers = [&Server::up(), &Server::up()];
    let gateway = Rig::new("epoll", 1).start_text(&config(&servers, ""));
    let mut flows: Vec<_> = (0..6).map(|_| connect(&gateway, &servers, b"")).collect();
    flows.extract_if(.., |(position, ..)| *position == 0).for_each(|(_, card, _)| card.close(4));
    expect_closed(&gateway, "peer_reset", 3);
    flows.extend((0..3).map(|_| connect(&gateway, &servers, b"")));
    assert_eq!(flows.iter().map(|it| it.0).collect::<Vec<_>>(), [1, 1, 1, 0, 0, 0]);
    let first = servers[0].address().to_string();
    assert_eq!(gateway.metric("tpgate_backend_server_flows", &[("server", &first)]), 3);
}

fn an_identity_keeps_its_server_on_every_gateway(rig: Rig) {
    let servers = [&Server::up(), &Server::up(), &Server::up()];
    let places = |order: &[usize]| {
        let pool: Vec<_> = order.iter().map(|&it| servers[it]).collect();
        let gateway = rig.start_text(&config(&pool, "balance = 'identity'"));
        (0..48).map(|identity| connect(&gateway, &servers, &[identity]).0).collect::<Vec<_>>()
    };
    let all = places(&[0, 1, 2]);
    assert!((0..3).all(|server| all.contains(&server)), "{all:?}");
    assert_eq!(places(&[2, 0, 1]), all);
    assert!(places(&[0, 1]).iter().zip(&all).all(|(now, was)| now == was || *was == 2));
}

fn routes_go_by_identity(rig: Rig) {
    let servers = [&Server::up(), &Server::up()];
    let route = "[[listener.route]]\nidentity = '89490'\nbackend = 'own'";
    let keys = format!("[backend.own]\nservers = '{}'\n{route}", servers[1].address());
    let gateway = rig.start_text(&config(&servers[..1], &keys));
    let iccid = |third| [0x98, 0x94, third, 0x32, 0x54, 0x76, 0x98, 0x10, 0x32, 0xF4];
    assert_eq!([0x10, 0x11].map(|it| connect(&gateway, &servers, &iccid(it)).0), [1, 0]);
}

fn a_health_check_finds_a_server_without_a_flow(rig: Rig) {
    let server = Server::down();
    let gateway =
        rig.start_text(&config(&[&server], "health_check = '50ms'\nproxy_protocol = true"));
    wait_for("two rounds of checks", || {
        (gateway.metric("tpgate_backend_failures_total", &[]) >= 6).then_some(())
    });
    assert_eq!(
        (gateway.get("/readyz").0, Card::new(gateway.address()).knock().err()),
        (503, Some(2))
    );
    server.listen(1024);
    gateway.wait_until_ready();
    let mut check = server.accept();
    assert_eq!(check.read(16), b"\r\n\r\n\0\r\nQUIT\n\x20\0\0\0");
    assert_eq!(check.end(), End::Fin);
    drop(server);
    gateway.wait_for_metric("tpgate_backend_server_up", &[], 0);
}

fn a_named_server_is_checked_as_soon_as_it_resolves(rig: Rig) {
    let server = Server::up();
    let gateway = rig.start_text(
        &config(&[&server], "health_check = '1h'").replace("\"127.0.0.1", "\"localhost"),
    );
    assert_eq!(server.accept().end(), End::Fin);
    gateway.wait_until_ready();
}

fn a_flow_tries_each_server_once(rig: Rig) {
    // A full backlog drops SYNs.
    let deaf = [(); 2].map(|()| {
        let server = Server::down();
        server.listen(0);
        (std::net::TcpStream::connect(server.address()).unwrap(), server)
    });
    let good = Server::up();
    let gateway =
        rig.start_text(&config(&[&good, &deaf[0].1, &deaf[1].1], "connect_timeout = '300ms'"));
    // The good server has the most flows, and each back-off is over before the next timeout.
    let mut flows: Vec<_> =
        (0..4).map(|identity| connect(&gateway, &[&good], &[identity])).collect();
    flows.iter_mut().for_each(|(_, card, stream)| exchange(card, stream));
}

fn a_drained_server_keeps_its_flows_and_gets_no_more(rig: Rig) {
    let (servers, control) = ([&Server::up(), &Server::up()], Control::new());
    let gateway = rig.start_text(&config(&servers, &control.section()));
    let (first, mut card, mut stream) = connect(&gateway, &servers, b"");
    let name = servers[first].address().to_string();
    assert!(control.text(&["drain", "ota", &name]).contains("up, draining"));
    let others: Vec<_> = (0..6).map(|_| connect(&gateway, &servers, b"")).collect();
    assert!(others.iter().all(|it| it.0 != first));
    exchange(&mut card, &mut stream);
    control.text(&["drain", "ota"]);
    assert_eq!(
        (gateway.get("/readyz").0, Card::new(gateway.address()).knock().err()),
        (503, Some(2))
    );
    control.text(&["resume", "ota", &name]);
    assert_eq!(connect(&gateway, &servers, b"").0, first);
    assert!(control.error(&["drain", "ota", "nobody:1"]).contains("no such backend or server"));
}
