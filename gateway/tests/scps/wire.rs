//! Wireshark's dissector judges what two gateways send each other.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::process::Command;
use std::sync::mpsc::{Receiver, channel};
use std::thread;
use std::time::Duration;

use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};

use crate::noise;
use crate::support::echo::echo_backend;
use crate::support::{BINARY, Gateway, PATIENCE};

/// A UDP relay that loses every seventh full packet, and tells of every packet that it passes.
fn lossy_tap(far: SocketAddr) -> (SocketAddr, Receiver<Vec<u8>>) {
    let (socket, (tap, packets)) = (UdpSocket::bind("127.0.0.1:0").unwrap(), channel());
    let address = socket.local_addr().unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    thread::spawn(move || {
        let (mut packet, mut near, mut full) = ([0; 2048], far, 0);
        while let Ok((len, source)) = socket.recv_from(&mut packet) {
            near = if source == far { near } else { source };
            full += usize::from(len > 1000);
            if (len <= 1000 || full % 7 != 0) && tap.send(packet[..len].to_vec()).is_ok() {
                socket.send_to(&packet[..len], if source == far { near } else { far }).unwrap();
            }
        }
    });
    (address, packets)
}

#[test]
#[ignore = "needs tshark"]
fn tshark_decodes_our_options() {
    let folder = tempfile::tempdir().unwrap();
    let (control, capture) = (folder.path().join("control"), folder.path().join("pair.pcap"));
    let far = Gateway::start(&format!(
        "backend.b.servers = '{}'\n[[listener]]\nprotocol = 'scps'\nbind = '127.0.0.1:0'\nrecords = true\nbackend = 'b'\n",
        echo_backend()
    ));
    let (tap, packets) = lossy_tap(far.address());
    let near = Gateway::start(&format!(
        "[admin]\nlisten = '127.0.0.1:0'\ncontrol = '{}'\n[[outbound]]\nname = 'link'\nprotocol = 'scps'\naccept = '127.0.0.1:0'\n\
         peer = '{tap}'\nport = 40001\nrecords = true\nframing = 'u16'\nscps = {{ precedence = 10 }}\n",
        control.display()
    ));
    assert!(
        Command::new(BINARY)
            .args(["ctl", "route", "link", "corrupted", "--socket"])
            .arg(&control)
            .output()
            .unwrap()
            .status
            .success()
    );
    let record = [&20_000u16.to_be_bytes()[..], &noise(20_000)].concat();
    let (mut stream, mut echo) =
        (TcpStream::connect(near.address()).unwrap(), vec![0; record.len()]);
    stream.write_all(&record).unwrap();
    stream.read_exact(&mut echo).unwrap();
    assert!(echo == record);
    drop(stream);
    near.wait_for_metric("tpgate_flows_closed_total", &[("reason", "backend_closed")], 1);

    let header = PcapHeader { datalink: DataLink::RAW, ..PcapHeader::default() };
    let mut writer =
        PcapWriter::with_header(std::fs::File::create(&capture).unwrap(), header).unwrap();
    for packet in packets.try_iter() {
        writer
            .write_packet(&PcapPacket::new(Duration::ZERO, packet.len() as u32, &packet))
            .unwrap();
    }
    let count = |filter: &str| {
        let mut tshark = Command::new("tshark");
        tshark.args([
            "-o",
            "tcp.check_checksum:TRUE",
            "-o",
            "ip.check_checksum:TRUE",
            "-Y",
            filter,
            "-r",
        ]);
        let output = tshark.arg(&capture).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap().lines().count()
    };
    // tshark 4.0 calls every SNACK malformed once it has read it, the reference implementation's too.
    assert_eq!(count("_ws.malformed and not tcp.options.snack"), 0);
    assert_eq!(
        count(
            "not (tcp.checksum.status == 1 and ip.checksum.status == 1 and ip.dsfield.dscp == 40)"
        ),
        0
    );
    for present in [
        "tcp.flags.syn == 1 and tcp.options.scpsflags.snack1 == 1 and tcp.options.scpsflags.snack2 == 1 and tcp.options.scpsflags.bets == 0",
        "tcp.options.snack.offset == 0 and tcp.options.snack.size == 1",
        "tcp.options.sack_perm",
        "tcp.options.scpsrec",
        "tcp.options.scpscor",
    ] {
        assert!(count(present) > 0, "no packet has {present}");
    }
}
