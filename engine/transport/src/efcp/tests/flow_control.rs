//! 5.4.3 and 9.6.4 to 9.6.8: windows, rates, the rendezvous and ECN.

use super::host::{DELTA_T, Host, each_second, reliable, settings, timed, unreliable};
use crate::DropReason::OutOfWindow;
use crate::Ending;
use crate::efcp::Cube;

/// With `e` behind a closed window, and a rendezvous sent.
fn blocked() -> Host {
    let mut host = Host::sending(settings(reliable()));
    host.on("ACK 202/1", &[]);
    host.write("e", &[]);
    host.on("ACK 203/0", &["RV 203"]);
    host
}

/// With a window that six unread SDUs have closed at 106.
fn full() -> Host {
    let mut host = Host::receiving(settings(reliable()));
    host.reading = false;
    (101..106).for_each(|seq| host.receive(&format!("DT {seq} x")).unwrap());
    host.on("DT 106 x", &["ACK 106/0"]);
    host
}

#[test]
fn a_flow_control_pdu_moves_the_right_edge_and_acknowledges_nothing() {
    let mut host = Host::sending(settings(reliable()));
    host.write("e f g h i", &["DT 204 e", "DT 205 f"]);
    host.on("FC 201/6", &["DT 206 g", "DT 207 h"]);
    assert_eq!(host.acknowledged(), (0, 0));
}

#[test]
fn unread_sdus_close_the_window_and_reading_opens_it() {
    let mut host = full();
    host.drops("DT 107! x", OutOfWindow, &["ACK 106/0"]);
    host.reading = true;
    host.expect(&["ACK 106/6"]);
    host.wait(DELTA_T);
}

#[test]
fn the_rendezvous_is_repeated_until_it_is_answered() {
    let mut host = blocked();
    host.after(1000, &["RV 203"]);
    host.after(2000, &["RV 203"]);
    host.on("ACK 203/6", &["DT 204! e"]);
    assert_eq!(host.counted("rendezvous_sent"), 3);
}

#[test]
fn an_unanswered_rendezvous_ends_the_flow() {
    let mut host = blocked();
    for timeout in [1000, 2000, 4000] {
        host.after(timeout, &["RV 203"]);
    }
    host.wait(4000);
    assert_eq!(host.ended(), Some((Ending::RetriesExceeded, 1)));
}

#[test]
fn a_window_may_stay_closed_beyond_the_inactivity_times() {
    let (mut sender, mut receiver) = (blocked(), full());
    for seen in 1..=4 * DELTA_T / 4000 {
        sender.on(&format!("CACK 203/0 seen={seen}"), &[]);
        sender.after(4000, &["RV 203"]);
        receiver.on("RV 106", &["CACK 106/0"]);
        receiver.wait(4000);
    }
    sender.on("ACK 203/6", &["DT 204! e"]);
    assert_eq!(receiver.counted("runs"), 1);
}

#[test]
fn after_a_rendezvous_the_open_window_is_announced_until_data_comes() {
    let mut host = full();
    host.on("RV 106", &["CACK 106/0"]);
    host.wait(5000);
    host.reading = true;
    host.expect(&["ACK 106/6"]);
    host.after(1000, &["ACK 106/6"]);
    host.after(2000, &["ACK 106/6"]);
    host.on("DT 107! y", &["ACK 107/6"]);
    host.wait(DELTA_T);

    host.on("RV 107", &["CACK 107/6"]);
    for timeout in [1000, 2000, 4000] {
        host.after(timeout, &["ACK 107/6"]);
    }
    host.wait(DELTA_T);
}

#[test]
fn a_pdu_that_met_a_closed_window_is_tried_for_as_long_as_the_receiver_answers() {
    let mut host = Host::open(settings(reliable()));
    host.write("a", &["DT 200! a"]);
    for _ in 0..20 {
        host.on("ACK 199/0", &[]);
        assert_eq!(host.run(4000), ["DT 200! a"]);
    }
    host.on("ACK 199/0", &[]);
    host.on("ACK 199/6", &["DT 200! a"]);
}

