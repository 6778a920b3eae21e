//! A gateway with an echo backend, whose control socket and flow records are in a folder of its own.

use std::fs;
use std::path::PathBuf;
use std::process::{Command, Output};

use rustix::process::{Pid, kill_process};
use serde_json::Value;
use tempfile::TempDir;

use crate::peer::card::Card;
use crate::support::echo::echo_backend;
use crate::support::{BINARY, Gateway, Signal, field};

/// Dropping it kills the processes that upgrades have started too.
pub(crate) struct Site {
    pub(crate) gateway: Gateway,
    pub(crate) config: String,
    folder: TempDir,
}

impl Site {
    pub(crate) fn start() -> Self {
        Self::start_with(|config| config)
    }

    pub(crate) fn start_with(change: impl FnOnce(String) -> String) -> Self {
        let (folder, server) = (TempDir::new().unwrap(), echo_backend());
        let [control, flows] = ["control", "flows"].map(|name| folder.path().join(name));
        let config = change(format!(
            "[runtime]\nshards = 1\npin = false\nio = 'epoll'\nupgrade_timeout = 'off'\n\
             [admin]\nlisten = '127.0.0.1:0'\ncontrol = {control:?}\n[log]\nflows = {flows:?}\n\
             [backend.ota]\nservers = '{server}'\n\
             [[listener]]\nname = 'cards'\nprotocol = 'cattp'\nbind = '127.0.0.1:0'\nbackend = 'ota'\n\
             cattp.close_wait = '0s'\n"
        ));
        let mut command = Command::new(BINARY);
        command.env("SITE", folder.path());
        Self { gateway: Gateway::spawn_with(command, &config).started(), config, folder }
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn command(&self, words: &str) -> Command {
        let mut command = Command::new(BINARY);
        command
            .current_dir(&self.folder)
            .args(["ctl", "--socket", "control"])
            .args(words.split(' '));
        command
    }

    #[track_caller]
    fn output(&self, words: &str, code: i32) -> Output {
        let output = self.command(words).output().unwrap();
        assert_eq!(output.status.code(), Some(code), "{words}: {output:?}");
        output
    }

    #[track_caller]
    pub(crate) fn ctl(&self, words: &str) -> String {
        String::from_utf8(self.output(words, 0).stdout).unwrap()
    }

    #[track_caller]
    pub(crate) fn error(&self, words: &str) -> String {
        String::from_utf8(self.output(words, 1).stderr).unwrap()
    }

    /// What each line of the reply has under `key`.
    #[track_caller]
    pub(crate) fn json(&self, words: &str, key: &str) -> Vec<Value> {
        let text = self.ctl(&format!("--json {words}"));
        text.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()[key].take()).collect()
    }

    #[track_caller]
    pub(crate) fn status(&self) -> Value {
        self.json("status", "status").remove(0)
    }

    /// Gives the process that has taken over.
    #[track_caller]
    pub(crate) fn upgrade(&self) -> u32 {
        self.json("upgrade", "done")[0]["pid"].as_u64().unwrap() as u32
    }

    /// A flow that has had an exchange. `number` is its identity, and part of its port.
    pub(crate) fn card(&self, number: u8) -> Card {
        let named = |card: &mut Card| {
            (card.identity, card.port) = (vec![number], 2000 + u16::from(number));
        };
        let mut card = Card::new(self.gateway.address()).with(named).open();
        echo(&mut card);
        card
    }

    /// The identities in a file of flow records, every line of which has to be whole.
    #[track_caller]
    pub(crate) fn recorded(&self, name: &str) -> Vec<Value> {
        let text = fs::read_to_string(self.path(name)).unwrap_or_default();
        let identity = |line| serde_json::from_str::<Value>(line).unwrap()["identity"].take();
        text.lines().map(identity).collect()
    }

    /// Neither a zombie nor a stranger that has got its number has our environment.
    pub(crate) fn runs(&self, pid: u32) -> bool {
        let environment = fs::read(format!("/proc/{pid}/environ")).unwrap_or_default();
        String::from_utf8_lossy(&environment).contains(self.folder.path().to_str().unwrap())
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        let lines = self.gateway.logs().into_iter().filter(|line| line.contains(" upgrading"));
        let pids = lines.map(|line| field(&line, "pid").unwrap().parse().unwrap());
        for pid in pids.filter(|&pid| self.runs(pid)) {
            let _ = kill_process(process(pid), Signal::KILL);
        }
    }
}

pub(crate) fn process(pid: u32) -> Pid {
    Pid::from_raw(pid as i32).unwrap()
}

#[track_caller]
pub(crate) fn echo(card: &mut Card) {
    card.send(b"hello");
    assert_eq!(card.receive(), b"hello");
}
