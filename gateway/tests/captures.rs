//! The sending side of sessions of the SCPS reference implementation, replayed at the real binary.

#![allow(clippy::unwrap_used)]

mod support;

use std::fs::{self, File};
use std::io::Read;
use std::net::UdpSocket;
use std::path::{Path, PathBuf};
use std::sync::mpsc::channel;

use pcap_file::pcap::PcapReader;
use support::{Gateway, PATIENCE};
use tpgate_testkit::packet::{ACK, COMPRESSED, FIN, Packet, SYN, word};

const ETHERNET_LEN: usize = 14;
const UDP: u8 = 17;
const UDP_LEN: usize = 8;
const TIMESTAMPS: u8 = 8;
/// What the reference implementation sums in a compressed packet's pseudo-header.
const SCPS: u8 = 106;

fn captured(name: &str) -> PathBuf {
    let beside = || Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/captures");
    std::env::var_os("TPGATE_CAPTURES").map_or_else(beside, PathBuf::from).join("scps").join(name)
}

fn packets(name: &str) -> Vec<Packet> {
    let mut reader = PcapReader::new(File::open(captured(name)).unwrap()).unwrap();
    std::iter::from_fn(|| {
        let packet = Packet::decode(&reader.next_packet()?.unwrap().data[ETHERNET_LEN..]);
        Some(if packet.protocol == UDP { Packet::decode(&packet.data[UDP_LEN..]) } else { packet })
    })
    .collect()
}

fn timestamps_at(packet: &Packet) -> usize {
    packet.option_places().into_iter().find(|(kind, _)| *kind == TIMESTAMPS).unwrap().1.start
}

/// Moves the acknowledgement number by `shift`, and sets the timestamp's echo.
fn adapt(mut packet: Packet, shift: u32, echo: &[u8]) -> Vec<u8> {
    if packet.protocol != COMPRESSED {
        assert!(packet.has(ACK));
        let at = timestamps_at(&packet) + 4;
        packet.options[at..at + 4].copy_from_slice(echo);
        return Packet { ack: packet.ack.wrapping_add(shift), ..packet }.encode();
    }
    // Every header of this sender has both timestamps, and neither options nor SNACK.
    let mut bytes = std::mem::take(&mut packet.data);
    let [more, seq, ack] = [0x80, 0x02, 0x01].map(|bit| usize::from(bytes[1] & bit != 0));
    if ack == 1 {
        let number = word(&bytes[4 + more..]).wrapping_add(shift);
        bytes[4 + more..][..4].copy_from_slice(&number.to_be_bytes());
    }
    let at = 2 + more + 6 * ack + 4 * seq + 4;
    bytes[at..at + 4].copy_from_slice(echo);
    let sealed = Packet { protocol: SCPS, ..packet.clone() }.seal(bytes, at + 4 + more);
    packet.wrap(&sealed[20..])
}

fn is_fin(packet: &Packet) -> bool {
    match packet.protocol {
        COMPRESSED => packet.data[1] & 0x80 != 0 && packet.data[2] & 0x01 != 0,
        _ => packet.has(FIN),
    }
}

/// All that the backend reads. The session has to end in order, with no packet found invalid.
fn replay(name: &str, records: bool) -> Vec<u8> {
    let (sender, streams) = channel();
    let server = support::echo::backend(move |stream| sender.send(stream).unwrap());
    let gateway = Gateway::start(&format!(
        "[backend.ground]\nservers = '{server}'\nframing = '{}'\n[[listener]]\nprotocol = 'scps'\n\
         bind = '127.0.0.1:0'\nrecords = {records}\nbackend = 'ground'\n",
        if records { "u32" } else { "raw" }
    ));
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.connect(gateway.address()).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let receive = || {
        let mut datagram = [0; 2048];
        let len = socket.recv(&mut datagram).unwrap();
        Packet::decode(&datagram[..len])
    };

    let packets = packets(name);
    let [syn, syn_ack, rest @ .., last] = &packets[..] else { panic!("{name} is no session") };
    socket.send(&syn.encode()).unwrap();
    let answer = receive();
    assert_eq!((answer.flags, answer.protocol), (SYN | ACK, syn.protocol));
    let echo = &answer.options[timestamps_at(&answer)..][..4];
    let send = |packet: &Packet| {
        socket.send(&adapt(packet.clone(), answer.seq.wrapping_sub(syn_ack.seq), echo)).unwrap();
    };
    rest.iter().filter(|packet| packet.source.ip() == syn.source.ip()).for_each(send);

    let (mut stream, mut bytes) = (streams.recv_timeout(PATIENCE).unwrap(), Vec::new());
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.read_to_end(&mut bytes).unwrap();
    drop(stream);
    while !is_fin(&receive()) {}
    send(last);
    gateway.wait_for_metric("tpgate_flows_closed_total", &[("reason", "peer_closed")], 1);
    let dropped = |labels| gateway.metric("tpgate_packets_dropped_total", labels);
    assert_eq!(dropped(&[]), dropped(&[("reason", "duplicate")]), "{name}");
    bytes
}

#[test]
#[ignore = "needs captures of other implementations, in TPGATE_CAPTURES or beside the workspace"]
fn each_captured_sender_delivers_its_payload() {
    let payload = fs::read(captured("payload60k.txt")).unwrap();
    for name in ["bets_clean", "clean_udp", "compress", "records", "snack_loss"] {
        assert!(replay(&format!("{name}.pcap"), false) == payload, "{name}");
    }
}

#[test]
#[ignore = "needs captures of other implementations, in TPGATE_CAPTURES or beside the workspace"]
fn captured_records_are_thirty_sdus() {
    let payload = fs::read(captured("payload60k.txt")).unwrap();
    let sdus = payload.chunks(2000).map(|sdu| [&2000_u32.to_be_bytes(), sdu].concat());
    assert_eq!(sdus.len(), 30);
    assert!(replay("records.pcap", true) == sdus.flatten().collect::<Vec<_>>());
}
