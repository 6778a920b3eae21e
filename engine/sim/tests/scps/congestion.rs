//! Windowed senders at a bottleneck, with each way of learning about losses.

use std::time::Duration;

use tpgate_shard::{MIN_BUFFER_MEMORY, ProtocolSettings};
use tpgate_sim::{Faults, Role, Scenario, for_each_seed};
use tpgate_transport::scps::{Congestion, Connection, Loss, RouteSettings, Snack};

use crate::support::{START, assert_all, is_clean};
use crate::{bulk, counter, entity};

const RATE: u64 = 10_000_000;
const BYTES: usize = 4_000_000;
const DELAY: Duration = Duration::from_millis(20);
/// One round trip at the rate.
const QUEUE: usize = 50_000;
/// SACK, and SNACK.
const REPORTS: [(bool, Snack); 4] =
    [(true, Snack::Short), (true, Snack::Off), (false, Snack::Long), (false, Snack::Off)];

struct Figures {
    /// Of the link's payload rate.
    share: f64,
    /// Packets that arrived beyond those needed, and that found no room, as parts of the needed.
    needless: f64,
    overflowed: f64,
}

fn run(seed: u64, route: &RouteSettings, change: impl Fn(&mut Faults)) -> Figures {
    let gateway = ProtocolSettings::Scps(entity(route.clone()));
    let mut scenario = Scenario::<Connection>::new(seed, gateway, entity(route.clone()));
    scenario.uplink.delay = DELAY;
    scenario.downlink =
        Faults { delay: DELAY, bottleneck: Some((RATE, QUEUE)), ..Faults::default() };
    change(&mut scenario.downlink);
    scenario.flows.push(bulk(Role::Backend, BYTES));
    let outcome = scenario.run();
    assert_all(&outcome, is_clean);
    let (time, link) = (outcome.flows[0].0.received_at - START, outcome.downlink);
    let segments = BYTES as f64 / 1400.0;
    let share = segments * 1480.0 * 8.0 / RATE as f64 / time.as_secs_f64();
    let needless = (link.sent - link.lost - link.overflowed) as f64 / segments - 1.0;
    println!(
        "{:?}, SACK {}, SNACK {:?}: {:.1}% of the payload rate, {:.2}% needless, {} timeouts, {link:?}",
        route.congestion,
        route.sack,
        route.snack,
        100.0 * share,
        100.0 * needless,
        counter(&outcome, "timeouts"),
    );
    Figures { share, needless, overflowed: link.overflowed as f64 / segments }
}

fn route(congestion: Congestion, (sack, snack): (bool, Snack)) -> RouteSettings {
    let mut route = RouteSettings::default();
    (route.congestion, route.sack, route.snack) = (congestion, sack, snack);
    // A window that follows the path would keep the sender from filling a deep queue.
    route.receive_pipe = Some(4 << 20);
    route
}

#[test]
fn each_window_fills_a_bottleneck_without_flooding_it() {
    for_each_seed(1, |rng| {
        for congestion in [Congestion::VanJacobson, Congestion::Vegas] {
            for reports in REPORTS {
                let figures = run(rng.u64(..), &route(congestion, reports), |_| ());
                // Without reports, a round trip mends one hole.
                let least = if reports == (false, Snack::Off) { 0.65 } else { 0.9 };
                assert!(
                    figures.share > least && figures.needless < 0.03 && figures.overflowed < 0.04
                );
            }
        }
    });
}

#[test]
fn snacks_and_duplicates_do_not_inflate_the_window() {
    for_each_seed(1, |rng| {
        let route = route(Congestion::VanJacobson, (false, Snack::Long));
        let figures = run(rng.u64(..), &route, |link| (link.loss, link.duplication) = (0.01, 0.1));
        assert!(figures.needless < 0.03 && figures.overflowed < 0.04);
    });
}

/// With little memory the receiver's window would grow with what it holds behind a hole.
#[test]
fn a_sender_without_reports_gets_its_three_duplicates() {
    for_each_seed(1, |rng| {
        let settings = || entity(route(Congestion::VanJacobson, (false, Snack::Off)));
        let mut scenario = Scenario::<Connection>::new(
            rng.u64(..),
            ProtocolSettings::Scps(settings()),
            settings(),
        );
        scenario.limits.buffer_memory = MIN_BUFFER_MEMORY;
        scenario.uplink = Faults { delay: DELAY / 10, loss: 0.01, ..Faults::default() };
        scenario.flows.push(bulk(Role::Peer, BYTES));
        let outcome = scenario.run();
        assert_all(&outcome, is_clean);
        let (time, losses) = (outcome.flows[0].1.received_at - START, outcome.uplink.lost as u32);
        println!("{time:.2?} with {losses} losses");
        assert!(time < RouteSettings::default().min_timeout * losses / 2);
    });
}

#[test]
fn vegas_leaves_a_deep_queue_empty() {
    for_each_seed(1, |rng| {
        let deepen = |link: &mut Faults| link.bottleneck = Some((RATE, 10 * QUEUE));
        let [vegas, jacobson] = [Congestion::Vegas, Congestion::VanJacobson]
            .map(|congestion| run(rng.u64(..), &route(congestion, REPORTS[0]), deepen));
        assert!(vegas.share > 0.9 && vegas.overflowed == 0.0 && jacobson.overflowed > 0.0);
    });
}

#[test]
fn loss_that_is_put_down_to_corruption_does_not_slow_a_window() {
    for_each_seed(1, |rng| {
        let mut route = route(Congestion::VanJacobson, REPORTS[0]);
        (route.rate, route.overhead) = (Some(RATE), 28);
        let [cautious, bold] = [Loss::Congestion, Loss::Corruption].map(|loss| {
            route.loss = loss;
            run(rng.u64(..), &route, |link| link.loss = 0.01).share
        });
        assert!(cautious < 0.7 && bold > 0.85);
    });
}
