//! Packets from peers that never answer, and how much the gateway sends back for one.

use std::net::UdpSocket;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use tpgate_client::Driver;
use tpgate_transport::{Cause, Instant, Ports, scps};

use crate::backend::Backend;
use crate::kind::{Kind, Peer, for_kind};
use crate::service::Service;
use crate::support::wait_for;

/// IPv4 and UDP. IPv6's longer header lowers every ratio.
const HEADERS: usize = 28;

fn first_packet<P: Peer>(settings: P::Settings, local: u16) -> Vec<u8> {
    let mut caller = P::dial(Arc::new(settings), Ports { local, peer: 500 }, Instant::ZERO);
    // Only a flow without a handshake takes an SDU this early.
    let _ = caller.send(b"?");
    caller.transmits(Instant::ZERO).next().unwrap()
}

/// The packet that asks for a flow from this transport port.
pub(crate) fn opener(kind: Kind, local: u16) -> Vec<u8> {
    fn with_defaults<P: Peer>(local: u16) -> Vec<u8> {
        first_packet::<P>(P::settings(), local)
    }
    for_kind!(kind, with_defaults(local))
}

/// Every packet of both ends of a flow, from its handshake to its close.
fn conversation<P: Peer>() -> Vec<Vec<u8>> {
    let (settings, mut now) = (Arc::new(P::settings()), Instant::ZERO);
    let mut caller = P::dial(settings.clone(), Ports { local: 2000, peer: 500 }, now);
    let mut packets = vec![caller.transmits(now).next().unwrap()];
    let called =
        Driver::accept(settings.clone(), &P::parse(&settings, &packets[0], true).unwrap(), 77, now);
    let mut ends = [called, caller];
    for turn in 0..12 {
        let [speaker, listener] = &mut ends;
        match turn {
            3 => speaker.send(b"?").unwrap(),
            7 | 8 => speaker.flow.close(Cause::Normal),
            _ => {}
        }
        now = now + Duration::from_millis(50);
        speaker.handle_timeout(now);
        for packet in speaker.transmits(now) {
            listener.handle_datagram(&packet, now);
            packets.push(packet);
        }
        ends.reverse();
    }
    assert!(packets.len() >= 6, "{packets:?}");
    packets
}

/// With each packet also as many of it as fit a datagram, for a protocol that takes them apart.
fn probes(kind: Kind) -> Vec<Vec<u8>> {
    let mut probes = for_kind!(kind, conversation());
    if kind == Kind::Scps {
        let (mut route, mut bare) = (scps::RouteSettings::default(), scps::Settings::default());
        (route.sack, route.timestamps, route.snack) = (false, false, scps::Snack::Off);
        bare.default_route = Arc::new(scps::Route::new(route));
        probes.push(first_packet::<scps::Connection>(bare, 2000));
    }
    if kind == Kind::Cotp {
        // Without checksums or parameters: CR of classes 4 and 0, CC, DR and AK (13.3 to 13.9).
        let bare: [&[u8]; 5] = [
            &[6, 0xE1, 0, 0, 0, 1, 0x40],
            &[6, 0xE0, 0, 0, 0, 1, 0],
            &[6, 0xD1, 0, 9, 0, 1, 0x40],
            &[6, 0x80, 0, 9, 0, 1, 0],
            &[4, 0x61, 0, 9, 0],
        ];
        probes.extend(bare.map(Vec::from));
    }
    let trains: Vec<_> = probes.iter().map(|packet| packet.repeat(1200 / packet.len())).collect();
    [probes, trains].concat()
}

/// The timers are short, so that every retransmission that the gateway would ever make is counted.
fn worst_amplification(kind: Kind, keys: &str) -> f64 {
    let (name, first) = (
        kind.name(),
        if kind == Kind::Scps { "rtt = '5ms'\nrtt_variance" } else { "initial_timeout" },
    );
    let service = Service::start(&format!(
        "[runtime]\nshards = 1\n{}{}[listener.{name}]\n{first} = '5ms'\n\
         min_timeout = '5ms'\nmax_timeout = '20ms'\nhandshake_timeout = '500ms'\n{keys}",
        Backend::default().named("echo"),
        kind.listener("echo")
    ));
    let send = |probe: Vec<u8>| {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.set_nonblocking(true).and(socket.send_to(&probe, service.address())).unwrap();
        (probe, socket)
    };
    let victims: Vec<_> = probes(kind).into_iter().map(send).collect();
    service.wait_for_metric("tpgate_packets_received_total", &[], victims.len() as u64);
    service.wait_for_metric("tpgate_flows", &[("state", "half_open")], 0);
    wait_for("a handshake to have ended", || {
        (service.metric("tpgate_flows_closed_total", &[]) > 0).then_some(())
    });
    thread::sleep(Duration::from_millis(200));
    let ratios = victims.iter().map(|(probe, socket)| {
        let answers = std::iter::from_fn(|| socket.recv(&mut [0; 2048]).ok());
        let ratio =
            answers.map(|len| len + HEADERS).sum::<usize>() as f64 / (probe.len() + HEADERS) as f64;
        assert!(
            ratio < 3.0,
            "{ratio:.2} times for {} bytes: {:02x?}",
            probe.len(),
            &probe[..probe.len().min(40)]
        );
        ratio
    });
    let worst = ratios.fold(0.0, f64::max);
    println!("{name}: a forged packet draws at most {worst:.2} times its size");
    worst
}

#[test]
fn cattp_amplifies_less_than_threefold() {
    assert!(worst_amplification(Kind::Cattp, "") >= 1.0);
    worst_amplification(Kind::Cattp, &format!("identification = '{}'", "ab".repeat(232)));
}

#[test]
fn scps_amplifies_less_than_threefold() {
    assert!(worst_amplification(Kind::Scps, "") >= 1.0);
}

#[test]
fn cotp_amplifies_less_than_threefold() {
    assert!(worst_amplification(Kind::Cotp, "") >= 1.0);
}
