//! Cards that wait for the server to close.

#![allow(clippy::unwrap_used, reason = "helpers of tests")]

mod support;

use serde_json::{Value, json};
use support::{Bench, Gateway, backend, number};
use tempfile::NamedTempFile;
use tpgate_shard::{Mode, MuxSettings, ProtocolSettings};
use tpgate_transport::cotp;

const SCRIPT: &str = "server_closes = true\n[[step]]\nsend = 20\nexpect = 30\n";
const LOSSY: &str = "--sessions 200 --flows 200 --loss 5% --connect-timeout 1m";

fn file(text: &str) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    file
}

fn closing_gateway(scheme: &str, protocol: ProtocolSettings, script: &str) -> Gateway {
    let backend = backend("--mode mux --scenario", &[file(script).path()]);
    Gateway::speaking(scheme, protocol, Mode::Mux(MuxSettings::default()), backend)
}

fn play(gateway: &Gateway, flags: &str, scenario: &str, status: i32) -> Value {
    let (words, file) = (format!("load {} --json {flags} --scenario", gateway.url), file(scenario));
    Bench::start(&words, &[file.path()]).finish().result(status)
}

#[test]
fn a_lost_cattp_close_is_counted_and_is_no_failure() {
    let gateway = closing_gateway("cattp", ProtocolSettings::Cattp(Default::default()), SCRIPT);
    // Quick repeats keep the handshake and the exchange within the default timeout.
    let scenario = format!("{SCRIPT}[[profile]]\nretransmit_timeout = '300ms'\nretries = 50");
    let result = play(&gateway, LOSSY, &scenario, 0);
    assert_eq!(result["session_us"]["count"], 200);
    assert!((1.0..50.0).contains(&number(&result, "/close_missed")), "{result}");
}

/// One card in a hundred loses both.
#[test]
fn a_last_ack_that_is_lost_with_the_close_is_no_failure() {
    let script = format!("{SCRIPT}[[step]]\nsend = 20\n");
    let gateway = closing_gateway("cattp", ProtocolSettings::Cattp(Default::default()), &script);
    let flags = "--sessions 900 --flows 900 --bearer lte,loss=10%,fade=0s --timeout 2m --connect-timeout 2m";
    let scenario = format!("{script}[[profile]]\nretransmit_timeout = '500ms'\nretries = 50");
    let result = play(&gateway, flags, &scenario, 0);
    assert_eq!(result["session_us"]["count"], 900);
    let unacknowledged = 1800.0 - number(&result, "/exchanges");
    assert!((1.0..=number(&result, "/close_missed")).contains(&unacknowledged), "{result}");
}

#[test]
fn the_servers_of_other_protocols_repeat_a_lost_close() {
    for (scheme, protocol, flags) in [
        ("scps", ProtocolSettings::Scps(Default::default()), ""),
        ("cotp", ProtocolSettings::Cotp(cotp::Settings::connectionless()), "--class 4"),
    ] {
        let flags = format!("--sessions 100 --loss 3% --timeout 1m --connect-timeout 1m {flags}");
        let result = play(&closing_gateway(scheme, protocol, SCRIPT), &flags, SCRIPT, 0);
        assert_eq!(result["session_us"]["count"], 100);
        assert_eq!(result["close_missed"], 0);
    }
}

#[test]
fn a_server_that_never_closes_fails_after_one_probe_or_with_keepalives_off_none() {
    let gateway = Gateway::mux("");
    let fresh_packets = |profile: &str| {
        let scenario = format!("server_closes = true\n[[profile]]\n{profile}");
        let result = play(&gateway, "--sessions 20 --timeout 2s", &scenario, 1);
        assert_eq!(result["errors"], json!({"close_timeout": 20}));
        number(&result, "/traffic/packets_sent") - number(&result, "/retransmissions")
    };
    let slow = "retransmit_timeout = '5s'";
    assert!(fresh_packets(slow) > fresh_packets(&format!("{slow}\nkeepalive = '0s'")));
}
