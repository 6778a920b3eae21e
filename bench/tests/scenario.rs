//! Scenario files: those that are shipped, their errors, and their lists of cards.

#![allow(clippy::unwrap_used, reason = "helpers of tests")]

mod support;

use std::fs;
use std::io::Read;
use std::net::TcpListener;
use std::path::{Path, PathBuf};

use serde_json::json;
use support::{Bench, Gateway, Outcome, backend, number};
use tpgate_shard::{ConnectionSettings, Mode, MuxSettings};
use tpgate_transport::Identity;

fn shipped(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("scenarios").join(name)
}

fn run(url: &str, flags: &str, file: &Path) -> Outcome {
    Bench::start(&format!("load {url} {flags} --scenario"), &[file]).finish()
}

fn check(contents: impl AsRef<[u8]>) -> Outcome {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("test.toml");
    fs::write(&file, contents).unwrap();
    run("cattp://127.0.0.1:6001", "--check", &file)
}

fn scripted(file: &Path) -> Gateway {
    Gateway::start(Mode::Mux(MuxSettings::default()), backend("--mode mux --scenario", &[file]))
}

#[test]
fn the_ota_campaign_runs_in_both_modes() {
    let file = shipped("ota-campaign.toml");
    let mut settings = ConnectionSettings::default();
    settings.framing = tpgate_relay::Framing::BerTlv;
    let connection = Gateway::start(
        Mode::Connection(settings),
        backend("--framing ber-tlv --scenario", &[&file]),
    );
    for gateway in [scripted(&file), connection] {
        let flags = "--json --arrival-rate 100 --pacing constant --ramp 0s:100% --duration 200ms --threshold errors<1";
        assert_eq!(run(&gateway.url, flags, &file).result(0)["session_us"]["count"], 20);
        let report = gateway.report();
        assert_eq!((report.listeners[0].sdus_in, report.listeners[0].sdus_out), (60, 60));
    }
}

#[test]
fn the_applet_download_carries_the_whole_applet() {
    let file = shipped("applet-download.toml");
    let gateway = scripted(&file);
    let flags = "--json --arrival-rate 20 --ramp 0s:100% --duration 100ms --threshold errors<1";
    let result = run(&gateway.url, flags, &file).result(0);
    assert_eq!(result["session_us"]["count"], 2);
    assert_eq!(result["traffic"]["payload_bytes_received"], 2 * (90 + 65_536 + 120));
}

#[test]
fn idle_cards_are_all_connected_before_the_clock_starts() {
    let gateway = Gateway::mux("");
    let flags = "--json --flows 5000 --duration 200ms --threshold errors<1";
    let result = run(&gateway.url, flags, &shipped("million-idle-cards.toml")).result(0);
    assert_eq!(
        (&result["intervals"][0]["open_flows"], &result["exchanges"]),
        (&json!(5000), &json!(200))
    );
}

#[test]
fn the_satellite_transfer_arrives_whole_and_keeps_to_its_rate() {
    let file = shipped("satellite-bulk-transfer.toml");
    let gateway = Gateway::scps(
        Mode::Mux(MuxSettings::default()),
        backend("--mode mux --scenario", &[&file]),
    );
    let flags = "--json --flows 1 --rate 1 --duration 1s --connect-timeout 1m --threshold errors<1";
    let result = run(&gateway.url, flags, &file).result(0);
    assert_eq!(
        (&result["exchanges"], &result["traffic"]["payload_bytes_sent"]),
        (&json!(1), &json!(8 << 20))
    );
    assert!(number(&result, "/latency_us/min") > f64::from(8 << 20) * 8.0 / 20.0);
    run("cattp://127.0.0.1:6001", "--check", &file).assert_error("no use for a profile's link");
}

