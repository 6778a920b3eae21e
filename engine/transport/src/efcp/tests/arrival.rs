//! 7.5.3 and 9.6.1: transfer PDUs that arrive on a reliable flow.

use super::host::{FRAGMENT, Host, reliable, settings, timed};
use crate::DropReason::{Duplicate, NoBuffers, NoFlow, OutOfWindow, Unexpected};
use crate::efcp::{Cube, GapReport};
use crate::pool::Pool;
use crate::{Buffers, Ending, Event, Flow};

#[test]
fn case_a_the_data_run_flag_opens_a_flow() {
    let mut host = Host::listening(settings(reliable()));
    host.on("DT 100! a", &["ACK 100/6"]);
    assert_eq!(host.events, [Event::Opened]);
    host.has_read(&["a"]);
    assert_eq!((host.counted("runs"), host.held_bytes()), (1, 0));
}

#[test]
fn case_a_without_the_flag_nothing_begins() {
    let mut host = Host::listening(settings(reliable()));
    for pdu in ["DT 101 b", "DT 101! ..b", "ACK 1/5", "RV 100"] {
        host.drops(pdu, NoFlow, &[]);
    }
    let mut host = Host::open(settings(reliable()));
    host.drops("DT 101 b", Unexpected, &[]);
    host.drops("DT 101! ..b", Unexpected, &[]);
    host.on("DT 100! a", &["ACK 100/6"]);
}

#[test]
fn case_b_a_duplicate_draws_an_ack() {
    let mut host = Host::receiving(settings(reliable()));
    host.drops("DT 100! a", Duplicate, &["ACK 100/6"]);
    host.drops("DT 3! z", Duplicate, &["ACK 100/6"]);
    host.on("DT 102 c", &["SACK 100/6 102-102"]);
    host.drops("DT 102 c", Duplicate, &["SACK 100/6 102-102"]);
    host.has_read(&[]);
}

#[test]
fn case_c_a_pdu_goes_into_a_gap() {
    let mut host = Host::receiving(settings(reliable()));
    host.on("DT 105 f", &["SACK 100/6 105-105"]);
    host.on("DT 102 c", &["SACK 100/6 102-102 105-105"]);
    host.on("DT 103 d", &["SACK 100/6 102-103 105-105"]);
    host.drops("DT 103 d", Duplicate, &["SACK 100/6 102-103 105-105"]);
    assert_eq!(host.connection.as_ref().unwrap().fragment_bytes(&host.buffers), 3);
    host.on("DT 101! b", &["SACK 103/6 105-105"]);
    host.on("DT 104 e", &["ACK 105/6"]);
    host.has_read(&["b", "c", "d", "e", "f"]);
}

#[test]
fn case_d_pdus_in_order_share_the_ack_of_their_batch() {
    let mut host = Host::receiving(settings(reliable()));
    host.receive("DT 101! b").unwrap();
    host.on("DT 102 c", &["ACK 102/6"]);
    host.has_read(&["b", "c"]);
}

#[test]
fn case_e_a_new_gap_is_reported_as_the_cube_says() {
    let with = |gap_report| Host::receiving(timed(Cube { gap_report, ..reliable() }));
    with(GapReport::Ack).on("DT 103 d", &["ACK 100/6"]);

    let mut host = with(GapReport::Nack);
    host.on("DT 102 c", &["ACK 100/6", "NACK 101/5"]);
    host.on("DT 104 e", &["ACK 100/6"]);
    host.on("DT 101 b", &["ACK 102/6", "NACK 103/5"]);

    let mut host = with(GapReport::SelectiveNack);
    host.on("DT 103 d", &["ACK 100/6", "SNACK 100/6 101-102"]);
    host.on("DT 104 e", &["ACK 100/6"]);
    host.on("DT 106 g", &["ACK 100/6", "SNACK 100/6 101-102 105-105"]);
}

