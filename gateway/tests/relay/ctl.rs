//! `tpgate ctl`, against a gateway with flows.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::PermissionsExt;
use std::process::{Command, Stdio};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::peer::card::Card;
use crate::peer::mux::{DATA, attribute};
use crate::peer::server::{End, Server};
use crate::rig::{Rig, connect, exchange, expect_closed};
use crate::support::{BINARY, Gateway};

const ICCID: &str = "8949012345678901234";

on_every_runtime!(
    a_flow_is_found_shown_and_closed,
    a_long_list_has_every_flow_once,
    an_ended_flow_that_waits_for_its_backend_can_be_closed
);

/// A folder for the control socket.
pub(crate) struct Control(TempDir);

impl Control {
    pub(crate) fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    pub(crate) fn section(&self) -> String {
        format!("[admin]\nlisten = '127.0.0.1:0'\ncontrol = {:?}\n", self.0.path().join("ctl"))
    }

    fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(BINARY);
        command.current_dir(&self.0).args(["ctl", "--socket", "ctl"]).args(arguments);
        command
    }

    #[track_caller]
    pub(crate) fn text(&self, arguments: &[&str]) -> String {
        let output = self.command(arguments).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    #[track_caller]
    pub(crate) fn error(&self, arguments: &[&str]) -> String {
        let output = self.command(arguments).output().unwrap();
        assert_eq!(output.status.code(), Some(1));
        String::from_utf8(output.stderr).unwrap()
    }

    /// What each line has under `key`.
    #[track_caller]
    fn json(&self, arguments: &[&str], key: &str) -> Vec<Value> {
        let text = self.text(&[arguments, &["--json"]].concat());
        text.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()[key].take()).collect()
    }
}

fn start(rig: Rig) -> (Gateway, Server, Control) {
    let control = Control::new();
    let (gateway, server) = Rig { backend: &control.section(), ..rig }.start();
    (gateway, server, control)
}

fn a_flow_is_found_shown_and_closed(rig: Rig) {
    let (gateway, server, control) = start(rig);
    let (mut card, mut stream) = connect(&gateway, &server);
    let mut other =
        Card::new(gateway.address()).with(|it| it.identity = b"\x1b[2J\n".into()).open();
    let mut other_stream = server.accept();
    exchange(&mut card, &mut stream);
    gateway.wait_for_metric("tpgate_sdus_relayed_total", &[("direction", "to_peer")], 1);

    let list = control.text(&["flows"]);
    assert!(
        list.contains(ICCID) && list.contains("1b5b324a0a") && list.lines().count() == 3,
        "{list}"
    );
    for peer in [ICCID, "8949 01", &card.address().to_string()] {
        let found = control.json(&["find", peer], "flow");
        let facts = found.iter().map(|it| {
            json!([it["identity"], it["bytes_from_peer"], it["bytes_to_peer"], it["state"]])
        });
        assert_eq!(facts.collect::<Vec<_>>(), [json!([ICCID, 7, 8, "open"])]);
    }
    assert_eq!(control.json(&["find", "127.0.0.1"], "flow").len(), 2);
    assert!(control.error(&["find", "8944"]).contains("8944 has no flow"));
    assert!(control.error(&["flows", "--listener", "nobody"]).contains("no listener is named"));

    let flow = control.json(&["find", ICCID], "flow")[0]["flow"].as_str().unwrap().to_owned();
    assert!(control.text(&["show", &flow]).contains(&format!("ota at {}", server.address())));
    control.text(&["close", &flow]);
    assert_eq!((card.wait_for_reset(), stream.end()), (2, End::Reset));
    expect_closed(&gateway, "operator", 1);
    for gone in [&flow, "9-1", "0-18446744073709551615", "x"] {
        assert!(control.error(&["show", gone]).contains("there is no flow"));
    }
    exchange(&mut other, &mut other_stream);
}

fn an_ended_flow_that_waits_for_its_backend_can_be_closed(rig: Rig) {
    let control = Control::new();
    let (gateway, mut mux) =
        Rig { backend: &control.section(), ..rig }.start_mux(&attribute(1, &4u32.to_be_bytes()));
    let mut card = Card::connect(gateway.address());
    let (flow, _) = mux.opened();
    [b"one", b"two"].iter().for_each(|sdu| card.send(*sdu));
    card.close(0);
    gateway.wait_for_metric("tpgate_flows", &[("state", "closing")], 1);
    control.text(&["close", control.json(&["flows"], "flow")[0]["flow"].as_str().unwrap()]);
    assert_eq!((mux.expect(flow, DATA), mux.closed(flow)), (b"one".into(), 14));
    assert_eq!(gateway.metric("tpgate_sdus_undelivered_total", &[("direction", "to_backend")]), 1);
}

