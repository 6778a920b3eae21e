//! The backend mode `http`: what a request costs beside nginx, and an idle flow beside mux.

use std::net::TcpStream;
use std::time::Duration;

use anyhow::ensure;

use super::idle;
use crate::compare::cpu::GroupClock;
use crate::compare::http_load::HttpLoad;
use crate::compare::lab::{Core, Lab, free_tcp_address};
use crate::compare::nginx::Nginx;
use crate::compare::rig::{Rig, Tpgate, start_backend};
use crate::compare::suite::{Better, Bound, Contender, Ratio, Sample, Suite};
use crate::compare::window::{self, Reading, SMALL_EXCHANGES, WARMUP};

/// These are the flows and the size of [`SMALL_EXCHANGES`].
const CLIENTS: usize = 512;
const SIZE: usize = 128;
const IDLE_FLOWS: u32 = 250_000;

#[derive(Clone, Copy, Debug)]
enum Proxy {
    Tpgate(Tpgate),
    Nginx,
}

#[derive(Debug)]
struct ExtraMemory;

pub(super) fn requests() -> Suite {
    let [uring, epoll] = [Tpgate::URING, Tpgate::EPOLL].map(Proxy::Tpgate);
    let to_nginx = |of: Proxy, target| Ratio { of: of.name(), to: Proxy::Nginx.name(), target };
    Suite {
        name: "http",
        method: "512 clients exchange 128-byte requests and responses with one HTTP echo, in a closed\n\
                 loop. For tpgate they are CAT_TP cards. For nginx they are kept-alive HTTP\n\
                 connections, and it adds no headers and logs nothing. Each proxy has one core, and\n\
                 keeps up to 512 connections to the echo alive. CPU time is taken as in `exchanges`.",
        unit: "requests per CPU-second",
        rounds: 5,
        duration: Duration::from_secs(3),
        contenders: [uring, epoll, Proxy::Nginx]
            .map(|it| Box::new(it) as Box<dyn Contender>)
            .into(),
        ratios: vec![to_nginx(uring, Some(Bound::AtLeast(1.3))), to_nginx(epoll, None)],
        ..Suite::default()
    }
}

pub(super) fn memory() -> Suite {
    Suite {
        name: "http-memory",
        method: "250,000 CAT_TP cards connect and stay idle, once before a backend in mux mode and once\n\
                 before one in HTTP mode that sets no Tpgate-State. The figure is the difference in\n\
                 the gateway's resident memory, divided by their number.",
        unit: "more resident bytes per flow than mux",
        better: Better::Less,
        rounds: 1,
        targets: vec![idle::at_most(&ExtraMemory, 100.0)],
        contenders: vec![Box::new(ExtraMemory)],
        ..Suite::default()
    }
}

impl Contender for Proxy {
    fn name(&self) -> String {
        match self {
            Self::Tpgate(tpgate) => tpgate.name,
            Self::Nginx => "nginx",
        }
        .to_owned()
    }

    fn check(&self, lab: &Lab) -> anyhow::Result<Option<String>> {
        match self {
            Self::Tpgate(tpgate) => tpgate.check(lab),
            Self::Nginx => Ok(Some(Nginx::find()?.version)),
        }
    }

    fn measure(&self, lab: &Lab, duration: Duration) -> anyhow::Result<Sample> {
        let Self::Tpgate(tpgate) = *self else { return measure_nginx(lab, duration) };
        let mut rig = Tpgate { mode: "http", backend: "connections = 512", ..tpgate }.start(lab)?;
        Ok(window::measure(lab, &mut rig, SMALL_EXCHANGES, duration)?.1)
    }
}

fn measure_nginx(lab: &Lab, duration: Duration) -> anyhow::Result<Sample> {
    tpgate_io::raise_descriptor_limit(0)?;
    let ((_backend, upstream), address) = (start_backend(lab, "--mode http")?, free_tcp_address()?);
    let command = Nginx::find()?.http_proxy(lab, address, upstream, CLIENTS)?;
    let nginx =
        lab.serve("nginx", &command, Core::Server, || TcpStream::connect(address).is_ok())?;
    let mut load = HttpLoad::start(address, CLIENTS, SIZE)?;
    load.run(lab, WARMUP)?;
    // The worker exists for certain only now that it has answered.
    let clock = GroupClock::new(nginx.group())?;
    let first = Reading::take(lab, &clock)?;
    let responses = load.run(lab, duration)?;
    let last = Reading::take(lab, &clock)?;
    first.cost(&last, responses as f64 / (last.at - first.at).as_secs_f64())
}

impl Contender for ExtraMemory {
    fn name(&self) -> String {
        "http".to_owned()
    }

    fn check(&self, lab: &Lab) -> anyhow::Result<Option<String>> {
        idle::check_memory(IDLE_FLOWS).and(Tpgate::CATTP.check(lab))
    }

    fn measure(&self, lab: &Lab, _: Duration) -> anyhow::Result<Sample> {
        let (mux, http) = (bytes_per_flow(lab, "mux")?, bytes_per_flow(lab, "http")?);
        Ok(Sample { value: http - mux, details: vec![("mux_bytes", mux), ("http_bytes", http)] })
    }
}

fn bytes_per_flow(lab: &Lab, mode: &'static str) -> anyhow::Result<f64> {
    let listener = "protocol = 'cattp'\ncattp.keepalive = '1h'";
    let mut rig = Tpgate { mode, listener, ..Tpgate::CROWDED }.start(lab)?;
    let mut load = idle::hold(lab, &mut rig, IDLE_FLOWS)?;
    if mode == "http" {
        let is_idle = |rig: &Rig| Ok(rig.metric("backend_server_flows", "")? == 0.0);
        rig.wait_until(lab, &mut load, is_idle)?;
        let answered = rig.metric("backend_requests_total", "result=\"ok\"")?;
        ensure!(answered >= IDLE_FLOWS.into(), "only {answered} flows have had their `open`");
    }
    Ok(rig.server.resident_bytes()? as f64 / f64::from(IDLE_FLOWS))
}
