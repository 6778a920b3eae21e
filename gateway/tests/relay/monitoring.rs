//! The histograms, and that the dashboard and the alerts fit the metrics.

use std::fs;
use std::io::Write;
use std::process::{Command, Stdio};
use std::thread;
use std::time::Duration;

use serde_json::{Value, json};

use crate::rig::{Rig, connect};

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../monitoring");

fn read(file: &str) -> String {
    fs::read_to_string(format!("{FOLDER}/{file}")).unwrap()
}

#[track_caller]
fn promtool(arguments: &[&str], input: &str) {
    let mut command = Command::new("promtool");
    let mut child =
        command.current_dir(FOLDER).args(arguments).stdin(Stdio::piped()).spawn().unwrap();
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    assert!(child.wait().unwrap().success(), "promtool {arguments:?}");
}

#[test]
fn a_slow_backend_shows_in_the_histogram() {
    let (gateway, server) = Rig::new("epoll", 2).start();
    let (mut card, mut stream) = connect(&gateway, &server);
    card.send(b"request");
    stream.receive();
    thread::sleep(Duration::from_millis(70));
    stream.send(b"response");
    card.receive();
    let responses =
        |bound| gateway.metric("tpgate_backend_response_seconds_bucket", &[("le", bound)]);
    assert_eq!([responses("0.065536"), responses("33.554432"), responses("+Inf")], [0, 1, 1]);
    assert_eq!(gateway.metric("tpgate_handshake_seconds_count", &[]), 1);
    gateway.wait_for_metric("tpgate_peer_round_trip_seconds_count", &[], 1);
}

#[test]
fn the_dashboard_and_the_alerts_name_only_metrics_that_exist() {
    let scps = "[[listener]]\nprotocol = 'scps'\nbind = '127.0.0.1:0'\nbackend = 'ota'";
    let metrics = Rig { backend: scps, ..Rig::new("epoll", 1) }.start().0.metrics();
    let text = read("dashboard.json") + &read("alerts.yml");
    let words = text.split(|it: char| !it.is_ascii_alphanumeric() && it != '_');
    let names: Vec<_> = words.filter(|word| word.starts_with("tpgate_")).collect();
    assert!(names.len() > 30);
    for name in names {
        assert!(metrics.keys().any(|series| series.split('{').next() == Some(name)), "{name}");
    }
}

#[test]
#[ignore = "needs promtool"]
fn promtool_takes_the_alerts_and_the_queries() {
    promtool(&["check", "rules", "alerts.yml"], "");
    promtool(&["test", "rules", "alerts.test.yml"], "");
    let dashboard: Value =
        serde_json::from_str(&read("dashboard.json").replace("$__rate_interval", "1m")).unwrap();
    let panels = dashboard["panels"].as_array().unwrap().iter();
    let queries = panels.flat_map(|panel| panel["targets"].as_array().unwrap());
    let rules: Vec<_> = queries
        .enumerate()
        .map(|(at, it)| json!({ "record": format!("query{at}"), "expr": it["expr"] }))
        .collect();
    promtool(
        &["check", "rules", "/dev/stdin"],
        &json!({ "groups": [{ "name": "dashboard", "rules": rules }] }).to_string(),
    );
}
