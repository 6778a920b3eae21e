//! Whole campaigns: the load tester's cards and SMSC, the gateway in HTTP mode, and this platform.

#![allow(clippy::unwrap_used, reason = "helpers of tests")]

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::net::{SocketAddr, UdpSocket};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::thread;
use std::time::Duration;

use serde_json::{Value, json};
use tempfile::TempDir;
use tpgate_testkit::wait_for;
use tpgate_transport::Identity;

const HERE: &str = env!("CARGO_MANIFEST_DIR");
const FILES: &str = "--cards cards.csv --journal journal";

fn programs() -> &'static Path {
    Path::new(env!("CARGO_BIN_EXE_ota-platform")).parent().unwrap()
}

fn free_udp_address() -> SocketAddr {
    UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap()
}

/// It is killed when dropped.
struct Process {
    child: Child,
    stdout: PathBuf,
    stderr: PathBuf,
}

impl Process {
    fn start(folder: &TempDir, name: &str, line: &str) -> Self {
        let [stdout, stderr] =
            ["out", "err"].map(|kind| folder.path().join(format!("{name}.{kind}")));
        let mut words = line.split_whitespace();
        let mut command = Command::new(programs().join(words.next().unwrap()));
        command.args(words).current_dir(folder);
        command.stdout(File::create(&stdout).unwrap()).stderr(File::create(&stderr).unwrap());
        Self { child: command.spawn().unwrap(), stdout, stderr }
    }

    fn log(&self) -> String {
        [&self.stdout, &self.stderr].map(|path| fs::read_to_string(path).unwrap()).concat()
    }

    /// Waits for `text` in its output, and returns the rest of that line.
    fn after(&mut self, text: &str) -> String {
        wait_for(text, || {
            assert!(self.child.try_wait().unwrap().is_none(), "{}", self.log());
            Some(self.log().split_once(text)?.1.split_once('\n')?.0.to_owned())
        })
    }

    #[track_caller]
    fn finish(mut self, status: i32) -> String {
        assert_eq!(self.child.wait().unwrap().code(), Some(status), "{}", self.log());
        fs::read_to_string(&self.stdout).unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }
}

/// A campaign under way, on two platform servers.
struct Campaign {
    servers: Vec<(Process, SocketAddr)>,
    _gateway: Process,
    load: Process,
    push: Process,
    folder: TempDir,
}

impl Campaign {
    fn start(cards: usize, serve: &str, load: &str, push: &str) -> Self {
        let (folder, address) = (TempDir::new().unwrap(), free_udp_address());
        let start = |name: &str, line: String| Process::start(&folder, name, &line);
        start(
            "cards",
            format!("tpgate-bench cards --key-seed 7 --card-count {cards} -o cards.csv"),
        )
        .finish(0);
        fs::copy(format!("{HERE}/script.txt"), folder.path().join("script.txt")).unwrap();
        let servers = ["first", "second"].map(|name| {
            let line = format!(
                "ota-platform serve {FILES} --script script.txt --listen 127.0.0.1:0 {serve}"
            );
            let mut server = start(name, line);
            let address = server.after("listening on ").parse().unwrap();
            (server, address)
        });
        let config = format!(
            "[runtime]\nshards = 1\n\
             [[listener]]\nprotocol = 'cattp'\nbind = '{address}'\nbackend = 'ota'\n\
             [backend.ota]\nmode = 'http'\nconnections = 128\nservers = ['{}', '{}']\n",
            servers[0].1, servers[1].1
        );
        fs::write(folder.path().join("tpgate.toml"), config).unwrap();
        let mut gateway = start("gateway", "tpgate run --config tpgate.toml".to_owned());
        gateway.after("started");
        let mut load = start(
            "load",
            format!(
                "tpgate-bench load cattp://{address} --key-seed 7 --card-count {cards} --smsc 127.0.0.1:0 \
                 --until-unbind --connect-timeout 60s --save-files files.csv --json {load}"
            ),
        );
        let smsc = load.after("listening on ");
        let push = start(
            "push",
            format!("ota-platform push {FILES} --gateway {address} --smsc {smsc} {push}"),
        );
        Self { servers: servers.into(), _gateway: gateway, load, push, folder }
    }

    /// The gateway's established connections to the servers, as the kernel lists them.
    fn connections(&self) -> usize {
        let remotes: Vec<_> =
            self.servers.iter().map(|(_, it)| format!("0100007F:{:04X}", it.port())).collect();
        let table = fs::read_to_string("/proc/net/tcp").unwrap();
        let rows = table.lines().map(|row| row.split_whitespace().collect::<Vec<_>>());
        let open = rows.filter(|row| remotes.iter().any(|it| it == row[2]) && row[3] == "01");
        open.map(|row| row[1]).collect::<BTreeSet<_>>().len()
    }

