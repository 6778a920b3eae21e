//! Child processes that cannot outlive the comparison.

use std::ffi::OsString;
use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use anyhow::{Context, anyhow, ensure};
use nix::errno::Errno;
use nix::sched::{CpuSet, sched_setaffinity};
use nix::sys::prctl;
use nix::sys::signal::{Signal, killpg};
use nix::sys::wait::waitpid;
use nix::unistd::{Pid, getppid};

/// How much of a failed process's log goes into the error.
const LOG_LINES: usize = 5;

/// The step between fork and exec, as a command of its own, because a hook there is `unsafe`.
#[derive(Debug, clap::Args)]
pub(super) struct Launch {
    parent: i32,
    cpu: usize,
    program: OsString,
    #[arg(last = true)]
    arguments: Vec<OsString>,
}

impl Launch {
    /// Returns only if it fails.
    pub(super) fn exec(&self) -> anyhow::Error {
        if let Err(error) = self.prepare() {
            return error;
        }
        let error = Command::new(&self.program).args(&self.arguments).exec();
        anyhow!("cannot run {}: {error}", self.program.display())
    }

    fn prepare(&self) -> anyhow::Result<()> {
        // For a parent that is killed outright. SIGTERM lets a server take its workers along.
        prctl::set_pdeathsig(Signal::SIGTERM)?;
        ensure!(getppid().as_raw() == self.parent, "the comparison has ended");
        pin(self.cpu)
    }
}

/// Keeps the calling thread, and all that it starts, on one CPU.
pub(super) fn pin(cpu: usize) -> anyhow::Result<()> {
    let mut set = CpuSet::new();
    set.set(cpu)
        .and_then(|()| sched_setaffinity(Pid::from_raw(0), &set))
        .with_context(|| format!("cannot run on CPU {cpu}"))
}

/// A program and all that it forks, as one process group. Dropping it kills and reaps them.
#[derive(Debug)]
pub(super) struct Process {
    name: String,
    child: Child,
    stdout: PathBuf,
    stderr: PathBuf,
}

impl Process {
    /// Runs the program and arguments of `command` on `cpu`, with its output in files that
    /// are named like `log`.
    pub(super) fn start(
        name: &str,
        command: &Command,
        cpu: usize,
        log: &Path,
    ) -> anyhow::Result<Self> {
        // Orphaned workers become our children, so that we can wait for them too.
        prctl::set_child_subreaper(true)?;
        let [stdout, stderr] = ["out", "err"].map(|kind| log.with_added_extension(kind));
        let child = Command::new(std::env::current_exe()?)
            .args(["compare", "internal-launch"])
            .args([std::process::id().to_string(), cpu.to_string()])
            .arg(command.get_program())
            .arg("--")
            .args(command.get_args())
            .stdin(Stdio::null())
            .stdout(File::create(&stdout)?)
            .stderr(File::create(&stderr)?)
            .process_group(0)
            .spawn()
            .with_context(|| format!("cannot start {name}"))?;
        Ok(Self { name: name.to_owned(), child, stdout, stderr })
    }

    pub(super) fn group(&self) -> Pid {
        Pid::from_raw(self.child.id() as i32)
    }

    /// Whether it has ended with success. Any other end is an error that quotes its log.
    pub(super) fn has_finished(&mut self) -> anyhow::Result<bool> {
        match self.child.try_wait()? {
            Some(status) if !status.success() => Err(self.ended(status)),
            status => Ok(status.is_some()),
        }
    }

    pub(super) fn ensure_running(&mut self) -> anyhow::Result<()> {
        self.child.try_wait()?.map_or(Ok(()), |status| Err(self.ended(status)))
    }

    pub(super) fn output(&self) -> anyhow::Result<Vec<u8>> {
        fs::read(&self.stdout).with_context(|| format!("cannot read the output of {}", self.name))
    }

    /// What it has written to standard error.
    pub(super) fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.stderr).unwrap_or_default()).into_owned()
    }

    /// Asks it to end.
    pub(super) fn terminate(&mut self) -> anyhow::Result<()> {
        self.ensure_running()?;
        Ok(killpg(self.group(), Signal::SIGTERM)?)
    }

    /// Without the processes that it has forked.
    pub(super) fn resident_bytes(&self) -> anyhow::Result<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.child.id()))?;
        let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"));
        let kibibytes = line.and_then(|line| line.split_whitespace().next()?.parse::<u64>().ok());
        Ok(1024 * kibibytes.with_context(|| format!("{} has no memory", self.name))?)
    }

    fn ended(&self, status: ExitStatus) -> anyhow::Error {
        let log = self.log();
        let lines: Vec<_> = log.lines().filter(|line| !line.is_empty()).collect();
        let tail = lines[lines.len().saturating_sub(LOG_LINES)..].join(" | ");
        anyhow!("{} ended ({status}): {tail}", self.name)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let group = self.group();
        let members = Pid::from_raw(-group.as_raw());
        // Without a child of ours in it, the number may be some other group's by now.
        if waitpid(members, Some(nix::sys::wait::WaitPidFlag::WNOHANG)) != Err(Errno::ECHILD) {
            let _ = killpg(group, Signal::SIGKILL);
            while matches!(waitpid(members, None), Ok(_) | Err(Errno::EINTR)) {}
        }
    }
}
