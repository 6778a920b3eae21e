//! Wireshark's dissector reads what we write.

use std::io::Write;
use std::process::{Command, Stdio};
use std::time::Duration;

use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};

use super::host::{Host, settings};
use super::pair::{Faults, Pair};
use crate::cotp::Settings;

/// For each NSDU, the values of `fields`.
fn dissect(nsdus: &[Vec<u8>], fields: &[&str]) -> Vec<Vec<String>> {
    let header = PcapHeader { datalink: DataLink::USER0, ..PcapHeader::default() };
    let mut capture = PcapWriter::with_header(Vec::new(), header).unwrap();
    for nsdu in nsdus {
        capture.write_packet(&PcapPacket::new(Duration::ZERO, nsdu.len() as u32, nsdu)).unwrap();
    }
    let mut tshark = Command::new("tshark")
        .args(["-r", "-", "--disable-protocol", "t125", "-T", "fields"])
        .args(["-o", r#"uat:user_dlts:"User 0 (DLT=147)","ositp","0","","0","""#])
        .args(fields.iter().flat_map(|field| ["-e", field]))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .expect("tshark is installed");
    tshark.stdin.take().unwrap().write_all(&capture.into_writer()).unwrap();
    let text = String::from_utf8(tshark.wait_with_output().unwrap().stdout).unwrap();
    text.lines().map(|line| line.split('\t').map(String::from).collect()).collect()
}

/// A conversation with the errors that the class recovers from, and an ER.
fn conversation(class: u8, extended_format: bool) -> Vec<Vec<u8>> {
    let (calling_tsap, called_tsap) = (b"from".into(), b"to".into());
    let ours =
        Settings { extended_format, calling_tsap, called_tsap, tpdu_size: 384, ..settings(class) };
    let sdus = ["one", "!two", &"three".repeat(100)].map(String::from).to_vec();
    let cuts = if class % 2 == 1 { vec![300] } else { vec![] };
    let faults = Faults { cuts: cuts.into(), ..Faults::default() };
    let mut pair = Pair::new([ours.clone(), ours], [sdus.clone(), sdus], faults, 1);
    pair.run();
    let mut host = Host::open(class);
    host.receive(if class == 4 { "63 000a 00 ck" } else { "30 000a 00" }).ok();
    pair.carried.into_iter().chain(host.output()).collect()
}

#[test]
#[ignore = "needs tshark"]
fn tshark_decodes_our_tpdus_of_every_class() {
    let kinds = ["7def", "125678cdef", "12678cdef", "125678cdef", "1268cdef"];
    let runs = [
        (0, false),
        (1, false),
        (2, false),
        (2, true),
        (3, false),
        (3, true),
        (4, false),
        (4, true),
    ];
    let conversations = runs.map(|(class, extended)| conversation(class, extended));
    let fields = ["cotp.type", "cotp.class", "cotp.eot", "cotp.dst-tsap", "_ws.malformed"];
    let mut rows = dissect(&conversations.concat(), &fields).into_iter();
    for ((class, _), nsdus) in runs.into_iter().zip(conversations) {
        let rows: Vec<_> = rows.by_ref().take(nsdus.len()).collect();
        assert!(
            rows.len() == nsdus.len()
                && rows.iter().all(|row| !row[0].is_empty() && row[4].is_empty()),
            "{rows:?}"
        );
        for connect in &rows[..2] {
            assert_eq!((&connect[1][..], &connect[3][..]), (&class.to_string()[..], "to"));
        }
        let mut seen: Vec<_> = rows
            .iter()
            .flat_map(|row| row[0].split(','))
            .filter_map(|kind| kind.chars().last())
            .collect();
        seen.sort_unstable();
        seen.dedup();
        assert_eq!(String::from_iter(seen), kinds[usize::from(class)], "class {class}");
        assert!(rows.iter().filter(|row| row[2] == "0").count() >= 2, "{rows:?}");
    }
}
