//! The unacknowledged service (section 4, 6.3).

use super::super::host::{Host, route, settings_on};
use super::super::notation::pattern;
use super::super::packet::Packet;
use super::congestion::icmp;
use super::millis;
use super::rate::{paced, race};
use crate::scps::{RouteSettings, Service, Settings};
use crate::{Cause, DropReason, Ending, Event, SendError};

fn udp_on(route: RouteSettings) -> Settings {
    Settings { datagrams: true, opens: Service::Udp, ..settings_on(route) }
}

fn listening(settings: Settings) -> Host {
    let mut host = Host::listening(settings);
    host.checking = false;
    host
}

fn transport(ports: [u16; 2], data: &[u8]) -> Vec<u8> {
    let header = [ports[0], ports[1], 8 + data.len() as u16, 0].map(u16::to_be_bytes);
    [header.as_flattened(), data].concat()
}

fn envelope(host: &Host) -> Packet {
    Packet { protocol: 17, ..Packet::new(host.notation.peer, host.notation.local) }
}

fn datagram(host: &Host, len: usize) -> Vec<u8> {
    envelope(host).seal(transport([40_000, 5001], &pattern(0, len)), 6)
}

fn receive(host: &mut Host, len: usize) -> Result<(), DropReason> {
    host.receive_bytes(&datagram(host, len))
}

/// 6.3.2
#[test]
fn each_datagram_is_an_sdu() {
    for mut host in [listening(udp_on(route())), listening(udp_on(route())).over_ipv6()] {
        [10, 0, 20].into_iter().for_each(|len| receive(&mut host, len).unwrap());
        host.expect(&[]);
        assert_eq!(host.sdus, [pattern(0, 10), vec![], pattern(0, 20)]);
        assert_eq!((&host.events, host.counter("datagrams_received")), (&vec![Event::Opened], 3));
    }
}

/// 6.3.2, 4.2, 5.4.2
#[test]
fn each_sdu_is_a_datagram_that_goes_once() {
    let mut host = Host::connecting(Settings { precedence: 5, ..udp_on(route()) });
    host.queue(10).unwrap();
    let [mut packet] = host.packets().try_into().unwrap();
    assert_eq!((packet.protocol, packet.class), (17, 0x50));
    assert_eq!(packet.source.ip(), host.notation.local.ip());
    assert_eq!(packet.transport_checksum(&packet.data), 0);
    packet.data[6..8].fill(0);
    assert_eq!(packet.data, transport([5001, 40_000], &pattern(0, 10)));
    host.wait(30_000);
    assert_eq!((host.counter("datagrams_sent"), host.held_bytes()), (1, 0));
}

/// C3.3
#[test]
fn datagrams_are_off_by_default() {
    let mut host = listening(Settings::default());
    assert_eq!(receive(&mut host, 10), Err(DropReason::NoFlow));
    host.expect(&[]);
}

/// 6.3.3.2.1: only IPv4 may go without a checksum.
#[test]
fn a_datagram_is_checked() {
    let mut host = listening(udp_on(route()));
    let mut damaged = datagram(&host, 10);
    damaged[30] ^= 1;
    assert_eq!(host.receive_bytes(&damaged), Err(DropReason::Checksum));
    let unchecked = transport([40_000, 5001], b"data");
    let short = envelope(&host).wrap(&unchecked[..11]);
    assert_eq!(host.receive_bytes(&short), Err(DropReason::Malformed));
    assert_eq!(host.receive_bytes(&envelope(&host).wrap(&unchecked)), Ok(()));
    let mut host = listening(udp_on(route())).over_ipv6();
    assert_eq!(host.receive_bytes(&envelope(&host).wrap(&unchecked)), Err(DropReason::Checksum));
}

/// RFC 1122 4.1.3.6, 4.2.3.10
#[test]
fn only_unicast_addresses_are_served() {
    for address in ["224.0.0.1:9", "255.255.255.255:9", "0.0.0.0:9"] {
        let (mut from, mut to) = (listening(udp_on(route())), listening(udp_on(route())));
        (from.notation.peer, to.notation.local) =
            (address.parse().unwrap(), address.parse().unwrap());
        for host in [&mut from, &mut to] {
            assert_eq!(receive(host, 10), Err(DropReason::Foreign));
            host.drops("S 0", DropReason::Foreign, &[]);
        }
    }
}

/// 5.2.2.1
#[test]
fn a_datagram_is_within_the_mtu_and_the_sdu_limit() {
    let mut host = Host::connecting(udp_on(route()));
    assert_eq!((host.queue(1473), host.queue(1472)), (Err(SendError::TooLarge), Ok(())));
    let mut host = Host::connecting(Settings { max_sdu: 100, ..udp_on(route()) });
    assert_eq!(host.queue(101), Err(SendError::TooLarge));
    assert_eq!(
        (receive(&mut host, 101), receive(&mut host, 100)),
        (Err(DropReason::Oversized), Ok(()))
    );
}

/// 5.2.2.3
#[test]
fn unread_datagrams_are_bounded() {
    let mut host = listening(udp_on(RouteSettings { receive_pipe: Some(2048), ..route() }));
    let verdicts = [1000; 3].map(|len| receive(&mut host, len));
    assert_eq!(verdicts, [Ok(()), Ok(()), Err(DropReason::NoBuffers)]);
    host.drain();
    assert_eq!(receive(&mut host, 1000), Ok(()));
}

/// 5.2.2.2
#[test]
fn datagrams_are_paced_and_a_close_waits_for_them() {
    let mut hosts = [Host::connecting(udp_on(paced()))];
    (0..5).for_each(|_| hosts[0].queue(1012).unwrap());
    crate::Flow::close(hosts[0].flow().0, Cause::Normal);
    assert_eq!((race(&mut hosts, 40), hosts[0].ended()), ([4 * 1040], None));
    assert_eq!((race(&mut hosts, 1), hosts[0].ended()), ([1040], Some((Ending::Closed, 0))));
}

/// 5.2.2.8
#[test]
fn datagrams_wait_for_the_end_of_an_outage() {
    let mut host = Host::connecting(udp_on(route()));
    host.settings.default_route.set_available(false);
    host.write(10, &[]);
    host.wait(600_000);
    host.settings.default_route.set_available(true);
    assert_eq!(host.packets().len(), 1);
}

/// D3.3.2 has no state, but a flow to a backend has.
#[test]
fn a_flow_of_datagrams_ends_in_silence() {
    let mut host = listening(Settings { datagram_timeout: millis(5000), ..udp_on(route()) });
    for _ in 0..2 {
        receive(&mut host, 10).unwrap();
        host.wait(4999);
    }
    assert_eq!(host.ended(), None);
    host.wait(1);
    assert_eq!(host.ended(), Some((Ending::Idle, 0)));
}

/// 6.3.3.1.1
#[test]
fn only_a_refusal_by_icmp_reaches_the_upper_layer() {
    let mut host = Host::connecting(udp_on(route()));
    for (code, ending) in [(1, None), (3, Some((Ending::PeerReset(0), 0)))] {
        host.receive_bytes(&icmp(&host, [3, code], 17, &transport([5001, 40_000], &[]))).unwrap();
        host.expect(&[]);
        assert_eq!(host.ended(), ending);
    }
    assert_eq!(host.counter("icmp_errors"), 2);
}
