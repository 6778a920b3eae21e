//! Ethernet frames as AF_XDP delivers them, the IP and TCP headers that the TUN carrier joins, and
//! the answers of netlink.

#![no_main]

use std::hint::black_box;
use std::net::SocketAddr;

use libfuzzer_sys::fuzz_target;
use tpgate_fuzz::{set_checksum, sow};
use tpgate_io::internals::coalesce::{MAX_HEAD_LEN, Segment, VIRTIO_LEN};
use tpgate_io::internals::{Destination, Link, body_of, frame, message, push_attribute};

const MACS: [u8; 12] = [2, 0, 0, 0, 0, 1, 2, 0, 0, 0, 0, 2];

/// The answer to a frame that is taken has the same headers, the other way round.
fn receive(bytes: &[u8]) {
    let Some(received) = frame::parse(bytes) else { return };
    let (payload, mut answer) = (&bytes[received.payload], vec![0; bytes.len()]);
    let (local, peer) = (received.destination, received.source);
    let len = frame::write(&mut answer, &received.way_back, local, peer, payload);
    // It is not taken if the destination is nothing to send from.
    if let Some(back) = frame::parse(&answer[..len]) {
        assert_eq!((back.source, back.destination, &answer[back.payload]), (local, peer, payload));
    }
}

fn join(first: &[u8], second: &[u8]) {
    let (Some(head), Some(tail)) = (Segment::parse(first), Segment::parse(second)) else { return };
    if tail.continues(&head) {
        let data_len = head.data.len() + tail.data.len();
        let len = head.write_head(&tail, data_len, &mut [0; MAX_HEAD_LEN]);
        assert_eq!(len, VIRTIO_LEN + first.len() - head.data.len());
    }
}

fn run(input: &[u8]) {
    receive(input);
    for link_len in (frame::ETHERNET_LEN..=frame::MAX_LINK_LEN).step_by(frame::TAG_LEN) {
        let mut repaired = input.to_vec();
        if let Some(header) = repaired.get_mut(link_len..link_len + frame::IPV4_LEN) {
            set_checksum(header, 10, 0);
            receive(&repaired);
        }
    }
    let (first, second) = input.split_at(input.len().div_ceil(2));
    join(first, second);
    if let Ok(body) = body_of(input) {
        black_box((Link::parse(body), Destination::parse(body)));
    }
}

fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    let families = [
        (frame::IPV4, ["192.0.2.1:1", "192.0.2.2:2"], 9),
        (frame::IPV6, ["[2001:db8::1]:1", "[2001:db8::2]:2"], 6),
    ];
    for (kind, addresses, protocol_at) in families {
        let [source, destination] = addresses.map(|it| it.parse::<SocketAddr>().unwrap());
        let mut packet = vec![0; frame::packet_len(destination.ip(), 4)];
        frame::write(&mut packet, &Default::default(), source, destination, b"data");
        for tags in 0..=frame::MAX_TAGS {
            let tags = [0x81, 0, 0, 5].repeat(tags);
            seeds.push([&MACS[..], &tags, &kind.to_be_bytes(), &packet].concat());
            assert!(frame::parse(seeds.last().unwrap()).is_some());
        }
        packet.truncate(packet.len() - frame::UDP_LEN - 4);
        packet[protocol_at] = 6;
        let tcp = |seq| [0, 1, 0, 2, 0, 0, 0, seq, 0, 0, 0, 1, 0x50, 0x10, 1, 0, 0, 0, 0, 0];
        seeds.push([0, 4].map(|seq| [&packet[..], &tcp(seq), b"data"].concat()).concat());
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
