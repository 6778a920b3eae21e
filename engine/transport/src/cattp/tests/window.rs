//! Flow control.

use super::host::{Host, settings};
use crate::DropReason;
use crate::cattp::Settings;

/// It has announced `102/0`.
fn with_closed_window(peer_window: u16) -> Host {
    let mut host = Host::listening(Settings { window: 2, ..settings() })
        .opened_by("SYN 100", &format!("ACK 101 200/{peer_window}"));
    host.reading = false;
    host.on("DATA 101 200/0 a", &["ACK 201 101/1"]);
    host.on("DATA 102 200/0 b", &["ACK 201 102/0"]);
    host
}

/// 5.3.3
#[test]
fn a_window_of_one_sends_one_pdu_at_a_time() {
    let mut host = Host::listening(settings()).opened_by("SYN 100 pdu=23", "ACK 101 200/1");
    host.write("aaaaabbbbbc", &["SEG 201 100/5 aaaaa"]);
    host.on("ACK 101 201/1", &["SEG 202 100/5 bbbbb"]);
    host.on("ACK 101 202/1", &["DATA 203 100/5 c"]);
}

/// 5.3.3
#[test]
fn a_lower_right_border_is_ignored() {
    let mut host = Host::listening(settings()).opened_by("SYN 100", "ACK 101 200/3");
    host.write("a", &["DATA 201 100/5 a"]);
    host.on("ACK 101 201/0", &[]);
    host.on("ACK 101 200/1", &[]);
    host.write("b", &["DATA 202 100/5 b"]);
    host.write("c", &["DATA 203 100/5 c"]);
    host.write("d", &[]);
}

/// 5.3.3, 5.4.2.2
#[test]
fn a_pdu_outside_the_window_draws_an_ack_and_changes_nothing() {
    let mut host = Host::open();
    host.write("a", &["DATA 201 100/5 a"]);
    host.drops("DATA 106 201/5 x", DropReason::OutOfWindow, &["ACK 202 100/5"]);
    host.drops("NUL 107 201/5", DropReason::OutOfWindow, &["ACK 202 100/5"]);
    host.drops("NUL 100 201/5", DropReason::Duplicate, &["ACK 202 100/5"]);
    host.drops("SYN 103 201/5", DropReason::Unexpected, &["ACK 202 100/5"]);
    assert_eq!(host.events, []);
    host.on("DATA 105 200/5 x", &["ACK 202 100/5 ea=105"]);
    host.on("NUL 106 200/5", &["ACK 202 100/5 ea=105,106"]);
}

/// 5.3.3
#[test]
fn a_closed_window_takes_nul_and_no_data() {
    let mut host = with_closed_window(5);
    host.drops("DATA 103 200/5 c", DropReason::OutOfWindow, &["ACK 201 102/0"]);
    host.on("NUL 103 200/5", &["ACK 201 103/0"]);
    host.on("NUL 104 200/5", &["ACK 201 104/0"]);
}

/// 5.3.3
#[test]
fn a_reopened_window_is_announced_until_it_is_acknowledged() {
    for peer_window in [0, 5] {
        let mut host = with_closed_window(peer_window);
        host.reading = true;
        host.expect(&["NUL 201 102/2"]);
        host.after(1000, &["NUL 201 102/2"]);
        host.on("ACK 103 201/0", &[]);
        host.wait(60_000);
    }
}

/// 5.3.3. The NUL in flight may have arrived already, so it cannot carry the news.
#[test]
fn a_window_that_reopens_behind_a_probe_gets_its_own_nul() {
    let mut host = with_closed_window(0);
    host.write("x", &[]);
    host.after(1000, &["NUL 201 102/0"]);
    host.reading = true;
    host.expect(&["ACK 202 102/2"]);
    host.on("ACK 103 201/0", &["NUL 202 102/2"]);
}

/// 5.3.3
#[test]
fn a_closed_window_is_probed_for_as_long_as_the_peer_answers() {
    let mut host = Host::listening(settings()).opened_by("SYN 100", "ACK 101 200/0");
    host.write("a", &[]);
    for (seq, wait) in (201..=230).zip([1000, 2000].into_iter().chain([4000; 28])) {
        host.after(wait, &[&format!("NUL {seq} 100/5")]);
        host.on(&format!("ACK 101 {seq}/0"), &[]);
    }
    host.on("NUL 101 230/1", &["DATA 231 101/5 a"]);
}

/// 5.3.3
#[test]
fn a_closed_window_is_not_probed_without_data_to_send() {
    Host::listening(settings()).opened_by("SYN 100", "ACK 101 200/0").wait(60_000);
}

/// 5.6.5, 5.6.7
#[test]
fn our_window_stays_below_half_the_sequence_space() {
    let mut host = Host::open_with(Settings { window: u16::MAX, ..settings() });
    host.on("DATA 32867 200/5 x", &["ACK 201 100/32767 ea=32867"]);
    assert_eq!(host.receive("DATA 32868 200/5 x"), Err(DropReason::OutOfWindow));
    assert_eq!(host.receive("DATA 100 200/5 x"), Err(DropReason::Duplicate));
}

/// 5.6.7
#[test]
fn at_most_1024_pdus_are_in_flight() {
    let mut host = Host::listening(settings()).opened_by("SYN 100", "ACK 101 200/65535");
    (0..2000).for_each(|_| host.queue("x").unwrap());
    assert_eq!(host.output().len(), 1024);
    host.on("ACK 101 201/65535", &["DATA 1225 100/5 x"]);
}
