//! A slow service, and slow peers.

use super::service::*;
use crate::peer::card::Card;
use crate::peer::pattern;
use crate::rig::Rig;
use crate::support::wait_for;

on_every_runtime!(
    flows_take_turns_on_the_connections,
    a_slow_service_closes_the_window,
    a_slow_peer_holds_back_its_own_requests,
    a_response_waits_for_buffer_memory,
);

fn flows_take_turns_on_the_connections(rig: Rig) {
    let (gateway, server) = start(Rig { shards: 1, ..rig }, "connections = 2");
    let connect = |port| Card::new(gateway.address()).with(|card| card.port = port).open();
    let _cards: Vec<_> = (1..=10).map(connect).collect();
    gateway.wait_for_metric("tpgate_backend_server_flows", &[], 10);
    let (mut hung, mut stream) = (server.accept(), server.accept());
    expect(&mut hung, "open", 0);
    expect(&mut stream, "open", 0);
    for port in 3..=10 {
        stream.write(NO_CONTENT);
        assert_eq!(expect(&mut stream, "open", 0).get("peer-port"), Some(&*port.to_string()));
    }
    assert_eq!(gateway.metric("tpgate_backend_connects_total", &[]), 2);
}

fn a_slow_service_closes_the_window(rig: Rig) {
    const SDUS: u64 = 300;
    let (gateway, server) = start(rig, "");
    let (mut card, mut stream) = open(&gateway, &server);
    (1..=SDUS).for_each(|number| card.queue(&pattern(number as usize, 500)));
    assert!(card.run(crate::support::PATIENCE, |card| card.gateway_window == 0));
    assert!(!card.flush_within(SILENCE));
    std::thread::scope(|scope| {
        scope.spawn(|| card.flush());
        for number in 1..=SDUS {
            assert_eq!(expect(&mut stream, "sdu", number).body, pattern(number as usize, 500));
            stream.write(NO_CONTENT);
        }
    });
}

/// A service that answers each SDU with 50,000 bytes.
fn talkative() -> Service {
    Service::start(|request| match request.body[..] {
        [salt] => response(200, "", &pattern(salt.into(), 50_000)),
        _ => NO_CONTENT.into(),
    })
}

fn a_slow_peer_holds_back_its_own_requests(rig: Rig) {
    let service = talkative();
    let gateway = rig.start_text(&config(&[service.address], ""));
    let mut card = Card::connect(gateway.address());
    card.set_window(0);
    (0..6).for_each(|salt| card.send(&[salt]));
    service.wait_for_posts("sdu", 3);
    card.run(SILENCE, |_| false);
    assert_eq!(service.posts("sdu").len(), 3);
    card.set_window(8);
    (0..6).for_each(|salt| assert!(card.receive() == pattern(salt, 50_000)));
}

fn a_response_waits_for_buffer_memory(rig: Rig) {
    let service = talkative();
    let rig = Rig { shards: 1, runtime: "buffer_memory = '4 MiB'", ..rig };
    let gateway = rig.start_text(&config(&[service.address], ""));
    let connect = |_| Card::new(gateway.address()).with(|card| card.window = 0).open();
    let mut cards: Vec<_> = (0..60).map(connect).collect();
    cards.iter_mut().zip(0..).for_each(|(card, salt)| card.send(&[salt]));
    // The 3 MB do not fit the outbound half, so whole responses are left in the connections.
    service.wait_for_posts("sdu", 60);
    let held = || gateway.metric("tpgate_backend_queued_bytes", &[]);
    wait_for("responses that wait", || (held() >= 10 * 50_000).then_some(()));
    std::thread::scope(|scope| {
        for (salt, card) in cards.iter_mut().enumerate() {
            scope.spawn(move || {
                card.set_window(2);
                assert!(card.receive() == pattern(salt, 50_000));
            });
        }
    });
    expect_tries(&gateway, "ok", 120);
}
