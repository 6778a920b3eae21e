//! Two gateways answer for one address, and the kernel's multipath routing shares the cards out.
//! Each gateway has a namespace of its own. Ours holds the cards, the route and the backend.

#![allow(clippy::unwrap_used)]

mod peer;
mod support;

use std::io;
use std::net::{SocketAddr, UdpSocket};

use peer::card::Card;
use peer::pattern;
use support::echo::backend_at;
use support::{BINARY, Gateway, Signal};
use tpgate_testkit::namespace::{Host, in_namespace, run};

const SERVICE: &str = "203.0.113.1";
const CARDS_ADDRESS: &str = "198.51.100.1";
const CARDS: usize = 60;
const UNEXPECTED_PDU: u8 = 4;

struct Node {
    gateway: Gateway,
    _host: Host,
}

impl Node {
    /// Next hop `id` leads to it.
    fn start(id: u8, backend: SocketAddr) -> Self {
        let host = Host::new();
        let (near, far) = (format!("192.0.2.{}", 4 * id + 1), format!("192.0.2.{}", 4 * id + 2));
        run(&format!(
            "ip link add near{id} type veth peer name far netns {}
             ip address add {near}/30 dev near{id}; ip link set near{id} up",
            host.id()
        ));
        host.run(&format!(
            "ip address add {far}/30 dev far; ip link set far up; ip route add default via {near}
             ip link set lo up; ip address add {SERVICE}/32 dev lo"
        ));
        run(&format!("ip nexthop add id {id} via {far} dev near{id}"));
        let config = format!(
            "[runtime]\nshards = 1\n[admin]\nlisten = '{far}:0'\n\
             [[listener]]\nprotocol = 'cattp'\nbind = '{SERVICE}:6001'\nbackend = 'ota'\n\
             [backend.ota]\nservers = '{backend}'\n"
        );
        Self { gateway: Gateway::spawn_with(host.command(BINARY), &config).started(), _host: host }
    }

    fn open_flows(&self) -> u64 {
        self.gateway.metric("tpgate_flows", &[("state", "open")])
    }
}

fn connect() -> Card {
    let socket = UdpSocket::bind((CARDS_ADDRESS, 0)).unwrap();
    let mut card = Card::on(socket, SocketAddr::new(SERVICE.parse().unwrap(), 6001)).open();
    assert_echo(&mut card);
    card
}

#[track_caller]
fn assert_echo(card: &mut Card) {
    let sdu = pattern(usize::from(card.address().port() ^ card.next), 100);
    card.send(&sdu);
    assert_eq!(card.receive(), sdu);
}

#[test]
#[ignore = "needs root and iproute2"]
fn only_the_cards_of_a_killed_gateway_are_reset() {
    in_namespace(|| {
        run(&format!(
            "ip address add {CARDS_ADDRESS}/32 dev lo
             echo 1 > /proc/sys/net/ipv4/fib_multipath_hash_policy"
        ));
        let echo = |stream| drop(io::copy(&mut &stream, &mut &stream));
        let backend = backend_at(&format!("{CARDS_ADDRESS}:0"), echo);
        let (mut doomed, survivor) = (Node::start(1, backend), Node::start(2, backend));
        run(&format!(
            "ip nexthop add id 10 group 1/2 type resilient buckets 64
             ip route add {SERVICE} nhid 10"
        ));

        let (mut orphans, mut bystanders) = (Vec::new(), Vec::new());
        for _ in 0..CARDS {
            let card = connect();
            let is_doomed = doomed.open_flows() > orphans.len() as u64;
            if is_doomed { &mut orphans } else { &mut bystanders }.push(card);
        }
        assert!(!orphans.is_empty() && !bystanders.is_empty(), "one gateway has every card");
        assert_eq!(survivor.open_flows(), bystanders.len() as u64);

        doomed.gateway.signal(Signal::KILL);
        doomed.gateway.wait();
        bystanders.iter_mut().for_each(assert_echo);
        // What a health check or a routing daemon would do.
        run("ip nexthop delete id 1");

        for card in &mut orphans {
            card.queue(b"anybody there?");
            assert_eq!(card.wait_for_reset(), UNEXPECTED_PDU);
            *card = connect();
        }
        bystanders.iter_mut().chain(&mut orphans).for_each(assert_echo);
        assert_eq!(survivor.open_flows(), CARDS as u64);
        assert_eq!(survivor.gateway.metric("tpgate_flows_accepted_total", &[]), CARDS as u64);
        assert_eq!(survivor.gateway.metric("tpgate_flows_closed_total", &[]), 0);
    });
}