#[test]
fn leaving_the_script_is_a_failure_on_either_side() {
    let folder = tempfile::tempdir().unwrap();
    let file = |name: &str, send: &str, expect: &str| {
        let path = folder.path().join(name);
        fs::write(&path, format!("[[step]]\nsend = '{send}'\nexpect = '{expect}'")).unwrap();
        path
    };
    let gateway = scripted(&file("server", "text:ping", "hex:90 00"));
    let play = |send, expect| {
        run(&gateway.url, "--json --arrival-rate 20 --duration 100ms", &file("card", send, expect))
    };
    assert_eq!(number(&play("hex:70696E67", "2").result(0), "/session_us/count"), 2.0);
    assert_eq!(play("text:ping", "hex:6A82").result(1)["errors"], json!({"wrong_reply": 2}));
    assert_eq!(play("text:pong", "hex:9000").result(1)["errors"], json!({"reset_02": 2}));
}

#[test]
fn the_cards_of_a_spreadsheet_reach_the_backend() {
    let iccids = ["8999900000000000011", "8999900000000000029"];
    let folder = tempfile::tempdir().unwrap();
    let sheet = format!("\u{FEFF}Gerät;ICCID\r\n\r\na;{}\r\n;\r\nb;{}\r\n", iccids[0], iccids[1]);
    fs::write(
        folder.path().join("cards.csv"),
        sheet.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(),
    )
    .unwrap();
    let file = folder.path().join("test.toml");
    fs::write(&file, "iccids = 'cards.csv'\nflows = 2\nrate = 0\nduration = '100ms'").unwrap();

    let (listener, mut settings) =
        (TcpListener::bind("127.0.0.1:0").unwrap(), ConnectionSettings::default());
    settings.proxy_protocol = true;
    let gateway = Gateway::start(
        Mode::Connection(settings),
        (backend("", &[]).0, listener.local_addr().unwrap()),
    );
    run(&gateway.url, "--json", &file).result(0);
    let mut seen = [(); 2].map(|()| {
        let mut header = Vec::new();
        listener.accept().unwrap().0.read_to_end(&mut header).unwrap();
        Identity::from(&header[header.len() - 10..]).to_string()
    });
    seen.sort();
    assert_eq!(seen, iccids);
}

#[test]
fn a_workbook_gives_iccids_and_secure_cards() {
    let file = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/data/cards.xlsx");
    let outcome = Bench::start("load cattp://127.0.0.1:6001 --check --iccids", &[&file]).finish();
    let expected = "2, from 8999900000000000006 to 8999900000000000014";
    assert!(outcome.stdout.contains(expected), "{outcome:?}");
    let outcome = Bench::start("cards --output /dev/stdout --cards", &[&file]).finish();
    let (kic, kid) = ("c7".repeat(16), "d9".repeat(16));
    let last = format!("8999900000000000014,{kic},{kid},999000000001,0,1\n");
    assert!(outcome.stdout.ends_with(&last), "{outcome:?}");
}

#[test]
fn the_keys_for_secure_cards_do_what_their_flags_do() {
    let settings = [
        ("key_seed", "trial"),
        ("card_count", "7"),
        ("counters", "/absent/counters.csv"),
        ("save_files", "/absent/files.csv"),
        ("smsc", "127.0.0.1:0"),
        ("until_unbind", "true"),
        ("sms_delay", "2s"),
        ("sms_rate", "50"),
        ("switched_off", "5%"),
        ("inject", "vanish=1%"),
        ("tar", "B00001"),
        ("minimum_security", "16"),
        ("management_time", "1s"),
        ("sessions", "20"),
        ("abort", "true"),
        ("abort_grace", "3s"),
    ];
    let keys = settings.map(|(key, value)| format!("{key} = '{value}'\n")).concat();
    let flags = settings.map(|(key, value)| format!(" --{}={value}", key.replace('_', "-")));
    let words = format!("load cattp://127.0.0.1:6001 --check{}", flags.concat());
    let (by_keys, by_flags) = (check(keys), Bench::start(&words, &[]).finish());
    assert!(by_keys.stdout.contains("7, from a seed"), "{by_keys:?}");
    assert_eq!(by_keys.stdout, by_flags.stdout);
}

