//! The configuration file: from its bytes to checked settings.
//!
//! [`load`] hands each section to the module of that name, which reads it through [`table`] and
//! [`value`]. [`schema`] lists the keys.

mod backend;
mod cattp;
mod cotp;
mod cotp_relay;
mod efcp;
mod environment;
mod error;
mod listener;
mod load;
mod outbound;
mod route;
mod runtime;
mod schema;
mod scps;
mod server;
mod source;
mod table;
mod tls;
mod transparent;
mod transport;
mod value;

#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::path::PathBuf;

use tpgate_shard::Settings;

pub(crate) use error::ConfigError;
pub(crate) use runtime::{IoChoice, Log, LogFormat, Runtime};
pub(crate) use scps::RATES;
pub(crate) use transparent::Between;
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
    /// Sentences for the operator, such as what became of each `${NAME}` in the file.
    pub(crate) notes: Vec<String>,
}

impl Config {
    fn shard_memory(&self) -> usize {
        self.settings.limits.buffer_memory / self.runtime.shards
    }
}

/// The positions of the backends that some listener sends flows to.
pub(crate) fn used_backends(settings: &Settings) -> BTreeSet<usize> {
    let serving = settings.listeners.iter().filter(|listener| !listener.retired);
    serving.flat_map(|listener| listener.backends()).collect()
}
