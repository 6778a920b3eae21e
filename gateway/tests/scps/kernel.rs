//! The kernel's TCP and UDP as peers, through the TUN carrier. Each test has a network namespace of
//! its own.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::thread;

use rustix::process::{Resource, getrlimit, setrlimit};
use tpgate_relay::mux::{Frame, Hello};

use crate::support::echo::{backend, echo_backend};
use crate::support::{Gateway, PATIENCE};
use crate::{assert_echoes, noise};
use tpgate_testkit::namespace::{self, run};

const V4: &str = "192.0.2.2";
const V6: &str = "2001:db8::2";

fn in_namespace(test: impl FnOnce()) {
    namespace::in_namespace(|| {
        run("ip address add 192.0.2.1/32 dev lo; ip address add 2001:db8::1/128 dev lo nodad");
        test();
    });
}

fn gateway(runtime: &str, bind: &str, keys: &str, backend: &str) -> Gateway {
    let gateway = Gateway::start(&format!(
        "[runtime]\nshards = 2\n{runtime}\n[backend.b]\n{backend}\n\
         [[listener]]\nprotocol = 'scps'\ncarrier = 'tun'\nbind = '{bind}'\nbackend = 'b'\n[listener.scps]\n{keys}\n"
    ));
    gateway.wait_until_ready();
    gateway
}

fn raw(server: SocketAddr) -> String {
    format!("servers = '{server}'\nframing = 'raw'")
}

/// An echo that knows nothing of half-close, for less data than its credit.
fn mux_echo() -> String {
    let server = backend(|mut stream| {
        let (mut input, mut output, mut chunk) = (Vec::new(), Vec::new(), vec![0; 1 << 16]);
        Frame::Hello(Hello::default()).write(0, &mut output);
        while let Ok(len @ 1..) =
            stream.write_all(&std::mem::take(&mut output)).and_then(|()| stream.read(&mut chunk))
        {
            input.extend_from_slice(&chunk[..len]);
            while let Some((flow, frame, len)) = Frame::split(&input).unwrap() {
                match frame {
                    Frame::Data { .. } => frame.write(flow, &mut output),
                    Frame::Ping(bytes) => Frame::Pong(bytes).write(flow, &mut output),
                    _ => {}
                }
                input.drain(..len);
            }
        }
    });
    format!("servers = '{server}'\nmode = 'mux'")
}

fn connect(address: &str) -> TcpStream {
    let stream =
        TcpStream::connect_timeout(&SocketAddr::new(address.parse().unwrap(), 5001), PATIENCE)
            .unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
}

fn assert_all_closed_well(gateway: &Gateway, flows: u64) {
    gateway.wait_for_metric("tpgate_flows_closed_total", &[("reason", "peer_closed")], flows);
    assert_eq!(gateway.metric("tpgate_buffer_bytes", &[]), 0);
    assert_eq!(gateway.metric("tpgate_packets_dropped_total", &[("reason", "checksum")]), 0);
}

