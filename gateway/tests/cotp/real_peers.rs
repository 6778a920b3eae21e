//! What deployed clients of class 0 do, against the defaults.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::thread;
use std::time::Duration;

use crate::entity::{Network, Peer};
use crate::peer::pattern;
use crate::peer::server::End;
use crate::rig::{Rig, expect_closed};
use crate::setup::{Setup, hex, output_of};
use crate::tpdu::*;

on_every_runtime!(
    tpdus_above_the_agreed_size_are_taken_and_never_sent,
    a_disconnect_with_any_references_is_a_normal_close,
    the_confirm_echoes_both_tsaps_and_the_size,
    empty_data_tpdus_are_taken_and_never_sent,
    a_large_size_text_tsaps_reference_0_and_any_number_are_taken,
    without_a_size_a_tpdu_fills_a_tpkt,
    a_tpkt_may_be_split_anywhere_or_share_a_read,
    a_size_out_of_range_and_a_wrong_header_length_are_protocol_errors,
);

const USUAL_REQUEST: &str = "03000016 11e00000000100 c1020100 c2020102 c0010a";

fn tpdus_above_the_agreed_size_are_taken_and_never_sent(rig: Rig) {
    let gateway = Setup::tpkt(rig).start_echo();
    let mut peer = Peer::connect(&Network::tcp(gateway.address()), 0, 1);
    for len in [1, 1021, 1024, 60_000, 65_528] {
        let tpdu = peer.data_tpdu(EOT, &pattern(len, len));
        peer.network.send(&tpdu);
        assert!(peer.receive() == pattern(len, len));
    }
    peer.release(&[]);
    expect_closed(&gateway, "peer_closed", 1);
}

fn a_disconnect_with_any_references_is_a_normal_close(rig: Rig) {
    let (gateway, server) = Setup::tpkt(rig).start();
    for disconnect in ["0300000c 0680000100010000", "0300000b 06800000000000"] {
        let mut peer = Peer::connect(&Network::tcp(gateway.address()), 0, 7);
        let last = tpkt(&peer.data_tpdu(EOT, b"last").0);
        peer.network.write(&[last, hex(disconnect)].concat());
        let mut stream = server.accept();
        assert_eq!((stream.receive(), stream.end()), (b"last".into(), End::Fin));
        peer.network.expect_end();
    }
    expect_closed(&gateway, "peer_closed", 2);
}

fn the_confirm_echoes_both_tsaps_and_the_size(rig: Rig) {
    let gateway = Setup::tpkt(rig).start_echo();
    let network = Network::tcp(gateway.address());
    network.write(&hex(USUAL_REQUEST));
    let confirm = network.next();
    assert_eq!((tpkt(&confirm.0).len(), confirm.0[1], confirm.destination()), (22, CC, Some(1)));
    let parameters = [CALLING, CALLED, SIZE].map(|code| confirm.parameter(code).unwrap());
    assert_eq!(parameters, [&[1, 0][..], &[1, 2], &[10]]);
}

fn empty_data_tpdus_are_taken_and_never_sent(rig: Rig) {
    let gateway = Setup::tpkt(rig).start_echo();
    let mut peer = Peer::connect(&Network::tcp(gateway.address()), 0, 1);
    for len in [1021, 2042, 5] {
        peer.network.write(&hex("0300000702f000 0300000702f000"));
        peer.assert_echo(&pattern(0, len));
    }
    peer.network.write(&hex("0300000702f000"));
    peer.release(&[]);
    expect_closed(&gateway, "peer_closed", 1);
}

fn a_large_size_text_tsaps_reference_0_and_any_number_are_taken(rig: Rig) {
    let gateway = Setup::tpkt(rig).start_echo();
    let (network, tsap) = (Network::tcp(gateway.address()), b"SIMATIC-ROOT-HMI");
    let header = [hex("e0 0000 0000 00 c0010d"), parameter(CALLED, tsap), parameter(CALLING, tsap)];
    network.send(&Tpdu::new(&header.concat(), &[], false));
    let confirm = network.next();
    assert_eq!((confirm.code(), confirm.class(), confirm.destination()), (CC, 0, Some(0)));
    assert_eq!(confirm.parameter(SIZE).unwrap(), [13]);
    assert_eq!(confirm.parameter(CALLED).unwrap(), tsap);
    network.send(&Tpdu::new(&[DT, EOT | 0x55], &pattern(0, 9000), false));
    assert_eq!([network.next().0.len(), network.next().data().len()], [8192, 9000 - 8189]);
}

fn without_a_size_a_tpdu_fills_a_tpkt(rig: Rig) {
    let gateway = Setup::tpkt(rig).start_echo();
    let network = Network::tcp(gateway.address());
    network.write(&hex("0300000b 06e00000000100"));
    assert_eq!(network.next().parameter(SIZE), None);
    let largest = Tpdu::new(&[DT, EOT], &pattern(0, 65_528), false);
    network.send(&largest);
    assert!(network.next() == largest);
}

