//! Starts the real binary from a configuration text, and watches it from outside.

// Each test crate uses a different part of this.
#![allow(dead_code, clippy::unwrap_used)]

pub(crate) mod echo;

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

pub(crate) use rustix::process::Signal;
use rustix::process::{Pid, kill_process};
use tempfile::NamedTempFile;
pub(crate) use tpgate_testkit::{PATIENCE, wait_for};

pub(crate) const BINARY: &str = env!("CARGO_BIN_EXE_tpgate");

pub(crate) fn config_file(contents: impl AsRef<[u8]>) -> NamedTempFile {
    let mut file = tempfile::Builder::new().prefix("tpgate-").suffix(".toml").tempfile().unwrap();
    file.write_all(contents.as_ref()).unwrap();
    file
}

fn with_admin(config: &str) -> String {
    let admin = "\n[admin]\nlisten = \"127.0.0.1:0\"\n";
    format!("{config}{}", if config.contains("[admin]") { "" } else { admin })
}

/// Holds loopback peers to the limits of `[sources]` and to the bound on amplification, as peers on
/// a network are. A text that sets `exempt` itself stays as it is.
pub(crate) fn with_real_sources(config: &str) -> String {
    const SECTION: &str = "[sources]\n";
    const REAL: &str = "[sources]\nexempt = []\n";
    if config.lines().any(|line| line.starts_with("exempt")) {
        config.to_owned()
    } else if config.contains(SECTION) {
        config.replacen(SECTION, REAL, 1)
    } else {
        format!("{config}\n{REAL}")
    }
}

/// A `tpgate run` process. Dropping it kills it, and prints its log if the test is failing.
/// Each text that it gets goes through [`with_real_sources`].
pub(crate) struct Gateway {
    child: Child,
    log: Arc<Mutex<Vec<String>>>,
    reader: Option<JoinHandle<()>>,
    config: NamedTempFile,
}

impl Gateway {
    /// Returns once it serves. The log level must include `info`. `[admin]` on a free port is
    /// added unless the text has one.
    pub(crate) fn start(config: &str) -> Self {
        Self::spawn(&with_admin(config)).started()
    }

    /// Adds no `[admin]`, and does not wait.
    pub(crate) fn spawn(config: &str) -> Self {
        Self::spawn_with(Command::new(BINARY), config)
    }

