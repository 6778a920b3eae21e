//! The AF_XDP carrier on a veth pair. The gateway has one end, in a namespace of its own, and its
//! peers and backends the other, so their TCP has to pass the XDP program too.

#![allow(clippy::unwrap_used)]

#[path = "../peer/mod.rs"]
mod peer;
#[path = "../support/mod.rs"]
mod support;

mod changes;

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, UdpSocket};

use peer::card::Card;
use peer::pattern;
use support::echo::{self, backend_at};
use support::{BINARY, Gateway, PATIENCE, Signal, wait_for};
use tpgate_relay::mux::{Dial, Frame, Hello};
use tpgate_testkit::namespace::{Host, in_namespace, run};

const ADMIN: &str = "[admin]\nlisten = '192.0.2.2:0'\n";

/// The gateway's host has `far`, and we have `near`.
fn connect_host(queues: usize) -> Host {
    let host = Host::new();
    plug_in(&host, queues);
    host
}

fn plug_in(host: &Host, queues: usize) {
    let queues = format!("numrxqueues {queues} numtxqueues {queues}");
    run(&format!(
        "ip link add near {queues} type veth peer name far address 02:00:00:00:00:02 {queues} netns {}
         ip address add 192.0.2.1/24 dev near; ip address add 2001:db8::1/64 dev near nodad; ip link set near up",
        host.id()
    ));
    host.run("ip address add 192.0.2.2/24 dev far; ip address add 2001:db8::2/64 dev far nodad; ip link set far up; ip link set lo up");
}

fn listener(protocol: &str, bind: &str, device: &str) -> String {
    format!(
        "[[listener]]\nprotocol = '{protocol}'\ncarrier = 'xdp'\ndevice = '{device}'\nbind = '{bind}'\nbackend = 'b'\n"
    )
}

fn echo_backend() -> String {
    let server = backend_at("192.0.2.1:0", |stream| drop(io::copy(&mut &stream, &mut &stream)));
    format!("[backend.b]\nservers = '{server}'\n")
}

fn start(host: &Host, config: &str) -> Gateway {
    Gateway::spawn_with(host.command(BINARY), &format!("{config}{ADMIN}")).started()
}

fn assert_echo(card: &mut Card, len: usize) {
    card.send(&pattern(len, len));
    assert_eq!(card.receive(), pattern(len, len));
}

/// Datagrams received and sent through AF_XDP, and then through the kernel.
fn ways(gateway: &Gateway) -> [u64; 4] {
    let metrics = gateway.metrics();
    let sum = |prefix: &str| {
        metrics
            .iter()
            .filter(|(name, _)| name.starts_with(prefix))
            .map(|(_, value)| value)
            .sum::<u64>()
    };
    let [received, sent] = ["to_backend", "to_peer"]
        .map(|to| sum(&format!("tpgate_io_bypassed_total{{direction=\"{to}\"")));
    [
        received,
        sent,
        sum("tpgate_packets_received_total") - received,
        sum("tpgate_packets_sent_total") - sent,
    ]
}

#[test]
#[ignore = "needs root, iproute2, AF_XDP and io_uring"]
fn both_protocols_share_two_queues_past_the_kernel() {
    in_namespace(|| {
        let host = connect_host(2);
        for (io, shards) in [("uring", 2), ("epoll", 1)] {
            let listeners =
                [("cattp", "192.0.2.2:0"), ("cattp", "[2001:db8::2]:0"), ("scps", "192.0.2.2:0")];
            let listeners =
                listeners.map(|(protocol, bind)| listener(protocol, bind, "far")).concat();
            let gateway = start(
                &host,
                &format!(
                    "[runtime]\nio = '{io}'\nshards = {shards}\n{listeners}{}",
                    echo_backend()
                ),
            );
            assert!(gateway.wait_for_log("AF_XDP is on").ends_with("queues=2 mode=copy"));
            let addresses = gateway.addresses();
            let mut cards: Vec<_> =
                (0..32).map(|number| Card::connect(addresses[number % 2])).collect();
            for len in [1, 1000, 30_000] {
                cards.iter_mut().for_each(|card| assert_echo(card, len));
            }
            let mut terminal =
                echo::Card::spawn_url(&format!("scps://{}", addresses[2]), &["--timeout", "20s"]);
            terminal.assert_echo(&pattern(0, 50_000));
            let [received, sent, by_kernel @ ..] = ways(&gateway);
            assert!(received > 1000 && sent > 1000, "{received} and {sent}");
            assert_eq!((by_kernel[0], gateway.metric("tpgate_io_bad_frames_total", &[])), (0, 0));
            for shard in 0..shards {
                assert!(
                    gateway.metric("tpgate_shard_turns_total", &[("shard", &shard.to_string())])
                        > 20
                );
            }
        }
    });
}

