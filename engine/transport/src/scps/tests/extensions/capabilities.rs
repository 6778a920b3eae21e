//! The SCPS Capabilities option (3.2.3, 3.2.4).

use super::super::host::{Host, route, settings, settings_on};
use super::{open, open_on};
use crate::scps::{Compression, RouteSettings, Settings, Snack};

fn compressing(compression: Compression) -> Settings {
    settings_on(RouteSettings { compression, ..route() })
}

/// Whether the host accepts compressed headers, and whether it sends them.
fn directions(host: &mut Host) -> (bool, bool) {
    host.queue(1).unwrap();
    (crate::Protocol::alias(host.flow().0).is_some(), host.packets()[0].protocol == 105)
}

/// 3.2.3.2, 3.2.4.1
#[test]
fn a_syn_offers_capabilities() {
    let options = Host::connecting(settings()).packets().remove(0).options;
    assert!(options.windows(4).any(|option| option == [20, 4, 0x60, 0]));
    let without_snack = settings_on(RouteSettings { snack: Snack::Off, ..route() });
    Host::connecting(without_snack).expect(&["SEC 0 scps=0000"]);
}

/// 3.2.4.2, 3.2.4.6. SN2 needs SN1, and network-layer timestamps are never taken up.
#[test]
fn the_answer_has_only_what_both_ends_offer() {
    for (offer, answer) in [("60", "60"), ("40", "40"), ("20", "00"), ("ef", "60"), ("00", "00")] {
        let expected = format!("S. 0 scps={answer}00");
        Host::listening(settings()).on(&format!("S 0 scps={offer}00"), &[&expected]);
    }
}

/// 3.2.4.3, 3.2.4.5
#[test]
fn a_peer_without_capabilities_gets_plain_tcp() {
    let mut host = Host::listening(settings());
    host.on("S 0 mss=1000", &["S. 0 !scps"]);
    host.on(". 1001+1000 ack=1", &[". 1 ack=1 !snack"]);
    assert_eq!(host.counter("plain_connections"), 1);
    assert_eq!(open_on(route()).counter("plain_connections"), 0);
}

/// 3.2.4.4 a
#[test]
fn an_open_goes_on_when_capabilities_are_declined() {
    let mut host = Host::connecting(compressing(Compression::Offer));
    host.expect(&["SEC 0 scps"]);
    host.on("S. 0 ack=1 mss=1000", &[". 1 ack=1"]);
    host.write(2000, &[". 1+1000", "P. 1001+1000"]);
    host.on(". 1 ack=1 snack=0/1", &[]);
    assert_eq!(host.counter("plain_connections"), 1);
}

/// Table 3-1, note 2: each row on a SYN.
#[test]
fn a_syn_chooses_compression_for_each_direction() {
    let rows = [
        ("0000", "00", (false, false)),
        ("0021", "10", (true, false)),
        ("1000", "10", (false, true)),
        ("1021", "10", (true, true)),
    ];
    for (offer, bits, expected) in rows {
        let mut host = Host::listening(settings());
        host.receive(&format!("S 0 scps={offer}")).unwrap();
        let answer = host.field_of("S. 0", "scps");
        assert_eq!((&answer[..2], &answer[2..] != "00"), (bits, expected.1), "{offer}");
        host.on(". 1 ack=1", &[]);
        assert_eq!(directions(&mut host), expected, "{offer}");
    }
}

/// Table 3-1, note 2: each row on a SYN+ACK. After a SYN without Com none is valid.
#[test]
fn a_syn_ack_chooses_compression_for_each_direction() {
    for compression in [Compression::Offer, Compression::Accept] {
        let offers = compression == Compression::Offer;
        let rows = [
            ("0000", (false, false)),
            ("0021", (offers, false)),
            ("1000", (false, offers)),
            ("1021", (offers, offers)),
        ];
        for (answer, expected) in rows {
            let mut host = Host::connecting(compressing(compression));
            let offer = host.field_of("SEC 0", "scps");
            assert_eq!((offer.starts_with("70"), &offer[2..] != "00"), (offers, offers));
            host.receive(&format!("S. 0 ack=1 scps={answer}")).unwrap();
            host.output();
            assert_eq!(directions(&mut host), expected, "{answer}");
        }
    }
}

/// 3.6.3.2 b
#[test]
fn compression_can_be_refused() {
    let mut host = Host::listening(compressing(Compression::Off));
    host.on("S 0 scps=7021", &["S. 0 scps=6000"]);
    host.on(". 1 ack=1", &[]);
    assert_eq!(directions(&mut host), (false, false));
}

/// 3.2.3.2.2 b knows only length 4. A later edition has longer ones, and length 2 occurs.
#[test]
fn capabilities_of_other_lengths_are_skipped() {
    for fields in ["scps=4000 scps=10aabbcc", "scps scps=4000", "scps=4000 scps=1021"] {
        Host::listening(settings()).on(&format!("S 0 {fields}"), &["S. 0 scps=4000"]);
    }
    assert_eq!(open(settings(), "scps").counter("plain_connections"), 1);
}
