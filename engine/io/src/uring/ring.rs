//! The submission and completion queues, and the tags that tie the two together.

use std::io;
use std::time::Duration;

use io_uring::types::{CancelBuilder, SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, opcode, squeue};
use strum::VariantArray;

use crate::limits;

const SUBMISSIONS: u32 = 1024;
const COMPLETIONS: u32 = 8192;
const MAX_WAIT: Duration = Duration::from_secs(86_400);
/// The locked memory that both queues and the buffer rings need, rounded up.
const LOCKED_KIB: u64 = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq, VariantArray)]
pub(super) enum Op {
    Wake,
    Alarm,
    DeviceReadable,
    ReceiveTrain,
    SendTrain,
    Connect,
    Accept,
    Read,
    Write,
    Cancel,
}

impl Op {
    fn tag(self, index: usize) -> u64 {
        (self as u64) << 32 | index as u64
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Completion {
    pub(super) op: Op,
    /// The socket, stream or send that the operation was for.
    pub(super) index: usize,
    pub(super) result: i32,
    pub(super) flags: u32,
}

impl Completion {
    /// Whether a multishot operation stays armed.
    pub(super) fn has_more(&self) -> bool {
        io_uring::cqueue::more(self.flags)
    }
}

pub(super) struct Ring {
    pub(super) uring: IoUring,
    enter_flags: u32,
}

impl Ring {
    /// With deferred task work the kernel completes operations only inside our own waits, so it
    /// neither interrupts the shard nor touches a buffer while the shard runs.
    pub(super) fn new() -> io::Result<Self> {
        let mut builder = IoUring::builder();
        builder.setup_single_issuer().setup_defer_taskrun().setup_submit_all();
        let uring = builder.setup_cqsize(COMPLETIONS).build(SUBMISSIONS).map_err(explain)?;
        // GETEVENTS also without a wait, or the deferred work would not run.
        let mut flags = EnterFlags::GETEVENTS | EnterFlags::EXT_ARG;
        // Before Linux 6.15 a waiting shard counts as blocked on a disk, and nothing can prevent it.
        flags.set(EnterFlags::NO_IOWAIT, uring.params().is_feature_no_iowait());
        Ok(Self { uring, enter_flags: flags.bits() })
    }

    /// # Safety
    /// Everything that the entry points to must stay valid until its last completion.
    pub(super) unsafe fn push(
        &mut self,
        op: Op,
        index: usize,
        entry: squeue::Entry,
    ) -> io::Result<()> {
        let entry = entry.user_data(op.tag(index));
        // SAFETY: the caller's promise.
        while unsafe { self.uring.submission().push(&entry) }.is_err() {
            ignore_transient(self.uring.submit())?;
        }
        Ok(())
    }

    /// The cancelled operation still ends with a completion of its own.
    pub(super) fn cancel(&mut self, op: Op, index: usize) -> io::Result<()> {
        let entry = opcode::AsyncCancel::new(op.tag(index)).build();
        // SAFETY: the entry points to nothing.
        unsafe { self.push(Op::Cancel, index, entry.flags(squeue::Flags::SKIP_SUCCESS)) }
    }

    /// Submits everything, and waits for `want` completions or the end of `wait`.
    pub(super) fn enter(&mut self, want: u32, wait: Option<Duration>) -> io::Result<()> {
        let queued = self.uring.submission().len() as u32;
        self.call(queued, want, wait)?;
        while !self.uring.submission().is_empty() {
            ignore_transient(self.uring.submit())?;
        }
        Ok(())
    }

    fn call(&self, submit: u32, want: u32, wait: Option<Duration>) -> io::Result<()> {
        let timespec = wait.map(|wait| Timespec::from(wait.min(MAX_WAIT)));
        let args = timespec
            .as_ref()
            .map_or(SubmitArgs::new(), |timespec| SubmitArgs::new().timespec(timespec));
        let flags = self.enter_flags;
        // SAFETY: `args` is the argument that EXT_ARG asks for, and outlives the call.
        ignore_transient(unsafe { self.uring.submitter().enter(submit, want, flags, Some(&args)) })
    }

    pub(super) fn reap(&mut self, completions: &mut Vec<Completion>) {
        completions.extend(self.uring.completion().map(|entry| Completion {
            op: Op::VARIANTS[(entry.user_data() >> 32) as usize],
            index: entry.user_data() as u32 as usize,
            result: entry.result(),
            flags: entry.flags(),
        }));
    }

    /// Cancels every operation. Afterwards the kernel uses none of our memory.
    pub(super) fn cancel_all(&mut self) {
        // The call fails when there is nothing to cancel.
        let _ = self.uring.submitter().register_sync_cancel(None, CancelBuilder::any());
        // Runs the deferred ends of the operations, which hold their sockets open until then.
        let _ = self.call(0, COMPLETIONS, Some(Duration::ZERO));
    }
}

fn ignore_transient(result: io::Result<usize>) -> io::Result<()> {
    result.map(drop).or_else(|error| match error.raw_os_error() {
        Some(libc::ETIME | libc::EINTR | libc::EBUSY | libc::EAGAIN) => Ok(()),
        _ => Err(error),
    })
}

/// Adds the likely cause and its remedy to a failure to set up.
pub(super) fn explain(error: io::Error) -> io::Error {
    let cause = match (error.raw_os_error(), limits::locked_memory_limit()) {
        (Some(libc::EPERM | libc::EACCES), _) => {
            "a seccomp profile (Docker's default) or kernel.io_uring_disabled forbids it; allow io_uring_setup, \
             io_uring_enter and io_uring_register"
                .to_owned()
        }
        (Some(libc::ENOSYS), _) => "the kernel lacks it, or a seccomp profile hides it".to_owned(),
        (Some(libc::EINVAL), _) => "it takes Linux 6.1 or later".to_owned(),
        (Some(libc::ENOMEM), Some(limit)) => format!(
            "RLIMIT_MEMLOCK is {} KiB for all of this user's rings, and each shard needs {LOCKED_KIB} KiB: raise it \
             with `ulimit -l`, or LimitMEMLOCK under systemd",
            limit >> 10
        ),
        _ => return error,
    };
    io::Error::new(error.kind(), format!("io_uring: {error}: {cause}"))
}
