//! `tpgate-bench compare`: what it reports, and that it leaves nothing behind.

#![allow(clippy::unwrap_used, reason = "helpers of tests")]

use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use std::{fs, thread};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::TempDir;

const BENCH: &str = env!("CARGO_BIN_EXE_tpgate-bench");

/// Every comparison takes the same two CPUs, and one that is starved gives no figure.
static CPUS: Mutex<()> = Mutex::new(());

/// A comparison with a temporary folder of its own. Its processes are those that log there.
struct Run {
    child: Child,
    scratch: TempDir,
    _cpus: MutexGuard<'static, ()>,
}

impl Run {
    fn start(tpgate: &Path, duration: &str) -> Self {
        Self::of_suite("exchanges", tpgate, duration, &[])
    }

    fn of_suite(suite: &str, tpgate: &Path, duration: &str, more: &[&str]) -> Self {
        let cpus = CPUS.lock().unwrap_or_else(PoisonError::into_inner);
        let scratch = tempfile::tempdir().unwrap();
        let child = Command::new(BENCH)
            .args(["compare", "--only", suite, "--rounds", "1", "--json"])
            .args(more)
            .args(["--duration", duration, "--tpgate"])
            .arg(tpgate)
            .env("TMPDIR", scratch.path())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        Self { child, scratch, _cpus: cpus }
    }

    /// Each round has a gateway that fails at once, and then the echo under load.
    fn until_the_echo_is_under_load() -> Self {
        let run = Self::start(Path::new(BENCH), "10min");
        wait_until(|| run.processes().iter().any(|line| line.contains("\0load\0udp://")));
        assert!(run.processes().iter().any(|line| line.contains("internal-echo")));
        run
    }

    /// The command lines of those that are alive.
    fn processes(&self) -> Vec<String> {
        let read =
            |path: PathBuf| Some(String::from_utf8_lossy(&fs::read(path).ok()?).into_owned());
        let descendant = |process: PathBuf| {
            let log = fs::read_link(process.join("fd/2")).ok()?;
            log.starts_with(self.scratch.path()).then(|| read(process.join("cmdline")))?
        };
        fs::read_dir("/proc").unwrap().filter_map(|entry| descendant(entry.ok()?.path())).collect()
    }

    fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id() as i32), signal).unwrap();
    }

    fn finish(mut self) -> (Option<i32>, Value) {
        let json = serde_json::from_reader(self.child.stdout.take().unwrap()).unwrap();
        let status = self.child.wait().unwrap();
        assert_eq!(self.processes(), [""; 0]);
        assert_eq!(fs::read_dir(&self.scratch).unwrap().count(), 0);
        (status.code(), json)
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

fn wait_until(condition: impl Fn() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < Duration::from_secs(60), "waited in vain");
        thread::sleep(Duration::from_millis(20));
    }
}

fn contender<'a>(json: &'a Value, name: &str) -> &'a Value {
    let contenders = json["suites"][0]["contenders"].as_array().unwrap();
    contenders.iter().find(|contender| contender["name"] == name).unwrap()
}

#[test]
fn ctrl_c_ends_every_process_and_still_reports() {
    let run = Run::until_the_echo_is_under_load();
    run.signal(Signal::SIGINT);
    let (status, json) = run.finish();
    assert_eq!((status, &json["interrupted"]), (Some(130), &Value::Bool(true)));
    let error = contender(&json, "tpgate-epoll")["error"].as_str().unwrap();
    assert!(error.contains("tpgate did not come up") && error.contains("'run'"), "{error}");
    assert_eq!(json["warnings"].to_string().contains("debug build"), cfg!(debug_assertions));
}

#[test]
fn processes_do_not_outlive_a_killed_comparison() {
    let run = Run::until_the_echo_is_under_load();
    run.signal(Signal::SIGKILL);
    wait_until(|| run.processes().is_empty());
}

#[test]
fn wrong_options_say_what_is_right() {
    for (arguments, hint) in [
        (["--only", "nonsense"], "exchanges"),
        (["--case", "bbr,cubic"], "no contender"),
        (["--rounds", "0"], "--rounds"),
        (["--duration", "1500ms"], "whole seconds"),
        (["--plot", "/dev/null/plots"], "cannot create"),
        (["--tpgate", "/nowhere/tpgate"], "there is no file"),
    ] {
        let output = Command::new(BENCH).arg("compare").args(arguments).output().unwrap();
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && error.contains(hint), "{arguments:?}: {error}");
    }
}

