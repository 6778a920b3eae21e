//! This process's memory and descriptors, from `/proc`.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};

const DESCRIPTORS: &str = "/proc/self/fd";

/// A figure is `None` where the kernel does not tell it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Usage {
    pub(super) resident_bytes: Option<u64>,
    pub(super) descriptors: Option<u64>,
    pub(super) descriptor_limit: Option<u64>,
}

pub(super) struct Process {
    /// It stays open, so that it can be read when flows have taken every descriptor.
    status: Option<File>,
}

impl Process {
    pub(super) fn open() -> Self {
        Self { status: File::open("/proc/self/status").ok() }
    }

    pub(super) fn usage(&self) -> Usage {
        let descriptor_limit = getrlimit(Resource::Nofile).current;
        let descriptors = count_descriptors(descriptor_limit);
        Usage { resident_bytes: self.resident_bytes(), descriptors, descriptor_limit }
    }

    fn resident_bytes(&self) -> Option<u64> {
        let mut bytes = [0; 16 << 10];
        let len = self.status.as_ref()?.read_at(&mut bytes, 0).ok()?;
        let text = String::from_utf8_lossy(&bytes[..len]);
        let line = text.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
        line.trim_end_matches("kB").trim().parse().ok().map(|kib: u64| kib << 10)
    }
}

fn count_descriptors(limit: Option<u64>) -> Option<u64> {
    // Since Linux 6.2 the folder's size is the count, which saves listing a million entries.
    if let count @ 1.. = fs::metadata(DESCRIPTORS).ok()?.len() {
        return Some(count);
    }
    match fs::read_dir(DESCRIPTORS) {
        // The listing has a descriptor of its own.
        Ok(entries) => Some(entries.skip(1).count() as u64),
        Err(error) => limit.filter(|_| Errno::from_io_error(&error) == Some(Errno::MFILE)),
    }
}
