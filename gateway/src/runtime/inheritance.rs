//! SIGUSR2, in the new process: what the old one passes on, and taking over from it.

use std::fmt::Display;
use std::io;
use std::net::TcpListener;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::process::parent_id;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use tpgate_io::{Acceptor, Attachment, TunDevice, UdpSocket};
use tracing::error;

use super::notice::{Notice, spawn};
use super::sockets::Bound;
use super::{Gateway, rates};
use crate::channel::{Channel, Message, Offer};
use crate::config::{Config, Socket};
use crate::predecessor;
use crate::shared::routes;

/// This environment variable tells a process that its standard input is the channel to the old one.
pub(super) const VARIABLE: &str = "TPGATE_UPGRADE";
const BACKEND_TIMEOUT: Duration = Duration::from_secs(10);
/// In characters. A message has to fit the channel.
const LONGEST_CAUSE: usize = 4096;

/// One shard's descriptors for one listener: the datagram socket or TUN queue, and the TCP listener.
type Descriptors = (Option<OwnedFd>, Option<OwnedFd>);
/// A shard's socket from the old process, with a map from that process's listeners to ours.
pub(super) type Predecessor = (OwnedFd, Vec<Option<usize>>);

pub(crate) struct Inheritance {
    channel: Channel,
    offer: Offer,
    /// The old process.
    pid: u32,
    admin: Option<OwnedFd>,
    links: Vec<OwnedFd>,
    /// For each listener and shard.
    sockets: Vec<Vec<Descriptors>>,
}

impl Inheritance {
    /// Receives the old process's offer. Returns `None` unless an upgrade started this process.
    pub(crate) fn receive() -> Result<Option<Self>> {
        if std::env::var_os(VARIABLE).is_none() {
            return Ok(None);
        }
        let channel = Channel(Arc::new(io::stdin().as_fd().try_clone_to_owned()?.into()));
        let Ok((Message::Offer(offer), _)) = channel.receive() else {
            bail!("{VARIABLE} is set, but no gateway offers its sockets; unset it");
        };
        let next =
            || channel.receive()?.1.context("a descriptor did not arrive; raise RLIMIT_NOFILE");
        let admin = offer.admin.map(|_| next()).transpose()?;
        let links = (0..offer.shards).map(|_| next()).collect::<Result<_>>()?;
        let mut sockets = Vec::new();
        for listener in &offer.listeners {
            let shards =
                if listener.has_carrier || listener.has_acceptor { offer.shards } else { 0 };
            let both = |_| {
                Ok((
                    listener.has_carrier.then(next).transpose()?,
                    listener.has_acceptor.then(next).transpose()?,
                ))
            };
            sockets.push((0..shards).map(both).collect::<Result<_>>()?);
        }
        channel.tell(&Message::Starting);
        Ok(Some(Self { channel, offer, pid: parent_id(), admin, links, sockets }))
    }

    /// Gives a way to tell the old process why this one cannot start, for `ctl` to show.
    pub(crate) fn failure_reporter(&self) -> impl Fn(&dyn Display) + use<> {
        let channel = self.channel.clone();
        move |cause| {
            let cause = format!("{cause:#}").chars().take(LONGEST_CAUSE).collect();
            channel.tell(&Message::Failed(cause));
        }
    }

    pub(super) fn check(&self, config: &Config) -> Result<()> {
        ensure!(
            config.runtime.shards == self.offer.shards,
            "`shards` in [runtime] needs a restart"
        );
        Ok(())
    }

    /// The devices on which the old process has AF_XDP.
    pub(super) fn xdp_devices(&self) -> &[String] {
        &self.offer.xdp_devices
    }

    pub(super) fn take_sockets(&mut self, key: &str, options: &Socket) -> Result<Option<Bound>> {
        let mut offered = self.offer.listeners.iter().zip(&mut self.sockets);
        let Some((listener, fds)) = offered.find(|(it, fds)| it.key == key && !fds.is_empty())
        else {
            return Ok(None);
        };
        let attach = |(carrier, acceptor): Descriptors| {
            let attachment = match carrier {
                Some(fd) if listener.is_tun => TunDevice::inherit(fd).into(),
                Some(fd) => UdpSocket::inherit(fd, &options.udp)?.into(),
                None => Attachment::default(),
            };
            match acceptor {
                Some(fd) => Acceptor::inherit(fd).map(|acceptor| attachment.accepting(acceptor)),
                None => Ok(attachment),
            }
        };
        let shards = fds.drain(..).map(attach).collect::<io::Result<_>>()?;
        let (key, options) = (key.into(), options.clone());
        Ok(Some(Bound { key, options, address: listener.address, shards, interception: None }))
    }

    pub(super) fn take_admin(&mut self, config: &Config) -> Option<TcpListener> {
        self.admin.take().filter(|_| self.offer.admin == config.admin).map(Into::into)
    }

    pub(super) fn take_links(&mut self, bound: &[Bound]) -> Vec<Predecessor> {
        let offered = self.offer.listeners.iter();
        let live = offered.map(|old| (old.has_carrier || old.has_acceptor).then_some(&old.key));
        let positions: Vec<_> =
            live.map(|key| bound.iter().position(|it| Some(&it.key) == key)).collect();
        self.links.drain(..).map(|link| (link, positions.clone())).collect()
    }
}

impl Gateway {
    pub(super) fn take_over(&mut self, inheritance: Inheritance) -> Result<()> {
        let Inheritance { channel, offer, pid, .. } = inheritance;
        let mut settings = self.config.settings.clone();
        for backend in &mut settings.backends {
            for server in &mut backend.servers {
                server.draining =
                    offer.draining.contains(&(backend.name.clone(), server.name.clone()));
            }
        }
        let out =
            routes(&settings).filter(|(_, it)| offer.routes_out.contains(&it.settings().name));
        out.for_each(|(_, route)| route.set_available(false));
        let new_rates = rates::carry_over(&offer.route_rates, &settings, &settings);
        let timeout = if offer.is_ready { BACKEND_TIMEOUT } else { BACKEND_TIMEOUT / 10 };
        let obstacles = self.await_backends(&settings, timeout);
        ensure!(obstacles.is_empty() || !offer.is_ready, "{}", obstacles.join("; "));
        self.shared.publish(settings, |_| Vec::new())?;
        // A shard that has answered has the settings, and so refuses nothing that is passed to it.
        self.shared.reports();
        channel.send(&Message::Ready, None)?;
        ensure!(matches!(channel.receive()?.0, Message::Go), "the old process is shutting down");
        let older = predecessor::Predecessor::new(channel.clone(), pid, offer.answers_requests);
        self.shared.predecessor.get_or_init(|| older);
        // New flows already come here, so serving without a control socket is better than failing.
        if let Err(error) = self.serve_control(true) {
            error!("{error:#}");
        }
        self.spread_rates(new_rates);
        let (notify, shared) = (self.notify.clone(), self.shared.clone());
        self.predecessor = Some(channel);
        spawn("predecessor".into(), &self.notify, move || {
            shared.predecessor.get().inspect(|older| older.watch());
            Ok(notify.send(Notice::PredecessorGone)?)
        })
    }
}
