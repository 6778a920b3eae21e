//! What `tpgate-bench` reads: a scenario, its CSV file of ICCIDs, and results for a report.

#![no_main]

use libfuzzer_sys::fuzz_target;
use serde_json::{Value, json};
use tpgate_bench::internals::{FORMAT_VERSION, RunResult, Scenario, html};
use tpgate_fuzz::{files_in, may_stray, scratch, sow};

const SCENARIO: u8 = b's';
const CSV: u8 = b'c';
const RESULT: u8 = b'r';

fn load_scenario(text: &[u8]) {
    match Scenario::load(Some(&scratch("scenario.toml", text)), Default::default(), None) {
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
                let page = html(&[result, serde_json::from_value(sample()).unwrap()]);
                assert!(!page.contains("<fuzz"), "text is not escaped");
            }
        }
        _ => {}
    }
}

/// A result with markup in every kind of text.
fn sample() -> Value {
    let latency = json!({ "count": 9, "p50": 80.0, "p99": 900.0, "max": 2e3 });
    let interval = |start| json!({ "start_s": start, "duration_s": 1.0, "latency_us": latency });
    let text = "<fuzz>";
    let result = json!({
        "format_version": FORMAT_VERSION, "exchanges": 0, "name": text, "target": text,
        "latency_us": latency, "errors": { text: 1 }, "settings": { text: text },
        "intervals": [interval(0.0), interval(1.0)],
        "percentile_curve": [{ "percentile": 99.0, "latency_us": 900.0 }],
        "thresholds": [{ "threshold": text, "measured": text, "passed": true }],
        "campaign": {
            "funnel": { "cards": 9, "pushed": 8 }, "status_codes": { text: 1, "00": 2 },
            "status_words": { text: 1 }, "events": { text: 1 }, "push_to_connection_us": latency,
        },
        "search": { "highest_rate": 100.0, "trials": [{ "rate": 100.0, "latency_us": latency }] },
    });
    // Reading and writing it adds every other field, for the fuzzer to change.
    json!(serde_json::from_value::<RunResult>(result).unwrap())
}

fn seeds() -> Vec<Vec<u8>> {
    let files = |kind, extension| {
        files_in("bench/scenarios", extension).into_iter().map(move |text| (kind, text))
    };
    let seed = |(kind, text): (u8, String)| {
        let lines: Vec<_> = text.lines().filter(|line| !line.starts_with('#')).collect();
        [&[kind], lines.join("\n").as_bytes()].concat()
    };
    let result = (RESULT, sample().to_string());
    files(SCENARIO, "toml").chain(files(CSV, "csv")).chain([result]).map(seed).collect()
}

fuzz_target!(init: sow(seeds), |input: &[u8]| run(input));