#[test]
fn a_list_of_ranges_is_cut_to_the_largest_pdu() {
    let mut host = Host::receiving(settings(reliable()));
    host.receive("DT 102 c").unwrap();
    host.receive("DT 104 e").unwrap();
    host.on("DT 106 g", &["SACK 100/6 102-102 104-104"]);
}

#[test]
fn a_pdu_beyond_the_window_is_dropped_and_answered() {
    let mut host = Host::receiving(settings(reliable()));
    host.drops("DT 107 h", OutOfWindow, &["ACK 100/6"]);
    host.drops("DT 900000! h", OutOfWindow, &["ACK 100/6"]);
}

#[test]
fn the_a_timer_bounds_the_wait_for_an_ack() {
    let mut host = Host::listening(timed(reliable()));
    host.on("DT 100! a", &[]);
    host.wait(60);
    host.on("DT 101 b", &[]);
    host.after(40, &["ACK 101/6"]);
    host.wait(10_000);
}

#[test]
fn bulk_data_and_half_a_window_are_acknowledged_at_once() {
    let mut host = Host::receiving(timed(reliable()));
    host.on("DT 101! b", &[]);
    host.on("DT 102 c", &[]);
    host.on("DT 103 d", &["ACK 103/6"]);
    host.on("DT 104 e..", &["ACK 104/6"]);
    let full = "x".repeat(FRAGMENT);
    host.on(&format!("DT 105 ..{full}"), &[]);
    host.on(&format!("DT 106 {full}"), &["ACK 106/6"]);
}

#[test]
fn fragments_concatenation_and_empty_sdus_are_delimited_in_any_order() {
    let pdus = ["DT 101 ab..", "DT 102 ..cd..", "DT 103 .._", "DT 104 e+_+f", "DT 105", "DT 106 _"];
    for order in [[0, 1, 2, 3, 4, 5], [5, 4, 3, 2, 1, 0], [3, 1, 0, 5, 2, 4]] {
        let mut host = Host::receiving(settings(reliable()));
        order.into_iter().for_each(|index| host.receive(pdus[index]).unwrap());
        host.expect(&["ACK 106/6"]);
        host.has_read(&["abcd", "e", "", "f", ""]);
    }
}

#[test]
fn partial_delivery_hands_over_each_fragment_in_order() {
    let mut host = Host::receiving(settings(Cube { partial_delivery: true, ..reliable() }));
    host.on("DT 101 ab..", &["ACK 101/6"]);
    host.has_read(&["ab.."]);
    host.receive("DT 103 ..ef").unwrap();
    host.on("DT 102 ..cd..", &["ACK 103/6"]);
    host.has_read(&["cd..", "ef"]);
}

#[test]
fn fragments_out_of_step_and_oversized_sdus_end_the_flow() {
    for pdus in [["DT 101 b", "DT 102 ..c"], ["DT 101 b..", "DT 102 c"]] {
        let mut host = Host::receiving(settings(reliable()));
        host.on(pdus[0], &["ACK 101/6"]);
        host.on(pdus[1], &[]);
        assert_eq!(host.ended(), Some((Ending::ProtocolError, 0)));
    }
    let (mut host, full) = (Host::receiving(settings(reliable())), "x".repeat(FRAGMENT));
    host.receive("DT 101 b..").unwrap();
    (102..=106).for_each(|seq| host.receive(&format!("DT {seq} ..{full}..")).unwrap());
    host.expect(&["ACK 105/6"]);
    assert_eq!(host.ended(), Some((Ending::SduTooLarge, 0)));
}

#[test]
fn a_peers_numbers_may_wrap() {
    let mut host = Host::listening(settings(reliable()));
    host.on("DT 4294967294! a", &["ACK 4294967294/6"]);
    host.on("DT 0 c", &["SACK 4294967294/6 0-0"]);
    host.on("DT 4294967295 b", &["ACK 0/6"]);
    host.drops("DT 4294967295 b", Duplicate, &["ACK 0/6"]);
    host.has_read(&["a", "b", "c"]);
}

