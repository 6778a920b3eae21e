//! SIGUSR2 from the release's binary to this tree's, while cards of every protocol are busy.

use std::fs;

use serde_json::{Value, json};

use crate::programs::{Background, Build};
use crate::site::{LISTENERS, Site};
use crate::support::{Signal, field, wait_for};

/// Of each load. The load tester waits only a second for its last replies, so the gateway must keep up.
const FLOWS: u64 = 6;

/// A load on each listener. Its cards check every byte of every reply.
fn loads(site: &Site, flags: &str) -> [Background; LISTENERS.len()] {
    let flags =
        format!("--flows {FLOWS} --size 64..3000 --think 100ms..300ms --duration 5m {flags}");
    LISTENERS.map(|(name, ..)| Background::start(site.load(Build::Release, name, &flags)))
}

/// Waits until the process that now has the admin port has accepted this many on each listener.
#[track_caller]
fn wait_for_flows(site: &Site, count: u64) {
    for (name, ..) in LISTENERS {
        let accepted = || site.gateway.metric("tpgate_flows_accepted_total", &[("listener", name)]);
        wait_for(&format!("{count} flows on {name}"), || (accepted() >= count).then_some(()));
    }
}

#[track_caller]
fn finish(load: Background) -> Value {
    let result = load.interrupt();
    assert!(result["errors"] == json!({}) && result["exchanges"] != 0, "{result}");
    result
}

/// What an operator has set through `ctl`, which the upgrade's messages carry over.
fn drains_and_outages(site: &Site, client: Build) -> [Vec<Value>; 2] {
    let [status, routes] = ["status", "routes"].map(|words| site.ctl(client, words).remove(0));
    let each = |list: &Value, key| {
        list.as_array().unwrap().iter().map(|it: &Value| it[key as &str].clone()).collect()
    };
    [each(&status["status"]["servers"], "draining"), each(&routes["routes"], "up")]
}

fn upgrade_under_load(io: &str) {
    let mut site = Site::start(Build::Release, io);
    let lasting = loads(&site, "");
    wait_for_flows(&site, FLOWS);
    let brief = loads(&site, "--repeat 3");
    wait_for_flows(&site, 3 * FLOWS);
    let status = site.ctl(Build::Release, "status").remove(0);
    let server = status["status"]["servers"][0]["server"].as_str().unwrap();
    site.ctl(Build::Release, &format!("drain muxed {server}"));
    site.ctl(Build::Release, "route moon out");
    let set_by_hand = drains_and_outages(&site, Build::Release);
    assert!(set_by_hand[0].contains(&true.into()) && set_by_hand[1].contains(&false.into()));

    site.install(Build::ThisTree);
    let seen = site.gateway.logs().len();
    site.gateway.signal(Signal::USR2);
    let verdict = wait_for("the upgrade", || {
        let mut lines = site.gateway.logs().into_iter().skip(seen);
        lines.find(|line| line.contains(" started") || line.contains("upgrade has failed"))
    });
    assert!(verdict.contains(" started"), "{verdict}");
    let pid = field(&site.gateway.wait_for_log(" upgrading"), "pid").unwrap();
    let running = fs::read_link(format!("/proc/{pid}/exe")).unwrap();
    assert_eq!(running, Build::ThisTree.path("tpgate").canonicalize().unwrap());
    assert_eq!(site.ctl(Build::ThisTree, "status")[0]["status"]["pid"].to_string(), pid);
    assert_eq!(drains_and_outages(&site, Build::ThisTree), set_by_hand);
    let processes = site.ctl(Build::ThisTree, "status")[0]["status"]["processes"].take();
    assert_eq!(processes[1]["pid"], site.gateway.pid(), "{processes}");

    // New flows reach the new process through the old one, which still serves the lasting ones.
    wait_for_flows(&site, 3 * FLOWS);
    assert!(site.gateway.is_running());
    let lasting = lasting.map(finish);
    assert!(lasting.iter().all(|result| result["flows"]["attempted"] == FLOWS), "{lasting:?}");

    // The old process leaves with its last flow, and the new one reads the sockets itself.
    assert!(site.gateway.exit_status().success());
    let accepted = |name| site.gateway.metric("tpgate_flows_accepted_total", &[("listener", name)]);
    wait_for_flows(&site, LISTENERS.map(|it| accepted(it.0)).into_iter().max().unwrap() + FLOWS);
    let brief = brief.map(finish);
    assert_all_is_recorded(&site, [lasting, brief]);
}

/// Both processes append to one file. It has to account for each byte that the cards sent, once.
fn assert_all_is_recorded(site: &Site, results: [[Value; LISTENERS.len()]; 2]) {
    let bytes = |value: &Value| value.as_u64().unwrap();
    for (index, (name, ..)) in LISTENERS.into_iter().enumerate() {
        let sent = results.iter().map(|it| bytes(&it[index]["traffic"]["payload_bytes_sent"]));
        let sent: u64 = sent.sum();
        let recorded = wait_for(&format!("records of {sent} bytes on {name}"), || {
            let records = site.records(1).into_iter().filter(|it| it["listener"] == name);
            Some(records.map(|it| bytes(&it["bytes_from_peer"])).sum())
                .filter(|&sum: &u64| sum >= sent)
        });
        assert_eq!(recorded, sent, "{name}");
    }
}

#[test]
#[ignore = "needs the last release, from .ci/last-release"]
fn nothing_is_lost_on_epoll() {
    upgrade_under_load("epoll");
}

#[test]
#[ignore = "needs io_uring, and the last release from .ci/last-release"]
fn nothing_is_lost_on_io_uring() {
    upgrade_under_load("uring");
}
