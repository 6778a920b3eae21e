//! One kind of trouble at a time, on the default settings and without random loss.

use std::time::Duration;

use tpgate_sim::for_each_seed;
use tpgate_sim::mobile::{Bearer, Card, Mishap, OutOfOrder, Record, Session, Sleep};
use tpgate_transport::cattp::Settings;

const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

/// A card with a window of 10 behind a modem that holds one datagram, at a round trip of 100 ms.
fn session() -> Session {
    let mut bearer = Bearer::named("lte").expect("a known bearer");
    (bearer.loss, bearer.jitter) = (0.0, Duration::ZERO);
    let mut card = Card::default();
    card.window = 10;
    Session::new(bearer, card, Settings::default())
}

fn check(session: &Session, holds: impl Fn(&Record) -> bool) {
    for_each_seed(5, |rng| {
        let record = session.run(rng.u64(..));
        assert!(record.is_complete && holds(&record), "{record:?} of {session:?}");
    });
}

#[test]
fn ten_segments_pass_a_modem_that_holds_one_datagram() {
    for out_of_order in [OutOfOrder::Eack, OutOfOrder::Keep, OutOfOrder::Discard] {
        let mut session = session();
        (session.download, session.card.out_of_order) = (10_060, out_of_order);
        println!("{out_of_order:?}: {:?}", session.run(0));
        check(&session, |record| record.download_time < seconds(2) && record.datagrams <= 18);
    }
}

/// The download waits from 5 s on. The card is awake from 19 to 22 s, between two backed-off repeats.
#[test]
fn a_card_that_wakes_for_three_seconds_gets_its_data() {
    let mut session = session();
    session.bearer.sleep = Some(Sleep { awake: seconds(3), asleep: seconds(3600) });
    (session.download, session.pause) = (1000, Some(seconds(5)));
    session.card.check_interval = Some(seconds(19));
    check(&session, |record| record.connections == 1 && record.duration < seconds(20));
}

#[test]
fn a_card_with_a_fixed_initial_number_is_back_soon_after_a_restart() {
    let mut session = session();
    (session.mishap, session.card.timeout) = (Some((seconds(1), Mishap::Restart)), seconds(1));
    check(&session, |record| record.connections == 2 && record.duration < seconds(9));
}

#[test]
fn keepalive_holds_the_binding_of_a_card_that_never_checks() {
    let mut session = session();
    (session.pause, session.card.check_interval) = (Some(seconds(600)), None);
    check(&session, |record| record.connections == 1 && !record.had_mishap);
    session.gateway.keepalive = None;
    assert!(!session.run(1).is_complete);
}

#[test]
fn a_card_that_sleeps_for_longer_than_the_silence_timeout_has_to_connect_again() {
    let mut session = session();
    session.bearer.sleep = Some(Sleep { awake: seconds(3), asleep: seconds(3600) });
    (session.bearer.nat, session.gateway.keepalive) = (None, None);
    (session.pause, session.card.check_interval) = (Some(seconds(5)), Some(seconds(300)));
    session.gateway.silence_timeout = Some(seconds(300));
    check(&session, |record| record.connections == 1);
    session.gateway.silence_timeout = Some(seconds(290));
    assert!(session.run(1).connections > 1);
}
