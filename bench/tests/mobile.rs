//! Cards on bearers, against a gateway. Each test changes a quick, clean network in one respect.

#![allow(clippy::unwrap_used, reason = "helpers of tests")]

mod support;

use std::collections::BTreeSet;
use std::net::UdpSocket;
use std::path::Path;

use serde_json::{Value, json};
use support::{Bench, Gateway, PATIENCE, load, number, wait_until};

/// `changes` are further keys, and replace those of the quick network.
fn bearer(changes: &str) -> String {
    let quick = ["round_trip=20ms", "jitter=0s", "fetch_time=0s", "loss=0%"];
    let kept = quick.into_iter().filter(|it| !changes.contains(it.split('=').next().unwrap()));
    format!("lte,{},{changes}", kept.collect::<Vec<_>>().join(","))
}

/// The result of a run that has no failure.
#[track_caller]
fn run(gateway: &Gateway, changes: &str, flags: &str) -> Value {
    let result = load(&gateway.url, &format!("--bearer {} {flags}", bearer(changes))).result(0);
    assert!(number(&result, "/exchanges") > 0.0, "{result}");
    result
}

fn impaired(result: &Value) -> Vec<&String> {
    result["traffic"]["packets_impaired"].as_object().unwrap().keys().collect()
}

#[test]
fn the_round_trip_and_each_rate_take_their_time() {
    let gateway = Gateway::mux("");
    // 1,000 bytes take more than 0.4 s at 20 kbit/s.
    for changes in ["round_trip=400ms", "uplink_rate=20k", "downlink_rate=20k", "fetch_time=400ms"]
    {
        let result = run(&gateway, changes, "--flows 2 --size 1000 --duration 500ms");
        assert!(number(&result, "/latency_us/min") >= 399e3, "{changes}: {result}");
    }
}

#[test]
fn jitter_spreads_the_latency() {
    let result = run(&Gateway::mux(""), "jitter=800ms", "--flows 50 --duration 1s");
    let [fastest, slow] = ["/latency_us/min", "/latency_us/p99"].map(|it| number(&result, it));
    assert!(slow > fastest + 250e3, "{result}");
}

#[test]
fn a_burst_overflows_a_small_modem_or_a_small_queue() {
    let (gateway, flags) = (Gateway::mux(""), "--flows 2 --size 3000 --duration 500ms");
    assert_eq!(impaired(&run(&gateway, "fetch_time=20ms,modem_buffer=1", flags)), ["modem_full"]);
    assert!(impaired(&run(&gateway, "fetch_time=20ms,modem_buffer=64", flags)).is_empty());
    assert_eq!(impaired(&run(&gateway, "queue=100,uplink_rate=200k", flags)), ["queue_full"]);
}

#[test]
fn what_the_radio_loses_is_sent_again() {
    let result = run(&Gateway::mux(""), "loss=5%,fade=50ms", "--flows 20 --duration 1s");
    assert_eq!(impaired(&result), ["radio_loss"]);
    assert!(number(&result, "/retransmissions") > 0.0, "{result}");
}

#[test]
fn a_late_reply_waits_until_the_modem_listens_again() {
    let gateway = Gateway::mux("--delay 900ms");
    let result = run(&gateway, "awake=500ms,asleep=600ms", "--flows 5 --duration 500ms");
    assert_eq!(impaired(&result), ["asleep"]);
    assert!(number(&result, "/latency_us/max") >= 1100e3, "{result}");
}

#[test]
fn a_card_that_the_nat_has_moved_reconnects() {
    let (gateway, flags) = (Gateway::mux(""), "--flows 8 --think 1s --duration 3s");
    let moved = run(&gateway, "nat_timeout=500ms,nat_ports=64", flags);
    let reconnections = number(&moved, "/reconnections/lost_binding");
    assert_eq!(number(&moved, "/flows/attempted"), 8.0 + reconnections, "{moved}");
    // With one port it gets its old one again, and the gateway sees no change.
    assert_eq!(run(&gateway, "nat_timeout=500ms,nat_ports=1", flags)["reconnections"], json!({}));
    assert_eq!(run(&gateway, "nat_timeout=1m,nat_ports=64", flags)["reconnections"], json!({}));
}

#[test]
fn a_session_fails_when_it_has_no_reconnection_left() {
    // Each of the three waits outlasts the binding.
    let network = bearer("nat_timeout=300ms,nat_ports=64,reconnections=1");
    let flags =
        format!("--bearer {network} --arrival-rate 1 --duration 1s --think 600ms --repeat 3");
    let result = load(&Gateway::mux("").url, &flags).result(1);
    assert_eq!(result["errors"], json!({ "lost_binding": 1 }), "{result}");
    assert_eq!(result["reconnections"], json!({ "lost_binding": 1 }), "{result}");
}

#[test]
fn a_bearer_does_not_excuse_a_server_that_stalls() {
    let gateway = Gateway::mux("--delay 1m");
    let flags = format!("--bearer {} --flows 2 --timeout 2s --duration 1s", bearer("nat_ports=4"));
    let result = load(&gateway.url, &flags).result(1);
    assert_eq!(
        [&result["errors"], &result["reconnections"]],
        [&json!({ "timeout": 2 }), &json!({})]
    );
}

