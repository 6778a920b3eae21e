//! What a host has to do where no kernel does it: ARP (RFC 826), neighbour discovery (RFC 4861) and
//! answering pings.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::ip::{self, HOP_LIMIT, Header, ICMP, ICMPV6, IPV6_LEN, Identifications};
use super::link::{self, ARP, BROADCAST, Frame, MAX_LINK_LEN, Mac, NextHop};
use super::word;
use crate::sys::field;

/// Ethernet and IPv4, and the lengths of their addresses.
const ARP_PREFIX: [u8; 6] = [0, 1, 8, 0, 6, 4];
const ARP_REQUEST: u16 = 1;
const ARP_REPLY: u16 = 2;

/// Types of ICMP and ICMPv6.
const ECHO_REQUEST: u8 = 8;
const ECHO_REPLY: u8 = 0;
const ECHO_REQUEST_V6: u8 = 128;
const ECHO_REPLY_V6: u8 = 129;
const SOLICITATION: u8 = 135;
const ADVERTISEMENT: u8 = 136;

/// Only a packet that no router has forwarded has this hop limit (RFC 4861 7.1.1).
const ON_LINK: u8 = 255;
const SOLICITED: u8 = 0x40;
const OVERRIDE: u8 = 0x20;
const SOURCE_MAC_OPTION: u8 = 1;
const TARGET_MAC_OPTION: u8 = 2;
const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xFF02, 0, 0, 0, 0, 0, 0, 1);
const SOLICITED_NODES: Ipv6Addr = Ipv6Addr::new(0xFF02, 0, 0, 0, 0, 1, 0xFF00, 0);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The answer to ARP or ND is in the buffer.
    Answered,
    /// A neighbour has told us its address.
    Neighbour(IpAddr, NextHop),
    /// The answer to a ping is in the buffer.
    Echoed,
}

/// Handles a frame that has no datagram. `mac_of` gives our MAC address for each IP address of ours.
/// An answer replaces the contents of `out`. The result is `None` if the frame does not concern us.
pub fn handle(
    frame: &Frame<'_>,
    mac_of: impl Fn(IpAddr) -> Option<Mac>,
    ids: &mut Identifications,
    out: &mut Vec<u8>,
) -> Option<Outcome> {
    let addressee = |address| {
        mac_of(address).filter(|&mac| mac == frame.destination || link::is_group(frame.destination))
    };
    if frame.ether_type == ARP {
        return handle_arp(frame, addressee, out);
    }
    let (ip, message) = ip::parse(frame).ok()?;
    let is_icmp = ip.protocol == if ip.source.is_ipv4() { ICMP } else { ICMPV6 };
    if !is_icmp || message.len() < 8 || message[1] != 0 || checksum(&ip, message) != 0 {
        return None;
    }
    let reply = match (ip.protocol, message[0]) {
        (ICMP, ECHO_REQUEST) => ECHO_REPLY,
        (ICMPV6, ECHO_REQUEST_V6) => ECHO_REPLY_V6,
        (ICMPV6, SOLICITATION | ADVERTISEMENT) if ip.hop_limit == ON_LINK => {
            return handle_discovery(frame, &ip, message, addressee, ids, out);
        }
        _ => return None,
    };
    let mac = addressee(ip.destination).filter(|_| !ip::is_martian(ip.source))?;
    let back =
        Header { source: ip.destination, destination: ip.source, hop_limit: HOP_LIMIT, ..ip };
    write_icmp(out, (&frame.sender, mac), &back, reply, &[&message[4..]], ids);
    Some(Outcome::Echoed)
}

