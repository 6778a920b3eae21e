//! What bounds, ends and watches a load test, and how the results of several are merged.

#![allow(clippy::unwrap_used, reason = "helpers of tests")]

mod support;

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::{fs, thread};

use serde_json::{Value, json};
use support::{Bench, Gateway, Outcome, Signal, UdpEcho, backend, load, number, wait_until};
use tempfile::TempDir;
use tpgate_shard::{Mode, ProtocolSettings};
use tpgate_transport::cotp;

const TWO_STEPS: &str = "[[step]]\nname = 'select'\nsend = 10\nexpect = 'echo'\nrepeat = 2\n\
                         [[step]]\nsend = 3000\nexpect = 'echo'";

fn file(folder: &TempDir, name: &str, text: impl ToString) -> PathBuf {
    let path = folder.path().join(name);
    fs::write(&path, text.to_string()).unwrap();
    path
}

/// Loads a gateway, or else a plain TCP server, whose service closes each connection at once.
fn assert_no_storm(scheme: &str, flags: &str, protocol: Option<ProtocolSettings>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, (sender, accepted)) = (listener.local_addr().unwrap(), mpsc::channel());
    thread::spawn(move || listener.incoming().try_for_each(|_| sender.send(())));
    let gateway = protocol.map(|protocol| {
        let mode = Mode::Connection(Default::default());
        Gateway::speaking(scheme, protocol, mode, (backend("", &[]).0, address))
    });
    let url = gateway.as_ref().map_or(format!("tcp://{address}"), |gateway| gateway.url.clone());
    // Each card connects once. Then it takes a request, an arrival or a second's rest to try again,
    // and on a busy machine one more rest may pass before the clock starts.
    let loads = [
        ("--flows 1 --rate 2", 1 + 2),
        ("--flows 10 --rate 4 --threads 2", 10 + 4),
        ("--flows 3 --rate 0", 3 * 3),
        ("--flows 3", 3 * 3),
        ("--flows 3 --repeat 2 --think 1ms", 3 * 2),
        ("--arrival-rate 5", 5),
    ];
    let words = format!("load {url} --duration 1s --timeout 2s {flags}");
    let runs = loads.map(|(load, _)| Bench::start(&format!("{words} {load}"), &[]));
    let outcomes = runs.map(Bench::finish);
    let (flows, most) = (accepted.try_iter().count(), loads.iter().map(|(_, most)| most).sum());
    assert!((6..=most).contains(&flows), "{url} had {flows} flows: {outcomes:?}");
}

#[test]
fn a_server_that_ends_every_flow_gets_no_more_than_was_asked_for() {
    use ProtocolSettings::{Cattp, Cotp, Efcp, Scps};
    thread::scope(|scope| {
        for (scheme, flags, protocol) in [
            ("cattp", "", Some(Cattp(Default::default()))),
            ("scps", "", Some(Scps(Default::default()))),
            ("cotp", "", Some(Cotp(cotp::Settings::connection_oriented()))),
            ("cotp", "--class 4", Some(Cotp(cotp::Settings::connectionless()))),
            ("efcp", "", Some(Efcp(Default::default()))),
            ("tcp", "", None),
        ] {
            scope.spawn(move || assert_no_storm(scheme, flags, protocol));
        }
    });
}

#[test]
fn wrong_replies_do_not_make_a_closed_loop_hammer_the_server() {
    let echo = UdpEcho::start(|datagram| datagram[50] ^= 1);
    let result = load(&echo.url, "--flows 2 --duration 900ms").result(1);
    assert_eq!((&result["flows"]["attempted"], echo.seen.try_iter().count()), (&json!(2), 2));
}

#[test]
fn a_total_of_sessions_ends_the_run_in_every_mode() {
    for flags in ["--flows 4", "--flows 100", "--flows 4 --rate 200", "--arrival-rate 200"] {
        let gateway = Gateway::mux("");
        let result = load(&gateway.url, &format!("--sessions 25 --repeat 2 --threads 2 {flags}"));
        let result = result.result(0);
        assert_eq!(result["flows"]["attempted"], 25, "{flags}");
        assert_eq!(
            (&result["session_us"]["count"], &result["exchanges"]),
            (&json!(25), &json!(50))
        );
        assert_eq!(gateway.report().listeners[0].sdus_in, 50);
    }
}

