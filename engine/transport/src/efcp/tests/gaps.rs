//! 5.3.1 and 7.5.6: flows without retransmission control.

use super::host::{DELTA_T, Host, settings, timed, unreliable};
use crate::DropReason::{Duplicate, OutOfWindow, Unexpected};
use crate::efcp::Cube;
use crate::{Ending, Flow};

fn without_dtcp() -> Cube {
    Cube { window: None, ..unreliable() }
}

#[test]
fn without_retransmission_a_pdu_is_sent_once_and_forgotten() {
    let mut host = Host::open(settings(unreliable()));
    host.write("a b", &["DT 200! a", "DT 201! b"]);
    assert_eq!(host.held_bytes(), 0);
    host.on("FC 201/6", &[]);
    host.write("c", &["DT 202 c"]);
    host.wait(DELTA_T + 1);
    assert_eq!(host.acknowledged(), (0, 3));
    host.queue("d").unwrap();
    host.close(&["DT 203! d"]);
    host.wait(0);
    assert_eq!(host.ended(), Some((Ending::Closed, 0)));
}

#[test]
fn without_retransmission_credit_comes_in_flow_control_pdus() {
    let mut host = Host::listening(settings(unreliable()));
    host.on("DT 100! a", &["FC 100/6"]);
    host.flow().require_confirmation();
    host.on("DT 101 b", &["FC 101/6"]);
}

#[test]
fn the_a_timer_gives_up_each_gap_in_its_own_time() {
    let mut host = Host::receiving(timed(unreliable()));
    host.on("DT 103 d", &[]);
    host.wait(60);
    host.on("DT 105 f", &[]);
    host.after(40, &["FC 103/6"]);
    host.has_read(&["<1:2>", "d"]);
    host.after(60, &["FC 105/6"]);
    host.has_read(&["<2:1>", "f"]);
    host.drops("DT 104 e", Duplicate, &["FC 105/6"]);
    assert_eq!(host.counted("gaps"), 2);
}

#[test]
fn a_gap_that_is_filled_within_a_is_none() {
    let mut host = Host::receiving(timed(unreliable()));
    host.on("DT 102 c", &[]);
    host.wait(99);
    host.on("DT 101 b", &["FC 102/6"]);
    host.wait(1000);
    host.has_read(&["b", "c"]);
}

#[test]
fn a_damaged_sdu_is_dropped_or_delivered_incomplete() {
    for (incomplete_delivery, partial_delivery, read) in [
        (false, false, &["<1:1>", "g"][..]),
        (true, false, &["bc", "<3:1>", "ef", "g"]),
        (true, true, &["b..", "c..", "", "<3:1>", "e..", "f", "g"]),
    ] {
        let mut host = Host::receiving(settings(Cube {
            incomplete_delivery,
            partial_delivery,
            ..without_dtcp()
        }));
        for pdu in ["DT 101 b..", "DT 102 ..c..", "DT 104 ..e..", "DT 105 ..f", "DT 106 g"] {
            host.on(pdu, &[]);
        }
        host.has_read(read);
    }
}

#[test]
fn a_run_that_begins_or_ends_within_an_sdu_leaves_a_gap() {
    let mut host = Host::listening(settings(without_dtcp()));
    host.on("DT 100! ..a", &[]);
    host.on("DT 101 b", &[]);
    host.on("DT 102 c..", &[]);
    host.wait(2 * DELTA_T);
    host.has_read(&["<0:0>", "b", "<1:0>"]);
}

#[test]
fn a_slow_reader_meets_each_gap_at_its_place() {
    let mut host = Host::receiving(settings(without_dtcp()));
    host.reading = false;
    for pdu in ["DT 101 b", "DT 103 ..x..", "DT 106 ..y", "DT 107 c", "DT 50000 d"] {
        host.on(pdu, &[]);
    }
    host.reading = true;
    host.expect(&[]);
    host.has_read(&["b", "<2:3>", "c", "<3:49892>", "d"]);
}

#[test]
fn a_rendezvous_recovers_a_window_of_lost_pdus() {
    let mut sender = Host::open(settings(Cube { window: Some(2), ..unreliable() }));
    sender.write("a b c", &["DT 200! a", "DT 201! b"]);
    sender.after(1000, &["RV 201"]);
    sender.on("CACK 201/2 seen=1", &["DT 202! c"]);

    let mut receiver = Host::receiving(settings(unreliable()));
    receiver.on("RV 106", &["CACK 106/6", "FC 106/6"]);
    receiver.has_read(&["<1:6>"]);
}

#[test]
fn without_dtcp_there_is_no_control_pdu_and_the_queue_is_bounded() {
    let mut host = Host::receiving(settings(without_dtcp()));
    host.drops("DT 100 a", Duplicate, &[]);
    host.drops("RV 100", Unexpected, &[]);
    host.reading = false;
    (101..=1124).for_each(|seq| host.on(&format!("DT {seq} x"), &[]));
    host.drops("DT 1125 x", OutOfWindow, &[]);
}