fn a_long_list_has_every_flow_once(rig: Rig) {
    let control = Control::new();
    let (gateway, _mux) = Rig { backend: &control.section(), ..rig }.start_mux(&[]);
    // More than a page on each shard. A handshake that is left open is a flow too.
    let mut card = Card::new(gateway.address());
    for port in 1..=1500 {
        card.port = port;
        card.put(&card.pdu(crate::peer::pdu::SYN));
        if port % 100 == 0 {
            gateway.wait_for_metric("tpgate_flows", &[], port.into());
        }
    }
    let mut ports: Vec<_> =
        control.json(&["flows"], "flow").iter().map(|it| it["peer_port"].as_u64()).collect();
    ports.sort();
    assert!(ports.into_iter().eq((1..=1500).map(Some)));
    assert_eq!(control.json(&["flows", "--limit", "700"], "flow").len(), 700);
}

#[test]
fn status_and_top_show_the_traffic() {
    let (gateway, server, control) = start(Rig::new("epoll", 2));
    let (mut card, mut stream) = connect(&gateway, &server);
    exchange(&mut card, &mut stream);
    assert_eq!(
        fs::metadata(control.0.path().join("ctl")).unwrap().permissions().mode() & 0o777,
        0o600
    );
    let status = &control.json(&["status"], "status")[0];
    let facts = json!([
        status["pid"],
        status["listeners"][0]["flows"],
        status["servers"][0]["flows"],
        status["obstacles"]
    ]);
    assert_eq!(facts, json!([gateway.pid(), 1, 1, []]));
    let row = |text: &str| {
        text.lines()
            .find(|it| it.starts_with("cards"))
            .unwrap()
            .split_whitespace()
            .skip(3)
            .take(2)
            .collect::<String>()
    };
    // One flow, which was opened once, and not in the last interval.
    assert_eq!(row(&control.text(&["status"])), "11");
    let top = control.text(&["top", "--interval", "20ms", "--count", "2"]);
    assert_eq!((row(&top), top.matches("rates a second").count()), ("10".into(), 2), "{top}");
    assert_eq!(control.json(&["top", "--interval", "20ms", "--count", "3"], "status").len(), 3);
}

#[test]
fn the_log_level_changes_while_it_runs() {
    let (gateway, _server, control) = start(Rig::new("epoll", 1));
    for (level, request) in [("error", "drain"), ("INFO", "resume")] {
        control.text(&["log-level", level]);
        control.text(&[request, "ota"]);
    }
    assert!(gateway.wait_for_log("drain changed").contains("draining=false"));
}

#[test]
#[ignore = "needs tshark"]
fn a_capture_of_one_card_opens_in_tshark() {
    let (gateway, server, control) = start(Rig::new("epoll", 2));
    let mut command = control.command(&[
        "capture",
        "--iccid",
        ICCID,
        "--count",
        "5",
        "--write",
        "card.pcapng",
        "--json",
    ]);
    let mut capture = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    assert_eq!(
        BufReader::new(capture.stderr.take().unwrap()).lines().next().unwrap().unwrap(),
        "capturing"
    );
    assert!(control.error(&["capture", "--write", "other.pcapng"]).contains("another capture"));
    exchange(
        &mut Card::new(gateway.address()).with(|it| it.identity.clear()).open(),
        &mut server.accept(),
    );
    let (mut card, mut stream) = connect(&gateway, &server);
    exchange(&mut card, &mut stream);
    let summary: Value =
        serde_json::from_slice(&capture.wait_with_output().unwrap().stdout).unwrap();
    assert_eq!(summary, json!({ "capture": { "packets": 5, "missed": 0 } }));

    let (ours, theirs) = (gateway.address().port(), card.address().port());
    let mut tshark = Command::new("tshark");
    tshark.current_dir(&control.0).args([
        "-r",
        "card.pcapng",
        "-d",
        &format!("udp.port=={ours},cattp"),
    ]);
    tshark.args([
        "-o",
        "udp.check_checksum:TRUE",
        "-Y",
        "cattp.checksum.status == 1 && udp.checksum.status == 1",
    ]);
    let fields = ["udp.srcport", "udp.dstport", "frame.packet_flags_direction", "frame.time_epoch"];
    let output = tshark.arg("-Tfields").args(fields.map(|it| format!("-e{it}"))).output().unwrap();
    let text = String::from_utf8(output.stdout).unwrap();
    let ways = [format!("{theirs}\t{ours}\t0x00000001"), format!("{ours}\t{theirs}\t0x00000002")];
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs_f64();
    for (way, time) in text.lines().map(|line| line.rsplit_once('\t').unwrap()) {
        assert!(
            ways.contains(&way.into()) && (now - time.parse::<f64>().unwrap()).abs() < 600.0,
            "{text}"
        );
    }
    assert!(text.lines().count() == 5 && ways.iter().all(|way| text.contains(way)), "{text}");
}