#[test]
fn sessions_that_fail_or_find_no_flow_count_towards_the_total() {
    let gateway = Gateway::mux("--delay 1m");
    let flags = "--sessions 30 --flows 1 --arrival-rate 1k --timeout 500ms";
    assert_eq!(load(&gateway.url, flags).result(1)["failures"], 30);
}

#[test]
fn the_last_interval_tells_what_came_after_the_measurement() {
    let gateway = Gateway::mux("--delay 1m");
    let result = load(&gateway.url, "--arrival-rate 5 --duration 1s --timeout 3s").result(1);
    assert_eq!(result["intervals"][0]["late"]["failures"], 5);
    assert!(number(&result, "/intervals/0/open_flows") > 0.0, "{result}");
}

#[test]
fn a_lost_threshold_aborts_the_run() {
    let (slow, wrong) = (Gateway::mux("--delay 20ms"), UdpEcho::start(|it| it[50] ^= 1));
    for (url, flags, reason) in [
        (&slow.url, "--abort-grace 1h --threshold max<10ms", "max<10ms was lost"),
        (&slow.url, "--abort-grace 300ms --threshold p50<10ms", "p50<10ms was lost"),
        (&slow.url, "--abort-grace 300ms --threshold rate>1k", "rate>1k was lost"),
        (&wrong.url, "--threshold errors<5", "errors<5 was lost"),
        (&wrong.url, "", "something failed"),
    ] {
        let result = load(url, &format!("--rate 50 --duration 1h --abort {flags}")).result(1);
        assert!(result["aborted"].as_str().unwrap().starts_with(reason), "{result}");
        assert_eq!(result["interrupted"], false);
    }
    // A percentile may yet recover, so it is not judged within the grace.
    let result = load(&slow.url, "--rate 50 --duration 1s --abort --threshold p50<10ms").result(1);
    assert_eq!((&result["aborted"], &result["exchanges"]), (&Value::Null, &json!(50)));
}

#[test]
fn each_step_has_its_own_latency_and_thresholds() {
    let echo = UdpEcho::start(|datagram| {
        if datagram.len() > 100 {
            thread::sleep(std::time::Duration::from_millis(20));
        }
    });
    let folder = TempDir::new().unwrap();
    let flags = "--json --flows 1 --sessions 5 --threshold step1.max<1m,step2.p50<60ms --scenario";
    let words = format!("load {} {flags}", echo.url);
    let result = Bench::start(&words, &[&file(&folder, "a.toml", TWO_STEPS)]).finish().result(1);
    assert_eq!(result["steps"][0]["name"], "select");
    let counts = [0, 1].map(|step| &result["steps"][step]["latency_us"]["count"]);
    assert_eq!(counts, [10, 5]);
    assert!(number(&result, "/steps/1/latency_us/min") >= 59_900.0);
    assert_eq!([0, 1].map(|goal| &result["thresholds"][goal]["passed"]), [true, false]);
}

fn get(address: &str, path: &str) -> String {
    let (mut stream, mut response) = (TcpStream::connect(address).unwrap(), String::new());
    write!(stream, "GET {path} HTTP/1.1\r\nHost: {address}\r\n\r\n").unwrap();
    stream.read_to_string(&mut response).unwrap();
    response
}

/// The metrics of a run that is under way and has had both successes and failures.
fn scrape() -> String {
    let mut count = 0;
    let echo = UdpEcho::start(move |datagram| {
        count += 1;
        datagram[10] ^= u8::from(count == 1);
    });
    let folder = TempDir::new().unwrap();
    let scenario = file(&folder, "a.toml", format!("metrics = 0\n{TWO_STEPS}"));
    let words = format!("load {} --json --arrival-rate 50 --duration 1h --scenario", echo.url);
    let mut run = Bench::start(&words, &[&scenario]);
    let line = run.first_error_line();
    let address = line.split('/').nth(2).unwrap();
    assert!(address.starts_with("127.0.0.1:"), "{line}");
    assert!(get(address, "/").starts_with("HTTP/1.1 404"));
    let mut text = String::new();
    wait_until("the second step is counted", || {
        text = get(address, "/metrics").split_once("\r\n\r\n").unwrap().1.to_owned();
        text.contains("{step=\"2\"}") && !text.contains("_count{step=\"2\"} 0\n")
    });
    run.signal(Signal::INT);
    let result = run.finish().result(130);
    assert!(value(&text, "exchanges_total") <= number(&result, "/exchanges"));
    text
}