#[test]
#[ignore = "needs nginx, io_uring, and tpgate built beside tpgate-bench"]
fn every_server_is_measured() {
    let (status, json) = Run::start(&Path::new(BENCH).with_file_name("tpgate"), "1s").finish();
    assert_eq!(status, Some(0), "{json:#}");
    for name in ["tpgate-uring", "tpgate-epoll", "udp-echo", "nginx", "tokio-uring-relay"] {
        let contender = contender(&json, name);
        assert!(contender["median"].as_f64().unwrap() > 0.0, "{contender:#}");
        assert!(contender["details"]["cpu_percent"].as_f64().unwrap() > 0.0, "{contender:#}");
    }
    let ratio = &json["suites"][0]["ratios"][0];
    let median = |side: &str| contender(&json, ratio[side].as_str().unwrap())["median"].as_f64();
    let expected = median("of").unwrap() / median("to").unwrap();
    assert!((ratio["ratio"].as_f64().unwrap() - expected).abs() < 1e-9);
}

/// One short round, in which nothing is left out. Returns the JSON and the chart.
fn smoke(suite: &str) -> (Value, String) {
    smoke_of_cases(suite, &[])
}

fn smoke_of_cases(suite: &str, cases: &[&str]) -> (Value, String) {
    let (tpgate, plots) = (Path::new(BENCH).with_file_name("tpgate"), tempfile::tempdir().unwrap());
    let mut more = vec!["--plot", plots.path().to_str().unwrap()];
    more.extend(cases.iter().flat_map(|case| ["--case", case]));
    let (status, json) = Run::of_suite(suite, &tpgate, "2s", &more).finish();
    assert_eq!(status, Some(0), "{json:#}");
    for contender in json["suites"][0]["contenders"].as_array().unwrap() {
        assert!(contender["median"].is_f64(), "{contender:#}");
    }
    (json, fs::read_to_string(plots.path().join(format!("{suite}.svg"))).unwrap())
}

fn detail(json: &Value, name: &str, detail: &str) -> f64 {
    contender(json, name)["details"][detail].as_f64().unwrap()
}

#[test]
#[ignore = "needs root, ip, BBR, and tpgate built beside tpgate-bench"]
fn the_long_link_is_crossed_at_every_loss() {
    let (json, chart) = smoke_of_cases("long-link", &["20Mbit,600ms", "steps", "2Mbit,40ms,0%"]);
    assert!(detail(&json, "tpgate-pair at 0%, neighbour", "neighbour_percent") > 0.0);
    assert!(detail(&json, "tpgate-pair at 0%, echo", "echo_median_round_trips") >= 1.0);
    // A handshake, a request and 1 MB at 20 Mbit/s cannot take less.
    assert!(detail(&json, "cubic at 0%, fetch", "fetch_s") > 1.6);
    assert!(detail(&json, "bbr at 0%, 2Mbit, 40ms", "link_percent") > 0.0);
    assert!(detail(&json, "tpgate-pair at 0%", "link_percent") > 0.0);
    assert_eq!(detail(&json, "tpgate-pair at 0%", "lost_percent"), 0.0);
    assert!(detail(&json, "tpgate-pair at 5%", "lost_percent") > 0.0);
    assert!(["tpgate-pair", "bbr", "cubic", "0.1%"].iter().all(|label| chart.contains(label)));
}

#[test]
#[ignore = "needs root, ip, HAProxy, and tpgate built beside tpgate-bench"]
fn bulk_crosses_the_tun_device_and_haproxy() {
    let (json, chart) = smoke("tun-bulk");
    for name in ["tpgate-tun", "haproxy", "haproxy-splice"] {
        assert!(detail(&json, name, "mb_per_s") > 0.0 && chart.contains(name), "{name}");
    }
}

#[test]
#[ignore = "needs tpgate built beside tpgate-bench"]
fn idle_connections_are_weighed() {
    let (json, chart) = smoke("scps-idle");
    assert!(detail(&json, "tpgate", "added") > 0.0 && chart.contains("less is better"));
    assert_eq!(json["suites"][0]["targets"][0]["bound"], "at_most");
}

#[test]
#[ignore = "needs tpgate built beside tpgate-bench"]
fn the_generator_is_set_against_the_gateway() {
    let (json, _) = smoke("generator");
    for name in ["cattp", "scps"] {
        let generator = contender(&json, name)["median"].as_f64().unwrap();
        let ratio = generator / detail(&json, name, "gateway_per_cpu_s");
        assert!((ratio - detail(&json, name, "times_the_gateway")).abs() < 1e-9);
    }
}

#[test]
#[ignore = "needs root and setpriv"]
fn without_privileges_a_suite_says_so_and_is_left_out() {
    let output = Command::new("setpriv")
        .args(["--bounding-set=-all", BENCH, "compare", "--only", "long-link", "--json"])
        .output()
        .unwrap();
    let json: Value = serde_json::from_slice(&output.stdout).unwrap();
    let missing = contender(&json, "bbr at 1%")["missing"].as_str().unwrap();
    assert!(output.status.success() && missing.contains("needs root"), "{json:#}");
}
