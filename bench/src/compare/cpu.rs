//! The CPU time of a server: all its processes and threads, in user space and in the kernel.
//!
//! The source is each process's CPU clock, the scheduler's own sum in nanoseconds. Read from
//! outside, it lags by at most a tick (1 to 10 ms), and the lag does not add up.
//!
//! On loopback, the kernel delivers a packet in a softirq within the sender's system call. So a
//! server pays for sending its packets and for putting them into the receiver's socket, and the
//! load pays the same for the requests. A kernel with `CONFIG_IRQ_TIME_ACCOUNTING` charges that
//! softirq to no process; the busy time of the server's core still has it.

use std::fs;
use std::time::Duration;

use anyhow::{Context, ensure};
use nix::time::ClockId;
use nix::unistd::{Pid, SysconfVar, getpgid, sysconf};

/// The CPU clocks of the processes that were in a group when this was made.
#[derive(Debug)]
pub(super) struct GroupClock(Vec<ClockId>);

impl GroupClock {
    pub(super) fn new(group: Pid) -> anyhow::Result<Self> {
        let clocks = fs::read_dir("/proc")?
            .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok().map(Pid::from_raw))
            .filter(|&pid| getpgid(Some(pid)) == Ok(group))
            .map(ClockId::pid_cpu_clock_id)
            .collect::<Result<Vec<_>, _>>()?;
        ensure!(!clocks.is_empty(), "the server has no process");
        Ok(Self(clocks))
    }

    pub(super) fn read(&self) -> anyhow::Result<Duration> {
        let times = self.0.iter().map(|clock| clock.now().map(Duration::from));
        times.sum::<Result<_, _>>().context("a process of the server has ended")
    }
}

/// How long a CPU has been idle since boot, in steps of 10 ms.
pub(super) fn idle_time(cpu: usize) -> anyhow::Result<Duration> {
    let ticks = idle_ticks(&fs::read_to_string("/proc/stat")?, cpu)
        .with_context(|| format!("/proc/stat has no line for CPU {cpu}"))?;
    let per_second = sysconf(SysconfVar::CLK_TCK)?.context("the clock tick is unknown")?;
    Ok(Duration::from_secs(ticks) / per_second as u32)
}

/// The columns `idle` and `iowait`.
fn idle_ticks(stat: &str, cpu: usize) -> Option<u64> {
    let prefix = format!("cpu{cpu} ");
    let columns = stat.lines().find_map(|line| line.strip_prefix(&prefix))?;
    columns.split_whitespace().skip(3).take(2).map(|ticks| ticks.parse::<u64>().ok()).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_the_idle_columns_of_one_cpu() {
        let stat = "cpu  9 9 9 9 9 9\ncpu10 1 2 3 40 5 6\ncpu1 1 2 3 400 50 6\n";
        assert_eq!(idle_ticks(stat, 1), Some(450));
        assert_eq!(idle_ticks(stat, 2), None);
    }

    #[test]
    fn counts_the_time_of_other_threads() {
        let clock = GroupClock(vec![ClockId::pid_cpu_clock_id(Pid::this()).unwrap()]);
        let (before, work) = (clock.read().unwrap(), Duration::from_millis(30));
        let spin = move || {
            while Duration::from(ClockId::CLOCK_THREAD_CPUTIME_ID.now().unwrap()) < work {}
        };
        std::thread::spawn(spin).join().unwrap();
        assert!(clock.read().unwrap() - before >= work);
    }
}
