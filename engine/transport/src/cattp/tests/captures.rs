//! Sessions between other implementations, from pcap files of raw IPv4.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use pcap_file::DataLink;
use pcap_file::pcap::PcapReader;

use super::host::{Host, settings};
use super::notation::PORTS;
use crate::cattp::pdu::{Body, Payload, Pdu};
use crate::{Cause, Ending, Flow};

const UDP_HEADER_LEN: usize = 8;

fn datagrams(path: &Path) -> Vec<Vec<u8>> {
    let mut reader = PcapReader::new(File::open(path).unwrap()).unwrap();
    assert_eq!(reader.header().datalink, DataLink::RAW);
    std::iter::from_fn(|| {
        let packet = reader.next_packet()?.unwrap().data;
        Some(packet[usize::from(packet[0] & 0xF) * 4 + UDP_HEADER_LEN..].to_vec())
    })
    .collect()
}

/// The client's PDUs go in as they are, and our upper layer does what the captured server did.
fn replay(path: &Path) {
    let mut host = Host::listening(settings());
    let datagrams = datagrams(path);
    let pdus = datagrams.iter().map(|datagram| {
        let pdu = Pdu::parse(datagram, tpgate_checksum::internet(datagram) == 0, u16::MAX).unwrap();
        let mut again = Vec::new();
        pdu.emit(&mut again);
        assert_eq!(&again, datagram);
        pdu
    });
    let pdus: Vec<Pdu<'_>> = pdus.collect();
    host.initial = pdus[1].seq.0;
    for (pdu, datagram) in pdus.iter().zip(&datagrams) {
        match pdu.body {
            _ if pdu.source == PORTS.peer => host.receive_bytes(datagram).unwrap(),
            Body::Syn(_) => {
                assert_eq!(host.flow().0.identity().to_string(), "89490100000000000001");
            }
            Body::Ack { payload: Payload::Data { bytes, .. }, .. } => {
                host.queue(str::from_utf8(bytes).unwrap()).unwrap();
            }
            Body::Ack { .. } => {}
            Body::Rst { .. } => host.flow().0.close(Cause::Normal),
        }
        host.output();
    }
    assert_eq!(host.sdus, ["hello"]);
    assert!(matches!(host.ended(), Some((Ending::Closed | Ending::PeerClosed, 0))));
}

#[test]
#[ignore = "needs captures of other implementations, in TPGATE_CAPTURES or beside the workspace"]
fn captured_sessions_parse_and_replay() {
    let beside = || Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../shared/captures");
    let folder = std::env::var_os("TPGATE_CAPTURES").map_or_else(beside, PathBuf::from);
    let files = fs::read_dir(folder.join("cattp")).expect("a folder of captures");
    let paths: Vec<PathBuf> = files.map(|file| file.unwrap().path()).collect();
    assert!(!paths.is_empty());
    paths.iter().for_each(|path| replay(path));
}
