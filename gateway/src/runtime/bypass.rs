//! The carriers that bypass the kernel. Listeners with the same `device` share its XDP program and
//! queues, or its memif interface.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};
use tpgate_io::{Attachment, Host, Memif, XdpDevice, XdpQueues};
use tpgate_shard::Carrier;
use tracing::{info, warn};

use super::sockets::{Bound, retry_while_busy};
use crate::config::Config;

struct Xdp {
    device: XdpDevice,
    /// The queues cannot be shared, so in an upgrade the old process keeps them until it ends.
    is_predecessors: bool,
}

#[derive(Default)]
pub(super) struct Bypasses {
    xdp: BTreeMap<String, Xdp>,
    /// Dropping one disconnects its client and removes its socket.
    memifs: Vec<Memif>,
}

/// The positions of the listeners on each device.
fn devices(config: &Config, carrier: Carrier) -> BTreeMap<&str, Vec<usize>> {
    let mut devices = BTreeMap::<&str, Vec<usize>>::new();
    for (position, socket) in config.sockets.iter().enumerate() {
        if config.settings.listeners[position].carrier == carrier {
            devices.entry(socket.device.as_deref().unwrap_or_default()).or_default().push(position);
        }
    }
    devices
}

impl Bypasses {
    /// Opens the devices, and adds them to their listeners' sockets. `inherited` names the devices on
    /// which an old process has AF_XDP.
    pub(super) fn open(config: &Config, bound: &mut [Bound], inherited: &[String]) -> Result<Self> {
        let (mut bypasses, shards) = (Self::default(), config.runtime.shards);
        for (name, positions) in devices(config, Carrier::Xdp) {
            let addresses = positions.iter().map(|&position| bound[position].address);
            let ports: Vec<_> = addresses.map(|it| (it.ip().into(), it.port())).collect();
            let is_predecessors = inherited.iter().any(|it| it == name);
            let open = || {
                let mut device = XdpDevice::new(name, &ports, shards)?;
                if is_predecessors {
                    info!(device = %name, "AF_XDP stays with the old process until that ends");
                } else {
                    retry_while_busy(|| refresh(name, &mut device))?;
                }
                io::Result::Ok(Xdp { device, is_predecessors })
            };
            let xdp = open().with_context(|| format!("cannot use AF_XDP on {name}"))?;
            bypasses.xdp.insert(name.into(), xdp);
            positions.iter().for_each(|&it| bypasses.add_queues(name, &mut bound[it].shards));
        }
        for (path, positions) in devices(config, Carrier::Memif) {
            let memif =
                Memif::listen(Path::new(path), shards).map_err(|it| memif_error(path, &it))?;
            for position in positions {
                let Bound { address, options, shards, .. } = &mut bound[position];
                for (shard, socket) in shards.iter_mut().enumerate() {
                    let port = memif.port(shard, address.ip().into(), address.port());
                    let port = port.via(options.router).polling(config.runtime.busy_poll);
                    *socket = socket.clone().on_memif(port);
                }
            }
            info!(socket = %path, "waiting for a memif client");
            bypasses.memifs.push(memif);
        }
        Ok(bypasses)
    }

    /// Puts a listener's UDP sockets, one for each shard, on the AF_XDP queues of a device.
    pub(super) fn add_queues(&self, name: &str, sockets: &mut [Attachment]) {
        let queues = self.xdp.get(name).map_or(&[][..], |xdp| xdp.device.queues());
        for (socket, queues) in sockets.iter_mut().zip(queues) {
            *socket = socket.clone().bypassing(queues.clone());
        }
    }

    /// Attaches to a device again if it has changed. The error says why AF_XDP passes no packets.
    pub(super) fn check_xdp(
        &mut self,
        name: &str,
        host: &mut Host,
        has_predecessor: bool,
    ) -> Result<()> {
        let xdp = self.xdp.get_mut(name).filter(|xdp| !(xdp.is_predecessors && has_predecessor));
        if let Some(xdp) = xdp {
            refresh(name, &mut xdp.device)
                .with_context(|| format!("cannot use AF_XDP on {name}"))?;
        }
        match host.device(name)?.and_then(|device| device.fault()) {
            Some(fault) => bail!(fault),
            None => Ok(()),
        }
    }

    /// Gives up the queues of each device that has changed, since their frames would no longer fit it.
    pub(super) fn detach_changed_xdp(&mut self) {
        for (name, xdp) in &mut self.xdp {
            if xdp.device.detach_if_changed() {
                info!(device = %name, "the device has changed, and this process leaves AF_XDP");
            }
        }
    }

    /// Leaves all datagrams to the UDP sockets, where the next process finds them.
    pub(super) fn detach_xdp(&mut self) {
        self.xdp.values_mut().for_each(|xdp| xdp.device.detach());
    }

    pub(super) fn xdp_devices(&self) -> Vec<String> {
        self.xdp.keys().cloned().collect()
    }

    pub(super) fn has_memif(&self) -> bool {
        !self.memifs.is_empty()
    }
}

fn refresh(name: &str, device: &mut XdpDevice) -> io::Result<()> {
    if !device.refresh()? {
        return Ok(());
    }
    let (shards, queues) = (device.queues().len(), device.queues());
    let count: usize = queues.iter().map(XdpQueues::count).sum();
    let mode = if queues[0].is_zero_copy() { "zero-copy" } else { "copy" };
    info!(device = %name, queues = count, %mode, "AF_XDP is on");
    if count < shards {
        warn!(device = %name, "some shards have no queue; `tpgate doctor` names the remedy");
    } else if device.transmit_queues() < shards {
        warn!(
            device = %name,
            "some shards have no transmit queue, and send through the kernel; \
             run: ethtool -L {name} tx {count}"
        );
    }
    Ok(())
}

fn memif_error(path: &str, error: &io::Error) -> anyhow::Error {
    let remedy = match error.kind() {
        ErrorKind::AddrInUse => "choose another `device`, or stop the program that `ss -xlp` shows",
        _ => "create its folder, and let the gateway's user write there",
    };
    anyhow!("cannot listen for memif at {path}: {error}; remedy: {remedy}")
}
