//! The management information (section 5): routes, their parameters, and counters.

use std::sync::Arc;

use super::super::host::{Host, route, settings, settings_on};
use super::best_effort::best_effort;
use super::{SNACK, millis, open, open_on, unhindered};
use crate::scps::{Congestion, Connection, Prefix, Preset, Route, RouteSettings, Settings};
use crate::{Cause, DropReason, Ending, Flow, Protocol};

/// Three routes, which their MTU tells apart.
fn routed() -> Settings {
    let routes = [("192.0.2.0", 24, 1240), ("192.0.2.128", 25, 1140), ("2001:db8::", 32, 1360)];
    let routes = routes.map(|(address, len, mtu)| {
        let prefix = Some(Prefix { address: address.parse().unwrap(), len });
        Arc::new(Route::new(RouteSettings { prefix, mtu, ..route() }))
    });
    Settings { routes: routes.into(), ..settings() }
}

/// 5.2.1, 5.2.2.1
#[test]
fn the_longest_prefix_chooses_the_route() {
    for (peer, mss) in [("192.0.2.127", 1200), ("192.0.2.128", 1100), ("192.0.3.1", 1460)] {
        let mut host = Host::listening(routed());
        host.notation.peer.set_ip(peer.parse().unwrap());
        host.on("S 0", &[&format!("S. 0 mss={mss}")]);
    }
    Host::listening(routed()).over_ipv6().on("S 0", &["S. 0 mss=1300"]);
    open(routed(), "mss=1460").write(1201, &[". 1+1200", "P. 1201+1"]);
}

/// 5.2.2.8
#[test]
fn an_outage_is_of_one_route() {
    let mut host = open(routed(), SNACK);
    host.settings.default_route.set_available(false);
    host.write(10, &["P. 1+10"]);
    host.settings.routes[0].set_available(false);
    host.write(10, &[]);
}

/// 5.2.2.3, 5.2.2.4
#[test]
fn the_pipes_bound_both_windows() {
    let pipes = RouteSettings { receive_pipe: Some(1 << 20), send_pipe: Some(3000), ..route() };
    let mut host = Host::listening(settings_on(pipes));
    host.on("S 0 mss=1000 ws=0", &["S. 0 ws=5"]);
    host.on(". 1+1000 ack=1", &[". 1 ack=1001 win=32768"]);
    assert_eq!(host.burst(9000), 3);
}

/// 5.2.2.4
#[test]
fn a_pipe_is_by_default_eight_round_trips() {
    let fast = RouteSettings { rate: Some(20_000_000), rtt: millis(500), ..route() };
    assert_eq!(open_on(fast).flow().0.send_pipe(), 10_000_000);
    assert_eq!(open_on(route()).flow().0.send_pipe(), 4 << 20);
}

#[test]
fn the_receive_pipe_allows_for_a_faster_peer() {
    let pipe = |rate| RouteSettings { rate, rtt: millis(500), ..route() }.receive_pipe();
    assert_eq!(pipe(None), 4 << 20);
    assert_eq!(pipe(Some(200_000)), 10_000_000);
    assert_eq!(pipe(Some(20_000_000)), 25_000_000);
    assert_eq!(pipe(Some(100_000_000)), 50_000_000);
    assert_eq!(pipe(Some(u64::MAX)), *RouteSettings::PIPE.end());
}

/// 5.2.2.6, 5.2.2.7, 3.4.1.2
#[test]
fn the_first_timeout_follows_the_route_within_its_bounds() {
    let slow = RouteSettings { rtt: millis(2000), rtt_variance: millis(500), ..route() };
    let cases = [
        (slow.clone(), [4000, 8000]),
        (RouteSettings { min_timeout: millis(3000), ..slow.clone() }, [5000, 10_000]),
        (RouteSettings { max_timeout: millis(4500), ..slow }, [4000, 4500]),
    ];
    for (route, waits) in cases {
        let mut host = Host::connecting(settings_on(route));
        host.output();
        waits.into_iter().for_each(|wait| host.after(wait, &["SEC 0"]));
    }
}

