//! CAT_TP through whole shards. Every run also checks the promises in the crate's documentation.

mod random;
#[path = "../support/mod.rs"]
mod support;

use std::time::Duration;

use fastrand::Rng;
use random::{scenario, scenario_with};
use support::{START, assert_all, connection_mode, faults, is_clean, is_whole, millis, pick};
use tpgate_relay::Framing;
use tpgate_shard::{Command, MIN_BUFFER_MEMORY, MIN_CREDIT, Mode, MuxSettings};
use tpgate_sim::{End, Misdeed, Order, Pace, Role, Scenario, Script, for_each_seed};
use tpgate_transport::cattp::{Connection, Settings};

fn faulty(rng: &mut Rng, most: f64) -> Scenario<Connection> {
    let mut scenario = scenario(rng);
    (scenario.uplink, scenario.downlink) = (faults(rng, most), faults(rng, most));
    scenario
}

/// Large PDUs move much data in few steps.
fn bulky(rng: &mut Rng) -> Scenario<Connection> {
    let mut settings = Settings::default();
    (settings.max_pdu, settings.max_sdu) = (33_000, 60_000);
    scenario_with(rng, settings.clone(), settings)
}

#[test]
fn without_faults_every_flow_ends_cleanly() {
    for_each_seed(100, |rng| assert_all(&scenario(rng).run(), is_clean));
}

/// The end need not be clean: only keep-alive finds that the last RST was lost.
#[test]
fn with_moderate_faults_everything_arrives() {
    for_each_seed(100, |rng| assert_all(&faulty(rng, 0.02).run(), is_whole));
}

#[test]
fn with_heavy_faults_everything_arrives_or_both_sides_know() {
    for_each_seed(150, |rng| {
        let mut scenario = faulty(rng, 0.3);
        for link in [&mut scenario.uplink, &mut scenario.downlink] {
            link.bottleneck = pick(rng, &[None, Some((1_000_000, 20_000))]);
            let (start, most) = (millis(rng, 10_000), pick(rng, &[0, 0, 5000, 300_000]));
            link.outages.push(start..start + millis(rng, most));
        }
        scenario.run();
    });
}

#[test]
fn a_path_that_goes_dead_fails_the_flow_on_both_sides() {
    for_each_seed(10, |rng| {
        let mut scenario = scenario_with(rng, Settings::default(), Settings::default());
        let peer_pace = Pace { pause: Duration::from_secs(1), ..Pace::default() };
        let down = vec![1000; 60];
        scenario.flows = vec![Script { start: START, down, peer_pace, ..Script::default() }];
        scenario.mode = pick(
            rng,
            &[|| Mode::Mux(MuxSettings::default()), || connection_mode(Framing::U16, true)],
        )();
        let link = if rng.bool() { &mut scenario.uplink } else { &mut scenario.downlink };
        link.outages.push(Duration::from_secs(5)..Duration::MAX);
        let (peer, backend) = &scenario.run().flows[0];
        assert!(matches!((&peer.end, &backend.end), (End::Failed(_), End::Failed(_))));
    });
}

#[test]
fn stalled_readers_and_full_memory_only_delay() {
    for_each_seed(8, |rng| {
        let mut scenario = bulky(rng);
        let stalled = Pace { stall: Duration::from_secs(15), ..Pace::default() };
        (scenario.shards, scenario.limits.buffer_memory) = (1, MIN_BUFFER_MEMORY);
        scenario.backend_pace = stalled;
        let sdus = vec![60_000; 16];
        let script = Script {
            up: sdus.clone(),
            down: sdus,
            peer_pace: stalled,
            ..scenario.flows[0].clone()
        };
        scenario.flows = vec![script; 16];
        assert_all(&scenario.run(), is_clean);
    });
}

