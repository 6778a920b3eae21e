//! Record boundaries (3.3.1).

use super::super::host::{Host, route, settings, settings_on};
use super::{SNACK, open};
use crate::scps::{RouteSettings, Settings};
use crate::{Ending, SendError};

fn records_on(route: RouteSettings) -> Settings {
    Settings { records: true, ..settings_on(route) }
}

fn host() -> Host {
    open(records_on(route()), SNACK)
}

/// 3.3.1.2, 3.3.1.3.2
#[test]
fn the_last_segment_of_an_sdu_has_the_option() {
    let mut host = host();
    host.queue(1500).unwrap();
    let options: Vec<_> = host.packets().into_iter().map(|packet| packet.options).collect();
    assert_eq!(options, [vec![], vec![22, 2, 0, 0]]);
}

/// 3.3.1.3.4, 6.2.4.2.9.2
#[test]
fn records_never_share_a_segment() {
    let mut host = open(Settings { nagle: true, ..records_on(route()) }, SNACK);
    host.queue(10).unwrap();
    host.queue(20).unwrap();
    host.write(30, &["P. 1+10 rec", "P. 11+20 rec", "P. 31+30 rec"]);
}

/// 3.3.1.3.4: the option takes its room from the data.
#[test]
fn a_full_segment_shrinks_for_the_option() {
    let mut host = open(records_on(route()), "mss=1460");
    host.write(1456, &["P. 1+1456 rec"]);
    host.write(1460, &[". 1457+1456 !rec", "P. 2913+4 rec"]);
    host.write(1461, &[". 2917+1460 !rec", "P. 4377+1 rec"]);
}

/// 3.3.1.3.3, 3.3.1.3.5
#[test]
fn boundaries_survive_retransmission() {
    let mut host = host();
    host.write(100, &["P. 1+100 rec"]);
    host.write(200, &["P. 101+200 rec"]);
    host.wait(100);
    host.on(". 1 ack=1 snack=0/1", &["P. 1+100 rec", "P. 101+200 rec"]);
    host.on(". 1 ack=151", &[]);
    assert!(host.run(5000)[0].starts_with("P. 151+150 ack=1 win=65535 rec"));
}

/// 3.3.1.3.5
#[test]
fn a_record_that_the_window_cuts_keeps_its_end() {
    let mut host =
        Host::listening(records_on(route())).opened_by("S 0 mss=1000 win=300", ". 1 ack=1 win=300");
    host.write(500, &[". 1+300 !rec"]);
    host.on(". 1 ack=301 win=300", &["P. 301+200 rec"]);
}

/// 3.3.1.3.3
#[test]
fn a_record_is_one_sdu_in_whatever_order_it_arrives() {
    let mut host = host();
    for segment in ["1501+7 rec", "1001+500 rec", "1508+30", "501+600"] {
        host.receive(&format!(". {segment} ack=1")).unwrap();
    }
    host.output();
    assert!(host.sdus.is_empty());
    host.on(". 1+700 ack=1", &[". 1 ack=1538"]);
    assert_eq!(host.sdu_lens(), [1500, 7]);
    host.receive(". 1520+30 ack=1 rec").unwrap();
    host.output();
    assert_eq!(host.sdu_lens(), [1500, 7, 42]);
}

/// 3.3.1.3.6
#[test]
fn a_segment_that_is_cut_off_loses_its_boundary() {
    let mut host = open(records_on(RouteSettings { receive_pipe: Some(2500), ..route() }), SNACK);
    host.receive_ranks(0..2);
    host.on(". 2001+600 ack=1 rec", &[". 1 ack=2501"]);
    assert!(host.sdus.is_empty());
    host.receive(". 2001+600 ack=1 rec").unwrap();
    host.output();
    assert_eq!(host.sdu_lens(), [2600]);
}

/// D2.4.2 sets no limit, but memory does.
#[test]
fn a_record_above_the_limit_ends_the_flow() {
    for last_two in [["2501+1000", "3501+501"], ["3501+501", "2501+1000"]] {
        let mut host = open(Settings { max_sdu: 1500, ..records_on(route()) }, SNACK);
        assert_eq!(host.queue(1501), Err(SendError::TooLarge));
        for segment in ["1+1000", "1001+500 rec", "1501+1000 rec"].into_iter().chain(last_two) {
            host.receive(&format!(". {segment} ack=1")).unwrap();
        }
        host.expect(&["R. 1"]);
        assert_eq!(host.ended(), Some((Ending::SduTooLarge, 0)));
        assert_eq!(host.sdu_lens(), [1500, 1000]);
    }
}

/// 3.3.1.3.3
#[test]
fn a_close_within_a_record_is_no_clean_end() {
    let mut host = host();
    host.receive(". 1+10 ack=1 rec").unwrap();
    host.on("F. 11+10 ack=1", &["R. 1"]);
    assert_eq!((host.ended(), host.sdu_lens()), (Some((Ending::Truncated, 0)), vec![10]));
}

/// 3.3.1.3.7: nothing negotiates them.
#[test]
fn a_stream_has_no_boundaries() {
    let mut host = open(settings(), SNACK);
    host.receive(". 1+10 ack=1 rec").unwrap();
    host.receive(". 11+10 ack=1").unwrap();
    host.queue(10).unwrap();
    host.write(10, &["P. 1+20 !rec"]);
    assert_eq!(host.sdu_lens(), [20]);
}
