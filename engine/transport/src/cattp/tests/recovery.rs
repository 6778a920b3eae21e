//! The congestion window, the gap between PDUs, loss recovery, and cards that sleep.

use std::time::Duration;

use super::host::{Host, settings};
use crate::cattp::Settings;
use crate::{Cause, DropReason, Ending, Flow};

/// Open after a round trip of 100 ms, so its timeout is 400 ms.
fn distant_with(settings: Settings, window: u16) -> Host {
    let mut host = Host::listening(settings);
    host.on("SYN 100", &["SYN 200 100/5"]);
    host.wait(100);
    host.on(&format!("ACK 101 200/{window}"), &[]);
    host
}

fn patient() -> Settings {
    let Settings { min_timeout, max_timeout, .. } = Settings::default();
    Settings { min_timeout, max_timeout, ..settings() }
}

fn distant(window: u16) -> Host {
    distant_with(patient(), window)
}

/// Queues `count` SDUs, and returns how many PDUs leave at once.
fn burst(host: &mut Host, count: usize) -> usize {
    (0..count).for_each(|_| host.queue("x").unwrap());
    host.output().len()
}

fn data(seq: u16) -> String {
    format!("DATA {seq} 100/5 x")
}

/// It has sent "x" at 0, 0.4, 1.2, 2.8 and 6 s, and would next at 12.4 s. It is now 9 s.
fn backed_off(settings: Settings) -> Host {
    let mut host = distant_with(settings, 5);
    host.write("x", &[&data(201)]);
    for wait in [400, 800, 1600, 3200] {
        host.after(wait, &[&data(201)]);
    }
    host.wait(3000);
    host
}

#[test]
fn a_distant_peer_starts_with_four_pdus_and_a_clean_path_doubles_them() {
    let mut host = distant(100);
    assert_eq!(burst(&mut host, 60), 4);
    for (ack, train) in [(204, 8), (212, 16), (228, 32)] {
        host.wait(100);
        host.receive(&format!("ACK 101 {ack}/100")).unwrap();
        assert_eq!(host.output().len(), train);
    }
}

#[test]
fn a_timeout_repeats_one_pdu_and_its_acknowledgement_brings_the_others_apart() {
    let mut host = distant(10);
    assert_eq!(burst(&mut host, 4), 4);
    host.after(400, &[&data(201)]);
    host.wait(100);
    host.on("ACK 101 201/10", &[&data(202)]);
    host.after(99, &[&data(203)]);
    host.on("ACK 101 202/10", &[]);
    host.after(98, &[&data(204)]);
}

#[test]
fn one_eack_shows_the_loss_of_an_earlier_burst() {
    let mut host = distant(4);
    assert_eq!(burst(&mut host, 5), 4);
    host.wait(100);
    host.on("ACK 101 201/4", &[&data(205)]);
    host.wait(100);
    host.on("ACK 101 201/4 ea=205", &[&data(202)]);
    host.after(74, &[&data(203)]);
}

#[test]
fn repeated_acknowledgements_stand_in_for_eack_once() {
    let mut host = Host::open();
    assert_eq!(burst(&mut host, 4), 4);
    host.on("ACK 101 200/5", &[]);
    // A wider window is news, and no sign of a loss.
    host.on("ACK 101 200/6", &[]);
    host.on("ACK 101 200/6", &[&data(201)]);
    host.on("ACK 101 200/6", &[]);
}

#[test]
fn a_lost_repeat_goes_again_when_a_later_pdu_overtakes_it() {
    let mut host = Host::open();
    assert_eq!(burst(&mut host, 3), 3);
    host.on("ACK 101 200/5 ea=202,203", &[&data(201)]);
    assert_eq!(burst(&mut host, 2), 2);
    host.on("ACK 101 200/5 ea=202,203,204,205", &[&data(201)]);
}

#[test]
fn an_acknowledgement_that_was_only_late_causes_no_further_repeat() {
    let mut host = distant(10);
    assert_eq!(burst(&mut host, 4), 4);
    host.after(400, &[&data(201)]);
    host.wait(10);
    host.on("ACK 101 201/10", &[]);
    host.wait(100);
    host.on("ACK 101 204/10", &[]);
    host.wait(60_000);
}

#[test]
fn a_loss_cuts_the_window_once_for_its_flight() {
    let mut host = Host::listening(settings()).opened_by("SYN 100", "ACK 101 200/100");
    assert_eq!(burst(&mut host, 100), 100);
    host.on("ACK 101 200/100 ea=202,203", &[&data(201)]);
    host.on("ACK 101 203/100 ea=205,206", &[&data(204)]);
    host.on("ACK 101 300/100", &[]);
    assert_eq!(burst(&mut host, 100), 70);
}

#[test]
fn a_path_that_has_healed_gets_its_trains_back() {
    let mut host = distant(16);
    assert_eq!(burst(&mut host, 600), 4);
    host.after(400, &[&data(201)]);
    let mut trains = vec![1];
    while trains.iter().sum::<usize>() < 600 {
        let (sent, end) = (trains.iter().sum::<usize>(), host.now + Duration::from_millis(100));
        while end - host.now >= Duration::from_millis(1) {
            trains.push(host.run((end - host.now).as_millis() as u64).len());
        }
        host.receive(&format!("ACK 101 {}/16", 200 + sent)).unwrap();
        trains.push(host.output().len());
    }
    host.on("ACK 101 800/16", &[]);
    assert_eq!(trains[..20].iter().max(), Some(&1));
    assert_eq!(burst(&mut host, 14), 14);
}

