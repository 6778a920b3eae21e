//! SIGUSR2: who serves what afterwards, and every way in which it can go wrong.

use std::thread;
use std::time::{Duration, Instant};

use crate::backend::{Backend, listen};
use crate::fleet::{Fleet, Plan};
use crate::kind::Kind;
use crate::service::{Service, send};
use crate::support::{BINARY, Signal, wait_for};

const LASTING: Plan = Plan { churn: 0, interval: Duration::from_millis(50), ..Plan::LIGHT };
const OPEN: &[(&str, &str)] = &[("state", "open")];

fn config(runtime: &str) -> String {
    let (listener, backend) = (Kind::Cattp.listener("echo"), Backend::default().named("echo"));
    format!(
        "[runtime]\nshards = 2\npin = false\n{runtime}\n{listener}cattp.close_wait = '0s'\n{backend}"
    )
}

fn connected(service: &Service, plan: Plan) -> Fleet {
    let fleet = service.fleet(Kind::Cattp, plan);
    fleet.wait_until_connected();
    fleet
}

#[track_caller]
fn assert_told_of_shutdown(fleet: &Fleet) {
    let tally =
        wait_for("the flows to end", || Some(fleet.tally()).filter(|it| it.ended == it.begun));
    assert!(tally.faults.iter().all(|it| it.contains("reset by the peer")), "{tally:?}");
}

#[test]
fn the_binary_on_disk_takes_over_and_the_old_one_leaves_with_its_last_flow() {
    let mut service = Service::start(&config(""));
    service.assert_notified(&["READY=1"]);
    service.reload(&config(""));
    service.assert_notified(&["RELOADING=1", "MONOTONIC_USEC", "READY=1"]);
    let old_flows = connected(&service, LASTING);

    service.install(&format!("echo a new release >&2; exec '{BINARY}' \"$@\""));
    let old = service.upgrade();
    service.wait_for_log("a new release");
    service.assert_notified(&[&format!("MAINPID={}", service.main), "READY=1"]);
    let new_flows = connected(&service, Plan { lasting: 3, ..LASTING });
    for _ in 0..10 {
        assert_eq!(service.metric("tpgate_flows", OPEN), 10 + 3);
    }
    assert_eq!(service.controlled(), service.main);
    assert!(service.provoke(old, Signal::HUP, &["reload"]).contains("signal the new process"));

    old_flows.finish();
    service.wait_for_exit(old);
    new_flows.assert_goes_on();
    assert_eq!(service.controlled(), service.main);
    new_flows.finish();
    service.assert_notified(&[]);
    send(service.main, Signal::TERM);
    service.assert_notified(&["STOPPING=1"]);
    assert!(service.first.wait().success());
    assert!(!service.path("control").exists());
}

#[test]
fn nothing_is_lost_as_each_process_leaves_the_sockets_to_the_next() {
    let mut service = Service::start(&config(""));
    let interval = Duration::from_millis(10);
    let fleet =
        service.fleet(Kind::Cattp, Plan { lasting: 0, churn: 200, interval, ..Plan::LIGHT });
    for _ in 0..3 {
        let old = service.upgrade();
        service.wait_for_exit(old);
        fleet.assert_goes_on();
    }
    fleet.finish();
}

#[test]
fn a_process_that_fails_to_start_leaves_the_old_one_serving() {
    let good = config("");
    let mut service = Service::start(&good);
    let fleet = connected(&service, Plan::LIGHT);
    let assert_fails = |cause: &str| {
        let verdict = service.try_upgrade();
        assert!(verdict.contains("upgrade has failed"), "{verdict}");
        service.wait_for_log(cause);
        assert_eq!(service.metric("tpgate_last_change_failed", &[]), 1);
        assert_eq!(service.controlled(), service.pid());
        fleet.assert_goes_on();
    };
    service.rewrite("[[listener");
    assert_fails("invalid TOML");
    service.rewrite(&good.replace("shards = 2", "shards = 1"));
    assert_fails("`shards` in [runtime] needs a restart");
    service.rewrite(&good);
    service.install("exit 7");
    assert_fails("exit status: 7");
    std::fs::remove_file(service.path("tpgate")).unwrap();
    assert_fails("cannot start");
    service.assert_notified(&["READY=1"]);

    service.install(&format!("exec '{BINARY}' \"$@\""));
    service.upgrade();
    fleet.assert_goes_on();
    fleet.finish();
}

