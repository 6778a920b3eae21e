//! The services beside the reliable one: best effort, datagrams and transactions.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use tpgate_relay::Framing;
use tpgate_shard::Mode;
use tpgate_sim::{End, Pace, Role, Scenario, Script, Side, for_each_seed};
use tpgate_transport::Gap;
use tpgate_transport::scps::{BestEffort, Congestion, Connection, Route, Service, Settings};

use crate::counter;
use crate::random::{entities, scenario_with};
use crate::support::{START, assert_all, faults, is_clean, is_whole, pick};

/// Only mux frames can tell of gaps.
fn best_effort(rng: &mut Rng, change: impl Fn(&mut Settings)) -> Scenario<Connection> {
    let entities = entities(rng).map(|mut settings| {
        let is_paced = settings.default_route.settings().congestion == Congestion::Rate;
        let best_effort = settings.best_effort.insert(BestEffort::default());
        best_effort.r2 = rng.u8(if is_paced { 1 } else { 2 }..=3);
        best_effort.be1 = pick(rng, &[10, 50, 100]);
        best_effort.be2 = Duration::from_millis(pick(rng, &[100, 5000]));
        change(&mut settings);
        settings
    });
    let mut scenario = std::iter::repeat_with(|| scenario_with(rng, entities.clone()))
        .find(|scenario| matches!(scenario.mode, Mode::Mux(_)))
        .expect("there is no end of them");
    // A gap shows only when something follows it, so nobody may wait for data before sending FIN.
    for script in &mut scenario.flows {
        (script.listener, script.half_close) = (None, true);
        if scenario.hello.credit.is_some() {
            script.closer = Role::Peer;
        }
    }
    scenario
}

fn with_faults(
    mut scenario: Scenario<Connection>,
    rng: &mut Rng,
    most: f64,
) -> Scenario<Connection> {
    (scenario.uplink, scenario.downlink) = (faults(rng, most), faults(rng, most));
    scenario
}

/// Whether all of `gap` lies within the `spans`, which rise.
fn covers(spans: &[Gap], gap: &Gap) -> bool {
    let reach =
        |end, span: &Gap| if span.offset <= end { (span.offset + span.len).max(end) } else { end };
    spans.iter().fold(gap.offset, reach) >= gap.offset + gap.len
}

#[test]
fn data_and_gaps_account_for_every_position() {
    for_each_seed(100, |rng| {
        let most = pick(rng, &[0.0, 0.05]);
        let scenario = best_effort(rng, |_| ());
        assert_all(&with_faults(scenario, rng, most).run(), is_whole);
    });
}

#[test]
fn best_effort_under_heavy_faults_is_honest() {
    for_each_seed(50, |rng| {
        let scenario = best_effort(rng, |_| ());
        with_faults(scenario, rng, 0.3).run();
    });
}

#[test]
fn a_patient_receiver_misses_only_what_was_abandoned() {
    for_each_seed(50, |rng| {
        let scenario = best_effort(rng, |settings| {
            let mut route = settings.default_route.settings().clone();
            route.receive_pipe = None;
            settings.default_route = Arc::new(Route::new(route));
            let limits = settings.best_effort.as_mut().expect("it is set");
            (limits.be1, limits.be2) = (100, Duration::from_secs(200));
        });
        let is_explained = |sender: &Side, receiver: &Side| {
            receiver.gaps.iter().all(|gap| covers(&sender.abandoned, gap))
        };
        for (flow, (peer, backend)) in
            with_faults(scenario, rng, 0.05).run().flows.iter().enumerate()
        {
            assert!(
                is_explained(peer, backend) && is_explained(backend, peer),
                "flow {flow}: {peer:?}, {backend:?}"
            );
        }
    });
}

