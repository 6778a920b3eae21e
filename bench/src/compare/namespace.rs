//! Network namespaces of the comparison's own.
//!
//! They have no name and no mount. A descriptor and the processes inside are all that holds one,
//! so the kernel removes it, with its devices and settings, however the comparison ends.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::process::Command;
use std::thread;

use anyhow::{Context, anyhow, ensure};
use nix::sched::{CloneFlags, setns, unshare};

use super::lab::find_program;

const THIS_THREADS: &str = "/proc/thread-self/ns/net";

#[derive(Debug)]
pub(super) struct Namespace(File);

impl Namespace {
    /// Only its loopback device is up. The error says what is missing, as a contender's check does.
    pub(super) fn new() -> anyhow::Result<Self> {
        let create = || {
            unshare(CloneFlags::CLONE_NEWNET).context("a network namespace needs root")?;
            anyhow::Ok(Self(File::open(THIS_THREADS)?))
        };
        let namespace = thread::spawn(create).join().map_err(|_| anyhow!("a thread failed"))??;
        namespace.ip("link set lo up")?;
        Ok(namespace)
    }

    /// The sockets that `work` opens and the processes that it starts are inside, and stay there.
    pub(super) fn enter<T>(&self, work: impl FnOnce() -> anyhow::Result<T>) -> anyhow::Result<T> {
        let outside = File::open(THIS_THREADS)?;
        setns(&self.0, CloneFlags::CLONE_NEWNET).context("cannot enter a network namespace")?;
        let result = work();
        setns(outside, CloneFlags::CLONE_NEWNET).context("cannot leave a network namespace")?;
        result
    }

    /// What other programs can call it, as in `ip link set DEVICE netns PATH`.
    pub(super) fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }

    /// Runs `ip` inside with these arguments, which are split at spaces.
    pub(super) fn ip(&self, arguments: &str) -> anyhow::Result<()> {
        let program = find_program("ip")
            .context("ip is not installed: on Debian or Ubuntu, run `apt install iproute2`")?;
        let mut command = Command::new(program);
        let output = self.enter(|| Ok(command.args(arguments.split_whitespace()).output()?))?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "`ip {arguments}` failed: {}", complaint.trim());
        Ok(())
    }

    /// Sets `net.NAME`. Only for settings that each namespace has for itself.
    pub(super) fn sysctl(&self, name: &str, value: &str) -> anyhow::Result<()> {
        let path = format!("/proc/sys/net/{}", name.replace('.', "/"));
        self.enter(|| fs::write(path, value).with_context(|| format!("cannot set net.{name}")))
    }
}

/// A contender's check for a namespace with TUN devices in it.
pub(super) fn can_have_tun() -> anyhow::Result<()> {
    Namespace::new()?;
    File::open("/dev/net/tun").map(drop).context(
        "cannot open /dev/net/tun: load the tun module, and in a container pass the device",
    )
}

#[cfg(test)]
mod tests {
    use std::net::{TcpListener, TcpStream};

    use super::*;

    #[test]
    #[ignore = "needs root and ip"]
    fn only_what_is_inside_reaches_a_socket() {
        let (ours, other) = (Namespace::new().unwrap(), Namespace::new().unwrap());
        let home = fs::read_link(THIS_THREADS).unwrap();
        let listener = ours.enter(|| Ok(TcpListener::bind("127.0.0.1:0")?)).unwrap();
        let connect = || Ok(TcpStream::connect(listener.local_addr()?)?);
        assert!(ours.enter(connect).is_ok() && other.enter(connect).is_err());
        assert_eq!(fs::read_link(THIS_THREADS).unwrap(), home);
    }
}
