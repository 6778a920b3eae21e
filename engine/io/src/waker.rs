//! Ending a shard's wait from another thread.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::sync::Arc;

use crate::sys;

/// Ends the current or the next wait of the one back end that was created with it.
#[derive(Clone, Debug)]
pub struct Waker(Option<Arc<File>>);

impl Waker {
    /// A waker on an eventfd.
    ///
    /// # Errors
    /// When the process is out of descriptors.
    pub fn new() -> io::Result<Self> {
        // SAFETY: the call takes no pointers.
        let fd = sys::check(unsafe { libc::eventfd(0, libc::EFD_CLOEXEC | libc::EFD_NONBLOCK) })?;
        // SAFETY: the descriptor is new, so nothing else owns it.
        Ok(Self(Some(Arc::new(unsafe { File::from_raw_fd(fd) }))))
    }

    /// A waker that does nothing, for simulators.
    pub fn none() -> Self {
        Self(None)
    }

    /// Ends the wait. It never blocks.
    pub fn wake(&self) {
        if let Some(mut file) = self.0.as_deref() {
            // The only failure is a full counter, which takes 2^64 calls.
            let _ = file.write(&1u64.to_ne_bytes());
        }
    }

    /// Back ends watch this edge-triggered, so nobody has to read the counter.
    pub(crate) fn fd(&self) -> Option<RawFd> {
        self.0.as_deref().map(File::as_raw_fd)
    }
}
