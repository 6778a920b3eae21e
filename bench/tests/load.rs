//! `tpgate-bench load` against a gateway and against a UDP echo.

#![allow(clippy::unwrap_used, reason = "helpers of tests")]

mod support;

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::{TcpListener, UdpSocket};
use std::time::{Duration, Instant};
use std::{fs, thread};

use hdrhistogram::serialization::interval_log::{IntervalLogIterator, LogEntry};
use serde_json::{Value, json};
use support::{Bench, Gateway, Signal, UdpEcho, backend, load, number, wait_until};
use tempfile::NamedTempFile;
use tpgate_shard::Mode;

/// Returns once the first interval has been measured.
fn start_measuring(url: &str, flags: &str) -> Bench {
    let log = NamedTempFile::new().unwrap();
    let run = Bench::start(
        &format!("load {url} --json --interval 200ms {flags} --histogram-log"),
        &[log.path()],
    );
    wait_until("the load runs", || log.as_file().metadata().unwrap().len() > 0);
    run
}

fn assert_a_stall_shows_in_the_tail(stall: impl FnOnce(&Gateway)) {
    let gateway = Gateway::mux("");
    let run = start_measuring(&gateway.url, "--flows 10 --rate 500 --duration 6s");
    stall(&gateway);
    let result = run.finish().result(0);
    assert!(number(&result, "/latency_us/p99") > 800_000.0, "{result}");
    assert_eq!(
        (&result["exchanges"], &result["latency_us"]["count"]),
        (&json!(3000), &json!(3000))
    );
    assert!(number(&result, "/generator/queued") > 400.0);
}

#[test]
fn a_stopped_backend_shows_in_the_tail_and_the_count_stays_right() {
    assert_a_stall_shows_in_the_tail(|gateway| {
        gateway.backend.signal(Signal::STOP);
        thread::sleep(Duration::from_secs(1));
        gateway.backend.signal(Signal::CONT);
    });
}

#[test]
fn a_stalled_gateway_shows_in_the_tail_and_the_count_stays_right() {
    assert_a_stall_shows_in_the_tail(|gateway| gateway.stall(Duration::from_secs(1)));
}

#[test]
fn every_request_to_a_server_that_stays_away_is_a_failure_in_the_tail() {
    let gateway = Gateway::mux("");
    let run = start_measuring(&gateway.url, "--flows 2 --rate 200 --duration 4s --timeout 1s");
    gateway.backend.signal(Signal::STOP);
    let result = run.finish().result(1);
    assert!(number(&result, "/errors/timeout") > 0.0 && number(&result, "/errors/not_sent") > 0.0);
    assert_eq!(result["latency_us"]["count"], 800);
    assert!(number(&result, "/exchanges") + number(&result, "/failures") >= 800.0);
    assert!(number(&result, "/latency_us/p99") >= 1e6);
}

#[test]
fn a_stopped_generator_blames_itself() {
    let echo = UdpEcho::start(|_| ());
    let run = start_measuring(&echo.url, "--flows 500 --rate 100 --duration 4s");
    run.signal(Signal::STOP);
    thread::sleep(Duration::from_secs(1));
    run.signal(Signal::CONT);
    let outcome = run.finish();
    assert_eq!(outcome.result(0)["generator"]["was_the_limit"], true);
    assert!(outcome.stderr.contains("the generator itself was the limit"));
}

#[test]
fn a_corrupted_echo_is_a_failure() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (unused, _) = backend("", &[]);
    let gateway = Gateway::start(
        Mode::Connection(Default::default()),
        (unused, listener.local_addr().unwrap()),
    );
    thread::spawn(move || {
        let (mut frame, mut count) = ([0; 4 + 128], 0);
        for mut stream in listener.incoming().map(Result::unwrap) {
            while stream.read_exact(&mut frame).is_ok() {
                count += 1;
                frame[100] ^= u8::from(count == 5);
                stream.write_all(&frame).unwrap();
            }
        }
    });
    let result = load(&gateway.url, "--flows 1 --rate 20 --duration 1s").result(1);
    assert_eq!((&result["errors"], &result["exchanges"]), (&json!({"wrong_reply": 1}), &json!(19)));
}

#[test]
fn a_closed_loop_counts_what_the_gateway_counts_and_leaves_no_flow() {
    let gateway = Gateway::mux("");
    let result = load(
        &gateway.url,
        "--flows 51 --threads 2 --sockets 3 --size 1..5000 --duration 1s --io epoll",
    )
    .result(0);
    assert_eq!(result["flows"], json!({"attempted": 51, "opened": 51, "peak": 51}));
    assert_eq!(result["handshake_us"]["count"], 51);
    assert_eq!(result["exchanges"], gateway.report().listeners[0].sdus_in);
    let intervals = result["intervals"].as_array().unwrap();
    assert_eq!(
        result["exchanges"],
        intervals.iter().map(|i| i["exchanges"].as_u64().unwrap()).sum::<u64>()
    );
    wait_until("the flows are gone", || gateway.report().gateway_flows == 0);
}

