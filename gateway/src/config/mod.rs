//! The configuration file: from its bytes to checked settings.

mod backend;
mod cattp;
mod cotp;
mod efcp;
mod error;
mod listener;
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
use std::path::{Path, PathBuf};

use toml::de::DeTable;

use tpgate_shard::Settings;

pub(crate) use error::ConfigError;
use error::Problem;
pub(crate) use runtime::{IoChoice, Log, LogFormat, Runtime};
use table::Table;
pub(crate) use transport::{Socket, carrier_name};

/// Everything that one gateway is told.
#[derive(Clone, Debug)]
pub(crate) struct Config {
    pub(crate) runtime: Runtime,
    pub(crate) admin: Option<SocketAddr>,
    /// The Unix socket for `tpgate ctl`.
    pub(crate) control: Option<PathBuf>,
    pub(crate) log: Log,
    /// Ports may still be 0 here, and servers with host names have no addresses yet.
    pub(crate) settings: Settings,
    /// For each listener.
    pub(crate) sockets: Vec<Socket>,
}

impl Config {
    pub(crate) fn load(path: &Path) -> Result<Self, ConfigError> {
        let file = path.display().to_string();
        let bytes = source::read(path).map_err(|problem| problem.locate(&file, ""))?;
        let text =
            source::decode(&bytes).map_err(|(problem, text)| problem.locate(&file, &text))?;
        Self::parse(&file, &text)
    }

    /// `file` is for errors, and relative paths start at its folder.
    pub(crate) fn parse(file: &str, text: &str) -> Result<Self, ConfigError> {
        Self::read(text, Path::new(file).parent().unwrap_or(Path::new("")))
            .map_err(|problem| problem.locate(file, text))
    }

    fn read(text: &str, folder: &Path) -> Result<Self, Problem> {
        let document =
            DeTable::parse(text).map_err(|error| source::syntax_problem(&error, text))?;
        let root = Table::new(document.get_ref(), 0, &schema::ROOT)?;
        let mut settings = Settings::default();
        let runtime = runtime::read(&root.section(&schema::RUNTIME)?, &mut settings.limits)?;
        runtime::read_sources(&root.section(&schema::SOURCES)?, &mut settings.limits)?;
        let admin = root
            .get("admin")
            .map(|value| runtime::read_admin(&value.table(&schema::ADMIN)?, folder))
            .transpose()?;
        let (admin, control) = admin.unzip();
        let log = runtime::read_log(&root.section(&schema::LOG)?, folder)?;
        settings.backends = backend::read_all(&root, folder)?;
        let mut config =
            Self { runtime, admin, control: control.flatten(), log, settings, sockets: Vec::new() };
        listener::add_all(&root, &mut config)?;
        Ok(config)
    }

    fn shard_memory(&self) -> usize {
        self.settings.limits.buffer_memory / self.runtime.shards
    }
}

/// Whether any listener sends flows to the backend at this position.
pub(crate) fn is_used(settings: &Settings, backend: usize) -> bool {
    let serving = settings.listeners.iter().filter(|listener| !listener.retired);
    serving.flat_map(|listener| listener.backends()).any(|used| used == backend)
}
