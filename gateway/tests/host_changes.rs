//! The host's devices, addresses and routes change under a running gateway. Each test has a network
//! namespace of its own.

#![allow(clippy::unwrap_used)]

mod support;

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};

use support::echo::{Card, assert_relays, backend_at, config, echo_backend};
use support::{Gateway, PATIENCE, wait_for};
use tpgate_testkit::namespace::{in_namespace, run};

const ADD_DEVICE: &str =
    "ip link add g0 type veth peer name p0; ip link set g0 up; ip link set p0 up";

fn gateway(io: &str, listener: &str) -> Gateway {
    let gateway = Gateway::start(&format!(
        "[runtime]\nshards = 2\nio = '{io}'\n[backend.b]\nservers = '{}'\nframing = 'raw'\n\
         [[listener]]\nname = 'l'\nbackend = 'b'\n{listener}\n",
        echo_backend()
    ));
    gateway.wait_until_ready();
    gateway
}

#[track_caller]
fn assert_goes_down(gateway: &Gateway, reason: &str) {
    wait_for(reason, || {
        let (status, body) = gateway.get("/readyz");
        (status == 503 && body.contains(reason)).then_some(())
    });
    assert_eq!(gateway.metric("tpgate_carrier_up", &[]), 0);
    gateway.wait_for_log(reason);
}

#[track_caller]
fn assert_comes_up(gateway: &Gateway) {
    gateway.wait_until_ready();
    assert_eq!(gateway.metric("tpgate_carrier_up", &[]), 1);
    gateway.wait_for_log("carrier is up again");
}

fn assert_echoes(stream: &mut TcpStream) {
    let mut echo = [0; 4];
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(b"ping").and_then(|()| stream.read_exact(&mut echo)).unwrap();
    assert_eq!(&echo, b"ping");
}

#[test]
#[ignore = "needs root"]
fn every_carrier_on_an_address_says_when_it_is_gone_and_back() {
    in_namespace(|| {
        let add = || run(&format!("{ADD_DEVICE}; ip address add 192.0.2.2/24 dev g0"));
        add();
        let gateways = [
            "protocol = 'cattp'\nbind = '192.0.2.2:6001'",
            "protocol = 'cotp'\ncarrier = 'tpkt'\nbind = '192.0.2.2:102'",
            "protocol = 'cotp'\ncarrier = 'ip'\nbind = '192.0.2.2'",
        ]
        .map(|listener| gateway("auto", listener));
        run("ip link set g0 mtu 1300");
        gateways.iter().for_each(|gateway| drop(gateway.wait_for_log("mtu=1300")));
        for (change, reason) in [
            ("ip link set p0 down", "the device g0 has no link"),
            ("ip link set g0 down", "the device g0 is down"),
            ("ip link del g0", "does not have the address 192.0.2.2"),
        ] {
            run(change);
            gateways.iter().for_each(|gateway| assert_goes_down(gateway, reason));
        }
        add();
        gateways.iter().for_each(assert_comes_up);
        for gateway in &gateways {
            assert_eq!(gateway.logs().iter().filter(|it| it.contains("g0 is down")).count(), 1);
        }
    });
}

#[test]
#[ignore = "needs root"]
fn a_standby_node_is_ready_without_its_address() {
    in_namespace(|| {
        run("echo 1 >/proc/sys/net/ipv4/ip_nonlocal_bind");
        gateway("auto", "protocol = 'cattp'\nbind = '192.0.2.2:6001'");
    });
}

