//! HAProxy in TCP mode as a contender.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Context;

use super::lab::{Core, Lab, find_program, free_tcp_address};
use super::process::Process;

#[derive(Debug)]
pub(super) struct Haproxy {
    program: PathBuf,
    pub(super) version: String,
}

/// What HAProxy is set up for.
#[derive(Clone, Copy, Debug)]
pub(super) enum Tuning {
    /// Its default buffers, of 16 KiB.
    SmallMessages,
    /// Buffers of 256 KiB.
    Bulk,
    /// Pipes of 1 MiB, through which the kernel moves the data without a copy.
    Splice,
}

impl Haproxy {
    pub(super) fn find() -> anyhow::Result<Self> {
        let program = find_program("haproxy")
            .context("HAProxy is not installed: on Debian or Ubuntu, run `apt install haproxy`")?;
        let output = Command::new(&program).arg("-v").output().context("cannot run haproxy")?;
        let version = version(&String::from_utf8_lossy(&output.stdout)).unwrap_or("unknown").into();
        Ok(Self { program, version })
    }

    /// Starts one thread on the server's core, which logs nothing and takes 4,096 connections.
    pub(super) fn tcp_proxy(
        &self,
        lab: &Lab,
        listen: SocketAddr,
        upstream: SocketAddr,
        tuning: Tuning,
    ) -> anyhow::Result<Process> {
        let (global, option) = match tuning {
            Tuning::SmallMessages => ("", ""),
            Tuning::Bulk => ("tune.bufsize 262144", ""),
            Tuning::Splice => {
                ("tune.pipesize 1048576", "option splice-request\noption splice-response")
            }
        };
        // Ports are bound in order. A probe of the second opens no connection to `upstream`.
        let probe = free_tcp_address()?;
        let config = format!(
            "global
                nbthread 1
                maxconn 4096
                {global}
            defaults
                mode tcp
                timeout connect 5s
                timeout client 2h
                timeout server 2h
            listen relay
                bind {listen}
                server upstream {upstream}
                {option}
            frontend probe
                bind {probe}\n"
        );
        let mut command = Command::new(&self.program);
        command.args(["-db", "-f"]).arg(lab.write_file("haproxy.cfg", &config)?);
        lab.serve("haproxy", &command, Core::Server, || std::net::TcpStream::connect(probe).is_ok())
    }
}

/// From the output of `haproxy -v`, without the distribution's suffix.
fn version(banner: &str) -> Option<&str> {
    banner.split_once(" version ")?.1.split([' ', '-']).next()
}

#[cfg(test)]
mod tests {
    #[test]
    fn finds_the_version() {
        assert_eq!(super::version("HAProxy version 2.6.12-1+deb12u1 2023/12/16"), Some("2.6.12"));
    }
}
