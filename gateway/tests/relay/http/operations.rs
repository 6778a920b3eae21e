//! Balancing, health checks, draining, reload, shutdown and upgrade.

use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};

use rustix::process::{Pid, kill_process};

use super::service::*;
use crate::ctl::Control;
use crate::peer::card::Card;
use crate::peer::server::End;
use crate::rig::Rig;
use crate::support::{Signal, field, wait_for};

on_every_runtime!(
    balancing_by_identity_keeps_a_card_on_one_server,
    only_a_passed_check_brings_a_server_back,
    a_server_that_does_not_answer_its_check_is_down,
    a_drained_server_loses_its_open_flows_too,
    a_queued_flow_that_an_operator_closes_still_sends_close,
    open_flows_follow_a_reload,
    a_shutdown_waits_for_the_response_and_sends_close,
    an_upgrade_keeps_each_flows_numbers,
);

fn balancing_by_identity_keeps_a_card_on_one_server(rig: Rig) {
    for (balance, expected) in [("identity", [0, 6]), ("least-flows", [3, 3])] {
        let services = [Service::echo(), Service::echo()];
        let addresses = services.each_ref().map(|it| it.address);
        let gateway = rig.start_text(&config(&addresses, &format!("balance = '{balance}'")));
        let mut card = Card::connect(gateway.address());
        (0..6).for_each(|number| echo(&mut card, &[number]));
        let mut counts = services.map(|service| service.posts("sdu").len());
        counts.sort_unstable();
        assert_eq!(counts, expected);
    }
}

fn only_a_passed_check_brings_a_server_back(rig: Rig) {
    let health = Arc::new(AtomicU16::new(200));
    let status = health.clone();
    let service = Service::start(move |request| match &*request.line {
        "GET /healthz HTTP/1.1" if request.headers["key"] == "1" => {
            response(status.load(Ordering::Relaxed), "", b"a page")
        }
        _ => response(200, "", &request.body),
    });
    let keys = "health_check = '20ms'\nhealth_path = '/healthz'\nheaders.key = '1'";
    let gateway = rig.start_text(&config(&[service.address], keys));
    let mut card = Card::connect(gateway.address());
    echo(&mut card, b"up");
    health.store(503, Ordering::Relaxed);
    gateway.wait_for_log("its health check has status 503");
    wait_for("every shard to know", || {
        let down = gateway.logs().iter().filter(|line| line.contains("server is down")).count();
        (down == rig.shards).then_some(())
    });
    // An open flow has nowhere else to go, and its success does not overrule the check.
    echo(&mut card, b"down");
    assert_eq!(Card::new(gateway.address()).knock().err(), Some(2));
    assert!(gateway.metric("tpgate_backend_failures_total", &[("reason", "unhealthy")]) > 0);
    health.store(204, Ordering::Relaxed);
    gateway.wait_for_metric("tpgate_backend_server_up", &[], 1);
    echo(&mut Card::connect(gateway.address()), b"up again");
}

fn a_server_that_does_not_answer_its_check_is_down(rig: Rig) {
    let keys = "health_check = '20ms'\nhealth_path = '/'\nconnect_timeout = '200ms'";
    let (gateway, _server) = start(rig, keys);
    gateway.wait_for_metric("tpgate_backend_server_up", &[], 0);
    assert!(gateway.metric("tpgate_backend_failures_total", &[("reason", "timeout")]) > 0);
}

fn a_drained_server_loses_its_open_flows_too(rig: Rig) {
    let (control, [first, second]) = (Control::new(), [Service::echo(), Service::echo()]);
    let gateway = rig.start_text(&config(&[first.address, second.address], &control.section()));
    let mut card = Card::connect(gateway.address());
    (0..2).for_each(|number| echo(&mut card, &[number]));
    gateway.wait_for_metric("tpgate_backend_sockets", &[], 2);
    control.text(&["drain", "ota", &first.address.to_string()]);
    gateway.wait_for_metric("tpgate_backend_sockets", &[], 1);
    (2..6).for_each(|number| echo(&mut card, &[number]));
    assert_eq!([first.posts("sdu").len(), second.posts("sdu").len()], [1, 5]);

    // With every server drained, the open flow stays where it was.
    control.text(&["drain", "ota", &second.address.to_string()]);
    echo(&mut card, b"last");
    assert_eq!(second.posts("sdu").len(), 6);
    let listed = control.text(&["flows", "--json"]);
    assert!(listed.contains(&second.address.to_string()), "{listed}");
}