#[test]
#[ignore = "needs io_uring"]
fn io_uring_carries_the_load() {
    let gateway = Gateway::mux("");
    let result = load(&gateway.url, "--flows 512 --sockets 512 --rate 1k --duration 1s --io uring")
        .result(0);
    assert_eq!((&result["exchanges"], &result["generator"]["io"]), (&json!(1000), &json!("uring")));
}

#[test]
fn the_warm_up_is_left_out_and_a_ramp_halves_the_count() {
    let gateway = Gateway::mux("");
    let result =
        load(&gateway.url, "--rate 400 --warmup 500ms --duration 1s --threads 2").result(0);
    assert_eq!(
        (&result["exchanges"], &result["intervals"][0]["warmup"]),
        (&json!(400), &json!(true))
    );
    assert_eq!(gateway.report().listeners[0].sdus_in, 600);
    assert_eq!(
        load(&gateway.url, "--rate 400 --ramp 500ms:100%,500ms:0%").result(0)["exchanges"],
        200
    );
}

#[test]
fn sessions_arrive_at_their_rate() {
    let gateway = Gateway::mux("");
    let result =
        load(&gateway.url, "--arrival-rate 50 --repeat 3 --think 20ms --duration 1s").result(0);
    assert_eq!(
        (&result["session_us"]["count"], &result["flows"]["opened"]),
        (&json!(50), &json!(50))
    );
    assert!(number(&result, "/session_us/min") >= 60_000.0);
    assert_eq!(gateway.report().listeners[0].sdus_in, 150);
}

#[test]
fn the_connect_rate_spreads_the_handshakes() {
    let gateway = Gateway::mux("");
    let started = Instant::now();
    let result = load(&gateway.url, "--flows 21 --connect-rate 20 --rate 0 --duration 10ms");
    assert_eq!(result.result(0)["flows"]["peak"], 21);
    assert!(started.elapsed() >= Duration::from_millis(990));
}

#[test]
fn a_ramp_without_a_rate_adds_and_removes_flows() {
    let gateway = Gateway::mux("");
    let result = load(&gateway.url, "--flows 40 --think 10ms --ramp 0s:100%,2s:100%,0s:25%,2s:25%")
        .result(0);
    assert_eq!(
        (&result["flows"]["peak"], &result["intervals"][3]["open_flows"]),
        (&json!(40), &json!(10))
    );
}

#[test]
fn scps_streams_are_matched_by_bytes_and_closed_by_both_sides() {
    for (mode, flags) in
        [(Mode::Mux(Default::default()), "--mode mux"), (Mode::Connection(Default::default()), "")]
    {
        let gateway = Gateway::scps(mode, backend(flags, &[]));
        let result =
            load(&gateway.url, "--flows 20 --rate 100 --size 1..200KiB --repeat 2 --duration 1s")
                .result(0);
        assert_eq!(result["exchanges"], 100);
        assert!(number(&result, "/session_us/count") >= 40.0);
        wait_until("the flows are gone", || gateway.report().listeners[0].open == 0);
    }
}

#[test]
fn impaired_flows_retransmit_and_still_get_every_reply() {
    let gateway = Gateway::mux("");
    let flags = "--flows 40 --rate 200 --duration 1s --size 3000 --timeout 1m --connect-timeout 1m";
    let result =
        load(&gateway.url, &format!("{flags} --loss 2% --duplicate 5% --reorder 5% --delay 10ms"))
            .result(0);
    assert_eq!(result["exchanges"], 200);
    for kind in ["lost", "duplicated", "reordered"] {
        assert!(number(&result, &format!("/traffic/packets_impaired/{kind}")) > 0.0);
    }
    assert!(
        number(&result, "/retransmissions") > 0.0 && number(&result, "/latency_us/min") >= 20_000.0
    );
}

#[test]
fn udp_gives_each_card_an_address_and_cuts_as_cattp_does() {
    let echo = UdpEcho::start(|_| ());
    let result = load(
        &echo.url,
        "--flows 8 --sockets 8 --size 3000 --rate 16 --duration 1s --source 127.0.0.2,127.0.0.3",
    );
    assert_eq!(result.result(0)["exchanges"], 16);
    let seen: Vec<_> = echo.seen.try_iter().collect();
    assert_eq!(seen.len(), 16 * 3);
    assert_eq!(seen.iter().map(|(peer, _)| peer).collect::<BTreeSet<_>>().len(), 8);
    assert_eq!(seen.iter().map(|(peer, _)| peer.ip()).collect::<BTreeSet<_>>().len(), 2);
}

