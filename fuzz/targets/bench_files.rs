//! What `tpgate-bench` reads: a scenario, its list of cards, and results for a report.

#![no_main]

use libfuzzer_sys::fuzz_target;
use serde_json::{Value, json};
use tpgate_bench::internals::{FORMAT_VERSION, RunResult, Scenario, card_file, html, merge};
use tpgate_fuzz::{files_in, may_stray, scratch, sow};

const SCENARIO: u8 = b's';
const CSV: u8 = b'c';
const RESULT: u8 = b'r';
const KEY: &str = "c7c7c7c7c7c7c7c7c7c7c7c7c7c7c7c7";
/// A histogram of one exchange that took 1 ns.
const HISTOGRAM: &str = "HISTEwAAAAIAAAAAAAAAAwAAAAAAAAABAAAAAAAAAAI/8AAAAAAAAAAC";

fn load_scenario(text: &[u8]) {
    match Scenario::load(&scratch("scenario.toml", text)) {
        Ok(scenario) => drop((scenario.describe(), scenario.iccids.map(|it| it.nth(u64::MAX)))),
        Err(error) => assert!(!format!("{error:#}").is_empty()),
    }
}

/// Reads a list of any format as ICCIDs and as secure cards. No error may quote a key.
fn load_list(bytes: &[u8]) {
    scratch("cards.csv", bytes);
    let scenarios = ["iccids = 'cards.csv'", "iccids = 'cards.csv'\niccid_column = 'iccid'"];
    let errors = scenarios.map(|it| Scenario::load(&scratch("scenario.toml", it.as_bytes())).err());
    for error in errors.into_iter().chain([card_file::cards(bytes).err()]).flatten() {
        assert!(!format!("{error:#}").contains(&KEY[..6]), "{error:#}");
    }
}

/// A list in each format.
fn lists() -> [Vec<u8>; 5] {
    let iccid = "8999900000000000014";
    [
        format!("Quantity: 1\nICCID: {iccid}\nvar_out: ICCID/KIC/KID\n{iccid}F {KEY} {KEY}\n")
            .into(),
        format!("First ICCID;{iccid}\n\nICCID;KIc;KID\n\"{iccid}\";{KEY};{KEY}\nTotal: 1\n").into(),
        format!(r#"[{{"iccid": {iccid}, "kic": "{KEY}", "kid": "{KEY}"}}]"#).into(),
        format!("{iccid} {iccid} {iccid}").into(),
        include_bytes!("../../bench/tests/data/cards.xlsx").into(),
    ]
}

fn run(input: &[u8]) {
    match input {
        [SCENARIO, text @ ..] if !may_stray(text, "iccids") => {
            scratch("cards.csv", include_bytes!("../../bench/scenarios/cards.csv"));
            load_scenario(text);
        }
        [CSV, bytes @ ..] => load_list(bytes),
        [RESULT, json @ ..] => {
            if let Ok(result) = serde_json::from_slice::<RunResult>(json) {
                let runs = [result, serde_json::from_value(sample()).unwrap()];
                let merged = merge(&runs.clone().map(|run| ("<fuzz>".to_owned(), run)));
                let page = html(&runs) + &merged.map(|run| html(&[run])).unwrap_or_default();
                assert!(!page.contains("<fuzz"), "text is not escaped");
            }
        }
        _ => {}
    }
}

/// A result with markup in every kind of text.
fn sample() -> Value {
    let latency = json!({ "count": 1, "p50": 80.0, "p99": 900.0, "max": 2e3 });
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
        "steps": [{ "name": text, "latency_us": latency }], "aborted": text, "warnings": [text],
        "histograms": {
            "latency": HISTOGRAM, "handshake": HISTOGRAM, "session": HISTOGRAM, "lag": HISTOGRAM,
            "push_to_connection": HISTOGRAM, "steps": [HISTOGRAM],
        },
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
    let mut search = sample();
    let trial = json!({ "rate": 100.0, "latency_us": search["latency_us"] });
    search["search"] = json!({ "highest_rate": 100.0, "trials": [trial] });
    search["thresholds"][0]["threshold"] = json!("p99<5ms");
    let results = [sample(), search].map(|result| (RESULT, result.to_string()));
    let texts = files(SCENARIO, "toml").chain(files(CSV, "csv")).chain(results).map(seed);
    texts.chain(lists().map(|list| [&[CSV][..], &list].concat())).collect()
}

fuzz_target!(init: sow(seeds), |input: &[u8]| run(input));
