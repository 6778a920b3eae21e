//! tpgate as a contender.

use std::fs::File;
use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, ensure};

use super::lab::{Core, Lab, free_tcp_address};
use super::process::Process;

/// Keys of `[sources]` for a load whose one address stands for a whole network of cards. The limits
/// are raised and not turned off, so the gateway still counts for them.
pub(super) const CROWDED_SOURCE: &str = "max_flows = 10_000_000\nnew_flows = 1_000_000";

pub(super) fn is_installed(lab: &Lab) -> anyhow::Result<()> {
    ensure!(
        lab.tpgate.is_file(),
        "there is no {}: run `cargo build --release -p tpgate`, or give --tpgate PATH",
        lab.tpgate.display()
    );
    Ok(())
}

/// Runs one shard on the back end `io`. `sections` has the listeners and backends.
pub(super) fn start(lab: &Lab, io: &str, sections: &str) -> anyhow::Result<Process> {
    Ok(start_with_keys(lab, io, "", "", sections)?.0)
}

/// The same, with further keys of `[runtime]` and `[sources]`. Gives the address for [`metric`] too.
///
/// Loopback is not exempt, so the figures include the checks that a peer on a network costs.
pub(super) fn start_with_keys(
    lab: &Lab,
    io: &str,
    runtime: &str,
    sources: &str,
    sections: &str,
) -> anyhow::Result<(Process, SocketAddr)> {
    start_by(Command::new(&lab.tpgate), lab, io, runtime, sources, sections)
}

/// The same through a `command` that ends with the gateway's path, such as a profiler's.
pub(super) fn start_by(
    mut command: Command,
    lab: &Lab,
    io: &str,
    runtime: &str,
    sources: &str,
    sections: &str,
) -> anyhow::Result<(Process, SocketAddr)> {
    let admin = new_admin_address(lab)?;
    let control = control_socket(lab, admin);
    let config = format!(
        "[runtime]\nshards = 1\nio = \"{io}\"\n{runtime}\n\
         [sources]\nexempt = []\n{sources}\n\
         [admin]\nlisten = \"{admin}\"\ncontrol = {control:?}\n\n{sections}"
    );
    command.args(["run", "--config"]).arg(lab.write_file("tpgate.toml", &config)?);
    let is_ready = || get(admin, "/readyz").is_ok();
    Ok((lab.serve("tpgate", &command, Core::Server, is_ready)?, admin))
}

/// The port names the control socket, and gateways in different namespaces could get the same one.
fn new_admin_address(lab: &Lab) -> anyhow::Result<SocketAddr> {
    loop {
        let admin = free_tcp_address()?;
        match File::create_new(control_socket(lab, admin).with_extension("taken")) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
            created => return Ok(created.map(|_| admin)?),
        }
    }
}

/// Where the gateway with this admin address takes `tpgate ctl`.
pub(super) fn control_socket(lab: &Lab, admin: SocketAddr) -> PathBuf {
    lab.folder().join(format!("{}.sock", admin.port()))
}

/// The sections for one listener in UDP, before a backend in mux mode.
pub(super) fn mux_listener(protocol: &str, address: SocketAddr, backend: SocketAddr) -> String {
    format!(
        "[[listener]]\nprotocol = \"{protocol}\"\nbind = \"{address}\"\nbackend = \"echo\"\n\n\
         [backend.echo]\nservers = [\"{backend}\"]\nmode = \"mux\"\n"
    )
}

/// The sum of a metric's series whose labels contain `label`.
pub(super) fn metric(admin: SocketAddr, name: &str, label: &str) -> anyhow::Result<f64> {
    let metrics = get(admin, "/metrics").context("cannot read the gateway's metrics")?;
    let value = |line: &str| {
        let (labels, value) = line.strip_prefix(name)?.rsplit_once(' ')?;
        let is_wanted = (labels.is_empty() || labels.starts_with('{')) && labels.contains(label);
        value.parse::<f64>().ok().filter(|_| is_wanted)
    };
    Ok(metrics.lines().filter_map(value).sum())
}

fn get(admin: SocketAddr, path: &str) -> anyhow::Result<String> {
    let mut stream = TcpStream::connect(admin)?;
    stream.set_read_timeout(Some(Duration::from_secs(10)))?;
    let request = format!("GET {path} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n");
    stream.write_all(request.as_bytes())?;
    let mut response = String::new();
    stream.read_to_string(&mut response)?;
    ensure!(response.starts_with("HTTP/1.1 200"), "{path} is not available");
    Ok(response)
}
