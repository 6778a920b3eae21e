//! The devices and programs of `[[transparent]]`, which follow the host's own devices.

use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, bail};
use tpgate_io::{Attachment, Device, Host, Interception, Protocols, Side, TunDevice};
use tpgate_shard::{ListenerSettings, ProtocolSettings};
use tpgate_transport::scps::{Compression, Route, Service};
use tracing::warn;

use super::Gateway;
use super::sockets::{Bound, retry_while_busy};
use crate::config::{Between, Socket};
use crate::shared::lock;

/// What the two listeners of an accelerator share. It ends when both have let go.
pub(super) type Shared = Arc<Mutex<Interception>>;

/// Makes the transparent listeners of one configuration ready, in their order.
#[derive(Default)]
pub(super) struct Opener {
    /// The LAN's side opens the TUN devices of both, and leaves the link's here.
    link_side: Option<(Shared, Vec<TunDevice>)>,
    /// Each route whose MTU has been lowered, with its replacement.
    narrowed: Vec<(Arc<Route>, Arc<Route>)>,
}

impl Opener {
    pub(super) fn open(
        &mut self,
        between: &Between,
        shards: usize,
    ) -> Result<(Shared, Vec<Attachment>)> {
        if let Some((shared, queues)) = self.link_side.take() {
            return Ok((shared, attachments(queues)));
        }
        let (Between { lan, link }, [lan_tun, link_tun]) = (between, between.tuns());
        let (interception, [lan_queues, link_queues]) =
            retry_while_busy(|| Interception::open([&lan_tun, &link_tun], shards))
                .with_context(|| format!("cannot accelerate between {lan} and {link}"))?;
        let shared = Arc::new(Mutex::new(interception));
        self.link_side = Some((shared.clone(), link_queues));
        Ok((shared, attachments(lan_queues)))
    }

    /// Gives a transparent listener the kernel's table, and holds its packets to the MTUs of the devices
    /// that they pass. If one shrinks later, the host's own ICMP errors say so.
    pub(super) fn complete(
        &mut self,
        listener: &mut ListenerSettings,
        bound: &Bound,
        sockets: &[Socket],
    ) -> Result<()> {
        let (Some(transparent), Some(between), Some(shared), ProtocolSettings::Scps(scps)) = (
            &mut listener.transparent,
            &bound.options.between,
            &bound.interception,
            &mut listener.protocol,
        ) else {
            return Ok(());
        };
        transparent.claims = Some(lock(shared).claims().clone());
        let mut names = vec![&between.lan];
        if transparent.side == Side::Link {
            // The host holds packets from the link to the LAN's MTU before they are diverted. Sections on
            // one link share its routes, so each of their LANs counts.
            let sections = sockets.iter().filter_map(|socket| socket.between.as_ref());
            names.extend(sections.filter(|it| it.link == between.link).map(|it| &it.lan));
            names.push(&between.link);
        }
        let (mut host, mut mtu) = (Host::open()?, u16::MAX);
        for name in names {
            mtu = mtu.min(host.device(name)?.and_then(|it| it.mtu.try_into().ok()).unwrap_or(mtu));
        }
        for route in scps.routes.iter_mut().chain([&mut scps.default_route]) {
            if mtu < route.settings().mtu {
                *route = self.narrow(route, mtu);
            }
        }
        Ok(())
    }

    /// The route with a smaller MTU. Listeners that shared it share the result.
    fn narrow(&mut self, route: &Arc<Route>, mtu: u16) -> Arc<Route> {
        if let Some((_, narrowed)) = self.narrowed.iter().find(|(it, _)| Arc::ptr_eq(it, route)) {
            return narrowed.clone();
        }
        let mut settings = route.settings().clone();
        settings.mtu = mtu;
        let narrowed = Arc::new(Route::new(settings));
        self.narrowed.push((route.clone(), narrowed.clone()));
        narrowed
    }
}

fn attachments(queues: Vec<TunDevice>) -> Vec<Attachment> {
    queues.into_iter().map(Into::into).collect()
}

/// What the link's side may be sent besides TCP.
fn protocols(link: &ListenerSettings) -> Protocols {
    let mut protocols = Protocols::default();
    if let ProtocolSettings::Scps(scps) = &link.protocol {
        protocols.scps = scps.opens == Service::Scps;
        protocols.compressed =
            scps.all_routes().any(|route| route.settings().compression != Compression::Off);
    }
    protocols
}

impl Gateway {
    /// Attaches an accelerator to its devices as they are now. The error says why the side of the
    /// listener at `position` passes no packets.
    pub(super) fn check_transparent(&mut self, host: &mut Host, position: usize) -> Result<()> {
        let (settings, bound) = (self.shared.settings(), self.bound[position].clone());
        let (Some(between), Some(shared), Some(other)) = (
            bound.options.between,
            bound.interception,
            settings.listeners[position].other_side(position),
        ) else {
            return Ok(());
        };
        let (lan_side, link_side) = (position.min(other), position.max(other));
        let mut interception = lock(&shared);
        if position == lan_side
            && self.shared.reports().iter().all(Option::is_some)
            && interception.reset_watchdog()?
        {
            let listener = &settings.listeners[link_side].name;
            warn!(%listener, "the gateway has stalled, and new connections went unaccelerated meanwhile");
        }
        let sides = [(Side::Lan, lan_side), (Side::Link, link_side)];
        for ((side, position), name) in sides.into_iter().zip(between.tuns()) {
            // Without both TUN devices, what is diverted would be lost.
            self.check_own_device(host, &mut interception, side, position, &name)
                .inspect_err(|_| interception.detach())?;
        }
        let lan = find(host, &between.lan).inspect_err(|_| interception.detach())?;
        let link = find(host, &between.link);
        interception
            .attach(&lan, link.as_ref().ok(), protocols(&settings.listeners[link_side]))
            .with_context(|| format!("cannot attach to {}", lan.name))?;
        require_working(&if position == lan_side { lan } else { link? })
    }

    /// A deleted TUN device is made again. One that is set down stays down.
    fn check_own_device(
        &mut self,
        host: &mut Host,
        interception: &mut Interception,
        side: Side,
        position: usize,
        name: &str,
    ) -> Result<()> {
        let queues = &self.bound[position].shards;
        if queues[0].carrier_fd().and_then(TunDevice::name_of).is_none() {
            let queues = interception.reopen(side, name, queues.len())?;
            self.replace_sockets(position, attachments(queues))?;
        }
        require_working(&find(host, name)?)
    }
}

fn find(host: &mut Host, name: &str) -> Result<Device> {
    host.device(name)?.with_context(|| format!("the device {name} does not exist"))
}

fn require_working(device: &Device) -> Result<()> {
    match device.fault() {
        Some(fault) => bail!(fault),
        None => Ok(()),
    }
}