fn handle_arp(
    frame: &Frame<'_>,
    addressee: impl Fn(IpAddr) -> Option<Mac>,
    out: &mut Vec<u8>,
) -> Option<Outcome> {
    let body = frame.payload.strip_prefix(&ARP_PREFIX)?;
    let sender_mac = field(body, 2).filter(|&mac| !link::is_group(mac))?;
    let sender = Ipv4Addr::from(field::<4>(body, 8)?);
    let target = Ipv4Addr::from(field::<4>(body, 18)?);
    let (mac, hop) = (addressee(target.into())?, frame.sender.with_mac(sender_mac));
    match word(body, 0)? {
        // A request from an address of ours is another station's announcement, and asks nothing.
        ARP_REQUEST if sender != target => {
            write_arp(out, &hop, ARP_REPLY, [(mac, target), (sender_mac, sender)]);
            Some(Outcome::Answered)
        }
        ARP_REPLY => Some(Outcome::Neighbour(sender.into(), hop)),
        _ => None,
    }
}

fn handle_discovery(
    frame: &Frame<'_>,
    ip: &Header,
    message: &[u8],
    addressee: impl Fn(IpAddr) -> Option<Mac>,
    ids: &mut Identifications,
    out: &mut Vec<u8>,
) -> Option<Outcome> {
    let target = Ipv6Addr::from(field::<16>(message, 8)?);
    let (mut options, mut stated_mac) = (&message[24..], None);
    while let [kind, words, ..] = *options {
        let option = options.split_off(..usize::from(words) * 8).filter(|it| !it.is_empty())?;
        if matches!(kind, SOURCE_MAC_OPTION | TARGET_MAC_OPTION) {
            stated_mac = field(option, 2).filter(|&mac| !link::is_group(mac));
        }
    }
    let hop = stated_mac.map_or(frame.sender, |mac| frame.sender.with_mac(mac));
    if message[0] == ADVERTISEMENT {
        return addressee(ip.destination).map(|_| Outcome::Neighbour(target.into(), hop));
    }
    let mac = addressee(target.into())?;
    // A station that checks whether the address is free has none yet to be answered at (7.2.4).
    let (destination, hop, flags) = match ip.source {
        source if source.is_unspecified() => {
            (ALL_NODES.into(), hop.with_mac(group_mac(ALL_NODES)), OVERRIDE)
        }
        source if ip::is_martian(source) => return None,
        source => (source, hop, SOLICITED | OVERRIDE),
    };
    let back = Header { source: target.into(), destination, ..*ip };
    let body: [&[u8]; 4] = [&[flags, 0, 0, 0], &target.octets(), &[TARGET_MAC_OPTION, 1], &mac];
    write_icmp(out, (&hop, mac), &back, ADVERTISEMENT, &body, ids);
    Some(Outcome::Answered)
}

/// Writes the frame that asks for the MAC address of `target`, which is of the family of `source`.
pub fn solicit(
    (mac, source): (Mac, IpAddr),
    target: IpAddr,
    ids: &mut Identifications,
    out: &mut Vec<u8>,
) {
    if let (IpAddr::V4(source), IpAddr::V4(target)) = (source, target) {
        let everyone = NextHop::new(BROADCAST, &[]);
        return write_arp(out, &everyone, ARP_REQUEST, [(mac, source), ([0; 6], target)]);
    }
    let target = ip::widen(target);
    let group = Ipv6Addr::from_bits(SOLICITED_NODES.to_bits() | target.to_bits() & 0xFF_FFFF);
    let ip = Header { source, destination: group.into(), protocol: ICMPV6, hop_limit: ON_LINK };
    let body: [&[u8]; 4] = [&[0; 4], &target.octets(), &[SOURCE_MAC_OPTION, 1], &mac];
    write_icmp(out, (&NextHop::new(group_mac(group), &[]), mac), &ip, SOLICITATION, &body, ids);
}

/// RFC 2464, section 7.
fn group_mac(group: Ipv6Addr) -> Mac {
    let [.., a, b, c, d] = group.octets();
    [0x33, 0x33, a, b, c, d]
}

fn checksum(ip: &Header, message: &[u8]) -> u16 {
    let pseudo_header = if ip.protocol == ICMPV6 { ip.pseudo_header(message.len()) } else { 0 };
    tpgate_checksum::transport(pseudo_header, message)
}

