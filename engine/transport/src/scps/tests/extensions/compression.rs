//! Header compression (3.6). The peer's id is 21.

use super::super::host::{Host, route, settings, settings_on};
use super::super::notation::{hex, pattern, unhex};
use super::super::packet::{COMPRESSED, Packet};
use super::millis;
use crate::scps::{Compression, Connection, RouteSettings, Settings};
use crate::{Cause, DropReason, Ending, Flow, Protocol};

/// Full segments have 1,000 bytes.
pub(super) const BOTH_WAYS: &str = "mss=988 scps=7021";

/// A connection whose headers are written in hex. `<N>` is the peer's number N and `[N]` ours.
pub(super) struct Compressed {
    pub(super) host: Host,
    id: String,
    /// The protocol in the pseudo-header of the peer's checksums.
    summed_as: u8,
}

impl Compressed {
    pub(super) fn open(settings: Settings, syn_fields: &str) -> Self {
        Self::accept(Host::listening(settings), syn_fields, COMPRESSED)
    }

    pub(super) fn accept(mut host: Host, syn_fields: &str, summed_as: u8) -> Self {
        host.receive(&format!("S 0 {syn_fields}")).unwrap();
        let id = host.field_of("S. 0", "scps")[2..].to_owned();
        host.wait(100);
        let mut connection = Self { host, id, summed_as };
        connection.on("21 01 ffff [1]", 0..0, &[]);
        connection
    }

    fn bytes(&self, header: &str) -> Vec<u8> {
        let field = |text: &str| {
            let base = match text.as_bytes()[0] {
                b'<' => self.host.notation.theirs,
                b'[' => self.host.notation.ours,
                _ => return unhex(text),
            };
            base.wrapping_add(text[1..text.len() - 1].parse().unwrap()).to_be_bytes().into()
        };
        header.split(' ').flat_map(field).collect()
    }

    /// The header, a checksum with `protocol` in its pseudo-header, and the data of these numbers.
    pub(super) fn packet(&self, header: &str, data: std::ops::Range<u64>, protocol: u8) -> Vec<u8> {
        let header = self.bytes(header);
        let data = pattern(data.start.saturating_sub(1), data.count());
        let mut packet = Packet::new(self.host.notation.peer, self.host.notation.local);
        packet.protocol = protocol;
        let sum = packet.transport_checksum(&[&header[..], &[0, 0], &data].concat());
        packet.protocol = COMPRESSED;
        packet.wrap(&[&header[..], &sum.to_be_bytes(), &data].concat())
    }

    /// Each answer is a header without its id and checksum, and the length of its data.
    #[track_caller]
    pub(super) fn expect(&mut self, answers: &[(&str, usize)]) {
        let packets = self.host.packets();
        assert_eq!(packets.len(), answers.len(), "{packets:?}");
        for (packet, &(header, len)) in packets.iter().zip(answers) {
            assert_eq!((packet.protocol, packet.transport_checksum(&packet.data)), (COMPRESSED, 0));
            let sent = &packet.data[..packet.data.len().saturating_sub(len + 2)];
            assert_eq!(hex(sent), format!("{}{}", self.id, hex(&self.bytes(header))));
        }
    }

    #[track_caller]
    pub(super) fn on(
        &mut self,
        header: &str,
        data: std::ops::Range<u64>,
        answers: &[(&str, usize)],
    ) {
        assert_eq!(self.host.receive_bytes(&self.packet(header, data, self.summed_as)), Ok(()));
        self.expect(answers);
    }

    #[track_caller]
    pub(super) fn write(&mut self, len: usize, segments: &[(&str, usize)]) {
        self.host.queue(len).unwrap();
        self.expect(segments);
    }
}

fn plain() -> Compressed {
    Compressed::open(settings(), BOTH_WAYS)
}

/// 3.6.2.1 to 3.6.2.6, 3.6.2.13. A full segment has no room for an acknowledgement (3.6.3, note 2).
#[test]
fn data_and_acknowledgements_are_compressed() {
    let mut connection = plain();
    connection.write(1010, &[("02 [1]", 1000), ("07 ffff <1> [1001]", 10)]);
    connection.on("21 02 <1>", 1..1001, &[("03 ffff <1001> [1011]", 0)]);
    connection.on("21 07 ffff [1011] <1001>", 1001..2001, &[("01 ffff <2001>", 0)]);
    let host = &connection.host;
    assert_eq!((host.read, host.held_bytes()), (2000, 0));
    assert_eq!((host.counter("compressed_sent"), host.counter("compressed_received")), (4, 3));
}