#[test]
fn thresholds_decide_the_exit_status() {
    let echo = UdpEcho::start(|datagram| datagram[50] ^= 1);
    let run = |flags| load(&echo.url, &format!("--rate 50 --duration 200ms {flags}"));
    assert_eq!(run("").result(1)["errors"], json!({"wrong_reply": 10}));
    assert_eq!(run("--threshold errors<=10").result(0)["thresholds"][0]["measured"], "10");
    run("--threshold errors<99%").result(1);
    // No exchange succeeded, so there is no latency that could meet the goal.
    run("--threshold errors<=10 --threshold p99<1m").result(1);
}

#[test]
fn replies_after_the_end_do_not_raise_the_rates() {
    // One flow and a delay of 20 ms allow 50 exchanges a second.
    let gateway = Gateway::mux("--delay 20ms");
    let result = load(&gateway.url, "--flows 1 --rate 100 --size 100 --duration 1s").result(0);
    assert_eq!(result["exchanges"], 100);
    assert!((1.0..=50.0).contains(&number(&result, "/exchanges_per_s")));
    for rate in ["/traffic/delivered_bytes_per_s", "/traffic/received_bytes_per_s"] {
        assert!((100.0..=5100.0).contains(&number(&result, rate)));
    }
}

#[test]
fn the_search_stops_below_what_the_server_can_do() {
    // One flow and a delay of 20 ms allow 50 exchanges a second. From 100, the last is 0.5 s late.
    let gateway = Gateway::mux("--delay 20ms");
    let result =
        load(&gateway.url, "--search --flows 1 --rate 64 --duration 500ms --threshold max<500ms")
            .result(0);
    let highest = number(&result, "/search/highest_rate");
    assert!(highest < 102.0, "{result}");
    let is_just_above =
        |trial: &Value| trial["passed"] == false && number(trial, "/rate") <= highest * 1.05;
    assert!(result["search"]["trials"].as_array().unwrap().iter().any(is_just_above));
}

#[test]
fn an_interrupted_run_still_reports() {
    let gateway = Gateway::mux("");
    let run = start_measuring(&gateway.url, "--rate 100 --duration 1h");
    run.signal(Signal::INT);
    let result = run.finish().result(130);
    assert!(result["interrupted"] == true && number(&result, "/exchanges") >= 20.0);
    assert!(number(&result, "/duration_s") < 600.0);
}

#[test]
fn a_silent_or_refusing_target_is_an_error() {
    let silent = UdpSocket::bind("127.0.0.1:0").unwrap();
    for scheme in ["cattp", "udp"] {
        let url = format!("{scheme}://{}", silent.local_addr().unwrap());
        load(&url, "--duration 1h --connect-timeout 1s")
            .assert_error(&format!("no answer from {url}"));
    }
    let gateway = Gateway::mux("");
    gateway.backend.signal(Signal::KILL);
    wait_until("the backend is down", || !gateway.report().backends[0].servers_up[0]);
    load(&gateway.url, "--duration 1h --flows 2").assert_error("its backend is down");
}

#[test]
fn the_table_the_log_and_the_page_are_written() {
    let (echo, folder) = (UdpEcho::start(|_| ()), tempfile::tempdir().unwrap());
    let (log, page) = (folder.path().join("run.hlog"), folder.path().join("run.html"));
    let words = format!(
        "load {} --rate 100 --duration 1s --interval 250ms --name <b> --histogram-log",
        echo.url
    );
    let outcome = Bench::start(&words, &[&log, "--html".as_ref(), &page]).finish();
    assert!(outcome.stdout.contains("Exchanges   100 in 1.0 s"), "{outcome:?}");
    let log = fs::read(log).unwrap();
    let starts = IntervalLogIterator::new(&log).filter_map(|entry| match entry.unwrap() {
        LogEntry::Interval(interval) => Some(interval.start_timestamp().as_millis()),
        _ => None,
    });
    assert_eq!(starts.collect::<Vec<_>>(), [0, 250, 500, 750]);
    assert!(fs::read_to_string(page).unwrap().contains("&lt;b&gt;"));
}

#[test]
fn concurrency_bounds_a_closed_loop_and_every_flow_has_its_turn() {
    let slow = Gateway::mux("--delay 100ms");
    let result = load(&slow.url, "--flows 50 --concurrency 2 --duration 1s").result(0);
    assert!((2.0..=20.0).contains(&number(&result, "/exchanges")), "{result}");

    let echo = UdpEcho::start(|_| ());
    load(&echo.url, "--flows 5 --concurrency 1 --duration 1s").result(0);
    let senders: BTreeSet<_> = echo.seen.try_iter().map(|(sender, _)| sender).collect();
    assert_eq!(senders.len(), 5);
    load(&echo.url, "--concurrency 1 --rate 5").assert_error("decides when cards send");
}