    /// `command` is the binary, or something that executes it with the further arguments.
    pub(crate) fn spawn_with(mut command: Command, config: &str) -> Self {
        let config = config_file(with_real_sources(config));
        command.args(["run", "--config"]).arg(config.path());
        let mut child = command.stdin(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        let lines = BufReader::new(child.stderr.take().unwrap()).lines();
        let log = Arc::new(Mutex::new(Vec::new()));
        let sink = log.clone();
        let reader = thread::spawn(move || {
            lines.map_while(Result::ok).for_each(|line| sink.lock().unwrap().push(line))
        });
        Self { child, log, reader: Some(reader), config }
    }

    /// Waits until it serves.
    pub(crate) fn started(self) -> Self {
        self.wait_for_log("started");
        self
    }

    pub(crate) fn pid(&self) -> u32 {
        self.child.id()
    }

    /// Replaces the file, sends SIGHUP, and gives the log's verdict.
    #[track_caller]
    pub(crate) fn reload(&self, config: &str) -> String {
        let seen = self.logs().len();
        self.rewrite(config);
        self.signal(Signal::HUP);
        wait_for("the reload", || {
            self.logs().into_iter().skip(seen).find(|it| it.contains("reload"))
        })
    }

    /// Replaces the file, with `[admin]` as in [`start`](Self::start).
    pub(crate) fn rewrite(&self, config: &str) {
        std::fs::write(self.config.path(), with_real_sources(&with_admin(config))).unwrap();
    }

    /// The lines of stderr so far.
    pub(crate) fn logs(&self) -> Vec<String> {
        self.log.lock().unwrap().clone()
    }

    /// The first line that contains `text`.
    #[track_caller]
    pub(crate) fn wait_for_log(&self, text: &str) -> String {
        wait_for(&format!("{text:?} in the log"), || {
            let has_ended = self.reader.as_ref().is_none_or(JoinHandle::is_finished);
            let line = self.logs().into_iter().find(|line| line.contains(text));
            assert!(line.is_some() || !has_ended, "the gateway ended without logging {text:?}");
            line
        })
    }

    /// The bound address of each listener, in the order of the file.
    pub(crate) fn addresses(&self) -> Vec<SocketAddr> {
        let lines = self
            .logs()
            .into_iter()
            .filter(|line| line.contains("listening") && field(line, "listener").is_some());
        lines.map(|line| field(&line, "address").unwrap().parse().unwrap()).collect()
    }

    /// The bound address of the first listener.
    pub(crate) fn address(&self) -> SocketAddr {
        self.addresses()[0]
    }

    /// The bound address of the listener with this name.
    pub(crate) fn listener(&self, name: &str) -> SocketAddr {
        let is_its = |line: &String| {
            line.contains("listening") && field(line, "listener").as_deref() == Some(name)
        };
        field(&self.logs().into_iter().find(is_its).expect("no such listener"), "address")
            .unwrap()
            .parse()
            .unwrap()
    }

    pub(crate) fn admin(&self) -> SocketAddr {
        field(&self.wait_for_log("admin listening"), "address").unwrap().parse().unwrap()
    }

    /// The status and body of an admin endpoint.
    pub(crate) fn get(&self, path: &str) -> (u16, String) {
        let response = http(
            self.admin(),
            format!("GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n").as_bytes(),
        );
        let (head, body) = response.split_once("\r\n\r\n").unwrap();
        (head.split(' ').nth(1).unwrap().parse().unwrap(), body.to_owned())
    }

    /// Waits until /readyz succeeds: in mux mode, until every shard has a link.
    #[track_caller]
    pub(crate) fn wait_until_ready(&self) {
        wait_for("/readyz", || (self.get("/readyz").0 == 200).then_some(()));
    }

    /// Every sample, by its name and labels as /metrics prints them.
    pub(crate) fn metrics(&self) -> BTreeMap<String, u64> {
        let (status, body) = self.get("/metrics");
        assert_eq!(status, 200, "{body}");
        let samples = body
            .lines()
            .filter(|line| !line.starts_with('#'))
            .map(|line| line.rsplit_once(' ').unwrap());
        // A histogram's sum loses its fraction.
        let number = |value: &str| value.parse::<f64>().unwrap() as u64;
        samples.map(|(series, value)| (series.to_owned(), number(value))).collect()
    }

    /// The sum of the samples of `name` that have all of `labels`. There must be at least one.
    #[track_caller]
    pub(crate) fn metric(&self, name: &str, labels: &[(&str, &str)]) -> u64 {
        let matches = |series: &str| {
            series.split('{').next() == Some(name)
                && labels.iter().all(|(key, value)| series.contains(&format!("{key}=\"{value}\"")))
        };
        let values = self
            .metrics()
            .into_iter()
            .filter(|(series, _)| matches(series))
            .map(|(_, value)| value);
        values
            .reduce(|a, b| a + b)
            .unwrap_or_else(|| panic!("there is no metric {name} with {labels:?}"))
    }

    #[track_caller]
    pub(crate) fn wait_for_metric(&self, name: &str, labels: &[(&str, &str)], value: u64) {
        let what = format!("{name} {labels:?} to be {value}");
        wait_for(&what, || (self.metric(name, labels) == value).then_some(()));
    }

    pub(crate) fn signal(&self, signal: Signal) {
        send_signal(&self.child, signal);
    }

    pub(crate) fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    /// Waits for the exit and not for the end of the log, which an upgrade's new process goes on with.
    #[track_caller]
    pub(crate) fn exit_status(&mut self) -> ExitStatus {
        wait_for("the gateway to exit", || self.child.try_wait().unwrap())
    }

    /// Waits for the exit. The log is complete afterwards.
    #[track_caller]
    pub(crate) fn wait(&mut self) -> ExitStatus {
        let status = self.exit_status();
        if let Some(reader) = self.reader.take() {
            reader.join().unwrap();
        }
        status
    }

    /// Sends SIGTERM and waits for the exit.
    #[track_caller]
    pub(crate) fn stop(&mut self) -> ExitStatus {
        self.signal(Signal::TERM);
        self.wait()
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if thread::panicking() {
            eprintln!("--- the gateway's log ---\n{}", self.logs().join("\n"));
        }
    }
}

pub(crate) fn send_signal(child: &Child, signal: Signal) {
    kill_process(Pid::from_child(child), signal).unwrap();
}

/// A field of a log line in either format. In text, its value ends at the first space.
pub(crate) fn field(line: &str, name: &str) -> Option<String> {
    if let Ok(serde_json::Value::Object(fields)) = serde_json::from_str(line) {
        return fields
            .get(name)
            .map(|value| value.as_str().map_or_else(|| value.to_string(), str::to_owned));
    }
    line.split(' ').find_map(|word| word.strip_prefix(name)?.strip_prefix('=')).map(str::to_owned)
}

/// Sends raw bytes and gives all that comes back.
pub(crate) fn http(address: SocketAddr, request: &[u8]) -> String {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(request).unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    response
}
