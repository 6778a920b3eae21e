//! What is on the link as tshark reads it, and what the gateway leaves alone.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader};
use std::net::{IpAddr, UdpSocket};
use std::process::Stdio;
use std::sync::mpsc;
use std::thread;

use crate::site::*;
use crate::support::{PATIENCE, wait_for};

const RULES: &str = "
    [[transparent.rule]]
    ports = '5000-5001'
    servers = ['198.51.100.0/24']
    accelerate = false
    [[transparent.rule]]
    ports = 5001
    precedence = 6
    [[transparent.rule]]
    clients = '198.51.100.2'
    precedence = 0
    [transparent.scps]
    precedence = 2";

#[test]
#[ignore = "needs root and tshark"]
fn the_link_has_tcp_with_the_scps_option_as_the_rules_say() {
    let site = Site::new(CLEAN);
    let _gateways = [&site.near, &site.far].map(|router| Gateway::start(router, RULES));
    let fields =
        "ip.src ipv6.src tcp.port tcp.options.scps.vector ip.dsfield.dscp ipv6.tclass.dscp";
    let mut tshark = site.near.command("tshark");
    tshark.args(["-lni", "sat0", "-a", "duration:60", "-Y", "tcp.flags.syn == 1", "-T", "fields"]);
    tshark.args(fields.split(' ').flat_map(|field| ["-e", field]));
    let mut tshark = Process::start(tshark.stdout(Stdio::piped()).stderr(Stdio::null()));
    let (output, (sender, lines)) = (tshark.0.stdout.take().unwrap(), mpsc::channel());
    thread::spawn(move || {
        BufReader::new(output).lines().try_for_each(|it| sender.send(it.unwrap()))
    });
    wait_for("the capture", || {
        site.connect(SERVER[0], 0);
        lines.try_recv().ok()
    });

    site.connect(SERVER[0], 5000).exchange(1000);
    site.connect(SERVER[1], 5001).exchange(1000);
    site.connect(SERVER[0], 5002).exchange(1000);
    connect(&site.server, &listen(&site.client, CLIENT[0], 5003)).exchange(1000);
    let mut seen = BTreeSet::new();
    while seen.len() < 8 {
        let line = lines.recv_timeout(PATIENCE).unwrap();
        let words: Vec<_> = line.split_whitespace().collect();
        let port = words[1].split(',').find(|port| port.len() == 4);
        let kind = if words.len() == 4 { "scps" } else { "plain" };
        let dscp = words[words.len() - 1];
        seen.extend(port.map(|port| format!("{port} from {} {kind} {dscp}", words[0])));
    }
    let expected = [
        "5000 from 192.0.2.2 plain 0",
        "5000 from 198.51.100.2 plain 0",
        "5001 from 2001:db8:1::2 scps 24",
        "5001 from 2001:db8:2::2 scps 24",
        "5002 from 192.0.2.2 scps 8",
        "5002 from 198.51.100.2 scps 8",
        "5003 from 192.0.2.2 scps 0",
        "5003 from 198.51.100.2 scps 0",
    ];
    assert_eq!(Vec::from_iter(seen), expected);
    crate::support::send_signal(&tshark.0, crate::support::Signal::TERM);
    tshark.0.wait().unwrap();
}

#[test]
#[ignore = "needs root"]
fn a_pair_may_use_the_ip_protocols_of_scps() {
    let site = Site::new(CLEAN);
    let text = "[transparent.scps]\nopens = 'scps'\ncompression = 'offer'";
    let gateways = [&site.near, &site.far].map(|router| Gateway::start(router, text));
    site.connect_both().iter().for_each(|ends| ends.exchange(100_000));
    for gateway in gateways {
        assert!(gateway.metric("tpgate_scps_compressed_received_total", &[]) > 100);
    }
}

#[test]
#[ignore = "needs root"]
fn all_other_traffic_stays_in_the_kernel() {
    let site = Site::new(CLEAN);
    let gateway =
        Gateway::start(&site.near, "[[transparent.rule]]\nports = 5000\naccelerate = false");
    let bind = |host, address: &str| {
        let socket = inside(host, || UdpSocket::bind((address.parse::<IpAddr>().unwrap(), 0)));
        socket.inspect(|it| it.set_read_timeout(Some(PATIENCE)).unwrap()).unwrap()
    };
    for (client, server) in CLIENT.into_iter().zip(SERVER) {
        // A datagram in fragments, and then an ICMP error.
        let (ours, theirs) = (bind(&site.client, client), bind(&site.server, server));
        ours.connect(theirs.local_addr().unwrap()).unwrap();
        ours.send(&noise(5000)).unwrap();
        assert_eq!(theirs.recv(&mut [0; 6000]).unwrap(), 5000);
        drop(theirs);
        ours.send(b"anyone?").unwrap();
        assert_eq!(ours.recv(&mut [0]).unwrap_err().kind(), std::io::ErrorKind::ConnectionRefused);
        // The router's own connections.
        connect(&site.near, &listen(&site.client, client, 0)).exchange(10_000);
        connect(&site.near, &listen(&site.server, server, 0)).exchange(10_000);
    }
    for own in ["192.0.2.1", "203.0.113.1", "2001:db8:1::1", "2001:db8:3::1"] {
        connect(&site.client, &listen(&site.near, own, 0)).exchange(10_000);
        connect(&site.server, &listen(&site.near, own, 0)).exchange(10_000);
    }
    assert_eq!(gateway.metric("tpgate_packets_received_total", &[]), 0);

    // Of a connection that a rule excludes, the gateway sees the SYN alone.
    for (client, server) in CLIENT.into_iter().zip(SERVER) {
        site.connect(server, 5000).exchange(100_000);
        connect(&site.server, &listen(&site.client, client, 5000)).exchange(100_000);
    }
    let syns = gateway.metric("tpgate_scps_excluded_syns_total", &[]);
    assert!(syns >= 4);
    assert_eq!((gateway.metric("tpgate_packets_received_total", &[]), gateway.split()), (syns, 0));
}
