//! The configuration file: from its bytes to checked settings.
//!
//! [`load`] hands each section to the module of that name, which reads it through [`table`] and
//! [`value`]. [`schema`] lists the keys.

mod backend;
mod cattp;
mod cotp;
mod efcp;
mod error;
mod listener;
mod load;
mod outbound;
mod route;
mod runtime;
mod schema;
mod scps;
mod source;
mod table;
mod tls;
mod transport;
mod value;

#[cfg(test)]
mod tests;

use std::net::SocketAddr;
use std::path::PathBuf;

use tpgate_shard::Settings;

pub(crate) use error::ConfigError;
pub(crate) use runtime::{IoChoice, Log, LogFormat, Runtime};
pub(crate) use transport::{Socket, carrier_name};

/// A checked configuration.
#[derive(Clone, Debug)]
pub struct Config {
    pub(crate) runtime: Runtime,
    pub(crate) admin: Option<SocketAddr>,
    /// The Unix socket for `tpgate ctl`.
    pub(crate) control: Option<PathBuf>,
    pub(crate) log: Log,
    /// Ports may still be 0 here, and servers with host names have no addresses yet.
    pub settings: Settings,
    /// The socket options of each listener, in the order of `settings.listeners`.
    pub(crate) sockets: Vec<Socket>,
}

impl Config {
    fn shard_memory(&self) -> usize {
        self.settings.limits.buffer_memory / self.runtime.shards
    }
}

/// Whether any listener sends flows to the backend at this position.
pub(crate) fn is_used(settings: &Settings, backend: usize) -> bool {
    let serving = settings.listeners.iter().filter(|listener| !listener.retired);
    serving.flat_map(|listener| listener.backends()).any(|used| used == backend)
}
