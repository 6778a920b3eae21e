//! A server that echoes, with the backend that it needs for that.

use std::net::{Ipv4Addr, SocketAddr, TcpStream, UdpSocket};
use std::process::Command;
use std::time::Duration;

use anyhow::Context;

use super::gateway;
use super::haproxy::{Haproxy, Tuning};
use super::lab::{Core, Lab, free_tcp_address, free_udp_address};
use super::nginx::Nginx;
use super::process::Process;

/// Ample for ten million flows to open.
const TIMEOUT: Duration = Duration::from_secs(900);

#[derive(Clone, Copy, Debug)]
pub(super) enum Server {
    Tpgate(Tpgate),
    Echo,
    Nginx,
    Haproxy,
    TokioUring,
}

/// One shard with one listener, before an echo.
#[derive(Clone, Copy, Debug)]
pub(super) struct Tpgate {
    pub(super) name: &'static str,
    pub(super) io: &'static str,
    /// Further keys of `[runtime]`.
    pub(super) runtime: &'static str,
    /// Further keys of `[sources]`.
    pub(super) sources: &'static str,
    /// The keys of `[[listener]]`, but for `bind` and `backend`.
    pub(super) listener: &'static str,
    /// The backend's mode, and further keys of its section.
    pub(super) mode: &'static str,
    pub(super) backend: &'static str,
    /// The load's URL is this and the listener's address.
    pub(super) scheme: &'static str,
    /// What the load has to be told of the protocol.
    pub(super) flags: &'static str,
}

/// The running processes.
#[derive(Debug)]
pub(super) struct Rig {
    pub(super) server: Process,
    pub(super) url: String,
    /// What each load is told beside its own flags.
    pub(super) flags: String,
    pub(super) is_on_tcp: bool,
    admin: Option<SocketAddr>,
    _backend: Option<Process>,
}

impl Tpgate {
    /// On io_uring where that is allowed.
    pub(super) const CATTP: Self = Self {
        name: "tpgate",
        io: "auto",
        runtime: "",
        sources: "",
        listener: "protocol = 'cattp'",
        mode: "mux",
        backend: "",
        scheme: "cattp",
        flags: "",
    };
    /// For more flows than one address may have, or begin in a second.
    pub(super) const CROWDED: Self = Self { sources: gateway::CROWDED_SOURCE, ..Self::CATTP };
    pub(super) const URING: Self = Self { name: "tpgate-uring", io: "uring", ..Self::CATTP };
    pub(super) const EPOLL: Self = Self { name: "tpgate-epoll", io: "epoll", ..Self::CATTP };

    pub(super) fn check(self, lab: &Lab) -> anyhow::Result<Option<String>> {
        gateway::is_installed(lab)?;
        if self.io == "uring" {
            tpgate_io::Uring::probe()?;
        }
        Ok(None)
    }

    /// On loopback, with a port that is free for TCP carriers too.
    pub(super) fn start(self, lab: &Lab) -> anyhow::Result<Rig> {
        let backend = start_backend(lab, &format!("--mode {}", self.mode))?;
        let address = UdpSocket::bind(free_tcp_address()?).and_then(|socket| socket.local_addr());
        self.start_before(lab, address.or_else(|_| free_udp_address())?, backend)
    }

    pub(super) fn start_before(
        self,
        lab: &Lab,
        address: SocketAddr,
        (process, backend): (Process, SocketAddr),
    ) -> anyhow::Result<Rig> {
        let Self { io, runtime, sources, listener, mode, backend: keys, scheme, flags, .. } = self;
        let sections = format!(
            "[[listener]]\nbind = '{address}'\nbackend = 'echo'\n{listener}\n\n\
             [backend.echo]\nservers = ['{backend}']\nmode = '{mode}'\n{keys}\n"
        );
        let (server, admin) = gateway::start_with_keys(lab, io, runtime, sources, &sections)?;
        let url = format!("{scheme}://{address}");
        let is_on_tcp = listener.contains("tpkt");
        Ok(Rig {
            server,
            url,
            flags: flags.into(),
            is_on_tcp,
            admin: Some(admin),
            _backend: Some(process),
        })
    }
}

impl Server {
    pub(super) fn name(self) -> String {
        match self {
            Self::Tpgate(tpgate) => tpgate.name,
            Self::Echo => "udp-echo",
            Self::Nginx => "nginx",
            Self::Haproxy => "haproxy",
            Self::TokioUring => "tokio-uring-relay",
        }
        .to_owned()
    }

    /// Does the work of [`Contender::check`](super::suite::Contender::check).
    pub(super) fn check(self, lab: &Lab) -> anyhow::Result<Option<String>> {
        match self {
            Self::Tpgate(tpgate) => tpgate.check(lab),
            Self::Echo => Ok(None),
            Self::Nginx => Ok(Some(Nginx::find()?.version)),
            Self::Haproxy => Ok(Some(Haproxy::find()?.version)),
            Self::TokioUring => Ok(tpgate_io::Uring::probe().map(|()| None)?),
        }
    }