/// `stations` are the sender and the target.
fn write_arp(out: &mut Vec<u8>, to: &NextHop, operation: u16, stations: [(Mac, Ipv4Addr); 2]) {
    out.resize(MAX_LINK_LEN, 0);
    let len = link::write(out, to, stations[0].0, ARP);
    out.truncate(len);
    out.extend(ARP_PREFIX.into_iter().chain(operation.to_be_bytes()));
    out.extend(stations.into_iter().flat_map(|(mac, ip)| mac.into_iter().chain(ip.octets())));
}

/// `body` is what follows the checksum.
fn write_icmp(
    out: &mut Vec<u8>,
    (to, from): (&NextHop, Mac),
    ip: &Header,
    kind: u8,
    body: &[&[u8]],
    ids: &mut Identifications,
) {
    let len = 4 + body.iter().map(|part| part.len()).sum::<usize>();
    out.resize(MAX_LINK_LEN + IPV6_LEN, 0);
    let mut at = link::write(out, to, from, ip.ether_type());
    at += ip.write(&mut out[at..], len, ids);
    out.truncate(at);
    out.extend([kind, 0, 0, 0]);
    body.iter().for_each(|part| out.extend_from_slice(part));
    let sum = checksum(ip, &out[at..]);
    out[at + 2..at + 4].copy_from_slice(&sum.to_be_bytes());
}

#[cfg(test)]
mod tests {
    use super::*;

    const MACS: [Mac; 2] = [[2, 0, 0, 0, 0, 1], [2, 0, 0, 0, 0, 2]];

    /// What the station with this address makes of a frame, and its answer.
    fn play(station: (Mac, IpAddr), bytes: &[u8]) -> (Option<Outcome>, Vec<u8>) {
        let (mut out, mac_of) = (Vec::new(), |it| (it == station.1).then_some(station.0));
        let ids = &mut Identifications::default();
        (link::parse(bytes).and_then(|frame| handle(&frame, mac_of, ids, &mut out)), out)
    }

    fn stations() -> [[(Mac, IpAddr); 2]; 2] {
        [["192.0.2.1", "192.0.2.2"], ["2001:db8::1", "2001:db8::2"]]
            .map(|pair| [0, 1].map(|index| (MACS[index], pair[index].parse().unwrap())))
    }

    fn question(asker: (Mac, IpAddr), target: IpAddr) -> Vec<u8> {
        let mut frame = Vec::new();
        solicit(asker, target, &mut Identifications::default(), &mut frame);
        frame
    }

    #[test]
    fn only_the_owner_of_an_address_answers_for_it() {
        for [asker, owner] in stations() {
            let question = question(asker, owner.1);
            assert_eq!(play(asker, &question).0, None);
            let (outcome, answer) = play(owner, &question);
            assert_eq!(outcome, Some(Outcome::Answered));
            let neighbour = Outcome::Neighbour(owner.1, NextHop::new(owner.0, &[]));
            assert_eq!(play(asker, &answer).0, Some(neighbour));
            assert!((0..question.len()).all(|len| play(owner, &question[..len]).0.is_none()));
        }
    }

    #[test]
    fn a_solicitation_that_a_router_has_forwarded_is_ignored() {
        let [asker, owner] = stations()[1];
        let mut question = question(asker, owner.1);
        question[link::ETHERNET_LEN + 7] -= 1;
        assert_eq!(play(owner, &question).0, None);
    }

    #[test]
    fn a_check_for_a_duplicate_address_is_answered_to_all_nodes() {
        let [(mac, _), owner] = stations()[1];
        let (_, answer) = play(owner, &question((mac, Ipv6Addr::UNSPECIFIED.into()), owner.1));
        let frame = link::parse(&answer).unwrap();
        let (ip, message) = ip::parse(&frame).unwrap();
        assert_eq!(
            (frame.destination, ip.destination),
            ([0x33, 0x33, 0, 0, 0, 1], ALL_NODES.into())
        );
        assert_eq!((message[0], message[4]), (ADVERTISEMENT, OVERRIDE));
    }
}
