//! Connections that fail for a lack on this host, for which no server is to blame.

use std::io::{self, ErrorKind};
use std::time::Duration;

use super::Upstream;
use crate::report::BackendFailure;

const ENFILE: i32 = 23;
const EMFILE: i32 = 24;
/// epoll's limit on watches, `fs.epoll.max_user_watches`, is reported as a full disk.
const ENOSPC: i32 = 28;
const ENOBUFS: i32 = 105;
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

impl Upstream<'_> {
    /// What this host has run out of, if that is the error. The log then gets a warning now and then.
    pub(crate) fn shortage(&mut self, error: &io::Error) -> Option<BackendFailure> {
        let (failure, lack, remedy) = match (error.raw_os_error(), error.kind()) {
            (Some(EMFILE | ENFILE), _) => (
                BackendFailure::Descriptors,
                "descriptor",
                "raise RLIMIT_NOFILE (ulimit -n) above the number of connection-mode flows",
            ),
            (_, ErrorKind::AddrNotAvailable | ErrorKind::AddrInUse) => (
                BackendFailure::Ports,
                "local port",
                "widen net.ipv4.ip_local_port_range, give the backend more servers",
            ),
            (Some(ENOBUFS | ENOSPC), _) | (_, ErrorKind::OutOfMemory) => {
                (BackendFailure::Memory, "kernel memory", "raise the memory limit")
            }
            _ => return None,
        };
        let (last, now) = (&mut self.schedule.last_shortage_warning, self.env.now);
        if last.is_none_or(|last| now - last >= WARNING_INTERVAL) {
            *last = Some(now);
            tracing::warn!(
                sockets = self.streams.len(),
                "no {lack} is left for a backend connection: {remedy}, or use mode = \"mux\""
            );
        }
        Some(failure)
    }
}
