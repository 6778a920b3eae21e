//! What the threads send and receive on: the kernel's sockets, AF_XDP beside them, or memif.

use std::io::ErrorKind;
use std::net::IpAddr;
use std::path::Path;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use tpgate_io::{Attachment, IpNet, Memif, UdpSocket, XdpDevice};

use super::plan::Plan;
use super::sorted::Mailboxes;

/// The kernel detaches the program of the last run a moment after that has ended.
const RELEASE_WAIT: Duration = Duration::from_secs(3);
/// On memif the sockets have the UDP ports from this one on.
const FIRST_PORT: u16 = 1024;

pub(super) struct Carriers {
    /// The kernel's sockets of each thread. There are none on memif.
    pub(super) sockets: Vec<Vec<UdpSocket>>,
    pub(super) attachments: Vec<Vec<Attachment>>,
    /// On AF_XDP and memif, where each thread has all threads' sockets.
    pub(super) mailboxes: Option<Mailboxes>,
    _memif: Option<Memif>,
}

impl Carriers {
    pub(super) fn open(plan: &Plan) -> anyhow::Result<Self> {
        let each = plan.sockets_of_thread();
        let is_bypass = plan.xdp.is_some() || plan.memif.is_some();
        let most = usize::from(u16::MAX - FIRST_PORT);
        ensure!(
            !is_bypass || plan.threads * each <= most,
            "--xdp and --memif take up to {most} sockets in all"
        );
        let mailboxes =
            is_bypass.then(|| Mailboxes::new(plan.threads, each, plan.target.address.ip()));
        if let Some(path) = &plan.memif {
            let (memif, attachments) = on_memif(plan, path)?;
            let sockets = vec![Vec::new(); plan.threads];
            return Ok(Self { sockets, attachments, mailboxes, _memif: Some(memif) });
        }
        let sockets = plan.bind()?;
        let plain = |own: &Vec<UdpSocket>| own.iter().cloned().map(Attachment::from).collect();
        let attachments = match &plan.xdp {
            Some(device) => on_xdp(plan, device, &sockets)
                .with_context(|| format!("cannot use AF_XDP on {device}"))?,
            None => sockets.iter().map(plain).collect(),
        };
        Ok(Self { sockets, attachments, mailboxes, _memif: None })
    }
}

/// The addresses that replies to a socket on `source` can have.
fn network(plan: &Plan, source: IpAddr) -> IpNet {
    plan.addresses.map_or(source.into(), |addresses| addresses.network)
}

/// All threads, beginning with this one.
fn threads_from(thread: usize, threads: usize) -> impl Iterator<Item = usize> {
    (thread..threads).chain(0..thread)
}

fn on_xdp(
    plan: &Plan,
    name: &str,
    sockets: &[Vec<UdpSocket>],
) -> anyhow::Result<Vec<Vec<Attachment>>> {
    let addresses = sockets.iter().flatten().map(UdpSocket::local_addr);
    let ports: Vec<_> = addresses.map(|it| (network(plan, it.ip()), it.port())).collect();
    let (mut device, start) = (XdpDevice::new(name, &ports, plan.threads)?, Instant::now());
    while let Err(error) = device.refresh() {
        if error.kind() != ErrorKind::ResourceBusy || start.elapsed() > RELEASE_WAIT {
            return Err(error.into());
        }
        thread::sleep(Duration::from_millis(20));
    }
    let of_thread = |(thread, queues): (usize, &tpgate_io::XdpQueues)| {
        let all = threads_from(thread, plan.threads).flat_map(|owner| &sockets[owner]);
        all.map(|socket| Attachment::from(socket.clone()).bypassing(queues.clone())).collect()
    };
    Ok(device.queues().iter().enumerate().map(of_thread).collect())
}

fn on_memif(plan: &Plan, path: &Path) -> anyhow::Result<(Memif, Vec<Vec<Attachment>>)> {
    let memif = Memif::connect(path, plan.threads)
        .with_context(|| format!("cannot connect to a memif server at {}", path.display()))?;
    let of_thread = |thread| {
        let all = threads_from(thread, plan.threads).flat_map(|owner| {
            let first = usize::from(FIRST_PORT) + owner * plan.sockets_of_thread();
            plan.sources_of(owner).zip(first..)
        });
        let port = |(source, port)| memif.port(thread, network(plan, source), port as u16);
        all.map(|socket| Attachment::default().on_memif(port(socket))).collect()
    };
    let attachments = (0..plan.threads).map(of_thread).collect();
    Ok((memif, attachments))
}
