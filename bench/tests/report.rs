//! `tpgate-bench report`, from result files to a page.

#![allow(clippy::unwrap_used, reason = "helpers of tests")]

use std::fs;
use std::process::Command;

use serde_json::{Value, json};

/// The page, or else the error.
fn report_to(output: &str, results: &[String]) -> Result<String, String> {
    let folder = tempfile::tempdir().unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_tpgate-bench"));
    command.current_dir(&folder).args(["report", "--output", output]);
    for (index, result) in results.iter().enumerate() {
        fs::write(folder.path().join(format!("run{index}.json")), result).unwrap();
        command.arg(format!("run{index}.json"));
    }
    let outcome = command.output().unwrap();
    if outcome.status.success() {
        Ok(fs::read_to_string(folder.path().join(output)).unwrap())
    } else {
        Err(String::from_utf8(outcome.stderr).unwrap())
    }
}

fn report(results: &[Value]) -> Result<String, String> {
    report_to("report.html", &Vec::from_iter(results.iter().map(Value::to_string)))
}

/// A result with `text` wherever text can be, and `number` in every measurement.
fn result(text: &str, number: f64) -> Value {
    let latency =
        json!({"count": 1000, "p50": number, "p99": number, "p999": number, "max": number});
    let interval = |start: f64| {
        json!({"start_s": start, "duration_s": number, "warmup": start == 0.0, "exchanges": 500,
               "failures": 1, "latency_us": latency})
    };
    json!({
        "format_version": 1, "exchanges": 1000, "latency_us": latency, "exchanges_per_s": number,
        "name": text, "target": format!("{text}!"), "started_at": text, "duration_s": number,
        "failures": 2, "errors": {text: 2}, "settings": {text: text, "rate": number.to_string()},
        "percentile_curve": [{"percentile": number, "latency_us": number},
                             {"percentile": 100.0, "latency_us": number}],
        "intervals": [interval(0.0), interval(number)],
        "traffic": {"packets_discarded": {text: 1}, "packets_impaired": {text: 1}},
        "generator": {"was_the_limit": true, "limits": [text], "io": text, "version": text},
        "thresholds": [{"threshold": text, "measured": text, "passed": false}],
        "search": {"highest_rate": number, "trials": [{"rate": number, "latency_us": latency}]},
        "hardware": {"cpu": text, "kernel": text, "architecture": text},
        "a_later_field": true,
    })
}

#[test]
fn the_page_has_the_figures_and_needs_nothing_else() {
    let page = report(&[result("campaign", 1250.0)]).unwrap();
    for expected in ["1.25 ms", "1,250", "Latency by percentile", "The generator was the limit"] {
        assert!(page.contains(expected), "{expected}");
    }
    for forbidden in ["<script", "src=", "href=", "url(", "@import"] {
        assert!(!page.contains(forbidden), "{forbidden}");
    }
}

#[test]
fn two_runs_share_every_chart() {
    let page = report(&[result("campaign", 10.0), result("campaign", 20.0)]).unwrap();
    let charts: Vec<_> = page.split("<svg").skip(1).collect();
    assert_eq!(charts.len(), 7);
    assert!(charts.iter().all(|chart| chart.contains("#0072B2") && chart.contains("#D55E00")));
    assert!(page.contains("campaign (run0.json)") && page.contains("campaign (run1.json)"));
    assert_eq!(page.matches("<tr class=\"differs\">").count(), 1);
}

#[test]
fn a_comparison_shows_each_change_from_the_first_run() {
    let page = report(&[result("before", 200.0), result("after", 150.0)]).unwrap();
    assert!(page.contains("<td>200 µs</td><td><small title=\"Change from A\">−25%</small>150 µs<"));
    assert!(!report(&[result("alone", 200.0)]).unwrap().contains("<small"));
}

/// The heights, in pixels, of the first run's line in the chart that follows `title`.
fn heights(page: &str, title: &str) -> Vec<i32> {
    let (_, chart) = page.split_once(title).unwrap();
    let line = chart.lines().find(|it| it.contains("<polyline") && it.contains("#0072B2")).unwrap();
    let points = line.split("points=\"").nth(1).unwrap().split('"').next().unwrap();
    points.split_whitespace().map(|it| it.split_once(',').unwrap().1.parse().unwrap()).collect()
}

