//! What the gateway's threads tell the control thread, their own failure included.

use std::{io, thread};

use anyhow::{Context, Result, anyhow};
use crossbeam::channel::Sender;

use crate::channel::Message;

#[derive(Debug)]
pub(crate) enum Notice {
    /// A shard has begun to serve.
    Started(IoKind),
    /// With `io = "auto"`, a shard could not use io_uring.
    FellBack(io::Error),
    /// A shard that takes no new flows has none left.
    Finished,
    /// A finished shard serves again, because an upgrade has failed.
    Unfinished,
    /// A shard has left its loop.
    Stopped,
    Failed(anyhow::Error),
    /// The new process of an upgrade has sent this.
    FromSuccessor(Message),
    /// The new process has ended, for this reason.
    SuccessorGone(String),
    PredecessorGone,
    /// A device or an address may have changed.
    HostChanged,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum IoKind {
    Uring,
    Epoll,
}

/// Starts a thread whose error or panic becomes [`Notice::Failed`].
pub(super) fn spawn(
    name: String,
    notify: &Sender<Notice>,
    work: impl FnOnce() -> Result<()> + Send + 'static,
) -> Result<()> {
    let (notify, context) = (notify.clone(), format!("the {name} thread failed"));
    let supervised = move || {
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
        if let Err(error) = outcome.unwrap_or_else(|_| Err(anyhow!("it panicked"))) {
            let _ = notify.send(Notice::Failed(error.context(context)));
        }
    };
    let spawned = thread::Builder::new().name(name).spawn(supervised);
    spawned.map(drop).context("cannot start a thread; raise RLIMIT_NPROC or the cgroup's pids.max")
}

#[cfg(test)]
mod tests {
    use anyhow::bail;
    use crossbeam::channel::unbounded;

    use super::*;

    fn failure_of(work: fn() -> Result<()>) -> String {
        let (notify, notices) = unbounded();
        spawn("shard-3".into(), &notify, work).unwrap();
        let Ok(Notice::Failed(error)) = notices.recv() else { panic!("no failure was reported") };
        format!("{error:#}")
    }

    #[test]
    fn the_control_thread_hears_of_errors_and_panics() {
        assert_eq!(failure_of(|| bail!("ring broke")), "the shard-3 thread failed: ring broke");
        assert_eq!(failure_of(|| panic!("a bug")), "the shard-3 thread failed: it panicked");
    }
}
