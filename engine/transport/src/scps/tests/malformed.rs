//! Bad headers and options are dropped with a reason, and leave the connection as it was.

use super::host::{Host, settings};
use super::notation::unhex;
use super::packet::{COMPRESSED, Packet, checksum};
use crate::DropReason;
use crate::scps::Settings;

const DATA: &str = ". 1+10 ack=1";

#[track_caller]
fn is_dropped(host: &mut Host, bytes: &[u8], reason: DropReason) {
    assert_eq!(host.receive_bytes(bytes), Err(reason));
    host.expect(&[]);
}

/// The data segment with its IPv4 header changed, and that header's checksum right.
fn with_ip_header(host: &Host, change: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut header = host.notation.read(DATA).encode();
    let segment = header.split_off(20);
    change(&mut header);
    header[10..12].fill(0);
    let sum = checksum(&header);
    header[10..12].copy_from_slice(&sum.to_be_bytes());
    [header, segment].concat()
}

#[test]
fn options_of_impossible_length() {
    let mut host = Host::plain();
    let unending = ["fe00", "fe01", "fe05aabb", "010101fe"];
    let known = ["020305", "0302", "040300", "0506aabbccdd", "0806aabbccdd", "0b0300", "0d02"];
    for raw in unending.iter().chain(&known).chain(&["1505aabbcc", "160300", "170300"]) {
        host.drops(&format!("{DATA} raw={raw}"), DropReason::Malformed, &[]);
    }
    host.on(DATA, &[". 1 ack=11"]);
}

#[test]
fn unknown_options_padding_and_extended_capabilities_are_skipped() {
    let syn = "S 0 raw=01 raw=1002 raw=1402 scps=4000 raw=1406aabbccdd ws=1 raw=00ff01";
    Host::listening(settings()).on(syn, &["S. 0 ack=1 scps=4000 ws=10"]);
}

#[test]
fn a_data_offset_outside_the_segment_or_no_meaningful_flag() {
    let mut host = Host::plain();
    let packet = host.notation.read(DATA);
    for words in [0, 4, 8, 15] {
        let mut segment = packet.segment();
        segment[12] = words << 4;
        is_dropped(&mut host, &packet.seal(segment, 16), DropReason::Malformed);
    }
    is_dropped(&mut host, &packet.seal(packet.segment()[..19].into(), 16), DropReason::Malformed);
    host.drops("- 1+10", DropReason::Malformed, &[]);
    host.drops("FPU 1+10", DropReason::Malformed, &[]);
}

#[test]
fn every_truncation_and_every_damaged_bit() {
    for ipv6 in [false, true] {
        let host = Host::listening(settings());
        let mut host = if ipv6 { host.over_ipv6() } else { host }.opened_by("S 0", ". 1 ack=1");
        let bytes = host.notation.read(DATA).encode();
        for len in 0..bytes.len() {
            is_dropped(&mut host, &bytes[..len], DropReason::Truncated);
        }
        is_dropped(&mut host, &[&bytes[..], &[0]].concat(), DropReason::Malformed);
        // No checksum covers the first eight bytes of IPv6.
        for bit in if ipv6 { 64 } else { 0 }..bytes.len() * 8 {
            let mut damaged = bytes.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert!(host.receive_bytes(&damaged).is_err(), "bit {bit}");
        }
        host.on(DATA, &[". 1 ack=11"]);
    }
}

#[test]
fn ipv4_fragments_are_dropped_and_options_skipped() {
    let mut host = Host::plain();
    for (at, value, reason) in [
        (6, 0x20, DropReason::Fragment),
        (7, 1, DropReason::Fragment),
        (0, 0x44, DropReason::Malformed),
        (0, 0x55, DropReason::Malformed),
        (0, 0x4F, DropReason::Truncated),
        (9, 132, DropReason::Foreign),
    ] {
        let bytes = with_ip_header(&host, |header| header[at] = value);
        is_dropped(&mut host, &bytes, reason);
    }
    let bytes = with_ip_header(&host, |header| {
        header.extend([1; 4]);
        (header[0], header[3]) = (0x46, header[3] + 4);
    });
    assert_eq!(host.receive_bytes(&bytes), Ok(()));
    host.expect(&[". 1 ack=11"]);
}

#[test]
fn ipv6_fragments_are_dropped_and_options_skipped() {
    let mut host = Host::listening(settings()).over_ipv6().opened_by("S 0", ". 1 ack=1");
    let packet = host.notation.read(DATA);
    let behind = |protocol, header| {
        Packet { protocol, ..packet.clone() }
            .wrap(&[&unhex(header), &packet.encode()[40..]].concat())
    };
    is_dropped(&mut host, &behind(44, "0600000100000001"), DropReason::Fragment);
    is_dropped(&mut host, &behind(60, "06ff010400000000"), DropReason::Truncated);
    assert_eq!(host.receive_bytes(&behind(0, "3c00010400000000 0600010400000000")), Ok(()));
    host.expect(&[". 1 ack=11"]);
}

/// RFC 1122 4.2.3.10
#[test]
fn a_syn_from_or_to_no_single_host_or_to_another_address() {
    let mut host = Host::listening(settings());
    let syn = host.notation.read("S 0");
    for address in ["224.0.0.1:1", "255.255.255.255:1", "0.0.0.0:1"].map(|a| a.parse().unwrap()) {
        for packet in [
            Packet { source: address, ..syn.clone() },
            Packet { destination: address, ..syn.clone() },
        ] {
            is_dropped(&mut host, &packet.encode(), DropReason::Foreign);
        }
    }
    let address = Some("192.0.2.7".parse().unwrap());
    Host::listening(Settings { address, ..settings() }).drops("S 0", DropReason::Foreign, &[]);
}

#[test]
fn a_compressed_header_for_no_connection_or_without_its_fields() {
    let mut host = Host::listening(settings());
    let packet = Packet { protocol: COMPRESSED, ..host.notation.read(DATA) };
    is_dropped(&mut host, &packet.seal(unhex("2102 00000001 0000 aa"), 6), DropReason::NoFlow);
    is_dropped(&mut host, &packet.seal(unhex("2103 00000001 0000"), 6), DropReason::Malformed);
}
