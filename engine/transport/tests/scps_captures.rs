//! Transfers between two of MITRE's reference implementation, with us as the receiver.

#![cfg(test)]

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use pcap_file::pcap::PcapReader;
use tpgate_transport::scps::{BestEffort, Connection, Settings};
use tpgate_transport::{Buffers, Cause, DropReason, Ending, Event, Flow, Instant, Protocol};

const ETHERNET_LEN: usize = 14;
const IP_LEN: usize = 20;
const UDP: u8 = 17;
const UDP_LEN: usize = 8;

fn folder() -> PathBuf {
    let beside = || Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../shared/captures");
    std::env::var_os("TPGATE_CAPTURES").map_or_else(beside, PathBuf::from).join("scps")
}

/// The IP packets, out of their UDP where they travel in it.
fn packets(name: &str) -> Vec<(Duration, Vec<u8>)> {
    let mut reader = PcapReader::new(File::open(folder().join(name)).unwrap()).unwrap();
    std::iter::from_fn(|| {
        let frame = reader.next_packet()?.unwrap();
        let outer = &frame.data[ETHERNET_LEN..];
        let inner = if outer[9] == UDP { &outer[IP_LEN + UDP_LEN..] } else { outer };
        Some((frame.timestamp, inner.to_vec()))
    })
    .collect()
}

fn parse<'a>(settings: &Settings, bytes: &'a [u8]) -> tpgate_transport::scps::Packet<'a> {
    let mut intact = [false];
    Connection::verify(&[bytes], &mut intact);
    Connection::parse(settings, bytes, intact[0]).unwrap()
}

/// We take the captured receiver's initial number, so the sender's packets go in unchanged.
fn replay(name: &str, settings: Settings) -> Vec<Vec<u8>> {
    let (packets, settings) = (packets(name), Arc::new(settings));
    let ((start, syn), (_, answer)) = (&packets[0], &packets[1]);
    let initial = u32::from_be_bytes(answer[IP_LEN + 4..][..4].try_into().unwrap());
    let (opening, entropy) = (parse(&settings, syn), u64::from(initial) << 32);
    let mut flow = Connection::accept(settings.clone(), &opening, entropy, Instant::ZERO);
    let (mut buffers, mut sdus) = (Buffers::new(1 << 24), Vec::new());
    flow.poll_transmit(Instant::ZERO, &mut buffers, &mut Vec::new()).unwrap();

    for (time, bytes) in packets[1..].iter().filter(|(_, bytes)| bytes[12..16] == syn[12..16]) {
        let (now, packet) = (Instant::ZERO + (*time - *start), parse(&settings, bytes));
        let name = Connection::name(&packet);
        assert!(name == Connection::name(&opening) || Some(name) == flow.alias());
        flow.handle_timeout(now, &mut buffers);
        let taken = flow.handle_packet(&packet, now, &mut buffers);
        assert!(matches!(taken, Ok(()) | Err(DropReason::Duplicate)), "{taken:?}");
        while flow.next_sdu(&buffers).is_some() {
            flow.read_sdu(&mut buffers, sdus.push_mut(Vec::new()));
        }
        if flow.peer_finished() {
            flow.close(Cause::Normal);
        }
        while flow.poll_transmit(now, &mut buffers, &mut Vec::new()).is_some() {}
    }
    let last = std::iter::from_fn(|| flow.poll_event()).last();
    assert_eq!(last, Some(Event::Ended { ending: Ending::PeerClosed, undelivered: 0 }), "{name}");
    assert!(sdus.concat() == fs::read(folder().join("payload60k.txt")).unwrap(), "{name}");
    sdus
}

#[test]
#[ignore = "needs captures of other implementations, in TPGATE_CAPTURES or beside the workspace"]
fn each_captured_transfer_arrives_whole() {
    for name in ["clean_udp", "snack_loss", "compress", "bets_clean", "records"] {
        replay(&format!("{name}.pcap"), Settings::default());
    }
    let mut settings = Settings::default();
    settings.best_effort = Some(BestEffort::default());
    replay("bets_clean.pcap", settings);

    let mut settings = Settings::default();
    settings.records = true;
    let lens: Vec<usize> = replay("records.pcap", settings).iter().map(Vec::len).collect();
    assert_eq!(lens, [2000; 30]);
}