/// The CAT_TP port, the sequence number and the identification of a restarting card's first SYNs.
fn syns(changes: &str) -> BTreeSet<(Vec<u8>, u16, Vec<u8>)> {
    let server = UdpSocket::bind("127.0.0.1:0").unwrap();
    server.set_read_timeout(Some(PATIENCE)).unwrap();
    let (address, network) = (server.local_addr().unwrap(), bearer(changes));
    let iccids = "8999900000000000000..8999900000000000999";
    let command = format!("load cattp://{address} --flows 1 --bearer {network} --iccids {iccids}");
    let _card = Bench::start(&command, &[]);
    let syn = |_| {
        let mut pdu = [0; 64];
        let len = server.recv(&mut pdu).unwrap();
        assert_eq!(pdu[0], 0x80, "a card that restarts sends no RST");
        (pdu[4..6].to_vec(), u16::from_be_bytes([pdu[10], pdu[11]]), pdu[23..len].to_vec())
    };
    (0..8).map(syn).collect()
}

#[test]
fn a_card_restarts_with_its_port_its_iccid_and_its_initial_number() {
    let fixed = Vec::from_iter(syns("restart_interval=100ms,initial_number=4660"));
    assert!(matches!(&fixed[..], [(_, 4660, iccid)] if !iccid.is_empty()), "{fixed:?}");
    assert!(syns("restart_interval=100ms,initial_number=random").len() > 1);
}

#[test]
fn restarts_are_counted_in_the_table_and_the_page() {
    let (gateway, folder) = (Gateway::mux(""), tempfile::tempdir().unwrap());
    let (network, page) = (bearer("restart_interval=1s"), folder.path().join("page.html"));
    let flags = format!("--bearer {network} --flows 20 --think 100ms --duration 2s --html");
    let outcome = Bench::start(&format!("load {} {flags}", gateway.url), &[&page]).finish();
    assert_eq!(outcome.status, Some(0), "{outcome:?}");
    assert!(outcome.stdout.contains("Reconnected restart "), "{outcome:?}");
    assert!(std::fs::read_to_string(page).unwrap().contains("Reconnections: restart"));
}

#[test]
fn the_load_begins_although_some_card_is_always_reconnecting() {
    let network = bearer("round_trip=200ms,restart_interval=1s,initial_number=random");
    let flags = format!("--bearer {network} --flows 200 --duration 1s --threshold errors<=100%");
    let result = load(&Gateway::mux("").url, &flags).result(0);
    assert!(number(&result, "/exchanges") > 0.0 && number(&result, "/reconnections/restart") > 0.0);
}

#[test]
fn profiles_with_and_without_a_bearer_share_a_run_and_leave_no_flow_behind() {
    let (gateway, file) = (Gateway::mux(""), tempfile::NamedTempFile::new().unwrap());
    let text = "[[profile]]\n[[profile]]\n[profile.bearer]\nname = 'lte'\nround_trip = '1.5s'\nloss = '0%'";
    std::fs::write(&file, text).unwrap();
    let command = format!(
        "load {} --json --flows 20 --sockets 2 --think 200ms --duration 1s --scenario",
        gateway.url
    );
    let result = Bench::start(&command, &[file.path()]).finish().result(0);
    let [fastest, slowest] = ["/latency_us/min", "/latency_us/max"].map(|it| number(&result, it));
    assert!(fastest < 1499e3 && slowest >= 1499e3, "{result}");
    wait_until("the cards' closes have come", || gateway.report().listeners[0].open == 0);
}

#[test]
fn the_flag_overrules_the_file_and_a_setting_without_effect_is_refused() {
    let example = Path::new(env!("CARGO_MANIFEST_DIR")).join("scenarios/mobile-fleet.toml");
    let check = |words: &str, file: &Path| {
        Bench::start(&format!("load {words} --check --scenario"), &[file]).finish()
    };
    let (url, bearers) = ("cattp://127.0.0.1:9", ["(lte,", "(2g,", "(nb-iot,"]);
    let counts = |text: String| bearers.map(|name| text.matches(name).count());
    assert_eq!(counts(check(url, &example).stdout), [1, 1, 1]);
    assert_eq!(counts(check(&format!("{url} --bearer 2G"), &example).stdout), [0, 3, 0]);
    check("scps://127.0.0.1:9", &example).assert_error("a bearer is for the cards of cattp://");

    let file = tempfile::NamedTempFile::new().unwrap();
    for (text, complaint) in [
        ("bearer = '2g'\n[[profile]]\nbearer = 'lte'", ":1: each profile has a bearer of its own"),
        ("bearer = '2g,reconnections=1'", ":1: an endless script always reconnects"),
        ("[bearer]\nname = '2g'\njiter = '1s'", ":3: \"jiter\" is unknown here: did you mean"),
        ("[bearer]\nname = '2g'\nloss = 5", ":3: "),
    ] {
        std::fs::write(&file, text).unwrap();
        check(url, file.path()).assert_error(complaint);
    }
}
