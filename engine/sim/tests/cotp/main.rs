//! COTP through whole shards. Every run also checks the promises in the crate's documentation.

mod random;
#[path = "../support/mod.rs"]
mod support;

use std::time::Duration;

use fastrand::Rng;
use random::{between, plain, scenario};
use support::{START, assert_all, faults, is_clean, is_whole, millis, pick};
use tpgate_shard::{MIN_BUFFER_MEMORY, Mode, ProtocolSettings};
use tpgate_sim::{Cut, End, Pace, Role, Scenario, Script, for_each_seed};
use tpgate_transport::cotp::{Class, Connection, Need};

fn faulty(rng: &mut Rng, most: f64) -> Scenario<Connection> {
    let mut scenario = scenario(rng, Class::Four);
    (scenario.uplink, scenario.downlink) = (faults(rng, most), faults(rng, most));
    scenario
}

#[test]
fn without_faults_every_flow_of_every_class_ends_cleanly() {
    for class in Class::ALL {
        for_each_seed(15, |rng| assert_all(&scenario(rng, class).run(), is_clean));
    }
}

/// More than wait to be accepted at one time, and each as the clock ticks.
#[test]
fn a_listener_goes_on_accepting() {
    let mut scenario = between(0, plain(Class::Zero), plain(Class::Zero));
    let script = |second| Script { start: START * second, up: vec![1], ..Script::default() };
    scenario.flows = (1..50).map(script).collect();
    assert_all(&scenario.run(), is_clean);
}

fn cut_at_every_byte(class: Class) {
    // An initiator that does not hear of a cut has no cause to reassign.
    for (opener, closer, is_noticed) in [
        (Role::Peer, Role::Backend, true),
        (Role::Peer, Role::Peer, false),
        (Role::Backend, Role::Peer, true),
    ] {
        let is_cut = |&after: &usize| {
            let mut scenario = between(after as u64, plain(class), plain(class));
            // PINGs would be most of the work.
            if let Mode::Mux(mux) = &mut scenario.mode {
                (mux.links, mux.link_timeout) = (1, Duration::from_secs(3600));
            }
            let (up, down, cuts) = (vec![1, 4], vec![3, 2], vec![Cut { after, is_noticed }]);
            scenario.flows =
                vec![Script { start: START, opener, closer, up, down, cuts, ..Script::default() }];
            let outcome = scenario.run();
            assert!(is_clean(&outcome.flows[0]), "{:?}: {:?}", scenario.flows, outcome.flows);
            outcome.cuts == 1
        };
        assert!((0..).take_while(is_cut).count() > 100);
    }
}

#[test]
fn class_1_survives_a_cut_at_any_byte() {
    cut_at_every_byte(Class::One);
}

#[test]
fn class_3_survives_a_cut_at_any_byte() {
    cut_at_every_byte(Class::Three);
}

fn with_cuts(rng: &mut Rng, class: Class) -> Scenario<Connection> {
    let mut scenario = scenario(rng, class);
    for flow in &mut scenario.flows {
        for _ in 0..rng.usize(1..8) {
            let most = pick(rng, &[60, 3000, 100_000]);
            let is_noticed = flow.opener == Role::Backend || rng.bool();
            flow.cuts.push(Cut { after: rng.usize(..most), is_noticed });
        }
    }
    scenario
}

#[test]
fn classes_1_and_3_survive_many_cuts() {
    for class in [Class::One, Class::Three] {
        for_each_seed(25, |rng| assert_all(&with_cuts(rng, class).run(), is_whole));
    }
}

#[test]
fn in_class_2_both_sides_learn_of_a_cut() {
    for_each_seed(15, |rng| {
        let mut scenario = with_cuts(rng, Class::Two);
        // Without it there are no AKs, and a sender takes for delivered what TCP has.
        if let ProtocolSettings::Cotp(gateway) = &mut scenario.gateway {
            gateway.flow_control = Need::Required;
        }
        scenario.flows.iter_mut().for_each(|flow| flow.cuts[0].is_noticed = true);
        scenario.run();
    });
}

#[test]
fn class_4_survives_loss_duplication_reordering_and_corruption() {
    for_each_seed(50, |rng| assert_all(&faulty(rng, 0.03).run(), is_whole));
}

#[test]
fn with_heavy_faults_everything_arrives_or_both_sides_know() {
    for_each_seed(50, |rng| {
        let mut scenario = faulty(rng, 0.3);
        for link in [&mut scenario.uplink, &mut scenario.downlink] {
            let (start, most) = (millis(rng, 10_000), pick(rng, &[0, 0, 5000, 300_000]));
            link.outages.push(start..start + millis(rng, most));
        }
        scenario.run();
    });
}

/// Together the flows have more credit than there is memory, so classes 3 and 4 take some back.
#[test]
fn a_stalled_backend_and_little_memory_lose_nothing() {
    for class in Class::ALL {
        for_each_seed(2, |rng| {
            let mut settings = plain(class);
            (settings.tpdu_size, settings.credit) = (8192, 64);
            let mut scenario = between(rng.u64(..), settings.clone(), settings);
            scenario.limits.buffer_memory = MIN_BUFFER_MEMORY;
            scenario.uplink.delay = Duration::from_millis(5);
            scenario.backend_pace = Pace { stall: Duration::from_secs(5), ..Pace::default() };
            let (up, down) = (vec![8000; 40], vec![8000; 4]);
            scenario.flows = vec![Script { start: START, up, down, ..Script::default() }; 16];
            let outcome = scenario.run();
            assert_all(&outcome, is_whole);
            assert_all(&outcome, |(_, backend)| backend.end == End::Clean);
        });
    }
}