#[test]
#[ignore = "needs root, iproute2 and AF_XDP"]
fn fragments_reach_their_flow_and_other_ports_the_kernel() {
    in_namespace(|| {
        let host = connect_host(2);
        let large = ["192.0.2.2:0", "[2001:db8::2]:0"]
            .map(|bind| listener("cattp", bind, "far") + "cattp.max_pdu = 4000\n")
            .concat();
        let plain = "[[listener]]\nprotocol = 'cattp'\nbind = '192.0.2.2:0'\nbackend = 'b'\n";
        let gateway =
            start(&host, &format!("[runtime]\nshards = 2\n{large}{plain}{}", echo_backend()));
        let addresses = gateway.addresses();
        assert_echo(&mut Card::connect(addresses[2]), 100);
        assert_eq!(ways(&gateway)[..2], [0, 0]);

        for address in addresses[..2].repeat(8) {
            let mut card = Card::connect(address);
            card.put(&peer::pdu::Pdu { data: pattern(0, 3900), ..card.pdu(peer::pdu::ACK) });
            card.next = card.next.wrapping_add(1);
            assert_eq!(card.receive(), pattern(0, 3900));
            assert_echo(&mut card, 10);
        }
    });
}

#[test]
#[ignore = "needs root, iproute2 and AF_XDP"]
fn a_dialled_flow_finds_its_next_hop() {
    in_namespace(|| {
        let host = connect_host(2);
        // The card is one hop further.
        run("ip address add 198.51.100.1/32 dev lo");
        host.run("ip route add 198.51.100.0/24 via 192.0.2.1");
        let server = TcpListener::bind("192.0.2.1:0").unwrap();
        let backend = format!(
            "[backend.b]\nservers = '{}'\nmode = 'mux'\nlinks = 1\n",
            server.local_addr().unwrap()
        );
        let gateway = start(
            &host,
            &format!("[runtime]\nshards = 1\n{}{backend}", listener("cattp", "192.0.2.2:0", "far")),
        );
        let socket = UdpSocket::bind("198.51.100.1:0").unwrap();
        let (mut dial, mut frames) = (Dial::default(), Vec::new());
        (dial.peer, dial.peer_port) = (Some(socket.local_addr().unwrap()), Some(1024));
        [Frame::Hello(Hello::default()), Frame::Dial(dial)]
            .iter()
            .for_each(|frame| frame.write(0, &mut frames));
        let mut link = server.accept().unwrap().0;
        link.write_all(&frames).unwrap();

        let _card = Card::on(socket, gateway.address()).accept();
        link.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut hello_and_open = [0; 22 + 5];
        link.read_exact(&mut hello_and_open).unwrap();
        assert_eq!(hello_and_open[26], 2);
        // Only the SYN needed the kernel's routes.
        assert!(matches!(ways(&gateway), [(1..), (1..), 0, (1..)]));
    });
}

#[test]
#[ignore = "needs root, iproute2, AF_XDP and python3"]
fn an_answer_goes_back_in_its_vlan() {
    in_namespace(|| {
        let host = connect_host(1);
        let gateway = start(&host, &(listener("cattp", "192.0.2.2:0", "far") + &echo_backend()));
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/xdp/tagged.py");
        assert_eq!(
            run(&format!("python3 '{script}' near {}", gateway.address().port())),
            "7 0xc0\n"
        );
    });
}

#[test]
#[ignore = "needs root, iproute2 and AF_XDP"]
fn the_program_is_detached_however_the_gateway_ends() {
    in_namespace(|| {
        let host = connect_host(1);
        let config = listener("cattp", "192.0.2.2:6001", "far") + &echo_backend();
        let is_attached = || host.run("ip link show far").contains("prog/xdp");
        for signal in [Signal::KILL, Signal::KILL, Signal::TERM] {
            let mut gateway = start(&host, &config);
            assert!(is_attached());
            let mut card = Card::connect(gateway.address());
            assert_echo(&mut card, 10);
            card.close(0);
            gateway.signal(signal);
            gateway.wait();
        }
        wait_for("the program to go", || (!is_attached()).then_some(()));
        start(&host, &config).signal(Signal::KILL);
        wait_for("the program to go", || (!is_attached()).then_some(()));
    });
}

#[test]
#[ignore = "needs root, iproute2 and AF_XDP"]
fn what_is_missing_is_named_with_its_remedy() {
    in_namespace(|| {
        let host = connect_host(1);
        let bind: SocketAddr = "192.0.2.2:0".parse().unwrap();
        let assert_fails = |wrapper: &[&str], device: &str, remedy: &str| {
            let mut command = host.command("env");
            command.args(wrapper).arg(BINARY);
            let mut gateway = Gateway::spawn_with(
                command,
                &(listener("cattp", &bind.to_string(), device) + &echo_backend()),
            );
            gateway.wait_for_log(remedy);
            assert_eq!(gateway.wait().code(), Some(1));
        };
        assert_fails(&[], "absent", "`ip link` lists them");
        host.run("ip link set lo mtu 1500");
        assert_fails(&[], "lo", "the driver has no native XDP");
        assert_fails(&["setpriv", "--bounding-set=-all"], "far", "grant CAP_NET_ADMIN");
        assert_fails(
            &["prlimit", "--memlock=65536", "setpriv", "--bounding-set=-ipc_lock"],
            "far",
            "raise RLIMIT_MEMLOCK by 8192 KiB",
        );
        let _first = start(&host, &(listener("cattp", &bind.to_string(), "far") + &echo_backend()));
        assert_fails(&[], "far", "another program uses XDP");
    });
}