fn a_queued_flow_that_an_operator_closes_still_sends_close(rig: Rig) {
    let (control, rig) = (Control::new(), Rig { shards: 1, ..rig });
    let (gateway, server) = start(rig, &format!("connections = 1\n{}", control.section()));
    let (mut card, mut stream) = open(&gateway, &server);
    let listed: serde_json::Value =
        serde_json::from_str(control.text(&["flows", "--json"]).lines().next().unwrap()).unwrap();
    let _ahead = Card::connect(gateway.address());
    expect(&mut stream, "open", 0);
    card.send(b"never posted");
    control.text(&["close", listed["flow"]["flow"].as_str().unwrap()]);
    assert_eq!(card.wait_for_reset(), 2);
    stream.write(NO_CONTENT);
    assert_eq!(expect(&mut stream, "close", 1).get("reason"), Some("operator"));
    assert_eq!(gateway.metric("tpgate_sdus_undelivered_total", &[("direction", "to_backend")]), 1);
}

fn open_flows_follow_a_reload(rig: Rig) {
    let (gateway, server) = start(rig, "headers.key = 'old'");
    let (mut card, mut stream) = open(&gateway, &server);
    card.send(b"one");
    expect(&mut stream, "sdu", 1);
    let (next, Rig { io, shards, .. }) = (Service::echo(), rig);
    let runtime = format!("[runtime]\nio = '{io}'\nshards = {shards}\npin = false\n");
    let backend = config(&[next.address], "path = '/new'\nheaders.key = 'new'");
    assert!(gateway.reload(&(runtime + &backend)).contains("reloaded"));
    stream.write(&response(200, "Tpgate-State: kept\r\n", b"from the old server"));
    assert_eq!(card.receive(), b"from the old server");
    assert_eq!(stream.end(), End::Fin);
    echo(&mut card, b"two");
    let request = &next.posts("sdu")[0];
    assert_eq!([&request.line, &request.headers["key"]], ["POST /new HTTP/1.1", "new"]);
    assert_eq!((request.get("sequence"), request.get("state")), (Some("2"), Some("kept")));
}

fn a_shutdown_waits_for_the_response_and_sends_close(rig: Rig) {
    let (mut gateway, server) = start(rig, "");
    let (mut card, mut stream) = open(&gateway, &server);
    card.send(b"request");
    expect(&mut stream, "sdu", 1);
    gateway.signal(Signal::TERM);
    gateway.wait_for_metric("tpgate_draining", &[], 1);
    stream.write(&response(200, "", b"response"));
    assert_eq!((card.receive(), card.wait_for_reset()), (b"response".into(), 2));
    // The idle connection may have been closed meanwhile.
    let close = Request::read(&mut stream).unwrap_or_else(|| {
        stream = server.accept();
        expect(&mut stream, "close", 2)
    });
    assert_eq!(close.get("reason"), Some("shutdown"));
    assert!(gateway.is_running());
    stream.write(NO_CONTENT);
    assert!(gateway.wait().success());
}

/// The process that an upgrade has started.
struct Successor(Pid);

impl Drop for Successor {
    fn drop(&mut self) {
        kill_process(self.0, Signal::KILL).ok();
    }
}

fn an_upgrade_keeps_each_flows_numbers(rig: Rig) {
    let service = Service::echo();
    let mut gateway = rig.start_text(&config(&[service.address], ""));
    let mut old = Card::connect(gateway.address());
    echo(&mut old, b"before");
    gateway.signal(Signal::USR2);
    let pid = field(&gateway.wait_for_log(" upgrading"), "pid").unwrap().parse().unwrap();
    let _successor = Successor(Pid::from_raw(pid).unwrap());
    let started = || gateway.logs().iter().filter(|line| line.contains(" started")).count();
    wait_for("the new process", || (started() == 2).then_some(()));
    echo(&mut old, b"after");
    old.close(0);
    assert!(gateway.exit_status().success());
    let close = &service.posts("close")[0];
    assert_eq!((close.get("sequence"), close.get("reason")), (Some("3"), Some("peer_closed")));
    echo(&mut Card::connect(gateway.address()), b"new");
    assert_ne!(service.posts("open")[1].get("flow"), close.get("flow"));
}
