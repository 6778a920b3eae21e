//! Ethernet frames as AF_XDP and memif deliver them, the IP and TCP headers that the TUN carrier joins, the
//! packets that are diverted to a transparent listener, and the answers of netlink.

#![no_main]

use std::cell::RefCell;
use std::hint::black_box;
use std::net::SocketAddr;

use libfuzzer_sys::fuzz_target;
use tpgate_fuzz::{set_checksum, sow};
use tpgate_io::NextHop;
use tpgate_io::internals::coalesce::{MAX_HEAD_LEN, Segment, VIRTIO_LEN};
use tpgate_io::internals::frame::udp::Envelope;
use tpgate_io::internals::frame::{control, ip, link, udp};
use tpgate_io::internals::{Destination, Link, body_of, message, push_attribute, tidy};
use tpgate_shard::internals::Syn;

const THEIRS: link::Mac = [2, 0, 0, 0, 0, 1];
const OURS: link::Mac = [2, 0, 0, 0, 0, 2];

thread_local! {
    static IDS: RefCell<ip::Identifications> = RefCell::default();
}

/// The answer to a frame that is taken has the same headers, the other way round.
fn receive(bytes: &[u8], ids: &mut ip::Identifications) {
    let Some(frame) = link::parse(bytes) else { return };
    let mut answer = Vec::new();
    let outcome = control::handle(&frame, |_| Some(OURS), ids, &mut answer);
    if matches!(outcome, Some(control::Outcome::Answered | control::Outcome::Echoed)) {
        // An advertisement may have an option that its solicitation lacked.
        assert!(answer.len() <= bytes.len() + 8);
        let answer = link::parse(&answer).unwrap();
        assert!(answer.ether_type == link::ARP || ip::parse(&answer).is_ok());
    }
    let Ok(udp::Received { source: peer, destination: local, payload }) = udp::parse(&frame) else {
        return;
    };
    let back =
        Envelope { next_hop: frame.sender, source_mac: OURS, source: local, destination: peer };
    let answer = back.to_frame(payload, ids);
    assert_eq!(answer[..6], bytes[6..12]);
    // It is not taken if the destination is nothing to send from.
    if let Ok(back) = udp::parse(&link::parse(&answer).unwrap()) {
        assert_eq!((back.source, back.destination, back.payload), (local, peer, payload));
    }
}

/// Receives the frame with good checksums for its IPv4 header, and for ICMP or ICMPv6.
fn receive_repaired(mut bytes: Vec<u8>, link_len: usize, ids: &mut ip::Identifications) {
    if let Some(header) =
        bytes.get_mut(link_len..link_len + ip::IPV4_LEN).filter(|it| it[0] == 0x45)
    {
        set_checksum(header, 10, 0);
    }
    if let Some((header, message)) = link::parse(&bytes).and_then(|frame| ip::parse(&frame).ok())
        && matches!(header.protocol, ip::ICMP | ip::ICMPV6)
    {
        let (start, len) = (message.as_ptr().addr() - bytes.as_ptr().addr(), message.len());
        let pseudo_header = if header.source.is_ipv6() { header.pseudo_header(len) } else { 0 };
        set_checksum(&mut bytes[start..start + len], 2, pseudo_header);
    }
    receive(&bytes, ids);
}

fn join(first: &[u8], second: &[u8]) {
    let (Some(head), Some(tail)) = (Segment::parse(first), Segment::parse(second)) else { return };
    if tail.continues(&head) {
        let data_len = head.data.len() + tail.data.len();
        let len = head.write_head(&tail, data_len, &mut [0; MAX_HEAD_LEN]);
        assert_eq!(len, VIRTIO_LEN + first.len() - head.data.len());
    }
}

/// `read` is a virtio header and a packet.
fn divert(read: &[u8]) {
    let mut tidied = read.to_vec();
    let len = tidy(&mut tidied);
    assert!((read.len().min(VIRTIO_LEN)..=read.len()).contains(&len));
    assert!(read.iter().zip(&tidied).filter(|(old, new)| old != new).count() <= 2);
    black_box(tidied.get(VIRTIO_LEN..len).and_then(Syn::parse));
}