/// The reference implementation takes 0 for the sequence number until a segment brings one.
#[test]
fn acknowledgements_have_a_number_until_the_peer_must_have_had_one() {
    let route = RouteSettings { compression: Compression::Offer, ..route() };
    let mut host = Host::connecting(settings_on(route));
    host.output();
    host.receive(&format!("S. 0 ack=1 {BOTH_WAYS}")).unwrap();
    assert_eq!(host.packets()[0].data[1], 0x03);

    let mut connection = plain();
    for start in (1..70_001).step_by(1000) {
        let (end, segment) = (start + 1000, format!("21 02 <{start}>"));
        let answer = match end {
            ..=65_537 => format!("03 ffff <{end}> [1]"),
            _ => format!("01 ffff <{end}>"),
        };
        connection.on(&segment, start..end, &[(&answer, 0)]);
    }
}

#[test]
fn a_first_timeout_repeats_the_last_segment_of_the_handshake() {
    let mut connection = plain();
    connection.write(1000, &[("06 [1]", 1000)]);
    connection.host.advance(2000);
    connection.expect(&[("06 [1]", 1000), ("03 ffff <1> [1001]", 0)]);
}

/// 3.6.2.8, 3.6.2.9
#[test]
fn timestamps_are_compressed() {
    let mut connection = Compressed::open(settings(), "mss=996 scps=7021 ts=5/0");
    let ours = format!("{:08x}", connection.host.notation.epoch.wrapping_add(100));
    connection.write(1000, &[(&format!("66 [1] {ours} 00000005"), 1000)]);
    let answer = format!("63 ffff <1001> [1001] {ours} 00000009");
    connection.on(&format!("21 62 <1> 00000009 {ours}"), 1..1001, &[(&answer, 0)]);
}

/// Table 3-2, RB
#[test]
fn a_record_boundary_is_one_bit() {
    let mut connection = Compressed::open(Settings { records: true, ..settings() }, BOTH_WAYS);
    connection.write(1000, &[("16 [1]", 1000)]);
    connection.on("21 02 <1>", 1..501, &[("03 fe0b <501> [1001]", 0)]);
    connection.on("21 12 <501>", 501..1001, &[("03 ffff <1001> [1001]", 0)]);
    assert_eq!(connection.host.sdu_lens(), [1000]);
}

/// 3.6.2.7. Further ones are ordinary options (3.6.2.10, 3.6.2.11).
#[test]
fn the_first_snack_can_have_a_field() {
    let route = RouteSettings { compressed_snack: true, snack_delay: millis(10), ..route() };
    let mut connection = Compressed::open(settings_on(route), BOTH_WAYS);
    connection.on("21 02 <2001>", 2001..3001, &[("03 ffff <1> [1]", 0)]);
    connection.on("21 02 <4001>", 4001..5001, &[("03 ffff <1> [1]", 0)]);
    connection.host.advance(10);
    connection.expect(&[("8b80 ffff <1> [1] 00000002 06 150600030001", 0)]);
}

/// 3.6.2.7, 3.6.2.11
#[test]
fn a_snack_counts_in_its_field_and_as_an_option() {
    let mut connection = Compressed::open(settings_on(super::unhindered()), BOTH_WAYS);
    assert_eq!(connection.host.burst(5000), 5);
    let resent = [("02 [1001]", 1000), ("02 [3001]", 1000)];
    connection.on("21 8980 ffff [1] 00010001 06 150600030001", 0..0, &resent);
}

/// Table 3-2, FIN and Pad; 3.6.2.12
#[test]
fn a_connection_closes_compressed() {
    let mut connection = plain();
    connection.on("21 8241 <1> 00", 0..0, &[("03 fffe <2> [1]", 0)]);
    connection.host.flow().0.close(Cause::Normal);
    connection.expect(&[("8341 fffe <2> [1] 00", 0)]);
    connection.on("21 01 ffff [2]", 0..0, &[]);
    assert_eq!(connection.host.ended(), Some((Ending::PeerClosed, 0)));
}