#[test]
fn a_card_file_lies_beside_its_scenario_and_flags_overrule_it() {
    let folder = tempfile::tempdir().unwrap();
    let (file, key) = (folder.path().join("test.toml"), "c7".repeat(16));
    fs::write(folder.path().join("keys.txt"), format!("8999900000000000014 {key} {key}")).unwrap();
    fs::write(&file, "cards = 'keys.txt'").unwrap();
    let settings = |flags| run("cattp://127.0.0.1:6001", flags, &file).stdout;
    assert!(settings("--check").contains("cards       1, from /"));
    assert!(settings("--check --key-seed 1").contains("1000, from a seed"));
}

#[test]
fn no_error_shows_the_key_seed() {
    for text in ["key_seed = 24680", "key_seed = s24680", "key-seed = '24680'", "KeySeed: 24680"] {
        let outcome = check(text);
        outcome.assert_error("test.toml:1: ");
        assert!(!outcome.stderr.contains("24680"), "{outcome:?}");
    }
}

#[test]
fn a_value_may_stand_in_quotes_or_for_a_list_of_one() {
    let plain =
        check("seed = 7\nserver_closes = true\nthresholds = ['max<1s']\n[[step]]\nsend = 1");
    let loose =
        check("seed = '7'\nserver_closes = 'True'\nthresholds = 'max<1s'\n[step]\nsend = 1");
    assert!(plain.stdout.contains("the server closes"), "{plain:?}");
    assert_eq!(plain.stdout, loose.stdout);
}

#[test]
fn encodings_and_line_ends_make_no_difference() {
    let text = "name = \"Café\"\nflows =\u{A0}7\nrate = 1\npacing = 'Poisson'\n";
    let plain = check(text).stdout;
    assert!(plain.contains("Café") && plain.contains("flows       7"), "{plain}");
    let windows = format!("\u{FEFF}{}", text.replace('\n', "\r\n"));
    assert_eq!(check(&windows).stdout, plain);
    assert_eq!(
        check(windows.encode_utf16().flat_map(u16::to_be_bytes).collect::<Vec<_>>()).stdout,
        plain
    );
    check(b"flows = 7\nname = \"Caf\xE9\"").assert_error("test.toml:2: this is not UTF-8");
}

#[test]
fn an_error_names_file_line_and_remedy() {
    for (text, expected) in [
        (
            "flows = 1\nduraton = '1s'",
            "test.toml:2: \"duraton\" is unknown here: did you mean \"duration\"?",
        ),
        ("\n\nduration = 30", "test.toml:3: \"30\" is not a time: write a unit"),
        ("duration = '5M'", "test.toml:1: \"5M\" is not a time: write min or months"),
        ("duration = 30s", "test.toml:1: string values must be quoted"),
        ("size = 64..512", "a range needs quotes"),
        ("\n", "test.toml is empty"),
        ("novelty = 1\nversion = 2", "test.toml:2: only version 1 is known"),
        ("loss = 0.01", "test.toml:1: \"0.01\" is not a share"),
        ("think = '1s'\nrate = 5", "test.toml:2: a rate decides when cards send"),
        (
            "[[step]]\nsend = 5\n\n[[step]]\nexpect = 'echo'",
            "test.toml:4: there is nothing to echo",
        ),
        ("[[step]]\nsend = '0102'", "test.toml:2: \"0102\" is not a message"),
        ("\n[[profile]]\nmax_pdu = 10", "test.toml:2: max_pdu is 10: give from 23 to 65507"),
        ("sessions = 5\nrepeat = 'forever'", "test.toml:1: these sessions never end"),
        ("sessions = 5\nwarmup = '1s'", "test.toml:1: every session is measured"),
        ("abort_grace = '1s'", "test.toml:1: this has no effect alone"),
        ("thresholds = ['step2.max<1s']", "the script has only one step"),
        ("\nsms_rate = 5", "test.toml:2: this needs --smsc"),
        ("sms_dealy = '1s'", "did you mean \"sms_delay\"?"),
        ("\niccids = 'absent.csv'", "test.toml:2: cannot read"),
    ] {
        check(text).assert_error(expected);
    }
    let file = shipped("ota-campaign.toml");
    run("cattp://127.0.0.1:6001", "--check --size 5", &file)
        .assert_error("--size: the scenario has steps");
}
