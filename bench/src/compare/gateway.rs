//! tpgate as a contender.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::Command;
use std::time::Duration;

use anyhow::ensure;

use super::lab::{Core, Lab, free_tcp_address};
use super::process::Process;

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
    let admin = free_tcp_address()?;
    let config = format!(
        "[runtime]\nshards = 1\nio = \"{io}\"\n\n[admin]\nlisten = \"{admin}\"\n\n{sections}"
    );
    let mut command = Command::new(&lab.tpgate);
    command.args(["run", "--config"]).arg(lab.write_file("tpgate.toml", &config)?);
    lab.serve("tpgate", &command, Core::Server, || is_ready(admin).unwrap_or(false))
}

fn is_ready(admin: SocketAddr) -> io::Result<bool> {
    let mut stream = TcpStream::connect(admin)?;
    stream.set_read_timeout(Some(Duration::from_secs(1)))?;
    stream.write_all(b"GET /readyz HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n")?;
    let mut status = [0; b"HTTP/1.1 200".len()];
    stream.read_exact(&mut status)?;
    Ok(status.ends_with(b" 200"))
}