#[test]
#[ignore = "needs root"]
fn an_address_on_a_bridge_without_an_active_port_is_ready() {
    in_namespace(|| {
        run("ip link add b0 type bridge; ip link add g0 type veth peer name p0
             ip link set g0 master b0; ip link set b0 up; ip address add 192.0.2.2/32 dev b0");
        // The kernel updates a link's state up to a second after its carrier has changed.
        wait_for("no carrier", || run("ip link show b0").contains("NO-CARRIER").then_some(()));
        gateway("auto", "protocol = 'cattp'\nbind = '192.0.2.2:6001'");
    });
}

#[test]
#[ignore = "needs root"]
fn an_outbound_from_a_reload_is_ready_from_its_first_route_on() {
    in_namespace(|| {
        let before = config("", echo_backend());
        let gateway = Gateway::start(&before);
        gateway.reload(&format!(
            "{before}\n[[outbound]]\nprotocol = 'scps'\naccept = '127.0.0.1:0'\npeer = '192.0.2.2:7168'\n"
        ));
        gateway.wait_for_log("no route to its peer");
        assert_eq!(gateway.get("/readyz").0, 503);
        // The gateway gets no notification of a route.
        run("ip route add local 192.0.2.2 dev lo");
        gateway.wait_until_ready();

        // Flows are meant to outlast an outage, so it must not take the gateway out of service.
        run("ip route del local 192.0.2.2 dev lo");
        for mtu in [9000, 8000] {
            run(&format!("ip link set lo mtu {mtu}"));
            gateway.wait_for_log(&format!("mtu={mtu}"));
        }
        assert_eq!(gateway.get("/readyz").0, 200);
    });
}

#[test]
#[ignore = "needs root, io_uring and IPv6"]
fn a_link_local_listener_follows_its_device_to_a_new_index() {
    in_namespace(|| {
        let add = |index: u32| {
            run(&ADD_DEVICE.replace("add g0", &format!("add g0 index {index}")));
            run("ip address add fe80::2/64 dev g0 nodad");
        };
        for io in ["uring", "epoll"] {
            add(100);
            let tpkt = gateway(io, "protocol = 'cotp'\nbind = '[fe80::2%100]:102'");
            let udp = gateway(io, "protocol = 'cattp'\nbind = '[fe80::2%100]:6001'");
            run("ip link del g0");
            [&tpkt, &udp]
                .into_iter()
                .for_each(|gateway| assert_goes_down(gateway, "the device g0 is gone"));
            add(200);
            [&tpkt, &udp].into_iter().for_each(assert_comes_up);
            let _stream = TcpStream::connect("[fe80::2%200]:102").unwrap();
            tpkt.wait_for_metric("tpgate_network_connections", &[], 1);
            let socket = std::net::UdpSocket::bind("[::]:0").unwrap();
            socket.send_to(b"x", "[fe80::2%200]:6001").unwrap();
            udp.wait_for_metric("tpgate_packets_received_total", &[], 1);
            run("ip link del g0");
        }
    });
}

#[test]
#[ignore = "needs root and io_uring"]
fn a_flow_outlives_the_loss_of_its_tun_device_and_route() {
    in_namespace(|| {
        run("ip address add 192.0.2.1/32 dev lo");
        for (io, address) in [("uring", "192.0.2.2"), ("epoll", "192.0.2.3")] {
            let keys = format!("carrier = 'tun'\ndevice = '{io}0'\nbind = '{address}'");
            let gateway = gateway(io, &format!("protocol = 'scps'\n{keys}"));
            let address = SocketAddr::new(address.parse().unwrap(), 5001);
            let mut stream = TcpStream::connect(address).unwrap();
            assert_echoes(&mut stream);

            run(&format!("ip route del {}", address.ip()));
            gateway.wait_for_log("restored the route");
            assert_echoes(&mut stream);

            run(&format!("ip link set {io}0 down"));
            assert_goes_down(&gateway, "0 is down");
            run(&format!("ip link set {io}0 up"));
            assert_comes_up(&gateway);
            assert_echoes(&mut stream);

            run(&format!("ip link del {io}0"));
            gateway.wait_for_log("opened the carrier again");
            assert_echoes(&mut stream);
        }
    });
}

#[test]
#[ignore = "needs root and io_uring"]
fn a_tun_device_that_cannot_be_made_again_is_waited_for_at_rest() {
    in_namespace(|| {
        for io in ["uring", "epoll"] {
            let keys = "protocol = 'scps'\ncarrier = 'tun'\ndevice = 'g0'\nbind = '192.0.2.2'";
            let gateway = gateway(io, keys);
            run(
                "ip link set g0 down; ip link set g0 name old; ip link add g0 type veth peer name p0",
            );
            run("ip link del old");
            assert_goes_down(&gateway, "the TUN device is gone");
            let turns = gateway.metric("tpgate_shard_turns_total", &[]);
            std::thread::sleep(std::time::Duration::from_millis(200));
            assert!(gateway.metric("tpgate_shard_turns_total", &[]) - turns < 50);
            run("ip link del g0");
            assert_comes_up(&gateway);
            run("ip link set g0 down; ip link set g0 name done$$");
        }
    });
}

#[test]
#[ignore = "needs root"]
fn a_change_is_noticed_after_more_notifications_than_the_kernel_queues() {
    in_namespace(|| {
        let gateway = Gateway::start(&config("", echo_backend()));
        gateway.signal(support::Signal::STOP);
        run(
            "for a in 1 2 3 4 5 6 7 8; do for b in $(seq 250); do echo address add 10.0.$a.$b dev lo; \
             done; done | ip -batch -",
        );
        gateway.signal(support::Signal::CONT);
        run("ip link set lo mtu 9000");
        gateway.wait_for_log("mtu=9000");
        assert_relays(&gateway);
    });
}

#[test]
#[ignore = "needs root and io_uring"]
fn a_lack_of_local_ports_is_not_held_against_the_server() {
    in_namespace(|| {
        let server =
            backend_at("127.0.0.1:7000", |stream| drop(io::copy(&mut &stream, &mut &stream)));
        run("echo 20000 20001 >/proc/sys/net/ipv4/ip_local_port_range");
        let _ports = [(); 2].map(|()| TcpStream::connect(server).unwrap());
        for (io, mode) in
            [("uring", "connection"), ("epoll", "connection"), ("uring", "http"), ("uring", "mux")]
        {
            let check = if mode == "mux" { "" } else { "health_check = '20ms'" };
            let text = config(&format!("io = '{io}'\nshards = 1"), server).replace(":0'", ":6001'");
            let gateway = Gateway::spawn(&format!("{text}mode = '{mode}'\n{check}")).started();
            gateway.wait_for_log("no local port is left");
            if mode != "mux" {
                let refusal = Card::spawn(gateway.address(), &[]).wait();
                assert!(!refusal.status.success());
            }
            assert!(!gateway.logs().iter().any(|line| line.contains("server is down")), "{mode}");
        }
    });
}
