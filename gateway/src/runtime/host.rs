//! Following the host's devices and addresses: a carrier that they break is reported, and mended
//! where that is possible.

use std::collections::BTreeMap;
use std::io;
use std::net::{Shutdown, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use crossbeam::channel::{Sender, bounded};
use socket2::SockRef;
use tpgate_io::{Attachment, Device, Host, HostChanges, TunDevice};
use tpgate_shard::{Carrier, ListenerSettings};
use tracing::{info, warn};

use super::notice::{Notice, spawn};
use super::sockets::Bound;
use super::{Gateway, peers, sockets};

/// A carrier that is down, or has a device of its own, is checked this often without a notification.
/// That tries a failed repair again, and finds changes of routes and queues.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// The time from a notification to the check. One change brings several notifications, and the kernel
/// announces an address before it has added the routes.
const SETTLING_TIME: Duration = Duration::from_millis(50);

/// What the control thread knows of the host.
pub(super) struct Watch {
    pub(super) host: Host,
    /// The device that each listener was last seen on, by the listener's position.
    devices: BTreeMap<usize, Device>,
    /// Tells the watching thread how long to wait for the next notification.
    timeouts: Sender<Option<Duration>>,
    changes: HostChanges,
}

impl Watch {
    /// Remembers a listener's device, and logs how it differs from the last one.
    fn note_device(&mut self, position: usize, listener: &str, device: &Device) {
        let Some(former) = self.devices.insert(position, device.clone()) else { return };
        if former.index != device.index {
            info!(%listener, device = %device.name, "the listener is on a new device");
        }
        if former.mtu != device.mtu {
            info!(%listener, device = %device.name, mtu = device.mtu, "the device has a new MTU");
        }
    }
}

impl Gateway {
    /// Checks the carriers, and starts the thread that prompts the later checks.
    pub(super) fn watch_host(&mut self) -> Result<()> {
        let (mut changes, host) = match HostChanges::subscribe()
            .and_then(|it| Ok((it, Host::open()?)))
        {
            Ok(sockets) => sockets,
            Err(error) => {
                warn!(%error, "cannot follow the host's devices and addresses; allow AF_NETLINK");
                return Ok(());
            }
        };
        let (timeouts, next_timeout) = bounded(1);
        self.watch =
            Some(Watch { host, devices: BTreeMap::new(), timeouts, changes: changes.clone() });
        self.handle_host_change();
        let notify = self.notify.clone();
        spawn("host".into(), &self.notify, move || {
            for timeout in next_timeout {
                changes.wait(timeout)?;
                thread::sleep(SETTLING_TIME);
                // Without a control thread the loop ends.
                let _ = notify.send(Notice::HostChanged);
            }
            Ok(())
        })
    }

    /// Checks the carriers after a change in the gateway itself. The watching thread may be waiting
    /// without a timeout, so it is woken to learn whether the carriers now need polling.
    pub(super) fn handle_carrier_change(&mut self) {
        self.check_carriers();
        if let Some(Err(error)) = self.watch.as_ref().map(|watch| watch.changes.wake()) {
            warn!(%error, "the carriers are not checked again until the host changes");
        }
    }

    pub(super) fn handle_host_change(&mut self) {
        self.check_carriers();
        let needs_polling = |(position, bound): (usize, &Bound)| {
            !bound.shards.is_empty()
                && (bound.options.device.is_some() || !self.shared.carriers.is_up(position))
        };
        // If an upgrade fails, this process has to catch up on what it has left to the new one.
        let polls = self.successor.is_some() || self.bound.iter().enumerate().any(needs_polling);
        if let Some(watch) = &self.watch {
            let _ = watch.timeouts.try_send(polls.then_some(CHECK_INTERVAL));
        }
    }

    /// During an upgrade only the newest process mends, or two would open the same device.
    pub(super) fn check_carriers(&mut self) {
        if self.successor.is_some() || self.shared.stopping.load(Ordering::SeqCst) {
            return self.bypasses.detach_changed_xdp();
        }
        let Some(mut watch) = self.watch.take() else { return };
        for (position, listener) in self.shared.settings().listeners.iter().enumerate() {
            if !self.bound[position].shards.is_empty() {
                let fault = self.check_carrier(&mut watch, position, listener).err();
                let reason = fault.map(|error| format!("{error:#}"));
                self.shared.carriers.report(position, &listener.name, reason);
            }
        }
        self.watch = Some(watch);
    }

    /// Mends what it can. The error says why the carrier is still down.
    fn check_carrier(
        &mut self,
        watch: &mut Watch,
        position: usize,
        listener: &ListenerSettings,
    ) -> Result<()> {
        if let Some(name) = self.xdp_device(position, listener) {
            self.bypasses.check_xdp(&name, &mut watch.host, self.predecessor.is_some())?;
        }
        match listener.carrier {
            _ if listener.transparent.is_some() => {
                self.check_transparent(&mut watch.host, position)?
            }
            Carrier::Tun => self.check_tun(watch, position, listener)?,
            Carrier::Udp | Carrier::Xdp | Carrier::Ip | Carrier::Tpkt => {
                self.follow_scope(watch, position, listener)?;
                if let Some(device) = check_address(&mut watch.host, self.bound[position].address)?
                {
                    watch.note_device(position, &listener.name, &device);
                }
            }
            _ => {}
        }
        listener.outbound.iter().try_for_each(peers::check)?;
        let acceptor = self.bound[position].shards[0].acceptor();
        match acceptor.filter(|_| listener.outbound.is_some()) {
            Some(acceptor) => check_address(&mut watch.host, acceptor.local_addr()).map(drop),
            None => Ok(()),
        }
    }

    fn xdp_device(&self, position: usize, listener: &ListenerSettings) -> Option<String> {
        self.bound[position].options.device.clone().filter(|_| listener.carrier == Carrier::Xdp)
    }

    /// A deleted device is made again. One that is set down stays down, and gets its route back when
    /// it comes up.
    fn check_tun(
        &mut self,
        watch: &mut Watch,
        position: usize,
        listener: &ListenerSettings,
    ) -> Result<()> {
        let name = |gateway: &Self| {
            gateway.bound[position].shards[0].carrier_fd().and_then(TunDevice::name_of)
        };
        if name(self).is_none() {
            self.open_again(position, listener.clone()).context("the TUN device is gone")?;
        }
        let device = name(self).map(|name| watch.host.device(&name)).transpose()?.flatten();
        let device = device.context("the TUN device is gone")?;
        watch.note_device(position, &listener.name, &device);
        if let Some(fault) = device.fault() {
            bail!(fault);
        }
        let address = listener.bind.ip();
        let was_lost = watch.host.route_to(address, &device);
        if was_lost.with_context(|| format!("no route leads {address} to {}", device.name))? {
            info!(listener = %listener.name, device = %device.name, "restored the route");
        }
        Ok(())
    }

    /// A socket on a link-local address is tied to its device's index, so it has to be bound again
    /// when the device is replaced. Other sockets work again as soon as their address is back.
    fn follow_scope(
        &mut self,
        watch: &mut Watch,
        position: usize,
        listener: &ListenerSettings,
    ) -> Result<()> {
        let SocketAddr::V6(mut address) = self.bound[position].address else { return Ok(()) };
        let former = watch.devices.get(&position).filter(|_| address.scope_id() != 0);
        let Some(name) = former.map(|device| &device.name) else { return Ok(()) };
        if watch.host.device_at(address.scope_id())?.is_some() {
            return Ok(());
        }
        let device =
            watch.host.device(name)?.ok_or_else(|| anyhow!("the device {name} is gone"))?;
        address.set_scope_id(device.index);
        check_address(&mut watch.host, address.into())?;
        let mut listener = listener.clone();
        listener.bind = address.into();
        self.open_again(position, listener)
    }

    /// Replaces a listener's sockets with new ones at `listener.bind`.
    fn open_again(&mut self, position: usize, mut listener: ListenerSettings) -> Result<()> {
        let (bound, is_tpkt) = (&self.bound[position], listener.carrier == Carrier::Tpkt);
        let mut options = bound.options.clone();
        // An outbound listener's TCP sockets have an address of their own, and are kept.
        options.accept = is_tpkt.then_some(listener.bind);
        let mut shards =
            sockets::bind(&mut listener, &options, bound.shards.len(), "the listener")?;
        for (new, old) in shards.iter_mut().zip(&bound.shards) {
            if let Some(acceptor) = old.acceptor().filter(|_| !is_tpkt) {
                *new = new.clone().accepting(acceptor.clone());
            }
        }
        if let Some(acceptor) = shards[0].acceptor().filter(|_| is_tpkt) {
            acceptor.steer(listener.protocol.steering(shards.len()))?;
        }
        if let Some(name) = self.xdp_device(position, &listener) {
            self.bypasses.add_queues(&name, &mut shards);
        }
        let former = self.replace_sockets(position, shards)?;
        self.bound[position].address = listener.bind;
        for acceptor in former.iter().filter_map(Attachment::acceptor).filter(|_| is_tpkt) {
            // This ends the accepts that wait on the old socket. It fails only if there are none.
            let _ = SockRef::from(acceptor).shutdown(Shutdown::Both);
        }
        info!(listener = %listener.name, "opened the carrier again");
        Ok(())
    }

    /// Gives each shard its entry of `shards` for a listener, and returns the former ones.
    pub(super) fn replace_sockets(
        &mut self,
        position: usize,
        shards: Vec<Attachment>,
    ) -> Result<Vec<Attachment>> {
        let _editing = self.shared.edit()?;
        let settings = Arc::unwrap_or_clone(self.shared.settings());
        self.shared.publish(settings, |shard| vec![(position, shards[shard].clone())])?;
        Ok(std::mem::replace(&mut self.bound[position].shards, shards))
    }
}

/// Fails unless packets can reach a socket on `address`. Returns the device that has the address.
fn check_address(host: &mut Host, mut address: SocketAddr) -> Result<Option<Device>> {
    if address.ip().is_unspecified() {
        return Ok(None);
    }
    let Some(device) = host.device_with(address)? else {
        // With `ip_nonlocal_bind`, a standby node waits for an address that another node has. It has
        // to be ready without the address, or it would never be given it.
        address.set_port(0);
        let probe = UdpSocket::bind(address).map_err(|error| error.kind());
        return match probe {
            Ok(_) | Err(io::ErrorKind::AddrInUse) => Ok(None),
            Err(_) => bail!("this host does not have the address {}", address.ip()),
        };
    };
    // A dummy device or a bridge without ports only holds addresses, whose packets arrive on other devices.
    match device.fault().filter(|_| !matches!(device.kind.as_str(), "dummy" | "bridge")) {
        Some(fault) => bail!(fault),
        None => Ok(Some(device)),
    }
}
