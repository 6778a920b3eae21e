//! An installed gateway with a listener for each protocol. Its backends and its cards are always
//! the release's, so the wire and the backend protocols are held to the release too.

use std::fs;
use std::os::unix::fs::symlink;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use rustix::process::{Pid, kill_process_group};
use serde_json::Value;
use tempfile::TempDir;

use crate::fields::json_lines;
use crate::programs::{Background, Build, output};
use crate::support::{Gateway, Signal, wait_for};

/// Each listener's name, with the scheme and the flags that `tpgate-bench load` needs for it.
pub(crate) const LISTENERS: [(&str, &str, &str); 6] = [
    ("cards", "cattp", "--iccids 8999900000000000000..8999900000000999999"),
    ("terminals", "cattp", ""),
    ("space", "scps", ""),
    ("class-0", "cotp", ""),
    ("class-4", "cotp", "--class 4"),
    ("rina", "efcp", ""),
];

/// Dropping it kills the gateway, and any process that an upgrade has started.
pub(crate) struct Site {
    pub(crate) gateway: Gateway,
    _backends: [Background; 3],
    folder: TempDir,
}

impl Site {
    pub(crate) fn start(build: Build, io: &str) -> Self {
        let folder = TempDir::new().unwrap();
        let mut backends = ["--mode mux", "--mode mux", "--proxy-protocol"].map(|flags| {
            let line = format!("tpgate-bench backend --listen 127.0.0.1:0 {flags}");
            Background::start(Build::Release.command(&line))
        });
        let [first, second, plain] =
            backends.each_mut().map(|it| it.first_line().replace("listening on ", ""));
        let config = include_str!("site.toml")
            .replace("$IO", io)
            .replace("$FOLDER", folder.path().to_str().unwrap())
            .replace("$FIRST", &first)
            .replace("$SECOND", &second)
            .replace("$PLAIN", &plain);
        let program = folder.path().join("tpgate");
        symlink(build.path("tpgate"), &program).unwrap();
        let mut command = Command::new(program);
        command.process_group(0);
        let gateway = Gateway::spawn_with(command, &config).started();
        gateway.wait_until_ready();
        Self { gateway, _backends: backends, folder }
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Replaces the program on disk, by a rename as a package manager does.
    pub(crate) fn install(&self, build: Build) {
        symlink(build.path("tpgate"), self.path("new")).unwrap();
        fs::rename(self.path("new"), self.path("tpgate")).unwrap();
    }

    /// `tpgate-bench load --json` against the listener with this name.
    pub(crate) fn load(&self, build: Build, listener: &str, flags: &str) -> Command {
        let (_, scheme, own) = LISTENERS.iter().find(|it| it.0 == listener).unwrap();
        let url = format!("{scheme}://{}", self.gateway.listener(listener));
        let patience = "--timeout 30s --connect-timeout 30s";
        build.command(&format!("tpgate-bench load {url} --json {patience} {own} {flags}"))
    }

    /// The replies to `tpgate ctl --json`.
    #[track_caller]
    pub(crate) fn ctl(&self, build: Build, words: &str) -> Vec<Value> {
        let mut ctl = build.command(&format!("tpgate ctl {words} --json --socket"));
        json_lines(&output(ctl.arg(self.path("control"))))
    }

    /// The flow records, once there are at least `count`.
    #[track_caller]
    pub(crate) fn records(&self, count: usize) -> Vec<Value> {
        wait_for("the flow records", || {
            let text = fs::read_to_string(self.path("flows.json")).unwrap();
            (text.ends_with('\n') && text.lines().count() >= count).then(|| json_lines(&text))
        })
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        let group = Pid::from_raw(self.gateway.pid() as i32).unwrap();
        let _ = kill_process_group(group, Signal::KILL);
    }
}
