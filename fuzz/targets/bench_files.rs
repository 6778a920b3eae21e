//! What `tpgate-bench` reads: a scenario, its CSV file of ICCIDs, and results for a report.

#![no_main]
#![allow(dead_code, unused_imports, reason = "tpgate-bench uses more of its modules")]

#[path = "../../bench/src/report/mod.rs"]
mod report;
#[path = "../../bench/src/result.rs"]
mod result;
#[path = "../../bench/src/scenario/mod.rs"]
mod scenario;

use libfuzzer_sys::fuzz_target;
use result::{CurvePoint, Interval, Latency, RunResult, Search, Trial, Verdict};
use scenario::Scenario;
use tpgate_fuzz::{files_in, may_stray, scratch, sow};

const SCENARIO: u8 = b's';
const CSV: u8 = b'c';
const RESULT: u8 = b'r';

fn load_scenario(text: &[u8]) {
    match Scenario::load(Some(&scratch("scenario.toml", text)), Default::default()) {
        Ok(scenario) => drop((scenario.describe(), scenario.iccids.map(|it| it.nth(u64::MAX)))),
        Err(error) => assert!(!format!("{error:#}").is_empty()),
    }
}

fn run(input: &[u8]) {
    match input {
        [SCENARIO, text @ ..] if !may_stray(text, "iccids") => {
            scratch("cards.csv", include_bytes!("../../bench/scenarios/cards.csv"));
            load_scenario(text);
        }
        [CSV, text @ ..] => {
            scratch("cards.csv", text);
            load_scenario(b"iccids = 'cards.csv'");
            load_scenario(b"iccids = 'cards.csv'\niccid_column = 'iccid'");
        }
        [RESULT, json @ ..] => {
            if let Ok(result) = serde_json::from_slice::<RunResult>(json) {
                let page = report::html(&[result, sample()]);
                assert!(!page.contains("<fuzz"), "text is not escaped");
            }
        }
        _ => {}
    }
}

fn sample() -> RunResult {
    let latency_us = Latency { count: 9, p50: 80.0, p99: 900.0, max: 2e3, ..Default::default() };
    let interval =
        |start_s| Interval { start_s, duration_s: 1.0, latency_us, ..Default::default() };
    let trials = vec![Trial { rate: 100.0, latency_us, ..Default::default() }];
    let text = || String::from("<fuzz>");
    RunResult {
        format_version: result::FORMAT_VERSION,
        name: text(),
        target: text(),
        latency_us,
        errors: [(text(), 1)].into(),
        settings: [(text(), text())].into(),
        intervals: vec![interval(0.0), interval(1.0)],
        percentile_curve: vec![CurvePoint { percentile: 99.0, latency_us: 900.0 }],
        thresholds: vec![Verdict { threshold: text(), measured: text(), passed: true }],
        search: Some(Search { highest_rate: Some(100.0), trials }),
        ..Default::default()
    }
}

fn seeds() -> Vec<Vec<u8>> {
    let files = |kind, extension| {
        files_in("bench/scenarios", extension).into_iter().map(move |text| (kind, text))
    };
    let seed = |(kind, text): (u8, String)| {
        let lines: Vec<_> = text.lines().filter(|line| !line.starts_with('#')).collect();
        [&[kind], lines.join("\n").as_bytes()].concat()
    };
    let result = (RESULT, serde_json::to_string(&sample()).unwrap());
    files(SCENARIO, "toml").chain(files(CSV, "csv")).chain([result]).map(seed).collect()
}

fuzz_target!(init: sow(seeds), |input: &[u8]| run(input));