    pub(super) fn start(self, lab: &Lab) -> anyhow::Result<Rig> {
        let (process, backend) = match self {
            Self::Tpgate(tpgate) => return tpgate.start(lab),
            Self::Echo => return Ok(Rig::plain(start_echo(lab, Core::Server)?, None)),
            Self::Haproxy => return start_haproxy(lab),
            Self::Nginx => start_echo(lab, Core::Others)?,
            Self::TokioUring => start_mux_backend(lab)?,
        };
        let address = free_udp_address()?;
        let command = match self {
            Self::Nginx => Nginx::find()?.udp_proxy(lab, address, backend)?,
            _ => lab.bench(&format!("compare internal-relay {address} {backend}")),
        };
        let server = lab.serve(&self.name(), &command, Core::Server, || echoes(address))?;
        Ok(Rig::plain((server, address), Some(process)))
    }
}

impl Rig {
    pub(super) fn plain(
        (server, address): (Process, SocketAddr),
        backend: Option<Process>,
    ) -> Self {
        let url = format!("udp://{address}");
        Self { server, url, flags: String::new(), is_on_tcp: false, admin: None, _backend: backend }
    }

    /// Starts `tpgate-bench load` against the server. `scenario` is the text of a scenario file.
    pub(super) fn load(&self, lab: &Lab, flags: &str, scenario: &str) -> anyhow::Result<Process> {
        let Self { url, flags: own, .. } = self;
        let mut command = lab.bench(&format!("load {url} {own} --json {flags} --scenario"));
        command.arg(lab.write_file("scenario.toml", scenario)?);
        lab.start("load", &command, Core::Others)
    }

    /// As [`gateway::metric`], without the prefix `tpgate_`.
    pub(super) fn metric(&self, name: &str, label: &str) -> anyhow::Result<f64> {
        let admin = self.admin.context("only tpgate has metrics")?;
        gateway::metric(admin, &format!("tpgate_{name}"), label)
    }

    /// The output of `tpgate ctl`.
    pub(super) fn ctl(&self, lab: &Lab, arguments: &[&str]) -> anyhow::Result<Vec<u8>> {
        let socket = gateway::control_socket(lab, self.admin.context("only tpgate has ctl")?);
        let mut command = Command::new(&lab.tpgate);
        command.args(["ctl", "--socket"]).arg(socket).args(arguments);
        let mut ctl = lab.start("ctl", &command, Core::Others)?;
        lab.wait(TIMEOUT, || ctl.has_finished())?;
        ctl.output()
    }

    pub(super) fn open_flows(&self) -> anyhow::Result<f64> {
        self.metric("flows", "state=\"open\"")
    }

    /// Waits until the gateway `has` done something under `load`.
    pub(super) fn wait_until(
        &mut self,
        lab: &Lab,
        load: &mut Process,
        has: impl Fn(&Self) -> anyhow::Result<bool>,
    ) -> anyhow::Result<()> {
        lab.wait(TIMEOUT, || {
            self.server.ensure_running().and(load.ensure_running())?;
            has(self)
        })
    }
}

fn start_echo(lab: &Lab, core: Core) -> anyhow::Result<(Process, SocketAddr)> {
    let address = free_udp_address()?;
    let command = lab.bench(&format!("compare internal-echo {address}"));
    Ok((lab.serve("udp-echo", &command, core, || echoes(address))?, address))
}

fn start_haproxy(lab: &Lab) -> anyhow::Result<Rig> {
    let (backend, upstream) = start_backend(lab, "--framing raw")?;
    let address = free_tcp_address()?;
    let server = Haproxy::find()?.tcp_proxy(lab, address, upstream, Tuning::SmallMessages)?;
    let url = format!("tcp://{address}");
    Ok(Rig { url, is_on_tcp: true, ..Rig::plain((server, address), Some(backend)) })
}

pub(super) fn start_mux_backend(lab: &Lab) -> anyhow::Result<(Process, SocketAddr)> {
    start_backend(lab, "--mode mux")
}

pub(super) fn start_backend(lab: &Lab, flags: &str) -> anyhow::Result<(Process, SocketAddr)> {
    let address = free_tcp_address()?;
    let command = lab.bench(&format!("backend {flags} --listen {address}"));
    let accepts = || TcpStream::connect(address).is_ok();
    Ok((lab.serve("backend", &command, Core::Others, accepts)?, address))
}

fn echoes(server: SocketAddr) -> bool {
    let probe = || {
        let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
        socket.connect(server)?;
        socket.set_read_timeout(Some(Duration::from_millis(200)))?;
        socket.send(b"?")?;
        socket.recv(&mut [0])
    };
    probe().is_ok()
}