#[test]
fn without_memory_a_pdu_goes_unacknowledged() {
    let mut host = Host::receiving(settings(reliable()));
    host.buffers = Buffers::new(0);
    host.drops("DT 101! b", NoBuffers, &[]);
    host.drops("DT 102 c", NoBuffers, &["ACK 100/6"]);
    host.buffers = Buffers::new(256);
    host.on("DT 101! b", &["ACK 101/5"]);
    host.reading = false;
    host.on("DT 102! c", &["ACK 102/4"]);
    host.drops("DT 103! d", NoBuffers, &["ACK 102/0"]);
    host.reading = true;
    host.expect(&["ACK 102/1"]);
}

#[test]
fn an_sdu_is_acknowledged_only_once_it_is_confirmed() {
    let mut host = Host::open(settings(reliable()));
    host.flow().require_confirmation();
    host.on("DT 100! a..", &["ACK 100/6"]);
    host.on("DT 101 ..b", &[]);
    host.on("DT 102 c+d", &[]);
    host.on("DT 104 f", &["ACK 100/6"]);
    host.drops("DT 101! ..b", Duplicate, &["ACK 100/6"]);
    host.has_read(&["ab", "c", "d"]);
    for (count, ack) in [(2, "ACK 101/6"), (9, "ACK 102/6")] {
        host.flow().confirm(count);
        host.expect(&[ack]);
    }
}

#[test]
fn with_confirmation_a_selective_ack_names_all_but_the_last_fragment_of_an_sdu() {
    let mut host = Host::open(settings(reliable()));
    host.flow().require_confirmation();
    host.on("DT 100! a..", &["ACK 100/6"]);
    host.on("DT 103 ..d", &["ACK 100/6"]);
    host.on("DT 102 ..c..", &["SACK 100/6 102-102"]);
}

#[test]
fn only_the_last_part_of_an_sdu_is_confirmed() {
    let mut host = Host::open(settings(Cube { partial_delivery: true, ..reliable() }));
    host.flow().require_confirmation();
    host.reading = false;
    host.receive("DT 100! a..").unwrap();
    host.on("DT 101 ..b", &["ACK 100/5"]);
    for answers in [&[][..], &["ACK 101/6"]] {
        let flow = host.connection.as_mut().unwrap();
        flow.read_sdu(&mut host.buffers, &mut Vec::new());
        flow.confirm(1);
        host.expect(answers);
    }
}

#[test]
fn confirmation_covers_the_sdus_that_opened_the_flow() {
    for partial_delivery in [false, true] {
        let mut host = Host::listening(settings(Cube { partial_delivery, ..reliable() }));
        for pdu in ["DT 100! a+b", "DT 101 c..", "DT 102 ..d"] {
            host.receive(pdu).unwrap();
        }
        host.flow().require_confirmation();
        host.expect(&["ACK 99/6"]);
        for (count, ack) in [(2, "ACK 99/6"), (1, "ACK 102/6")] {
            host.flow().confirm(count);
            host.expect(&[ack]);
        }
    }
}

#[test]
fn a_pdu_takes_one_buffer_however_many_sdus_it_holds() {
    let (mut host, many) = (Host::receiving(settings(reliable())), ["_"; 20].join("+"));
    host.reading = false;
    for seq in [103, 102] {
        host.receive(&format!("DT {seq} {many}")).unwrap();
    }
    assert_eq!(host.connection.as_ref().unwrap().fragment_bytes(&host.buffers), 80);
    host.on(&format!("DT 101 {many}"), &["ACK 103/3"]);
    assert_eq!(host.held_bytes(), 3 * Pool::cost(40));
    host.reading = true;
    host.expect(&["ACK 103/6"]);
    host.has_read(&[""; 60]);
}
