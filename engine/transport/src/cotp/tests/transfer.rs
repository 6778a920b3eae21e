//! Segmenting (6.3), credit (10.2.4.2), expedited data (6.11) and confirmation.

use std::time::Duration;

use super::host::{Host, settings};
use crate::cotp::Settings;
use crate::{Assigned, Buffers, DropReason, Event, Flow, Instant, Protocol, SendError};

fn confirming(class: u8) -> Host {
    let mut host = Host::listening(settings(class));
    host.confirming = true;
    host.opened(class)
}

#[test]
fn a_tsdu_is_cut_to_the_tpdu_size_and_put_together() {
    let mut host = Host::open(2);
    let full = "x".repeat(123);
    host.write(&format!("{full}y"), &[&format!("f0 000b 00 | {full}"), "f0 000b 81 | y"]);
    host.on("63 000a 01", &[]);
    host.on("63 000a 02", &[]);
    let acknowledged = |sdus, bytes| Event::Acknowledged { sdus, bytes };
    assert_eq!(host.events, [acknowledged(0, 123), acknowledged(1, 1)]);
    host.on("f0 000a 00 | ab", &["64 000b 01"]);
    assert_eq!(host.connection.as_ref().unwrap().fragment_bytes(&host.buffers), 2);
    host.on("f0 000a 81 | c", &["64 000b 02"]);
    assert_eq!(host.sdus, ["abc"]);
    assert_eq!(host.queue(""), Err(SendError::Empty));
}

/// 6.3.3.
#[test]
fn the_last_data_tpdu_of_a_tsdu_may_be_empty() {
    let mut host = Host::open(0);
    host.on("f0 00 | a", &[]);
    host.on("f0 80", &[]);
    assert_eq!(host.sdus, ["a"]);

    let mut host = Host::open(4);
    host.on("f0 000a 81 ck", &["64 000b 00 ck"]);
    host.on("f0 000a 82 ck | b", &["64 000b 00 ck"]);
    host.on("f0 000a 00 ck | a", &["64 000b 03 ck"]);
    assert_eq!(host.sdus, ["a", "b"]);
}

#[test]
fn without_acknowledgements_what_is_written_counts_as_delivered() {
    for (request, header) in [("e0 0000 000b 00", "f0 80"), ("e0 0000 000b 21", "f0 000b 80")] {
        let mut host = Host::listening(settings(0)).opened_by(&[request]);
        host.queue("abc").unwrap();
        let (flow, mut out) = (host.connection.as_mut().unwrap(), Vec::new());
        assert_eq!(flow.poll_event(), None);
        flow.poll_transmit(host.now, &mut host.buffers, &mut out).unwrap();
        assert_eq!(out, super::notation::nsdu(&format!("{header} | abc")));
        assert_eq!(flow.deadline(), Some(Instant::ZERO));
        assert_eq!(flow.poll_event(), Some(Event::Acknowledged { sdus: 1, bytes: 3 }));
        assert!(flow.deadline() > Some(host.now) && host.held_bytes() == 0);
    }
}

#[test]
fn without_credit_unread_tsdus_stop_the_input() {
    for (request, header) in [("e0 0000 000b 00", "f0"), ("e0 0000 000b 21", "f0 000a")] {
        let mut host = Host::listening(settings(0)).opened_by(&[request]);
        host.reading = false;
        for number in 0..4 {
            assert!(host.flow().takes_input());
            host.receive(&format!("{header} 8{number} | a")).unwrap();
        }
        assert!(!host.flow().takes_input());
        host.reading = true;
        host.output();
        assert!(host.flow().takes_input());
    }
}

#[test]
fn class_1_holds_acknowledgements_back_and_still_hears_the_peers() {
    let mut host = Host::open(1);
    host.reading = false;
    host.write("reply", &["f0 80 | reply"]);
    for count in 0..4 + 127 {
        host.receive(&format!("f0 {:02x} | a", 0x80 | (count % 128))).unwrap();
    }
    host.sends(&["6f 000b 04"]);
    assert!(host.flow().takes_input());
    host.on("6f 000a 01", &[]);
    assert_eq!(host.buffers.outbound_bytes(), 0);
    // No sender that can resynchronise goes this far.
    host.on("f0 83 | a", &[]);
    assert!(!host.flow().takes_input());
    host.reading = true;
    host.sends(&["6f 000b 04"]);
    assert!(host.flow().takes_input() && host.sdus.len() == 132);
}

#[test]
fn the_sender_keeps_to_its_credit() {
    let mut host = Host::open(2);
    ["a", "b", "c", "d", "e"].iter().for_each(|sdu| host.queue(sdu).unwrap());
    host.sends(&["f0 000b 80 | a", "f0 000b 81 | b", "f0 000b 82 | c"]);
    host.on("60 000a 03", &[]);
    host.on("61 000a 03", &["f0 000b 83 | d"]);
}