#[test]
fn the_wait_for_late_replies_draws_no_dip() {
    let interval = |start: u32, length: u32, exchanges: u32, open_flows: u32| json!({"start_s": start, "duration_s": length, "exchanges": exchanges, "open_flows": open_flows});
    let page = report(&[json!({
        "format_version": 1, "exchanges": 330, "latency_us": {}, "exchanges_per_s": 100,
        "duration_s": 3, "flows": {"peak": 50},
        "intervals": [interval(0, 1, 100, 50), interval(1, 1, 100, 50), interval(2, 5, 130, 0)],
    })]);
    for title in ["<figcaption>Exchanges a second", "<figcaption>Open flows"] {
        let heights = heights(page.as_ref().unwrap(), title);
        assert!(heights.len() > 2 && heights.iter().all(|&y| y == heights[0]), "{heights:?}");
    }
}

#[test]
fn late_retransmissions_are_not_spread_over_the_wait() {
    let page = report(&[json!({
        "format_version": 1, "exchanges": 0, "latency_us": {}, "duration_s": 2, "histograms": {},
        "intervals": [
            {"start_s": 0, "duration_s": 1, "retransmissions": 20},
            {"start_s": 1, "duration_s": 9, "retransmissions": 27, "late": {"retransmissions": 7}},
        ],
    })]);
    let heights = heights(&page.unwrap(), "<figcaption>Retransmissions a second");
    assert_eq!(heights, [heights[0]; 3]);
}

#[test]
fn a_search_is_drawn_against_its_threshold_and_in_the_unit_of_its_rate() {
    let mut search = result("search", 900.0);
    search["thresholds"] = json!([{"threshold": "errors<1"}, {"threshold": "max<5ms"}]);
    search["settings"]["load"] = json!("900 exchanges a second, constant");
    let page = report(&[search.clone()]).unwrap();
    for expected in ["threshold max&lt;5ms", "Each trial&#39;s max", "when a request was due"] {
        assert!(page.contains(expected), "{expected}");
    }
    search["settings"]["load"] = json!("900 sessions a second, constant");
    let page = report(&[search]).unwrap();
    assert!(page.contains("passed: 900 sessions a second") && page.contains("From sending"));
    assert!(!page.contains("exchanges a second") && !page.contains("was due"));
}

#[test]
fn text_cannot_become_markup() {
    let page = report(&[result("<mark a=\"b\">&", 1.0), result("</title><mark>", 1.0)]).unwrap();
    assert!(!page.contains("<mark") && page.matches("</title>").count() == 1);
    assert!(page.contains("&lt;mark a=&quot;b&quot;&gt;&amp;"));
}

#[test]
fn absurd_numbers_and_an_empty_run_still_make_a_page() {
    for number in [0.0, -1.0, 1e-300, 101.0, 1e308, -1e308] {
        assert!(report(&[result("odd", number)]).unwrap().len() < 200_000, "{number}");
    }
    let page = report(&[json!({"format_version": 1, "exchanges": 0, "latency_us": {}})]).unwrap();
    assert!(page.contains("run0.json") && !page.contains("<svg") && !page.contains("NaN"));
}

#[test]
fn a_newer_format_is_named_as_such() {
    let error = report(&[json!({"format_version": 2, "exchanges": {"total": 1}})]).unwrap_err();
    assert!(error.contains("run0.json") && error.contains("format version 2"), "{error}");
}

#[test]
fn other_files_are_refused() {
    for text in ["", "exchanges 12", "{\"format_version\": 1, \"suites\": []}", "{\"format_ver"] {
        let error = report_to("report.html", &[text.to_owned()]).unwrap_err();
        assert!(error.contains("run0.json") && error.contains("load --json"), "{error}");
    }
}

#[test]
fn a_result_is_not_overwritten() {
    let error = report_to("./run0.json", &[result("run", 1.0).to_string()]).unwrap_err();
    assert!(error.contains("overwrite"), "{error}");
}