#[test]
fn a_misbehaving_backend_ends_only_its_own_flow() {
    use Misdeed::{BreaksFraming, Dies, OverrunsCredit, SendsEmpty, Truncates};
    for_each_seed(60, |rng| {
        let mut scenario = bulky(rng);
        let misdeeds: &[_] = match &mut scenario.mode {
            Mode::Connection(mode) if mode.framing == Framing::Raw => &[Dies],
            Mode::Connection(_) => &[Dies, Truncates, BreaksFraming],
            mode => {
                let mut mux = MuxSettings::default();
                mux.credit = MIN_CREDIT;
                *mode = Mode::Mux(mux);
                &[Dies, Truncates, BreaksFraming, SendsEmpty, OverrunsCredit]
            }
        };
        let misdeed = pick(rng, misdeeds);
        let down = vec![if misdeed == OverrunsCredit { 30_000 } else { 100 }; 3];
        let victim = Script { down, misdeed: Some(misdeed), ..scenario.flows[0].clone() };
        scenario.flows.push(Script { closer: Role::Peer, ..victim });

        let mut outcome = scenario.run();
        let (peer, backend) = outcome.flows.pop().unwrap();
        let loses_link = misdeed == BreaksFraming && matches!(scenario.mode, Mode::Mux(_));
        let code = if misdeed == Dies || loses_link { 2 } else { 4 };
        assert_eq!(peer.end, End::Failed(format!("PeerReset({code})")), "{misdeed:?}");
        assert!(matches!(backend.end, End::Failed(_)), "{misdeed:?}: {backend:?}");
        assert_eq!(peer.received, 2, "{misdeed:?}: the SDUs before it arrive");
        assert_all(&outcome, is_clean);
    });
}

#[test]
fn drain_and_abort_lose_nothing_in_silence() {
    for_each_seed(100, |rng| {
        let most = pick(rng, &[0.0, 0.1]);
        let mut scenario = faulty(rng, most);
        let command: fn() -> Command =
            if rng.bool() { || Command::Drain } else { || Command::Abort };
        let at = millis(rng, 6000);
        scenario.orders.push(Order::new(at, command));
        for (script, (peer, _)) in scenario.flows.iter().zip(scenario.run().flows) {
            assert!(script.start <= at || peer.end != End::Clean, "a flow opened afterwards");
        }
    });
}

#[test]
fn drain_delivers_what_is_queued_for_a_slow_peer() {
    for_each_seed(10, |rng| {
        let mut scenario = scenario_with(rng, Settings::default(), Settings::default());
        let peer_pace = Pace { pause: Duration::from_secs(1), ..Pace::default() };
        let down = vec![1000; 60];
        scenario.flows = vec![Script { start: START, down, peer_pace, ..Script::default() }];
        scenario.backend_pace = Pace::default();
        scenario.orders.push(Order::new(Duration::from_secs(5), || Command::Drain));
        let (peer, backend) = &scenario.run().flows[0];
        assert!(peer.has_all && matches!(backend.end, End::Failed(_)), "{peer:?}, {backend:?}");
        assert_eq!(peer.end, End::Failed("PeerReset(2)".into()));
    });
}

#[test]
fn strays_reach_their_shard() {
    for_each_seed(5, |rng| {
        let mut scenario = scenario(rng);
        (scenario.shards, scenario.missteering) = (3, 1.0);
        scenario.flows = vec![scenario.flows[0].clone(); 10];
        let outcome = scenario.run();
        assert_all(&outcome, is_clean);
        assert!(outcome.reports.iter().any(|report| report.listeners[0].strays > 0));
    });
}

#[test]
fn flows_above_the_limit_are_refused() {
    for_each_seed(10, |rng| {
        let mut scenario = scenario(rng);
        scenario.limits.max_flows = 3;
        scenario.uplink.jitter = Duration::ZERO;
        scenario.flows = vec![Script { start: START, up: vec![4], ..Script::default() }; 8];
        let flows = scenario.run().flows;
        let refused = flows.iter().filter(|(peer, _)| peer.end == End::Failed("Refused(2)".into()));
        assert_eq!((flows.iter().filter(|flow| is_clean(flow)).count(), refused.count()), (3, 5));
    });
}

#[test]
fn the_same_seed_gives_the_same_trace() {
    for_each_seed(15, |rng| {
        let mut scenario = faulty(rng, 0.1);
        let trace = scenario.run().trace;
        assert_eq!(scenario.run().trace, trace);
        scenario.seed ^= 1;
        assert_ne!(scenario.run().trace, trace);
    });
}
