//! What a suite works with: programs, two cores, a scratch folder, free ports and waiting.

use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use anyhow::{Context, bail, ensure};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use tempfile::TempDir;

use super::process::{self, Process};

const POLL_INTERVAL: Duration = Duration::from_millis(20);
const START_TIMEOUT: Duration = Duration::from_secs(20);

/// Where a process runs.
#[derive(Clone, Copy, Debug)]
pub(super) enum Core {
    /// The measured server has this one to itself.
    Server,
    /// The load, the backend and the comparison itself share this one.
    Others,
}

#[derive(Debug)]
pub(super) struct Lab {
    pub(super) tpgate: PathBuf,
    this_program: PathBuf,
    /// By [`Core`].
    cpus: [usize; 2],
    folder: TempDir,
    files: AtomicUsize,
    interrupted: Arc<AtomicBool>,
}

impl Lab {
    pub(super) fn new(tpgate: Option<PathBuf>) -> anyhow::Result<Self> {
        if let Some(path) = &tpgate {
            ensure!(path.is_file(), "--tpgate: there is no file {}", path.display());
        }
        let interrupted = Arc::new(AtomicBool::new(false));
        for signal in [SIGINT, SIGTERM, SIGHUP] {
            signal_hook::flag::register(signal, Arc::clone(&interrupted))?;
        }
        let cpus = choose_cpus(&tpgate_io::usable_cpus().allowed, physical_core)?;
        process::pin(cpus[Core::Others as usize])?;
        let this_program = env::current_exe()?;
        let tpgate = tpgate.unwrap_or_else(|| this_program.with_file_name("tpgate"));
        Ok(Self {
            // A bare name would be looked up in PATH.
            tpgate: std::path::absolute(tpgate)?,
            this_program,
            cpus,
            folder: TempDir::with_prefix("tpgate-compare-")?,
            files: AtomicUsize::new(0),
            interrupted,
        })
    }

    /// Why the figures should not be trusted.
    pub(super) fn warnings(&self) -> Vec<String> {
        let is_debug_gateway = self.tpgate.parent().is_some_and(|folder| folder.ends_with("debug"));
        let [server, others] = self.cpus;
        [
            (
                cfg!(debug_assertions) || is_debug_gateway,
                "this is a debug build, whose figures mean nothing: \
                 use `cargo build --release -p tpgate -p tpgate-bench`",
            ),
            (
                physical_core(server) == physical_core(others),
                "only one core is available, so the server shares it with the load",
            ),
        ]
        .into_iter()
        .filter(|&(applies, _)| applies)
        .map(|(_, warning)| warning.to_owned())
        .collect()
    }

    pub(super) fn is_interrupted(&self) -> bool {
        self.interrupted.load(Ordering::Relaxed)
    }

    pub(super) fn cpu(&self, core: Core) -> usize {
        self.cpus[core as usize]
    }

    /// `tpgate-bench` with these arguments, which are split at spaces.
    pub(super) fn bench(&self, arguments: &str) -> Command {
        let mut command = Command::new(&self.this_program);
        command.args(arguments.split_whitespace());
        command
    }

    /// Starts the program and arguments of `command`.
    pub(super) fn start(
        &self,
        name: &str,
        command: &Command,
        core: Core,
    ) -> anyhow::Result<Process> {
        Process::start(name, command, self.cpu(core), &self.new_path(name))
    }

    /// Starts a server and waits until it `is_ready`.
    pub(super) fn serve(
        &self,
        name: &str,
        command: &Command,
        core: Core,
        mut is_ready: impl FnMut() -> bool,
    ) -> anyhow::Result<Process> {
        let mut server = self.start(name, command, core)?;
        self.wait(START_TIMEOUT, || server.ensure_running().map(|()| is_ready()))
            .with_context(|| format!("{name} did not come up"))?;
        Ok(server)
    }

    /// Asks every 20 ms whether something `is_done`. Ctrl-C is an error, which unwinds the run.
    pub(super) fn wait(
        &self,
        timeout: Duration,
        mut is_done: impl FnMut() -> anyhow::Result<bool>,
    ) -> anyhow::Result<()> {
        let start = Instant::now();
        while !is_done()? {
            ensure!(!self.is_interrupted(), "interrupted");
            ensure!(start.elapsed() < timeout, "gave up after {} s", timeout.as_secs());
            thread::sleep(POLL_INTERVAL);
        }
        Ok(())
    }

    /// Sleeps, and meanwhile fails at Ctrl-C or when `check` does.
    pub(super) fn sleep_until(
        &self,
        deadline: Instant,
        mut check: impl FnMut() -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let left = || deadline.saturating_duration_since(Instant::now());
        self.wait(Duration::MAX, || check().map(|()| left() <= POLL_INTERVAL))?;
        thread::sleep(left());
        Ok(())
    }

    pub(super) fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// Numbered, as runs may happen side by side.
    fn new_path(&self, name: &str) -> PathBuf {
        self.folder().join(format!("{}-{name}", self.files.fetch_add(1, Ordering::Relaxed)))
    }

    pub(super) fn write_file(&self, name: &str, text: &str) -> anyhow::Result<PathBuf> {
        let path = self.new_path(name);
        fs::write(&path, text).with_context(|| format!("cannot write {}", path.display()))?;
        Ok(path)
    }
}

/// The server gets the last CPU, as the first tends to have the interrupts. The rest runs on
/// another physical core if there is one.
fn choose_cpus<C: PartialEq>(
    allowed: &[usize],
    core_of: impl Fn(usize) -> C,
) -> anyhow::Result<[usize; 2]> {
    let (Some(&first), Some(&server)) = (allowed.first(), allowed.last()) else {
        bail!("no CPU is available");
    };
    let apart = allowed.iter().rev().find(|&&cpu| core_of(cpu) != core_of(server));
    Ok([server, apart.copied().unwrap_or(first)])
}

/// A name that the hardware threads of one core share.
fn physical_core(cpu: usize) -> String {
    fs::read_to_string(format!("/sys/devices/system/cpu/cpu{cpu}/topology/thread_siblings_list"))
        .unwrap_or_else(|_| cpu.to_string())
}

pub(super) fn free_udp_address() -> anyhow::Result<SocketAddr> {
    Ok(UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?)
}

pub(super) fn free_tcp_address() -> anyhow::Result<SocketAddr> {
    Ok(TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?)
}

/// Looks in PATH, and where daemons are, which a user's PATH often lacks.
pub(super) fn find_program(name: &str) -> Option<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    let daemons = ["/usr/local/sbin", "/usr/sbin", "/sbin"].map(PathBuf::from);
    env::split_paths(&path).chain(daemons).map(|folder| folder.join(name)).find(|p| p.is_file())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_load_stays_off_the_servers_sibling_thread() {
        assert_eq!(choose_cpus(&[0, 1, 2, 3], |cpu| cpu / 2).unwrap(), [3, 1]);
        assert_eq!(choose_cpus(&[0, 1, 2, 3], |cpu| cpu % 2).unwrap(), [3, 2]);
        assert_eq!(choose_cpus(&[4, 5], |_| 0).unwrap(), [5, 4]);
        assert_eq!(choose_cpus(&[7], |cpu| cpu).unwrap(), [7, 7]);
    }
}
