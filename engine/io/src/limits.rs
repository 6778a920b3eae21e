//! What the process may use: CPUs, descriptors and locked memory.

use std::io;
use std::thread::available_parallelism;

use crate::sys;

/// The CPUs that the process may use.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Cpus {
    /// The CPUs of the affinity mask, in ascending order.
    pub allowed: Vec<usize>,
    /// The cgroup's quota in whole CPUs (rounded down, at least one), if that is fewer.
    pub quota: Option<usize>,
}

impl Cpus {
    /// How many threads can be busy at once. At least one.
    pub fn count(&self) -> usize {
        self.allowed.len().min(self.quota.unwrap_or(usize::MAX)).max(1)
    }
}

/// Reads the calling thread's affinity mask and the cgroup quota, so call it before pinning.
pub fn usable_cpus() -> Cpus {
    // The standard library takes the smaller of the mask and the quota, for cgroups v1 and v2.
    let count = available_parallelism().map_or(1, usize::from);
    let allowed = affinity().unwrap_or_else(|_| (0..count).collect());
    Cpus { quota: (count < allowed.len()).then_some(count), allowed }
}

fn affinity() -> io::Result<Vec<usize>> {
    /// The most CPUs that a kernel can be built for. `cpu_set_t` ends at 1,024.
    const MAX_CPUS: usize = 8192;
    const BITS: usize = libc::c_ulong::BITS as usize;
    let mut mask: [libc::c_ulong; _] = [0; MAX_CPUS / BITS];
    // SAFETY: the kernel writes at most the given size, all within `mask`.
    sys::check(unsafe {
        libc::sched_getaffinity(0, size_of_val(&mask), mask.as_mut_ptr().cast())
    })?;
    Ok((0..MAX_CPUS).filter(|cpu| mask[cpu / BITS] >> (cpu % BITS) & 1 == 1).collect())
}

/// Raises the soft limit on open descriptors to the hard one, and returns it.
///
/// # Errors
/// When the hard limit is less than `needed`. The soft limit is raised even then.
pub fn raise_descriptor_limit(needed: u64) -> io::Result<u64> {
    let mut limit = resource_limit(libc::RLIMIT_NOFILE as _)?;
    limit.rlim_cur = limit.rlim_max;
    // SAFETY: `limit` is a valid `rlimit`.
    sys::check(unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &raw const limit) })?;
    if limit.rlim_max < needed {
        return Err(io::Error::other(format!(
            "RLIMIT_NOFILE is {}, and {needed} descriptors are needed: \
             raise it with `ulimit -n {needed}`, or LimitNOFILE={needed} under systemd",
            limit.rlim_max
        )));
    }
    Ok(limit.rlim_max)
}

/// C libraries differ in the type of `resource`.
fn resource_limit(resource: u32) -> io::Result<libc::rlimit> {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: `limit` is a valid `rlimit`.
    sys::check(unsafe { libc::getrlimit(resource as _, &raw mut limit) })?;
    Ok(limit)
}

/// The soft `RLIMIT_MEMLOCK` in bytes, if there is one.
pub(crate) fn locked_memory_limit() -> Option<u64> {
    let limit = resource_limit(libc::RLIMIT_MEMLOCK as _).ok()?;
    (limit.rlim_cur != libc::RLIM_INFINITY).then_some(limit.rlim_cur)
}