#[test]
#[ignore = "needs root, iproute2 and io_uring"]
fn the_kernel_echoes_100_mb() {
    in_namespace(|| {
        for (io, address, len) in [("uring", V4, 100_000_000), ("epoll", V6, 20_000_000)] {
            let gateway = gateway(&format!("io = '{io}'"), address, "", &raw(echo_backend()));
            assert_echoes(&connect(address), len);
            assert_all_closed_well(&gateway, 1);
            assert_eq!(gateway.metric("tpgate_scps_plain_connections_total", &[]), 1);
            let coalesced =
                gateway.metric("tpgate_packets_received_total", &[]) < len as u64 / 1500;
            assert!(coalesced, "the device's segmentation offload is not in use");
        }
    });
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn the_kernel_echoes_10_mb_with_2_percent_loss() {
    in_namespace(|| {
        run(r#"nft 'add table inet t
            add chain inet t in { type filter hook input priority 0; }; add rule inet t in iifname "tpg0" numgen random mod 100 < 2 drop
            add chain inet t out { type filter hook output priority 0; }; add rule inet t out oifname "tpg0" numgen random mod 100 < 2 drop'"#);
        // The last has no SACK and no timestamps, and loses single segments of the kernel's.
        for (keys, setup) in [
            ("", "true"),
            ("congestion = 'vegas'", "true"),
            ("sack = false\ntimestamps = false", "ip link set tpg0 gso_max_segs 1"),
        ] {
            let gateway = gateway("", V4, keys, &raw(echo_backend()));
            run(setup);
            assert_echoes(&connect(V4), 10_000_000);
            assert!(gateway.metric("tpgate_packets_retransmitted_total", &[]) > 0);
            assert_all_closed_well(&gateway, 1);
        }
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn ten_thousand_connections_work_at_once() {
    in_namespace(|| {
        let mut limit = getrlimit(Resource::Nofile);
        limit.current = limit.maximum;
        setrlimit(Resource::Nofile, limit).unwrap();
        let gateway = gateway("", V4, "", &mux_echo());
        let mut streams: Vec<_> = (0..10_000).map(|_| connect(V4)).collect();
        gateway.wait_for_metric("tpgate_flows", &[("state", "open")], 10_000);
        for (number, stream) in streams.iter_mut().enumerate() {
            stream.write_all(&noise(2000 + number % 1000)).unwrap();
            stream.shutdown(Shutdown::Write).unwrap();
        }
        for (number, stream) in streams.iter_mut().enumerate() {
            let mut echo = Vec::new();
            stream.read_to_end(&mut echo).unwrap();
            assert!(echo == noise(2000 + number % 1000), "connection {number}");
        }
        assert_all_closed_well(&gateway, 10_000);
    });
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn cookies_let_the_kernel_in_when_half_open_flows_are_at_their_limit() {
    in_namespace(|| {
        let gateway = gateway("max_half_open = 2", V4, "", &raw(echo_backend()));
        run(
            "nft 'add table inet t; add chain inet t in { type filter hook input priority 0; }; add rule inet t in tcp sport 9 drop'",
        );
        for _ in 0..20 {
            let unanswered = TcpStream::connect_timeout(
                &SocketAddr::new(V4.parse().unwrap(), 9),
                std::time::Duration::from_millis(5),
            );
            assert!(unanswered.is_err());
        }
        assert_echoes(&connect(V4), 1_000_000);
        assert_eq!(gateway.metric("tpgate_cookies_accepted_total", &[]), 1);
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_reset_from_the_kernel_resets_the_backend() {
    in_namespace(|| {
        let server = TcpListener::bind("127.0.0.1:0").unwrap();
        let _gateway = gateway("", V4, "", &raw(server.local_addr().unwrap()));
        let (client, (mut server, _)) = (connect(V4), server.accept().unwrap());
        socket2::SockRef::from(&client).send_out_of_band(b"urgent").unwrap();
        server.read_exact(&mut [0; 6]).unwrap();
        socket2::SockRef::from(&client).set_linger(Some(std::time::Duration::ZERO)).unwrap();
        drop(client);
        assert_eq!(server.read(&mut [0]).unwrap_err().kind(), ErrorKind::ConnectionReset);
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_udp_datagram_is_an_sdu() {
    in_namespace(|| {
        for address in [V4, V6] {
            let _gateway = gateway(
                "",
                address,
                "datagrams = true",
                &format!("servers = '{}'", echo_backend()),
            );
            let socket = UdpSocket::bind("[::]:0").unwrap();
            socket.set_read_timeout(Some(PATIENCE)).unwrap();
            socket.connect((address, 5001)).unwrap();
            let mut echo = [0; 1500];
            for len in [1, 2, 1452] {
                socket.send(&noise(len)).unwrap();
                assert_eq!(socket.recv(&mut echo).map(|len| &echo[..len]).unwrap(), noise(len));
            }
        }
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn an_outbound_listener_connects_to_the_kernel() {
    in_namespace(|| {
        let server = TcpListener::bind("192.0.2.1:80").unwrap();
        thread::spawn(move || {
            server
                .incoming()
                .flatten()
                .try_for_each(|stream| io::copy(&mut &stream, &mut &stream).map(drop))
        });
        let outbound = |port| {
            format!(
                "[[outbound]]\nprotocol = 'scps'\ncarrier = 'tun'\nbind = '192.0.2.{port}'\naccept = '127.0.0.1:0'\npeer = '192.0.2.1:{port}'\n"
            )
        };
        let gateway =
            Gateway::start(&format!("[runtime]\nshards = 2\n{}{}", outbound(80), outbound(81)));
        let [open, closed] = gateway.addresses()[..] else { panic!("not two listeners") };
        for _ in 0..4 {
            assert_echoes(&TcpStream::connect(open).unwrap(), 2_000_000);
        }
        assert_eq!(
            TcpStream::connect(closed).unwrap().read(&mut [0]).unwrap_err().kind(),
            ErrorKind::ConnectionReset
        );
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_device_or_address_that_is_taken_is_an_error() {
    in_namespace(|| {
        let config = |bind, device| {
            format!(
                "backend.b.servers = '127.0.0.1:1'\n[[listener]]\nprotocol = 'scps'\ncarrier = 'tun'\nbind = '{bind}'\ndevice = '{device}'\nbackend = 'b'\n"
            )
        };
        let _first = Gateway::start(&config(V4, "tpg0"));
        for (bind, device, error) in [
            ("192.0.2.3", "tpg0", "another program has the device open"),
            ("192.0.2.1", "tpg1", "belongs to this host"),
            (V4, "tpg2", "leads elsewhere"),
        ] {
            let mut second = Gateway::spawn(&config(bind, device));
            second.wait_for_log(error);
            assert_eq!(second.wait().code(), Some(1));
        }
    });
}
