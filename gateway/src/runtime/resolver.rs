//! Resolves the servers' host names, away from the packet path.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use crossbeam::channel::{Sender, bounded};
use tpgate_shard::Command;
use tracing::{info, warn};

use super::notice::{self, Notice};
use super::peers;
use crate::shared::Shared;

const REFRESH: Duration = Duration::from_secs(30);
const FIRST_RETRY: Duration = Duration::from_millis(250);
const LAST_RETRY: Duration = Duration::from_secs(5);
/// Long enough for a healthy resolver, so that the first flows find their servers.
const STARTUP_WAIT: Duration = Duration::from_secs(1);

struct Name {
    backend: usize,
    server: usize,
    text: String,
    /// The addresses that every shard has been given, sorted.
    known: Vec<SocketAddr>,
    /// The last back-off interval, while lookups fail.
    retry: Option<Duration>,
    due: Instant,
}

/// Starts a thread that resolves the names again and again, until the returned sender is dropped.
/// The search for missing [peers] lasts as long.
pub(super) fn spawn(shared: &Arc<Shared>, notify: &Sender<Notice>) -> Result<Sender<()>> {
    let mut names = Vec::new();
    for (backend, settings) in shared.settings().backends.iter().enumerate() {
        for (server, it) in settings.servers.iter().enumerate() {
            if it.addresses.is_empty() && it.path.is_none() && !it.retired {
                names.push(Name::new(backend, server, &it.name));
            }
        }
    }
    let (keep, kept) = bounded(0);
    peers::spawn(shared, notify, kept.clone())?;
    if names.is_empty() {
        return Ok(keep);
    }
    let (first_pass, first_pass_over) = bounded::<()>(0);
    let shared = shared.clone();
    notice::spawn("resolver".into(), notify, move || {
        names.iter_mut().for_each(|name| name.resolve(&shared));
        drop(first_pass);
        while let Some(name) = names.iter_mut().min_by_key(|name| name.due)
            && kept.recv_deadline(name.due).is_err_and(|error| error.is_timeout())
        {
            name.resolve(&shared);
        }
        Ok(())
    })?;
    let _ = first_pass_over.recv_timeout(STARTUP_WAIT);
    Ok(keep)
}

impl Name {
    fn new(backend: usize, server: usize, text: &str) -> Self {
        let (text, due) = (text.to_owned(), Instant::now());
        Self { backend, server, text, known: Vec::new(), retry: None, due }
    }

    fn resolve(&mut self, shared: &Shared) {
        let (backend, server) = (self.backend, self.server);
        let answer = self.text.to_socket_addrs().map(Iterator::collect);
        let publish = |found: &[SocketAddr]| {
            shared.broadcast(|_| Command::Addresses { backend, server, addresses: found.into() })
        };
        let wait = self.learn(answer, publish);
        self.due = Instant::now() + wait;
    }

    /// Publishes addresses that have changed, and returns the time to the next lookup.
    fn learn(
        &mut self,
        answer: io::Result<Vec<SocketAddr>>,
        publish: impl FnOnce(&[SocketAddr]) -> bool,
    ) -> Duration {
        let addresses = match answer {
            Ok(addresses) if addresses.is_empty() => {
                return self.fail(&io::Error::other("the name has no address"));
            }
            Ok(addresses) => addresses,
            Err(error) => return self.fail(&error),
        };
        // The same addresses in another order are no change.
        let mut sorted = addresses.clone();
        sorted.sort_unstable();
        if sorted != self.known && !publish(&addresses) {
            self.known.clear();
            return FIRST_RETRY;
        }
        if self.retry.take().is_some() || sorted != self.known {
            info!(server = %self.text, ?addresses, "resolved");
        }
        self.known = sorted;
        REFRESH
    }

    fn fail(&mut self, error: &io::Error) -> Duration {
        if self.retry.is_none() {
            warn!(server = %self.text, %error, kept = self.known.len(), "cannot resolve the server; trying again");
        }
        *self.retry.insert(self.retry.map_or(FIRST_RETRY, |last| (last * 2).min(LAST_RETRY)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Gives the wait, and the ports that were published.
    fn learn(
        name: &mut Name,
        ports: Option<&[u16]>,
        shards_have_room: bool,
    ) -> (Duration, Vec<u16>) {
        let addresses = |ports: &[u16]| {
            ports.iter().map(|&port| SocketAddr::from(([127, 0, 0, 1], port))).collect()
        };
        let mut published = Vec::new();
        let wait = name.learn(
            ports.map(addresses).ok_or_else(|| io::Error::other("no answer")),
            |addresses| {
                published.extend(addresses.iter().map(SocketAddr::port));
                shards_have_room
            },
        );
        (wait, published)
    }

    #[test]
    fn failures_back_off_until_the_name_resolves() {
        let mut name = Name::new(0, 0, "ota:1");
        let waits: Vec<_> = (0..7).map(|_| learn(&mut name, None, true).0.as_millis()).collect();
        assert_eq!(waits, [250, 500, 1000, 2000, 4000, 5000, 5000]);
        assert_eq!(learn(&mut name, Some(&[2, 1]), true), (REFRESH, vec![2, 1]));
    }

    #[test]
    fn only_new_addresses_replace_the_old_ones() {
        let mut name = Name::new(0, 0, "ota:1");
        learn(&mut name, Some(&[1, 2]), true);
        assert_eq!(learn(&mut name, None, true), (FIRST_RETRY, vec![]));
        assert_eq!(learn(&mut name, Some(&[]), true), (FIRST_RETRY * 2, vec![]));
        assert_eq!(learn(&mut name, Some(&[2, 1]), true), (REFRESH, vec![]));
        assert_eq!(learn(&mut name, Some(&[3]), true), (REFRESH, vec![3]));
    }

    #[test]
    fn a_busy_shard_is_told_again() {
        let mut name = Name::new(0, 0, "ota:1");
        assert_eq!(learn(&mut name, Some(&[1]), false), (FIRST_RETRY, vec![1]));
        assert_eq!(learn(&mut name, Some(&[1]), true), (REFRESH, vec![1]));
    }
}
