//! The two programs, as the last release built them and as this tree does.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use serde_json::Value;

use crate::support::{BINARY, Signal, send_signal};

#[derive(Clone, Copy, Debug)]
pub(crate) enum Build {
    Release,
    ThisTree,
}

/// The release comes first.
pub(crate) const BOTH: [Build; 2] = [Build::Release, Build::ThisTree];

/// A path in the folder that `.ci/last-release` fills.
pub(crate) fn in_release(path: &str) -> PathBuf {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../target/last-release").join(path);
    assert!(path.exists(), "there is no {}: run .ci/last-release", path.display());
    path
}

impl Build {
    pub(crate) fn path(self, program: &str) -> PathBuf {
        match self {
            Self::Release => in_release(&format!("bin/{program}")),
            Self::ThisTree => Path::new(BINARY).with_file_name(program),
        }
    }

    /// `line` is a program's name and its arguments, split at spaces.
    pub(crate) fn command(self, line: &str) -> Command {
        let mut words = line.split_whitespace();
        let mut command = Command::new(self.path(words.next().unwrap()));
        command.args(words);
        command
    }
}

/// The standard output of a command that has to succeed.
#[track_caller]
pub(crate) fn output(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    assert!(output.status.success(), "{command:?}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

/// A `tpgate-bench` process. Dropping it kills it.
pub(crate) struct Background(pub(crate) Child);

impl Background {
    pub(crate) fn start(mut command: Command) -> Self {
        Self(command.stdout(Stdio::piped()).spawn().unwrap())
    }

    pub(crate) fn first_line(&mut self) -> String {
        BufReader::new(self.0.stdout.as_mut().unwrap()).lines().next().unwrap().unwrap()
    }

    /// Ends a `load --json` as Ctrl-C does, and gives its result.
    pub(crate) fn interrupt(mut self) -> Value {
        send_signal(&self.0, Signal::INT);
        serde_json::from_str(&self.first_line()).unwrap()
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