#[test]
fn the_final_reset_waits_longer_than_a_short_gap() {
    let mut host = distant(10);
    assert_eq!(burst(&mut host, 2), 2);
    host.after(400, &[&data(201)]);
    host.close(Cause::Normal, &[]);
    host.on("DATA 101 202/10 a", &["ACK 203 101/5"]);
    host.after(100, &["RST 203 101/0 reason=0"]);
}

#[test]
fn progress_ends_the_back_off() {
    let mut host = distant(1);
    for seq in 201..208 {
        host.write("x", &[&data(seq)]);
        host.after(400, &[&data(seq)]);
        host.wait(100);
        host.on(&format!("ACK 101 {seq}/1"), &[]);
    }
}

/// Each acknowledgement comes 100 ms after the repeat, and so looks as if it were for the repeat.
#[test]
fn a_round_trip_that_has_outgrown_the_timeout_is_measured_in_the_end() {
    let mut host = distant(1);
    let repeats = (201..221).map(|seq| {
        host.write("x", &[&data(seq)]);
        let repeats = host.run(500).len();
        host.wait(if repeats > 0 { 100 } else { 0 });
        host.on(&format!("ACK 101 {seq}/1"), &[]);
        repeats
    });
    assert!(repeats.eq([1; 8].into_iter().chain([0; 12])));
}

#[test]
fn a_card_that_wakes_gets_its_data_at_once() {
    let signs = [
        ("ACK 101 200/5", Ok(()), 100),
        ("NUL 101 200/5", Ok(()), 101),
        ("DATA 101 200/5 a", Ok(()), 101),
        ("NUL 100 200/5", Err(DropReason::Duplicate), 100),
    ];
    for (pdu, outcome, ack) in signs {
        let (mut host, repeat) = (backed_off(patient()), format!("DATA 201 {ack}/5 x"));
        assert_eq!(host.receive(pdu), outcome);
        host.expect(&[&repeat]);
        host.after(400, &[&repeat]);
    }
}

/// As a peer does whose backend has not confirmed the SDU yet.
#[test]
fn a_peer_that_answers_every_repeat_was_never_silent() {
    let mut host = distant_with(Settings { max_retries: 3, ..patient() }, 5);
    host.write("x", &[&data(201)]);
    for wait in [400, 700, 1500] {
        host.after(wait, &[&data(201)]);
        host.wait(100);
        host.on("ACK 101 200/5", &[]);
    }
    host.after(3100, &["RST 202 100/0 reason=5"]);
}

#[test]
fn the_silence_timeout_replaces_the_count_of_retries_and_starts_anew_with_any_answer() {
    let silence_timeout = Some(Duration::from_secs(600));
    let mut host = backed_off(Settings { silence_timeout, max_retries: 1, ..patient() });
    host.on("ACK 101 200/5", &[&data(201)]);
    let heard_at = host.now;
    while host.run(60_000) == [data(201)] {}
    assert_eq!(Some(host.now - heard_at), silence_timeout);
    assert_eq!(host.ended(), Some((Ending::RetriesExceeded, 1)));
}

#[test]
fn the_silence_timeout_runs_only_while_an_answer_is_owed() {
    let silence_timeout = Some(Duration::from_millis(300));
    let mut host = distant_with(Settings { silence_timeout, ..patient() }, 5);
    host.wait(60_000);
    host.write("x", &[&data(201)]);
    host.after(300, &["RST 202 100/0 reason=5"]);
}

#[test]
fn by_default_a_silent_peer_is_waited_for_about_85_seconds() {
    let mut host = distant_with(patient(), 5);
    let start = host.now;
    host.write("x", &[&data(201)]);
    while host.run(60_000) == [data(201)] {}
    assert_eq!((host.now - start).as_millis(), 85_200);
}

/// 5.3.2.4. The peer's small PDUs arrive, while our large one is lost every time.
#[test]
fn a_peer_that_is_heard_but_never_acknowledges_is_given_up() {
    for silence_timeout in [None, Some(Duration::from_secs(60))] {
        let mut host = distant_with(Settings { silence_timeout, ..patient() }, 5);
        let start = host.now;
        host.write("x", &[&data(201)]);
        let mut heard_at = start;
        while host.ended().is_none() && host.now - start < Duration::from_secs(600) {
            host.run(1000);
            if host.ended().is_none() && host.now - heard_at >= Duration::from_secs(10) {
                heard_at = host.now;
                host.receive("ACK 101 200/5").unwrap();
                host.output();
            }
        }
        assert_eq!(host.ended(), Some((Ending::RetriesExceeded, 1)));
    }
}

#[test]
fn the_pause_after_a_lost_handshake_ack_is_not_taken_for_the_round_trip() {
    for (opener, pause, timeout) in [
        ("NUL 101 200/5", 4500, 1000),
        ("DATA 101 200/5 y", 4500, 1000),
        ("DATA 101 200/5 y", 200, 600),
        ("ACK 101 200/5", 1200, 3600),
    ] {
        let mut host = Host::listening(patient());
        host.on("SYN 100", &["SYN 200 100/5"]);
        host.wait(pause);
        host.receive(opener).unwrap();
        host.output();
        assert_eq!(burst(&mut host, 1), 1);
        host.wait(timeout - 1);
        assert_eq!(host.run(1).len(), 1, "{opener} after {pause} ms");
    }
}

#[test]
fn the_final_reset_to_a_distant_peer_waits_even_if_nothing_was_lost() {
    let mut host = distant_with(Settings { ack_delay: Duration::from_millis(20), ..patient() }, 5);
    host.receive("DATA 101 200/5 y").unwrap();
    host.flow().0.close(Cause::Normal);
    assert_eq!(host.output().len(), 1);
    host.wait(99);
    assert!(host.run(1)[0].starts_with("RST"));
}
