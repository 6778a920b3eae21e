//! Dashboards and scripts that were written for the release find their metrics and JSON fields.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::fields::{assert_kept, fields};
use crate::programs::{BOTH, Background, Build};
use crate::site::Site;
use crate::support::{config_file, wait_for};

#[test]
#[ignore = "needs the last release, from .ci/last-release"]
fn every_series_of_the_release_is_there_with_its_labels_and_type() {
    let series = |build| {
        let (_, text) = Site::start(build, "epoll").gateway.get("/metrics");
        // The values of these labels are a port of this run and the build's own version.
        let is_fixed = |label: &str| !label.contains("server=") && !label.contains("version=");
        let name = |line: &str| match line.rsplit_once(' ') {
            _ if line.starts_with("# TYPE") => Some(line.to_owned()),
            Some((series, _)) if !line.starts_with('#') => {
                let parts = series.split(['{', ',', '}']);
                let parts =
                    parts.map(|it| if is_fixed(it) { it } else { &it[..it.find('=').unwrap()] });
                Some(parts.collect::<Vec<_>>().join(" "))
            }
            _ => None,
        };
        text.lines().filter_map(name).collect()
    };
    assert_kept(BOTH.map(series), r#"tpgate_flows listener="cards" state="open" "#);
}

/// The fields of each `ctl` command's reply, when `client` asks a gateway that has a flow.
fn ctl_fields(gateway: Build, client: Build) -> BTreeSet<String> {
    let site = Site::start(gateway, "epoll");
    let flags = "--flows 1 --think 10ms --duration 5m";
    let _card = Background::start(site.load(Build::Release, "cards", flags));
    let flow = wait_for("a flow with a round trip", || {
        let record = site.ctl(client, "flows").pop()?["flow"].take();
        record["round_trip_us"].is_number().then(|| record["flow"].as_str().unwrap().to_owned())
    });
    let (show, close) = (format!("show {flow}"), format!("close {flow}"));
    let commands = [
        "status",
        "top --count 1 --interval 100ms",
        "flows --listener cards --iccid 8999 --address 127.0.0.1 --limit 1",
        "find 8999",
        &show,
        &close,
        "routes",
        "route moon out",
        "drain muxed",
        "resume muxed",
        "log-level info",
    ];
    let ask = |words: &str| json!({ words.split(' ').next().unwrap(): site.ctl(client, words) });
    fields(&commands.map(ask))
}

#[test]
#[ignore = "needs the last release, from .ci/last-release"]
fn ctl_has_the_releases_fields_whichever_build_is_at_each_end() {
    let (old, new) = (Build::Release, Build::ThisTree);
    let release = ctl_fields(old, old);
    // Between an installation and its upgrade, the new `ctl` talks to the old gateway.
    for (gateway, client) in [(new, new), (old, new), (new, old)] {
        let sample = "/status[]/status/shards[]/up: boolean";
        assert_kept([release.clone(), ctl_fields(gateway, client)], sample);
    }
}

#[test]
#[ignore = "needs the last release, from .ci/last-release"]
fn the_doctor_has_the_releases_checks_and_fields() {
    let config = config_file(crate::support::echo::config("", "127.0.0.1:7000"));
    let findings = |build: Build| {
        // The exit status is a verdict on this host.
        let output = build.command("tpgate doctor --json --config").arg(config.path()).output();
        let report: Value = serde_json::from_slice(&output.unwrap().stdout).unwrap();
        let checks =
            report["findings"].as_array().unwrap().iter().map(|it| it["check"].to_string());
        checks.chain(fields([&report])).collect()
    };
    assert_kept(BOTH.map(findings), "/findings[]/status: text");
}