fn a_tpkt_may_be_split_anywhere_or_share_a_read(rig: Rig) {
    let gateway = Setup::tpkt(rig).start_echo();
    let bytes = hex(&format!("{USUAL_REQUEST} 0300000802f00061 0300000802f08062 0300000802f08063"));
    for step in [1, 3, 5, 23, bytes.len()] {
        let network = Network::tcp(gateway.address());
        for part in bytes.chunks(step) {
            network.write(part);
            thread::sleep(Duration::from_millis(1));
        }
        assert_eq!(network.next().code(), CC);
        assert_eq!([network.next().0, network.next().0], [hex("02f0806162"), hex("02f08063")]);
    }
}

fn a_size_out_of_range_and_a_wrong_header_length_are_protocol_errors(rig: Rig) {
    let gateway = Setup::tpkt(rig).start_echo();
    let network = Network::tcp(gateway.address());
    network.write(&hex(&USUAL_REQUEST.replace("c0010a", "c001a2")));
    assert_eq!(network.next().code(), ER);
    network.expect_end();

    let mut peer = Peer::connect(&Network::tcp(gateway.address()), 0, 1);
    peer.network.write(&hex("03000008 03f08032"));
    peer.expect(ER);
    peer.network.expect_end();
    expect_closed(&gateway, "protocol_error", 1);
}

pub(crate) fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

fn assert_client_echoes(interpreter: &mut Command, script: &str) {
    let gateway = Setup::tpkt(Rig::new("epoll", 2)).start_echo();
    let sizes = [1, 2, 127, 1020, 1021, 1022, 1024, 1025, 2042, 2048, 8192, 30_000, 60_000];
    let sizes = sizes.map(|size: u32| size.to_string());
    interpreter.arg(workspace().join("gateway/tests/cotp/clients").join(script));
    let echoed = output_of(interpreter.arg(gateway.address().port().to_string()).args(&sizes));
    assert_eq!(echoed.lines().collect::<Vec<_>>(), sizes);
    expect_closed(&gateway, "peer_closed", 1);
}

#[test]
#[ignore = "needs python-snap7 in target/venv"]
fn python_snap7_exchanges_sdus() {
    let python = workspace().join("target/venv/bin/python");
    assert_client_echoes(&mut Command::new(python), "snap7_echo.py");
}

#[test]
#[ignore = "needs node, and iso-on-tcp in target/node"]
fn iso_on_tcp_exchanges_sdus() {
    let modules = workspace().join("target/node/node_modules");
    assert_client_echoes(Command::new("node").env("NODE_PATH", modules), "iso_on_tcp_echo.js");
}

/// The client's segments, and the TSDUs that tshark finds in them.
fn client_side(capture: &Path) -> (Vec<Vec<u8>>, Vec<Vec<u8>>) {
    let column = |filter: &str, field: &str| -> Vec<_> {
        let mut tshark = Command::new("tshark");
        // Without the layers above, tshark shows each whole TSDU as plain data.
        for protocol in ["t125", "s7comm", "ses", "mms", "h1", "smb", "rdp"] {
            tshark.args(["--disable-protocol", protocol]);
        }
        let filter = format!("tcp.dstport == 102 && !tcp.analysis.retransmission && {filter}");
        tshark.arg("-r").arg(capture).args(["-Y", &filter, "-T", "fields", "-e", field]);
        output_of(&mut tshark).lines().map(hex).collect()
    };
    (column("tcp.len > 0", "tcp.payload"), column("cotp.eot == 1", "data.data"))
}

#[test]
#[ignore = "needs tshark, and captures of other implementations in TPGATE_CAPTURES or beside the workspace"]
fn each_captured_client_gives_the_backend_the_tsdus_that_tshark_finds() {
    let beside = || workspace().join("../shared/captures");
    let folder = std::env::var_os("TPGATE_CAPTURES").map_or_else(beside, PathBuf::from);
    let (gateway, server) = Setup::tpkt(Rig::new("epoll", 1)).start();
    for (name, count) in [("iso9506-1-mms", 5), ("s7comm", 18), ("s7comm-plus", 12)] {
        let (segments, tsdus) = client_side(&folder.join(format!("cotp/ndpi_{name}.pcap")));
        assert_eq!(tsdus.len(), count, "{name}");
        let network = Network::tcp(gateway.address());
        network.write(&segments[0]);
        assert_eq!(network.next().code(), CC, "{name}");
        segments[1..].iter().for_each(|segment| network.write(segment));
        network.close();
        let mut stream = server.accept();
        tsdus.iter().for_each(|tsdu| assert_eq!(&stream.receive(), tsdu, "{name}"));
        assert_eq!(stream.end(), End::Fin, "{name}");
    }
    assert_eq!(gateway.metric("tpgate_packets_dropped_total", &[]), 0);
}