fn run(input: &[u8]) {
    IDS.with_borrow_mut(|ids| {
        receive(input, ids);
        for link_len in (link::ETHERNET_LEN..=link::MAX_LINK_LEN).step_by(link::TAG_LEN) {
            receive_repaired(input.into(), link_len, ids);
        }
    });
    let (first, second) = input.split_at(input.len().div_ceil(2));
    join(first, second);
    divert(input);
    if let Ok(body) = body_of(input) {
        black_box((Link::parse(body), Destination::parse(body)));
    }
}

fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    let ids = &mut ip::Identifications::default();
    let families = [
        (["192.0.2.1:1", "192.0.2.2:2"], 9, [ip::ICMP, 8]),
        (["[2001:db8::1]:1", "[2001:db8::2]:2"], 6, [ip::ICMPV6, 128]),
    ];
    for (addresses, protocol_at, [icmp, echo_request]) in families {
        let [source, destination] = addresses.map(|it| it.parse::<SocketAddr>().unwrap());
        let envelope =
            Envelope { next_hop: NextHop::untagged(OURS), source_mac: THEIRS, source, destination };
        let frame = envelope.to_frame(b"data", ids);
        for tags in 0..=link::MAX_TAGS {
            seeds.push([&frame[..12], &[0x81, 0, 0, 5].repeat(tags), &frame[12..]].concat());
            assert!(udp::parse(&link::parse(seeds.last().unwrap()).unwrap()).is_ok());
        }
        let (mut ping, mut question, asker) = (frame.clone(), Vec::new(), (THEIRS, source.ip()));
        let udp_at = frame.len() - udp::UDP_LEN - 4;
        (ping[link::ETHERNET_LEN + protocol_at], ping[udp_at], ping[udp_at + 1]) =
            (icmp, echo_request, 0);
        control::solicit(asker, destination.ip(), ids, &mut question);
        seeds.extend([ping, question]);
        let mut packet = frame[link::ETHERNET_LEN..udp_at].to_vec();
        packet[protocol_at] = 6;
        let tcp = |seq| [0, 1, 0, 2, 0, 0, 0, seq, 0, 0, 0, 1, 0x50, 0x10, 1, 0, 0, 0, 0, 0];
        seeds.push([0, 4].map(|seq| [&packet[..], &tcp(seq), b"data"].concat()).concat());

        // A SYN with options, whose checksum is left to the device.
        let mut syn = [&tcp(0)[..], &[1, 1, 19, 2]].concat();
        (syn[12], syn[13]) = (0x60, 2);
        let (len_at, len) =
            if source.is_ipv4() { (3, packet.len() + syn.len()) } else { (5, syn.len()) };
        packet[len_at] = len as u8;
        let virtio = [0, 0, packet.len() as u16, 16].map(u16::to_ne_bytes).concat();
        seeds.push([&[1, 0][..], &virtio, &packet, &syn].concat());
        assert!(Syn::parse(&seeds.last().unwrap()[VIRTIO_LEN..]).is_some());
    }
    for (kind, header_len, attribute) in
        [(libc::RTM_NEWLINK, 16, libc::IFLA_MTU), (libc::RTM_NEWROUTE, 12, libc::RTA_OIF)]
    {
        let mut body = vec![0; header_len];
        push_attribute(&mut body, libc::IFLA_IFNAME, b"tpg0\0");
        push_attribute(&mut body, attribute, &1500u32.to_ne_bytes());
        seeds.push(message(kind, 0, &body));
    }
    seeds.push(message(libc::NLMSG_ERROR as u16, 0, &(-libc::ENODEV).to_ne_bytes()));
    seeds
}

fuzz_target!(init: sow(seeds), |input: &[u8]| run(input));