/// 6.2.2.1
#[test]
fn a_route_chooses_the_options_of_tcp() {
    const SYN: &str = "SEC 0 sackok ts=1/0";
    let answer = |route, expected| Host::listening(settings_on(route)).on(SYN, &[expected]);
    answer(RouteSettings { sack: false, ..route() }, "SE. 0 !sackok ts");
    answer(RouteSettings { timestamps: false, ..route() }, "SE. 0 sackok !ts");
    answer(RouteSettings { ecn: false, ..route() }, "S. 0 sackok ts");
}

/// 6.2.2.1
#[test]
fn a_preset_is_rate_control_with_the_timers_of_its_link() {
    for (preset, timeout, ack_delay) in
        [(Preset::Leo, 250, 20), (Preset::Geo, 1200, 50), (Preset::Lunar, 5400, 100)]
    {
        assert_eq!(RouteSettings::preset(preset).check().unwrap_err().key, "congestion");
        let route = RouteSettings { rate: Some(100_000_000), ..RouteSettings::preset(preset) };
        let mut host = Host::connecting(settings_on(route));
        assert_eq!(host.settings.check(), Ok(()));
        host.expect(&["S 0 scps=6000 !sackok"]);
        host.after(timeout, &["S 0"]);
        host.on(&format!("S. 0 ack=1 {SNACK}"), &[". 1 ack=1"]);
        host.receive_ranks(0..15);
        host.after(ack_delay, &[". 1 ack=15001"]);
        host.receive_ranks(15..31);
        host.expect(&[". 1 ack=31001"]);
        assert_eq!(host.burst(20_000), 20);
    }
}

/// 6.2.2.12.3, 6.2.2.14, 3.7.1.3
#[test]
fn settings_that_contradict_each_other_are_refused() {
    let twice = |congestion| RouteSettings { congestion, transmissions: 2, ..unhindered() };
    let cases = [
        (settings_on(twice(Congestion::Rate)), None),
        (settings_on(twice(Congestion::VanJacobson)), Some("transmissions")),
        (settings_on(twice(Congestion::Vegas)), Some("transmissions")),
        (settings_on(RouteSettings { rate: None, ..unhindered() }), Some("congestion")),
        (settings_on(RouteSettings { max_timeout: millis(1), ..route() }), Some("min_timeout")),
        (Settings { precedence: 3, max_precedence: 2, ..settings() }, Some("precedence")),
        (best_effort(1, route()), Some("r2")),
        (best_effort(1, unhindered()), None),
    ];
    for (settings, key) in cases {
        assert_eq!(settings.check().err().map(|error| error.key), key);
    }
}

/// D2.2
#[test]
fn an_entity_can_be_bound_to_one_address() {
    let bound = |address: &str| Settings { address: address.parse().ok(), ..settings() };
    Host::listening(bound("192.0.2.1")).on("S 0", &["S. 0"]);
    Host::listening(bound("192.0.2.9")).drops("S 0", DropReason::Foreign, &[]);
}

/// 6.2.4.2.10.2, and 3.3.2.2.11 a for the handshake.
#[test]
fn each_time_limit_has_its_own_ending() {
    let limit = Some(millis(3300));
    let mut unanswered = open(Settings { retry_timeout: limit, ..settings() }, SNACK);
    unanswered.queue(10).unwrap();
    let cases = [
        (unanswered, Ending::RetriesExceeded),
        (open(Settings { idle_timeout: limit, ..settings() }, SNACK), Ending::Idle),
        (
            Host::connecting(Settings { handshake_timeout: millis(3300), ..settings() }),
            Ending::HandshakeTimeout,
        ),
    ];
    for (mut host, ending) in cases {
        host.skip(3299);
        assert_eq!(host.ended(), None);
        host.skip(1);
        assert_eq!(host.ended().map(|(ending, _)| ending), Some(ending));
    }
}

/// 5.3.1
#[test]
fn a_count_is_handed_over_once() {
    let mut host = open_on(route());
    host.close(Cause::Fault, &["R. 1"]);
    let counted = Connection::COUNTERS.iter().map(|&(name, _)| (name, host.counter(name)));
    assert!(counted.filter(|&(_, count)| count > 0).eq([("resets_sent", 1)]));
}