fn value(metrics: &str, name: &str) -> f64 {
    let mut lines = metrics.lines().filter_map(|line| line.strip_prefix("tpgate_bench_"));
    lines.find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')?.parse().ok()).unwrap()
}

#[test]
fn metrics_show_the_run_while_it_goes_on() {
    let text = scrape();
    let exchanges = value(&text, "exchanges_total");
    assert!(exchanges >= 3.0, "{text}");
    assert_eq!(value(&text, "exchange_seconds_bucket{le=\"300\"}"), exchanges);
    assert_eq!(value(&text, "failures_total{reason=\"wrong_reply\"}"), 1.0);
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_metrics() {
    let mut promtool = Command::new("promtool");
    let mut promtool = promtool.args(["check", "metrics"]).stdin(Stdio::piped()).spawn().unwrap();
    promtool.stdin.take().unwrap().write_all(scrape().as_bytes()).unwrap();
    assert!(promtool.wait().unwrap().success());
}

fn merge(results: &[&Value]) -> Outcome {
    let folder = TempDir::new().unwrap();
    let files =
        results.iter().zip(1..).map(|(it, n): (_, u8)| file(&folder, &format!("{n}.json"), it));
    let files: Vec<_> = files.collect();
    Bench::start("report --merge --json", &Vec::from_iter(files.iter().map(|it| &**it))).finish()
}

#[test]
fn merged_percentiles_are_those_of_all_exchanges() {
    let (quick, slow) = (Gateway::mux(""), Gateway::mux("--delay 1s"));
    let runs = [(&quick, 190), (&slow, 10)].map(|(gateway, rate)| {
        let flags = format!("--rate {rate} --duration 1s --interval 250ms --threshold p99<1s");
        Bench::start(&format!("load {} --json {flags}", gateway.url), &[])
    });
    let [quick, mut slow] =
        runs.map(|run| serde_json::from_str::<Value>(&run.finish().stdout).unwrap());
    slow["load_started_s"] = quick["load_started_s"].clone();
    let whole = merge(&[&quick, &slow]).result(1);
    assert_eq!((&whole["exchanges"], &whole["machines"]), (&json!(200), &json!(2)));
    // The slow machine has 5% of the exchanges, so it decides p99 and has no part in p90.
    assert!(number(&whole, "/latency_us/p90") <= number(&quick, "/latency_us/max"));
    assert!(number(&whole, "/latency_us/p99") >= 1e6);
    assert_eq!(whole["latency_us"]["max"], slow["latency_us"]["max"]);
    assert_eq!(whole["thresholds"].as_array().unwrap().len(), 1);
    let rate = number(&quick, "/exchanges_per_s") + number(&slow, "/exchanges_per_s");
    assert!((number(&whole, "/exchanges_per_s") - rate).abs() < 0.01);
    assert_eq!(
        (whole["intervals"].as_array().unwrap().len(), &whole["warnings"]),
        (4, &Value::Null)
    );

    // Runs that follow each other have not loaded the server with the sum of their rates.
    slow["load_started_s"] = json!(number(&quick, "/load_started_s") + 60.0);
    let apart = merge(&[&quick, &slow]).result(1);
    assert!((number(&apart, "/exchanges_per_s") - rate / 2.0).abs() < 0.01);
    assert!(apart["warnings"][0].as_str().unwrap().contains("same time"));
}

#[test]
fn a_result_that_cannot_be_merged_says_why() {
    let echo = UdpEcho::start(|_| ());
    let run = load(&echo.url, "--rate 50 --duration 100ms").result(0);
    merge(&[&run, &run]).assert_error("2.json: it is the same run as");
    for (field, value, expected) in [
        ("histograms", Value::Null, "an older tpgate-bench wrote it without histograms"),
        ("histograms", json!({"latency": "HISTEw=="}), "its histograms are damaged"),
        ("search", json!({}), "it is a search"),
        ("steps", json!([{"name": "other"}]), "its cards played another script"),
        ("duration_s", json!(1e300), "its times are damaged"),
    ] {
        let mut other = run.clone();
        other[field] = value;
        merge(&[&run, &other]).assert_error(&format!("2.json: {expected}"));
    }
}