#[test]
fn a_sender_that_never_repeats_loses_what_the_link_does() {
    for_each_seed(4, |rng| {
        let mut scenario =
            crate::paced(rng, |settings| settings.best_effort.insert(BestEffort::default()).r2 = 1);
        (scenario.uplink.loss, scenario.downlink.loss) = (0.05, 0.05);
        scenario.flows =
            vec![crate::bulk(Role::Peer, 1_000_000), crate::bulk(Role::Backend, 1_000_000)];
        let outcome = scenario.run();
        assert_all(&outcome, is_clean);
        for receiver in [&outcome.flows[0].1, &outcome.flows[1].0] {
            let missing: u64 = receiver.gaps.iter().map(|gap| gap.len).sum();
            assert!((10_000..100_000).contains(&missing), "{missing} bytes are missing");
        }
    });
}

#[test]
fn datagrams_arrive_whole_or_not_at_all() {
    for_each_seed(40, |rng| {
        let mut settings = Settings::default();
        (settings.opens, settings.datagrams, settings.records) = (Service::Udp, true, true);
        let most = pick(rng, &[0.0, 0.2]);
        let scenario = scenario_with(rng, [settings.clone(), settings]);
        let mut scenario = with_faults(scenario, rng, most);
        scenario.datagrams = true;
        if let Mode::Connection(mode) = &mut scenario.mode {
            mode.framing = Framing::U16;
        }
        for script in &mut scenario.flows {
            // The opener's first datagram is all that tells the other end of the flow.
            script.listener = None;
            for lengths in [&mut script.up, &mut script.down] {
                lengths.push(1424);
                lengths.iter_mut().for_each(|len| *len = (*len).min(1424));
            }
        }
        for (script, (peer, backend)) in scenario.flows.iter().zip(scenario.run().flows) {
            let counts = (backend.received, peer.received);
            assert!(
                most > 0.0 || counts == (script.up.len(), script.down.len()),
                "{counts:?}, {script:?}"
            );
            assert!(peer.end != End::Open && backend.end != End::Open);
        }
    });
}

/// Short exchanges between the same two hosts, `apart` from each other.
fn transactions(rng: &mut Rng, apart: Duration) -> Scenario<Connection> {
    let entities = entities(rng).map(|mut settings| {
        settings.transactions = true;
        settings
    });
    let mut scenario = scenario_with(rng, entities);
    scenario.backend_pace = Pace::default();
    let last_opener =
        if matches!(scenario.mode, Mode::Mux(_)) { Role::Backend } else { Role::Peer };
    let script = |number| {
        let opener = pick(rng, &[Role::Peer, Role::Peer, last_opener]);
        let [up, down] = [(); 2].map(|()| vec![pick(rng, &[4, 100, 2000])]);
        let half_close = opener == Role::Peer && rng.bool();
        Script {
            start: START + apart * number,
            opener,
            closer: opener,
            half_close,
            up,
            down,
            ..Script::default()
        }
    };
    scenario.flows = (0..10).map(script).collect();
    scenario
}

#[test]
fn transactions_after_the_first_need_no_handshake() {
    for_each_seed(20, |rng| {
        let scenario = transactions(rng, Duration::from_secs(2));
        let outcome = scenario.run();
        assert_all(&outcome, is_clean);
        let later = scenario.flows[1..].iter().filter(|script| script.opener == Role::Peer);
        assert_eq!(counter(&outcome, "transactions"), later.count() as u64);
    });
}

/// The simulator fails a flow that opens twice. The end need not be clean: a transaction's TIME-WAIT
/// may be over before the other end repeats its FIN.
#[test]
fn repeated_and_reordered_syns_repeat_no_transaction() {
    for_each_seed(60, |rng| {
        let scenario = transactions(rng, Duration::from_millis(150));
        let mut scenario = with_faults(scenario, rng, 0.02);
        for link in [&mut scenario.uplink, &mut scenario.downlink] {
            (link.duplication, link.reordering) = (0.3, 0.3);
        }
        assert_all(&scenario.run(), is_whole);
    });
}