/// 3.6.2.3, 3.6.2.12: the pad is optional, and a second octet may be zero.
#[test]
fn urgent_and_odd_headers_are_read() {
    let mut connection = plain();
    connection.on("21 8220 0005 <1>", 1..1001, &[("03 ffff <1001> [1]", 0)]);
    connection.on("21 8200 <1001>", 1001..2001, &[("03 ffff <2001> [1]", 0)]);
    assert_eq!(connection.host.read, 2000);
}

/// Table 3-2, ECE and CWR
#[test]
fn congestion_notices_are_compressed() {
    let mut host = Host::listening(settings());
    host.receive(&format!("SEC 0 {BOTH_WAYS}")).unwrap();
    let id = host.field_of("SE. 0", "scps")[2..].to_owned();
    let mut connection = Compressed { host, id, summed_as: COMPRESSED };
    connection.on("21 01 ffff [1]", 0..0, &[]);
    connection.write(1000, &[("06 [1]", 1000)]);
    connection.on("21 8148 ffff [1001] 00", 0..0, &[]);
    connection.write(998, &[("8642 [1001] 00", 998)]);

    let mut marked = Packet::decode(&connection.packet("21 02 <1>", 1..11, COMPRESSED));
    marked.class = 3;
    connection.host.receive_bytes(&marked.wrap(&marked.data)).unwrap();
    connection.expect(&[("8148 fff5 <11> 00", 0)]);
    connection.on("21 8242 <11> 00", 11..1011, &[("01 ffff <1011>", 0)]);
}

/// 3.6.4 a, b
#[test]
fn the_id_finds_the_connection_or_nothing() {
    let mut connection = plain();
    let [known, unknown] =
        ["21", "22"].map(|id| connection.packet(&format!("{id} 02 <1>"), 1..9, 105));
    let name = |bytes| Connection::name(&Connection::parse(&settings(), bytes, true).unwrap());
    let alias = connection.host.flow().0.alias();
    assert!(alias == Some(name(&known)) && alias != Some(name(&unknown)));
    let mut idle = Host::listening(settings());
    assert_eq!(idle.receive_bytes(&unknown), Err(DropReason::NoFlow));
    idle.expect(&[]);
}

/// 3.6.4 c, d
#[test]
fn a_damaged_compressed_header_is_dropped() {
    let mut connection = plain();
    let cases = [
        (connection.packet("21 02 <1>", 1..9, 17), DropReason::Checksum),
        (connection.packet("21 03 ffff [1]", 0..0, 105), DropReason::Malformed),
        (connection.packet("21 8180 ffff [1] 40 0101", 0..0, 105), DropReason::Malformed),
        (connection.packet("21 01 ffff [1]", 1..9, 105), DropReason::Malformed),
    ];
    for (packet, reason) in cases {
        assert_eq!(connection.host.receive_bytes(&packet), Err(reason));
        connection.expect(&[]);
    }
}

/// 6.2.4.2.11: a compressed header without data has no number.
#[test]
fn probes_and_resets_go_uncompressed() {
    let keepalive = Some(millis(5000));
    let Compressed { mut host, .. } =
        Compressed::open(Settings { keepalive, ..settings() }, BOTH_WAYS);
    host.after(5000, &[". 0 ack=1 proto=6"]);
    host.close(Cause::Fault, &["R. 1 proto=6"]);
}

/// 3.6.4 a: the id is all that tells the connections between two hosts apart.
#[test]
fn ids_are_unique_until_they_run_out() {
    let settings = settings_on(RouteSettings { compression: Compression::Offer, ..route() });
    let open = || {
        let mut host = Host::connecting(settings.clone());
        (host.field_of("SEC 0", "scps"), host)
    };
    let mut hosts: std::collections::BTreeMap<_, _> = (0..255).map(|_| open()).collect();
    assert_eq!((hosts.len(), open().0.as_str()), (255, "7000"));
    hosts.remove("7042");
    assert_eq!(open().0, "7042");
}
