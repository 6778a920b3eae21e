//! Reordering and needless retransmissions (RFC 2883, RFC 8985).

use super::host::{Host, settings};
use super::recovery::{in_flight, released_by};
use crate::DropReason::Duplicate;

/// The examples of RFC 2883 4.1.1 to 4.1.3 and 4.2.1, in hundreds.
#[test]
fn a_duplicate_is_reported_once_in_the_first_block() {
    let mut host = Host::established(settings(), "sackok");
    host.on(". 1+200 ack=1", &[". 1 ack=201"]);
    host.drops(". 1+100 ack=1", Duplicate, &[". 1 ack=201 sack=1-101"]);
    host.on(". 401+100 ack=1", &[". 1 ack=201 sack=401-501"]);
    host.drops(". 1+100 ack=1", Duplicate, &[". 1 ack=201 sack=1-101,401-501"]);
    host.on(". 501+100 ack=1", &[". 1 ack=201 sack=401-601"]);
    host.drops(". 501+100 ack=1", Duplicate, &[". 1 ack=201 sack=501-601,401-601"]);
    host.on(". 101+300 ack=1", &[". 1 ack=601 sack=101-201"]);
    host.on(". 601+100 ack=1", &[". 1 ack=701 !sack"]);
}

#[test]
fn every_run_of_a_batch_is_listed() {
    let mut host = Host::established(settings(), "sackok ts=0/0");
    for start in [101, 301, 501, 701, 901] {
        host.receive(&format!(". {start}+100 ack=1")).unwrap();
    }
    host.expect(&[
        ". 1 sack=501-601,301-401,101-201",
        ". 1 sack=701-801,501-601,301-401",
        ". 1 sack=901-1001,701-801,501-601",
    ]);
}

#[test]
fn a_report_of_a_duplicate_undoes_the_reduction() {
    let [halved, restored] = ["", "sack=1-1001"].map(|report| {
        let mut host = in_flight("S 0 sackok", 40);
        assert_eq!(released_by(&mut host, ". 1 ack=1 sack=1001-4001"), 3);
        host.after(25, &[". 1+1000"]);
        host.wait(100);
        let released = released_by(&mut host, &format!(". 1 ack=13001 {report}"));
        assert_eq!(host.counter("duplicates_reported"), u64::from(!report.is_empty()));
        released
    });
    assert_eq!((halved, restored), (5, 10));
}

#[test]
fn with_sack_a_snack_does_not_cut_the_wait_for_reordering_short() {
    let mut host = in_flight("S 0 sackok scps=6000", 0);
    host.on(". 1 ack=1 snack=0/1 sack=1001-2001", &[]);
    host.wait(20);
    host.on(". 1 ack=10001", &[]);
}

#[test]
fn after_a_needless_retransmission_a_snack_waits_for_reordering() {
    let mut host = in_flight("S 0 scps=6000", 0);
    host.on(". 1 ack=1001", &[]);
    host.on(". 1 ack=1001 snack=0/1", &[". 1001+1000"]);
    host.wait(3);
    host.on(". 1 ack=3001", &[]);
    host.on(". 1 ack=3001 snack=0/1", &[]);
    host.wait(3);
    host.on(". 1 ack=5001 snack=0/1", &[]);
    host.after(25, &[". 5001+1000"]);
}

#[test]
fn our_snack_waits_for_as_long_as_the_path_has_reordered() {
    let mut host = Host::listening(settings());
    host.on("S 0 mss=1000 scps=6000", &["S. 0"]);
    host.wait(100);
    host.on(". 1001+1000 ack=1", &[". 1 ack=1 snack=0/1"]);
    host.wait(8);
    host.on(". 1+1000 ack=1", &[". 1 ack=2001"]);
    host.on(". 3001+1000 ack=1", &[". 1 ack=2001 !snack"]);
    host.after(10, &[". 1 ack=2001 snack=0/1"]);
}

#[test]
fn rejected_fins_are_answered_once_in_100_ms() {
    // With an impossible acknowledgement, beyond the window, and before data that has arrived.
    for fin in ["F. 1 ack=5000", "F. 900000 ack=1", "F. 501 ack=1"] {
        let mut host = Host::established(settings(), "sackok");
        host.on(". 1001+100 ack=1", &[". 1 ack=1"]);
        let mut answers = 0;
        for _ in 0..20 {
            assert!(host.receive(fin).is_err(), "{fin}");
            answers += host.output().len();
            host.wait(10);
        }
        assert_eq!(answers, 2, "{fin}");
    }
}
