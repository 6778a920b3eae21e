//! After an upgrade, `ctl` and the metrics cover every process that still has flows.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

use rustix::process::kill_process;
use serde_json::{Value, json};

use crate::peer::card::Card;
use crate::site::{Site, echo, process};
use crate::support::{Signal, wait_for};

/// Three processes with a flow each, the oldest first.
fn generations(site: &Site) -> ([u32; 3], [Card; 3]) {
    let (first, one) = (site.gateway.pid(), site.card(1));
    let (second, two) = (site.upgrade(), site.card(2));
    let (third, three) = (site.upgrade(), site.card(3));
    ([first, second, third], [one, two, three])
}

fn processes(site: &Site) -> Value {
    let status = site.status();
    let all = status["processes"].as_array().unwrap().iter();
    all.map(|it| json!([it["pid"], it["flows"]])).collect()
}

#[test]
fn flows_are_counted_listed_and_closed_in_every_process() {
    let site = Site::start();
    let (pids, mut cards) = generations(&site);
    assert_eq!(processes(&site), json!([[pids[2], 1], [pids[1], 1], [pids[0], 1]]));
    assert_eq!(site.ctl("status").matches("finishes its flows").count(), 2);
    let status = site.status();
    for list in ["listeners", "shards", "servers"] {
        assert_eq!(status[list][0]["flows"], 3, "{list}");
    }
    assert_eq!(site.json("drain ota", "servers")[0][0]["flows"], 3);
    assert_eq!(site.json("flows --limit 2", "flow").len(), 2);
    assert!(site.error("flows --listener other").contains("no listener is named"));

    let name = |identity| {
        let found = site.json(&format!("find {identity}"), "flow");
        assert_eq!(found.len(), 1);
        found[0]["flow"].as_str().unwrap().to_owned()
    };
    for identity in ["01", "02", "03"] {
        assert_eq!(site.json(&format!("show {}", name(identity)), "flow")[0]["identity"], identity);
    }
    site.ctl(&format!("close {}", name("02")));
    cards[1].wait_for_reset();
    echo(&mut cards[0]);
    echo(&mut cards[2]);

    // The oldest process has a flow of the same number, which is not the one that is meant.
    let newest = name("03");
    site.ctl(&format!("close {newest}"));
    cards[2].wait_for_reset();
    wait_for("the flow's name to be unknown", || {
        let output = site.command(&format!("close {newest}")).output().unwrap();
        (!output.status.success()).then_some(())
    });
    echo(&mut cards[0]);
}

#[test]
fn totals_outlast_the_processes_that_counted_them() {
    let site = Site::start();
    let (pids, cards) = generations(&site);
    let metric = |name| site.gateway.metric(name, &[]);
    let names = ["tpgate_processes", "tpgate_backend_server_flows", "tpgate_flows_accepted_total"];
    assert_eq!(names.map(metric), [3, 3, 3]);
    assert_eq!(["tpgate_backend_server_up", "tpgate_build_info"].map(metric), [1, 1]);

    // A packet that crosses all three processes is received once.
    let before = metric("tpgate_packets_received_total");
    let handed_over = metric("tpgate_packets_handed_over_total");
    let stranger = Card::new(site.gateway.address());
    stranger.put(&stranger.pdu(crate::peer::pdu::ACK));
    stranger.get(|pdu| pdu.reset_reason().is_some());
    assert_eq!(metric("tpgate_packets_handed_over_total"), handed_over + 2);
    assert_eq!(metric("tpgate_packets_received_total"), before + 1);

    cards[..2].iter().for_each(|card| card.close(0));
    wait_for("the old processes to go", || {
        (processes(&site) == json!([[pids[2], 1]])).then_some(())
    });
    assert_eq!(names.map(metric), [1, 1, 3]);
    assert_eq!(["tpgate_flows_closed_total", "tpgate_handshake_seconds_count"].map(metric), [2, 3]);
    assert_eq!(site.status()["listeners"][0]["opened"], 3);
}

#[test]
fn a_capture_has_the_packets_of_an_older_process() {
    let site = Site::start();
    let (_, mut cards) = generations(&site);
    let mut capture = site.command("capture --iccid 01 --write file --count 2 --duration 30s");
    let mut capture = capture.stderr(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    BufReader::new(capture.stderr.as_mut().unwrap()).read_line(&mut String::new()).unwrap();
    echo(&mut cards[0]);
    assert_eq!(capture.wait_with_output().unwrap().stdout, b"2 packets captured, 0 missed\n");
    assert!(fs::read(site.path("file")).unwrap().windows(5).any(|bytes| bytes == b"hello"));
}

#[test]
fn what_only_the_old_configuration_has_is_still_reached() {
    let link =
        "[[listener]]\nname = 'moon'\nprotocol = 'scps'\nbind = '127.0.0.1:0'\nbackend = 'ota'";
    let site = Site::start_with(|config| config + link);
    let _card = site.card(1);
    site.gateway
        .rewrite(&site.config.replace(link, "").replace("cards", "new").replace("ota", "b"));
    site.upgrade();
    assert_eq!(site.json("flows --listener cards", "flow").len(), 1);
    assert!(site.json("flows --listener new", "flow").is_empty());
    assert_eq!(site.json("drain ota", "servers")[0][0]["flows"], 1);
    assert_eq!(site.gateway.metric("tpgate_flows", &[("listener", "cards")]), 1);
    site.ctl("route moon out");
    assert_eq!(site.json("routes", "routes")[0][0]["up"], false);
    assert!(site.error("route mars out").contains("no SCPS-TP route"));
}

#[test]
fn a_process_that_does_not_answer_is_named() {
    let site = Site::start();
    let (old, _card) = (site.gateway.pid(), site.card(1));
    let new = site.upgrade();
    kill_process(process(old), Signal::STOP).unwrap();
    let state = || fs::read_to_string(format!("/proc/{old}/status")).unwrap();
    wait_for("it to stop", || state().contains("(stopped)").then_some(()));
    assert_eq!(processes(&site), json!([[new, 0], [old, null]]));
    assert!(site.error("flows").contains(&format!("process {old} does not answer")));

    // A probe that comes after a scrape is answered while the scrape still waits for the old process.
    let mut scrape = std::net::TcpStream::connect(site.gateway.admin()).unwrap();
    std::io::Write::write_all(&mut scrape, b"GET /metrics HTTP/1.1\r\n\r\n").unwrap();
    assert_eq!(site.gateway.get("/healthz").0, 200);
    scrape.set_nonblocking(true).unwrap();
    assert!(scrape.peek(&mut [0]).is_err());
    assert_eq!(site.gateway.get("/metrics").0, 200);
}

#[test]
fn the_metrics_have_the_memory_and_descriptors_of_the_process() {
    let site = Site::start();
    let metric = |name| site.gateway.metric(&format!("tpgate_process_{name}"), &[]);
    let before = metric("open_fds");
    let _cards: Vec<_> = (0..20).map(|number| site.card(number)).collect();
    // The scrape's own connection may or may not have closed by the next one.
    assert!(metric("open_fds").abs_diff(before + 20) <= 2 && metric("max_fds") > before);
    assert!((1 << 20..1 << 30).contains(&metric("resident_memory_bytes")));
}
