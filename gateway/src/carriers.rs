//! Which listeners cannot pass packets at present, and why.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use tpgate_shard::Settings;
use tracing::{info, warn};

/// The reason for each carrier that is down, by its listener's position. Any thread may report.
#[derive(Debug, Default)]
pub(crate) struct Carriers(Mutex<BTreeMap<usize, String>>);

impl Carriers {
    fn faults(&self) -> MutexGuard<'_, BTreeMap<usize, String>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Notes why a listener's carrier is down, or with `None` that it works. Only a change is logged.
    pub(crate) fn report(&self, position: usize, listener: &str, fault: Option<String>) {
        let mut faults = self.faults();
        match fault {
            Some(reason) if faults.get(&position) != Some(&reason) => {
                warn!(%listener, reason, "carrier is down");
                faults.insert(position, reason);
            }
            None if faults.remove(&position).is_some() => info!(%listener, "carrier is up again"),
            _ => {}
        }
    }

    pub(crate) fn is_up(&self, position: usize) -> bool {
        !self.faults().contains_key(&position)
    }

    /// A sentence for each listener that should take new flows and cannot.
    pub(crate) fn obstacles(&self, settings: &Settings) -> Vec<String> {
        let describe = |(&position, reason): (&usize, &String)| {
            let listener = settings.listeners.get(position).filter(|it| !it.retired)?;
            Some(format!("listener {} is down: {reason}", listener.name))
        };
        self.faults().iter().filter_map(describe).collect()
    }
}
