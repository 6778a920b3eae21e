//! A gateway as a service manager sees it: a path to a binary, a main process and its notifications.

use std::ops::Deref;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::process::Command;
use std::sync::{Arc, Mutex};
use std::{fs, thread};

use rustix::process::{Pid, kill_process};
use tempfile::TempDir;

use crate::fleet::{Fleet, Plan};
use crate::kind::Kind;
use crate::support::{BINARY, Gateway, Signal, field, wait_for};

/// Dropping it kills the first process and all that came after.
pub(crate) struct Service {
    pub(crate) first: Gateway,
    /// The process that takes new flows.
    pub(crate) main: u32,
    notices: Arc<Mutex<Vec<String>>>,
    folder: TempDir,
}

impl Deref for Service {
    type Target = Gateway;

    fn deref(&self) -> &Gateway {
        &self.first
    }
}

/// Adds `[admin]`. The peers on loopback get the limits of any real source, unless the test itself
/// says who is exempt.
fn complete(config: &str, folder: &TempDir) -> String {
    let config = match config.split_once("[sources]\n") {
        _ if config.contains("exempt = ") => config.to_owned(),
        Some((before, after)) => format!("{before}[sources]\nexempt = []\n{after}"),
        None => format!("{config}\n[sources]\nexempt = []"),
    };
    let control = folder.path().join("control");
    format!("{config}\n[admin]\nlisten = '127.0.0.1:0'\ncontrol = '{}'\n", control.display())
}

impl Service {
    pub(crate) fn start(config: &str) -> Self {
        let folder = TempDir::new().unwrap();
        let (program, notify) = (folder.path().join("tpgate"), folder.path().join("notify"));
        symlink(BINARY, &program).unwrap();
        let (socket, notices) = (UnixDatagram::bind(&notify).unwrap(), Arc::default());
        let sink: Arc<Mutex<Vec<String>>> = Arc::clone(&notices);
        thread::spawn(move || {
            let mut bytes = [0; 256];
            while let Ok(len) = socket.recv(&mut bytes) {
                let text = String::from_utf8_lossy(&bytes[..len]);
                sink.lock().unwrap().extend(text.lines().map(str::to_owned));
            }
        });
        let mut command = Command::new(program);
        command.env("NOTIFY_SOCKET", notify);
        let first = Gateway::spawn_with(command, &complete(config, &folder)).started();
        first.wait_until_ready();
        Self { main: first.pid(), first, notices, folder }
    }

    pub(crate) fn fleet(&self, kind: Kind, plan: Plan) -> Fleet {
        Fleet::start(kind, self.listener(kind.name()), plan)
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Puts a shell script in the binary's place, by a rename as a package manager does.
    pub(crate) fn install(&self, script: &str) {
        fs::write(self.path("new"), format!("#!/bin/sh\n{script}\n")).unwrap();
        // A copy by another process, since a child of ours may still have the file open for writing.
        assert!(
            Command::new("cp")
                .args([self.path("new"), self.path("copy")])
                .status()
                .unwrap()
                .success()
        );
        fs::set_permissions(self.path("copy"), fs::Permissions::from_mode(0o755)).unwrap();
        fs::rename(self.path("copy"), self.path("tpgate")).unwrap();
    }

    pub(crate) fn rewrite(&self, config: &str) {
        self.first.rewrite(&complete(config, &self.folder));
    }

    /// Signals a process, and gives the next line of the log that has one of the `words`.
    #[track_caller]
    pub(crate) fn provoke(&self, pid: u32, signal: Signal, words: &[&str]) -> String {
        let seen = self.logs().len();
        send(pid, signal);
        wait_for(&format!("{words:?} in the log"), || {
            self.logs().into_iter().skip(seen).find(|it| words.iter().any(|word| it.contains(word)))
        })
    }

    /// Gives the log's verdict.
    #[track_caller]
    pub(crate) fn try_reload(&self, config: &str) -> String {
        self.rewrite(config);
        self.provoke(self.main, Signal::HUP, &["reloaded", "reload is refused"])
    }

    #[track_caller]
    pub(crate) fn reload(&self, config: &str) {
        let verdict = self.try_reload(config);
        assert!(verdict.contains("reloaded"), "{verdict}");
    }

    #[track_caller]
    pub(crate) fn try_upgrade(&self) -> String {
        self.provoke(self.main, Signal::USR2, &[" started", "upgrade has failed"])
    }

    /// Returns the former main process.
    #[track_caller]
    pub(crate) fn upgrade(&mut self) -> u32 {
        let verdict = self.try_upgrade();
        assert!(verdict.contains(" started"), "{verdict}");
        let newest = self.successors().pop().unwrap();
        std::mem::replace(&mut self.main, newest)
    }

    pub(crate) fn successors(&self) -> Vec<u32> {
        let lines = self.logs().into_iter().filter(|line| line.contains(" upgrading"));
        lines.map(|line| field(&line, "pid").unwrap().parse().unwrap()).collect()
    }

    /// Neither a zombie nor a stranger that has got its number has our environment.
    pub(crate) fn runs(&self, pid: u32) -> bool {
        let environment = fs::read(format!("/proc/{pid}/environ")).unwrap_or_default();
        String::from_utf8_lossy(&environment).contains(self.folder.path().to_str().unwrap())
    }

    #[track_caller]
    pub(crate) fn wait_for_exit(&self, pid: u32) {
        wait_for(&format!("process {pid} to exit"), || (!self.runs(pid)).then_some(()));
    }

    /// The process that answers `tpgate ctl status`.
    #[track_caller]
    pub(crate) fn controlled(&self) -> u32 {
        let mut ctl = Command::new(BINARY);
        let output = ctl
            .args(["ctl", "status", "--json", "--socket"])
            .arg(self.path("control"))
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
        let reply: serde_json::Value = serde_json::from_slice(&output.stdout).unwrap();
        reply.get("status").unwrap_or(&reply)["pid"].as_u64().unwrap() as u32
    }

    /// Takes the notifications since the last call, which have to be these. Times are left out.
    #[track_caller]
    pub(crate) fn assert_notified(&self, expected: &[&str]) {
        let notices = wait_for(&format!("{expected:?}"), || {
            let mut notices = self.notices.lock().unwrap();
            (notices.len() >= expected.len()).then(|| std::mem::take(&mut *notices))
        });
        let timeless = |it: &String| {
            if it.starts_with("MONOTONIC_USEC=") { "MONOTONIC_USEC".into() } else { it.clone() }
        };
        assert_eq!(notices.iter().map(timeless).collect::<Vec<String>>(), expected);
    }

    pub(crate) fn resident_kib(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.main)).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).unwrap();
        line.trim_end_matches("kB").trim().parse().unwrap()
    }

    pub(crate) fn descriptors(&self) -> u64 {
        fs::read_dir(format!("/proc/{}/fd", self.main)).unwrap().count() as u64
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        for pid in self.successors().into_iter().filter(|&pid| self.runs(pid)) {
            let _ = kill_process(Pid::from_raw(pid as i32).unwrap(), Signal::KILL);
        }
    }
}

pub(crate) fn send(pid: u32, signal: Signal) {
    kill_process(Pid::from_raw(pid as i32).unwrap(), signal).unwrap();
}