#[test]
fn the_rate_timer_lets_the_next_burst_go() {
    let mut host =
        Host::open(settings(Cube { window: None, rate: each_second(2), ..unreliable() }));
    host.write("a b c d e f g", &["DT 200! a", "DT 201! b"]);
    host.after(1000, &["DT 202! c", "DT 203! d"]);
    host.on("FC 203/0 rate=1 unit=300", &[]);
    host.after(1000, &["DT 204 e"]);
    host.after(300, &["DT 205 f"]);
    host.on("FC 205/0 rate=2 unit=300", &["DT 206 g"]);
}

#[test]
fn a_rate_of_zero_leads_to_a_rendezvous() {
    let mut host =
        Host::sending(settings(Cube { window: None, rate: each_second(4), ..reliable() }));
    host.on("ACK 203/0", &[]);
    host.write("e", &["RV 203"]);
    host.on("CACK 203/0 rate=5 seen=1", &["DT 204! e"]);
}

#[test]
fn retransmissions_count_against_the_rate() {
    let mut host = Host::sending(settings(Cube { rate: each_second(4), ..reliable() }));
    host.wait(500);
    host.on("ACK 200/6 rate=4", &[]);
    host.on("NACK 201/5 rate=4", &["DT 201! b"]);
    host.after(500, &["DT 202 c"]);
    // The loss of three PDUs has also opened a gap between PDUs.
    host.after(98, &["DT 203 d"]);
}

#[test]
fn with_window_and_rate_both_have_to_allow_a_pdu() {
    let mut host =
        Host::open(settings(Cube { window: Some(3), rate: each_second(2), ..reliable() }));
    host.write("a b c d e", &["DT 200! a", "DT 201 b"]);
    host.on("ACK 201/1 rate=2", &[]);
    host.after(1000, &["DT 202! c"]);
    host.on("ACK 202/3 rate=2", &["DT 203! d"]);
}

#[test]
fn a_receiver_drops_what_is_beyond_twice_its_rate() {
    let mut host =
        Host::listening(settings(Cube { window: None, rate: each_second(1), ..reliable() }));
    host.on("DT 100! a", &["ACK 100/0 rate=1"]);
    host.on("DT 101 b", &["ACK 101/0 rate=1"]);
    host.drops("DT 102 c", OutOfWindow, &["ACK 101/0 rate=1"]);
    host.wait(1000);
    host.on("DT 102 c", &["ACK 102/0 rate=1"]);
}

#[test]
fn the_rate_is_reduced_as_buffers_run_low() {
    let mut host = Host::receiving(timed(Cube { rate: each_second(10), ..reliable() }));
    host.reading = false;
    (101..104).for_each(|seq| host.on(&format!("DT {seq} x"), &[]));
    host.on("DT 104 x", &["ACK 104/2 rate=5"]);
    host.on("DT 105 x", &["ACK 105/1"]);
    host.reading = true;
    host.expect(&["ACK 105/6 rate=10"]);
}

#[test]
fn ecn_is_echoed_at_once() {
    let mut host = Host::receiving(timed(reliable()));
    host.on("DT 101! b ECN", &["ACK 101/6 ECN"]);
    host.on("DT 102! c", &[]);
    host.after(100, &["ACK 102/6"]);
    assert_eq!(host.counted("ecn_received"), 1);
}

#[test]
fn a_congested_sender_has_one_pdu_outstanding() {
    let mut host = Host::sending(settings(reliable()));
    host.on("ACK 202/6 ECN", &[]);
    host.write("e f g", &[]);
    host.on("ACK 203/6 ECN", &["DT 204! e"]);
    host.on("ACK 204/6", &["DT 205! f", "DT 206 g"]);
}
