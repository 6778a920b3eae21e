//! Where MITRE's reference implementation departs from the standard. The defaults work with it.

use super::super::host::{Host, settings, settings_on};
use super::best_effort::best_effort;
use super::compression::{BOTH_WAYS, Compressed};
use super::{SNACK, open, open_on, unhindered};
use crate::Ending;
use crate::scps::{Service, Settings};

/// Table 1-1 has no 106.
#[test]
fn protocol_106_is_answered_in_kind() {
    let mut host = Host::listening(settings());
    host.on(". 1 ack=1 proto=106", &["R 1 proto=106"]);
    host.on("S 0 proto=106", &["S. 0 proto=106"]);
    Host::connecting(Settings { opens: Service::Scps, ..settings() }).expect(&["SEC 0 proto=106"]);
    Host::connecting(settings()).expect(&["SEC 0 proto=6"]);
}

/// 3.6.2.13.2 says 105.
#[test]
fn a_compressed_checksum_may_use_the_uncompressed_protocol() {
    for protocol in [105, 6, 106] {
        let mut host = Host::listening(settings());
        host.notation.protocol = if protocol == 106 { 106 } else { 6 };
        let mut connection = Compressed::accept(host, BOTH_WAYS, protocol);
        let packet = connection.packet("21 02 <1>", 1..1001, protocol);
        assert_eq!(connection.host.receive_bytes(&packet), Ok(()));
        connection.expect(&[("03 ffff <1001> [1]", 0)]);
    }
}

/// It misreads the Snack bit of 3.6.2.7, so by default we write what it writes.
#[test]
fn a_compressed_snack_is_an_ordinary_option_by_default() {
    let mut host = Host::listening(settings());
    host.notation.theirs = 0x691D_D528;
    let mut connection = Compressed::accept(host, "mss=996 scps=7021 ts=1763665998/0", 6);
    let ours = connection.host.notation.epoch.wrapping_add(100);
    let report = format!("e380 ffff 691dd529 [1] {ours:08x} 691f684e 06 150600000003");
    connection.on("21 02 <3001>", 3001..4001, &[(&report, 0)]);
}

/// One of its acknowledgements, from a capture.
#[test]
fn its_compressed_snack_draws_the_hole() {
    let syn = "mss=996 scps=7021 ts=1763690000/0";
    let mut host = Host::listening(settings_on(unhindered()));
    host.entropy = 0x691D_D528 << 32;
    let mut connection = Compressed::accept(host, syn, 6);
    assert_eq!(connection.host.burst(5000), 5);
    let report =
        connection.packet("21 e180 8000 691dd529 691fc6a3 691f684e 06 150600000003", 0..0, 6);
    connection.host.receive_bytes(&report).unwrap();
    let numbers = connection.host.packets().into_iter().map(|packet| packet.data[2..6].to_vec());
    assert!(numbers.eq([0, 1000, 2000].map(|offset| (0x691D_D529_u32 + offset).to_be_bytes())));
}

/// It sets AckR of table 3-2 whether or not there is an acknowledgement.
#[test]
fn a_compressed_reset_counts_whatever_ackr_says() {
    for header in ["21 8254 <1> 00", "21 8244 <1> 00", "21 8154 0000 [1] 00", "21 8054 00"] {
        let mut connection = Compressed::open(settings(), BOTH_WAYS);
        connection.on(header, 0..0, &[]);
        assert_eq!(connection.host.ended(), Some((Ending::PeerReset(0), 0)));
    }
}

/// It ignores the id of 3.6.2.1, and would mix up two compressed connections.
#[test]
fn compression_is_left_to_the_peer_to_ask_for() {
    Host::connecting(Settings::default()).expect(&["SEC 0 scps=6000"]);
}

/// It sets SN2, and ignores the bit-vector of 3.5.2.5.
#[test]
fn snack_is_short_by_default() {
    let mut host = open(Settings::default(), SNACK);
    host.receive_ranks([1, 3]);
    host.expect(&[". 1 snack=0/1 snack=2/1"]);
}

/// It does not add the remainder of 3.5.2.3.2 b: bytes 1,500 to 2,500 are reported as 1/1.
#[test]
fn a_hole_reported_too_small_draws_whole_segments() {
    let mut host = open_on(unhindered());
    for len in [1000, 500, 1000, 1000] {
        host.burst(len);
    }
    host.on(". 1 ack=1 snack=1/1", &[". 1001+500", ". 1501+1000"]);
}

/// 3.3.2.1 has no option 16.
#[test]
fn its_own_option_for_best_effort_is_skipped() {
    let mut host = Host::listening(best_effort(3, unhindered()));
    host.on("S 0 scps=e000 raw=1002 mss=1000", &["S. 0 scps=e000"]);
}

/// RFC 7323 5.4 allows a tick of 1 ms at the fastest. These wrap within 36 minutes.
#[test]
fn timestamps_may_tick_in_microseconds() {
    let mut host = open(settings(), "mss=1012 scps=6000 ts=0/0");
    host.wait(60_000);
    host.on(". 1+1000 ack=1 ts=60100000/0", &[". 1 ack=1001 ts=60100/60100000"]);
    host.wait(2_400_000);
    host.on(". 1001+1000 ack=1 ts=2460100000/0", &[". 1 ack=2001"]);
}