#[test]
fn unread_tsdus_close_the_window_and_reading_opens_it() {
    let mut host = Host::open(2);
    host.reading = false;
    for number in 0..4 {
        host.on(
            &format!("f0 000a 8{number} | a"),
            &[&format!("6{} 000b 0{}", 3 - number, number + 1)],
        );
    }
    host.reading = true;
    host.sends(&["64 000b 04"]);
}

#[test]
fn credit_is_given_only_where_memory_backs_it() {
    let mut host = Host::listening(settings(2));
    host.buffers = Buffers::new(1200);
    host.on("e3 0000 000b 20", &["d2 000b 000a 20 c00107 c60101"]);
}

/// 6.10.
#[test]
fn normal_numbers_wrap_at_128() {
    let mut host = Host::open(2);
    for count in 0..300 {
        let (data, next) = (format!("{:02x} | a", 0x80 | (count % 128)), (count + 1) % 128);
        host.write("a", &[&format!("f0 000b {data}")]);
        host.on(&format!("63 000a {next:02x} + f0 000a {data}"), &[&format!("64 000b {next:02x}")]);
    }
}

#[test]
fn the_round_trip_is_measured() {
    let mut host = Host::open(2);
    host.write("a", &["f0 000b 80 | a"]);
    host.after(40, &[]);
    host.on("63 000a 01", &[]);
    assert_eq!(host.flow().round_trip(), Some(Duration::from_millis(40)));
}

#[test]
fn expedited_data_passes_a_closed_window_one_at_a_time_and_is_not_overtaken() {
    let mut host = Host::listening(settings(2)).opened_by(&["e0 0000 000b 20"]);
    host.write("a", &[]);
    host.write("!b", &["10 000b 80 | b"]);
    host.write("!c", &[]);
    host.on("63 000a 00", &[]);
    // In class 2 an EA may have any number.
    host.on("20 000a 55", &["10 000b 81 | c"]);
    host.on("20 000a 55", &["f0 000b 80 | a"]);
    assert_eq!(host.events, [Event::Acknowledged { sdus: 1, bytes: 1 }; 2]);
    assert_eq!(host.queue("!seventeen octets."), Err(SendError::TooLarge));

    let mut host = Host::listening(Settings { expedited: false, ..settings(2) }).opened(2);
    assert_eq!(host.queue("!a"), Err(SendError::TooLarge));
}

#[test]
fn expedited_data_is_read_first_and_only_so_much_waits() {
    let mut host = Host::open(2);
    host.reading = false;
    host.on("f0 000a 80 | a", &["63 000b 01"]);
    for _ in 0..7 {
        host.on("10 000a 85 | b", &["20 000b 05"]);
    }
    host.on("10 000a 86 | c", &[]);
    host.reading = true;
    host.sends(&["20 000b 06"]);
    assert_eq!(host.sdus[6..], ["!b", "!c", "a"]);
}

#[test]
fn an_unconfirmed_tsdu_is_unacknowledged_and_uses_up_credit() {
    let mut host = confirming(4);
    host.on("f0 000a 00 ck | a", &["64 000b 01 ck"]);
    host.on("f0 000a 81 ck | b", &[]);
    host.on("f0 000a 82 ck | c", &[]);
    host.drops("f0 000a 81 ck | b", DropReason::Duplicate, &["64 000b 01 ck"]);
    host.flow().confirm(1);
    host.write("r", &["64 000b 02 ck + f0 000b 80 ck | r"]);
    host.abort(crate::Cause::Fault);
    host.sends(&["64 000b 02 ck + 80 000b 000a 00 ck"]);
    assert_eq!(host.sdus, ["ab", "c"]);
}

#[test]
fn expedited_data_is_confirmed_in_the_order_of_reading() {
    let mut host = confirming(3);
    host.on("f0 000a 80 | a", &[]);
    host.on("10 000a 80 | b", &[]);
    host.on("f0 000a 81 | c", &[]);
    for acknowledgement in ["64 000b 01", "20 000b 00", "64 000b 02"] {
        host.flow().confirm(1);
        host.sends(&[acknowledgement]);
    }
}

#[test]
fn confirmation_has_no_effect_in_class_0() {
    let mut host = confirming(0);
    for _ in 0..200 {
        host.on("f0 80 | a", &[]);
    }
    assert!(host.flow().takes_input());
    host.flow().confirm(1);
    host.sends(&[]);
}

#[test]
fn what_nobody_would_read_is_not_acknowledged() {
    let mut host = Host::open(2);
    host.receive("f0 000a 80 | a").unwrap();
    assert_eq!(host.connection.as_mut().unwrap().stop_receiving(&mut host.buffers), 1);
    host.sends(&["64 000b 01"]);
    for data in ["f0 000a 81 | b", "f0 000a 82 | c", "10 000a 80 | d"] {
        host.drops(data, DropReason::Closed, &[]);
    }
}