#[test]
fn a_process_that_cannot_reach_its_backend_takes_no_flows() {
    let service = Service::start(&config(""));
    let (fleet, silent) = (connected(&service, Plan::LIGHT), listen());
    let backend = Backend::default().section("echo", silent.local_addr().unwrap());
    service.rewrite(&format!("[runtime]\nshards = 2\n{}{backend}", Kind::Cattp.listener("echo")));
    service.provoke(service.main, Signal::USR2, &[" upgrading"]);
    let _link = silent.accept().unwrap();
    fleet.assert_goes_on();
    service.provoke(service.successors()[0], Signal::KILL, &["upgrade has failed"]);
    fleet.assert_goes_on();
    fleet.finish();
}

#[test]
fn the_old_process_serves_again_when_the_new_one_dies() {
    let mut service = Service::start(&config(""));
    let fleet = connected(&service, LASTING);
    let old = service.upgrade();
    service.assert_notified(&["READY=1", &format!("MAINPID={}", service.main), "READY=1"]);
    let orphans = connected(&service, LASTING);

    service.provoke(service.main, Signal::KILL, &["upgrade has failed"]);
    service.main = old;
    service.assert_notified(&[&format!("MAINPID={old}"), "READY=1"]);
    assert_told_of_shutdown(&orphans);
    assert_eq!((service.controlled(), service.metric("tpgate_flows", OPEN)), (old, 10));
    connected(&service, Plan::LIGHT).finish();
    service.upgrade();
    connected(&service, Plan::LIGHT).finish();
    fleet.finish();
}

#[test]
fn the_new_process_goes_on_when_the_old_one_dies() {
    let mut service = Service::start(&config(""));
    let orphans = connected(&service, LASTING);
    let old = service.upgrade();
    let fleet = connected(&service, Plan::LIGHT);
    send(old, Signal::KILL);
    assert_told_of_shutdown(&orphans);
    fleet.assert_goes_on();
    fleet.finish();
}

#[test]
fn a_process_in_the_middle_passes_packets_on_after_its_own_flows() {
    let mut service = Service::start(&config(""));
    let oldest = connected(&service, LASTING);
    let first = service.upgrade();
    let second = service.upgrade();
    let newest = connected(&service, Plan::LIGHT);
    oldest.finish();
    [first, second].into_iter().for_each(|pid| service.wait_for_exit(pid));
    newest.assert_goes_on();
    newest.finish();
}

#[test]
fn the_old_flows_end_at_the_upgrade_timeout() {
    let timeout = Duration::from_secs(1);
    let mut service = Service::start(&config("upgrade_timeout = '1s'"));
    let (old_flows, began) = (connected(&service, LASTING), Instant::now());
    let old = service.upgrade();
    let new_flows = connected(&service, Plan::LIGHT);
    assert_told_of_shutdown(&old_flows);
    assert!(began.elapsed() >= timeout);
    service.wait_for_exit(old);
    new_flows.assert_goes_on();
    new_flows.finish();
}

#[test]
fn sigterm_to_the_newest_process_drains_them_all() {
    let mut service = Service::start(&config(""));
    let mut fleets = vec![connected(&service, LASTING)];
    for _ in 0..2 {
        service.upgrade();
        fleets.push(connected(&service, LASTING));
    }
    send(service.main, Signal::TERM);
    fleets.iter().for_each(assert_told_of_shutdown);
    service.successors().into_iter().for_each(|pid| service.wait_for_exit(pid));
    assert!(service.first.wait().success());
    let logs = service.logs();
    assert_eq!(logs.iter().filter(|line| line.ends_with(" stopped")).count(), 3);
    assert!(!logs.iter().any(|line| line.contains("resetting") || line.contains("ERROR")));
}

#[test]
fn sigterm_to_the_old_process_leaves_the_new_one_alone() {
    let mut service = Service::start(&config(""));
    let old_flows = connected(&service, LASTING);
    let old = service.upgrade();
    let new_flows = connected(&service, Plan::LIGHT);
    send(old, Signal::TERM);
    assert_told_of_shutdown(&old_flows);
    service.wait_for_exit(old);
    thread::sleep(Plan::LIGHT.interval);
    assert_eq!(service.controlled(), service.main);
    new_flows.finish();
}
