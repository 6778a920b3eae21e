//! Reads the sections of a file, each after those that it depends on.

use std::env;
use std::net::SocketAddr;
use std::path::Path;

use toml::de::DeTable;
use tpgate_shard::{Carrier, ListenerSettings, MAX_LISTENERS, Settings};

use super::environment::Expansion;
use super::error::{ConfigError, Problem};
use super::table::Table;
use super::{
    Config, backend, cotp_relay, listener, outbound, runtime, schema, source, transparent,
};

impl Config {
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let file = path.display().to_string();
        let bytes = source::read(path).map_err(|problem| problem.locate(&file, ""))?;
        let text =
            source::decode(&bytes).map_err(|(problem, text)| problem.locate(&file, &text))?;
        Self::parse(&file, &text)
    }

    /// Errors name `file`, and relative paths start at its folder.
    pub fn parse(file: &str, text: &str) -> Result<Self, ConfigError> {
        Self::read(text, Path::new(file).parent().unwrap_or(Path::new("")))
            .map_err(|problem| problem.locate(file, text))
    }

    fn read(text: &str, folder: &Path) -> Result<Self, Problem> {
        let mut document =
            DeTable::parse(text).map_err(|error| source::syntax_problem(&error, text))?;
        let expansion = Expansion::of(document.get_mut(), |name| env::var_os(name))?;
        let config = Self::read_sections(document.get_ref(), folder)
            .map_err(|problem| expansion.explain(problem))?;
        Ok(Self { notes: [expansion.notes(), config.notes].concat(), ..config })
    }

    fn read_sections(document: &DeTable<'_>, folder: &Path) -> Result<Self, Problem> {
        let root = Table::new(document, 0, &schema::ROOT)?;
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
        let (admin, control) = (admin.flatten(), control.flatten());
        let (sockets, notes) = Default::default();
        let mut config = Self { runtime, admin, control, log, settings, sockets, notes };
        add_listeners(&root, folder, &mut config)?;
        cotp_relay::check(&root, &config.settings)?;
        Ok(config)
    }
}

/// Adds the listeners of all kinds to a configuration that has its backends.
fn add_listeners(root: &Table<'_>, folder: &Path, config: &mut Config) -> Result<(), Problem> {
    let (listeners, outbounds) =
        (root.sections(&schema::LISTENER)?, root.sections(&schema::OUTBOUND)?);
    let transparents = root.sections(&schema::TRANSPARENT)?;
    if listeners.is_empty() && outbounds.is_empty() && transparents.is_empty() {
        let remedy = "add a [[listener]] section with `protocol`, `bind` and `backend`";
        return Err(root.problem("the file has no listener", remedy));
    }
    let sides = transparents.iter().flat_map(|table| [table, table]);
    if let Some(extra) = listeners.iter().chain(&outbounds).chain(sides).nth(MAX_LISTENERS) {
        let cause = format!("there are more than {MAX_LISTENERS} listeners");
        return Err(extra.problem(cause, "bind a wildcard address, or run a second gateway"));
    }
    listeners.iter().try_for_each(|table| listener::add(table, folder, config))?;
    outbounds.iter().try_for_each(|table| outbound::add(table, folder, config))?;
    transparents.iter().try_for_each(|table| transparent::add(table, config))?;
    for (socket, listener) in config.sockets.iter_mut().zip(&config.settings.listeners) {
        socket.udp.v6_only = leaves_ipv4_to_another(listener.bind, &config.settings.listeners);
    }
    Ok(())
}

/// An IPv6 socket takes IPv4 too, unless another listener has that port on IPv4.
fn leaves_ipv4_to_another(bind: SocketAddr, listeners: &[ListenerSettings]) -> bool {
    let takes_ipv4 = |other: &ListenerSettings| {
        matches!(other.carrier, Carrier::Udp | Carrier::Xdp)
            && other.bind.is_ipv4()
            && other.bind.port() == bind.port()
    };
    bind.is_ipv6() && bind.port() != 0 && listeners.iter().any(takes_ipv4)
}
