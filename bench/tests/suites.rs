//! The suites for the speed targets run, and give figures. What those are is no test's business.

#![allow(clippy::unwrap_used, reason = "helpers of tests")]

mod support;

use serde_json::Value;
use support::{Bench, number};

/// Each contender of each suite, after one short run.
fn measure(suites: &[&str]) -> Vec<Value> {
    let only = suites.iter().map(|suite| format!(" --only {suite}")).collect::<String>();
    let command = format!("compare --rounds 1 --duration 1s --json{only}");
    let result = Bench::start(&command, &[]).finish().result(0);
    let outcomes = result["suites"].as_array().unwrap();
    assert_eq!(outcomes.len(), suites.len());
    let mut contenders = Vec::new();
    for suite in outcomes {
        assert!(
            suite["ratios"][0]["met"].is_boolean() || suite["targets"][0]["met"].is_boolean(),
            "{suite}"
        );
        contenders.extend(suite["contenders"].as_array().unwrap().iter().cloned());
    }
    contenders
}

#[test]
#[ignore = "needs two CPUs"]
fn suites_within_the_process_give_figures() {
    for contender in measure(&["checksum", "two-shards"]) {
        assert!(number(&contender, "/median") > 0.0, "{contender}");
    }
}

#[test]
#[ignore = "needs root, iproute2, AF_XDP, io_uring, nginx, HAProxy, and tpgate built beside tpgate-bench"]
fn suites_with_a_gateway_give_figures() {
    let contenders = measure(&[
        "memif",
        "xdp",
        "bulk",
        "latency",
        "median-latency",
        "idle-cpu",
        "secure-cards",
        "protocols",
        "http",
    ]);
    let share = |contender: &Value| contender["details"]["bypassed_percent"].as_f64();
    let bypassed: Vec<_> = contenders.iter().filter_map(share).collect();
    assert!(matches!(bypassed[..], [xdp, 0.0] if xdp > 90.0), "{bypassed:?}");
    for contender in &contenders {
        assert!(number(contender, "/median").is_finite(), "{contender}");
    }
}

#[test]
#[ignore = "needs root, iproute2, AF_XDP, io_uring, and tpgate built beside tpgate-bench"]
fn the_bare_echo_on_af_xdp_gives_a_figure() {
    for contender in measure(&["xdp-echo"]) {
        assert!(number(&contender, "/median") > 0.0, "{contender}");
    }
}

#[test]
#[ignore = "needs valgrind, and tpgate built beside tpgate-bench"]
fn instructions_are_counted_for_a_known_number_of_packets() {
    let packets: Vec<_> = measure(&["instructions"])
        .iter()
        .inspect(|contender| assert!(number(contender, "/median") > 0.0, "{contender}"))
        .map(|contender| number(contender, "/details/packets").round())
        .collect();
    // A session has three for its handshake, ten for its exchanges, and an ACK and an RST at its end.
    assert!(matches!(packets[..], [2.0, 14.0..=15.0]), "{packets:?}");
}