    /// Returns the platform's summary, the load's result, and the number of cards with the right file.
    fn finish(self, push_status: i32) -> (String, Value, usize) {
        let summary = self.push.finish(push_status);
        let result = serde_json::from_str(&self.load.finish(0)).unwrap();
        let files = fs::read_to_string(self.folder.path().join("files.csv")).unwrap();
        for row in files.lines().skip(1) {
            let (iccid, _) = row.split_once(',').unwrap();
            let own = hex::encode(Identity::from_iccid(iccid).unwrap().as_bytes());
            assert_eq!(row, format!("{iccid},6f46,00747067617465{own}"));
        }
        (summary, result, files.lines().count() - 1)
    }
}

/// `TPGATE_CAMPAIGN_CARDS=100000` gives the full size.
#[test]
#[ignore = "needs tpgate and tpgate-bench built beside ota-platform"]
fn every_card_is_updated_despite_loss_and_a_server_that_is_killed() {
    let cards = std::env::var("TPGATE_CAMPAIGN_CARDS").map_or(2000, |it| it.parse().unwrap());
    // A much wider window saturates a debug build of the gateway, which then ignores SYNs.
    let window = format!("--window {}", (cards / 4).min(1000));
    let mut campaign =
        Campaign::start(cards, "--delay 5ms", "--loss 2% --delay 10ms..40ms", &window);
    let (mut most_connections, mut killed_at) = (0, None);
    while campaign.push.child.try_wait().unwrap().is_none() {
        most_connections = most_connections.max(campaign.connections());
        let ended =
            fs::read_to_string(campaign.folder.path().join("journal")).unwrap().lines().count();
        if ended >= cards / 2 && killed_at.is_none() {
            campaign.servers[0].0.child.kill().unwrap();
            killed_at = Some(ended);
        }
        thread::sleep(Duration::from_millis(20 + cards as u64 / 1000));
    }
    let (summary, result, right_files) = campaign.finish(0);
    println!(
        "{summary}{most_connections} connections at most, a server killed after {killed_at:?} cards"
    );
    println!("{}", result["campaign"]);
    assert_eq!(right_files, cards);
    assert_eq!(result["campaign"]["funnel"]["completed"], cards);
    assert!(killed_at.is_some_and(|ended| ended < cards), "{killed_at:?}");
    assert!((1..=256).contains(&most_connections), "{most_connections}");
    assert!(result["retransmissions"].as_u64().unwrap() > 0);
}

#[test]
#[ignore = "needs tpgate and tpgate-bench built beside ota-platform"]
fn a_retry_mends_every_fault_but_a_wrong_key_and_a_phone_that_is_off() {
    let faults =
        "--switched-off 5% --inject wrong-key=4%,counter=3%,sw-6581=2%,status-07=1%,vanish=1%";
    let load = format!("{faults} --sms-delay 10ms..50ms --sms-rate 80");
    let push = "--triple-des --retry-after 500ms --timeout 10s";
    let (summary, result, right_files) =
        Campaign::start(100, "--triple-des", &load, push).finish(1);
    assert!(summary.starts_with("91 of 100 cards updated"), "{summary}");
    for line in [
        "the push was not delivered: 10 tried again, 5 given up",
        "the push got status 01 wrong checksum: 8 tried again, 4 given up",
        "the push got status 02 counter too low: 3 tried again, 0 given up",
        "status word 6581: 2 tried again, 0 given up",
        "status 07 no memory: 1 tried again, 0 given up",
    ] {
        assert!(summary.contains(line), "no {line:?} in {summary}");
    }
    let funnel = json!({ "cards": 100, "pushed": 100, "delivered": 95, "connected": 91, "verified": 91, "completed": 91 });
    assert_eq!((&result["campaign"]["funnel"], right_files), (&funnel, 91));
    assert_eq!(result["campaign"]["events"]["card_vanished"], 1);
}

#[test]
#[ignore = "needs tpgate and tpgate-bench built beside ota-platform"]
fn the_demo_runs_a_thousand_cards_and_writes_the_report() {
    let folder = TempDir::new().unwrap();
    let mut demo = Command::new(format!("{HERE}/demo.sh"));
    demo.env("BIN", programs()).env("PORT", free_udp_address().port().to_string());
    demo.args(["1000", "--connect-timeout", "1m"]);
    let output = demo.current_dir(&folder).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    assert!(output.stdout.starts_with(b"1000 of 1000 cards updated"), "{output:?}");
    let report = fs::read_to_string(folder.path().join("ota-report.html")).unwrap();
    assert!(report.contains("Completed") && report.contains("1,000 (100%)"));
}
