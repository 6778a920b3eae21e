//! Starting a gateway: its sockets first, then the shards, then the control threads.

use std::io;
use std::sync::Arc;

use anyhow::{Context, Result};
use crossbeam::channel::unbounded;
use tpgate_io::Waker;
use tpgate_shard::Group;
use tracing::{info, warn};

use super::bypass::Bypasses;
use super::inheritance::Inheritance;
use super::notice::spawn;
use super::{Gateway, resolver, sockets};
use crate::admin;
use crate::channel::Message;
use crate::config::{self, Config};
use crate::metrics::Metrics;
use crate::records::Recorder;
use crate::shared::Shared;

impl Gateway {
    /// Returns once every shard serves.
    pub(crate) fn start(mut config: Config, mut inheritance: Option<Inheritance>) -> Result<Self> {
        sockets::raise_descriptor_limit(&config)?;
        inheritance.iter().try_for_each(|it| it.check(&config))?;
        let mut bound = sockets::bind_listeners(&mut config, |key, socket| {
            inheritance.as_mut().map_or(Ok(None), |it| it.take_sockets(key, socket))
        })?;
        let inherited = inheritance.as_ref().map_or(&[][..], Inheritance::xdp_devices);
        let bypasses = Bypasses::open(&config, &mut bound, inherited)?;
        let admin = match inheritance.as_mut().and_then(|it| it.take_admin(&config)) {
            None => config.admin.map(sockets::bind_admin).transpose()?,
            inherited => inherited,
        };
        let wakers =
            (0..config.runtime.shards).map(|_| Waker::new()).collect::<io::Result<Vec<_>>>();
        let wakers = wakers.context("cannot create an eventfd")?;
        // In an upgrade this process accepts no flow until it has taken over, since a failure before
        // that would lose the flow.
        let mut settings = config.settings.clone();
        settings.listeners.iter_mut().for_each(|listener| listener.retired = inheritance.is_some());
        let (notify, notices) = unbounded();
        let shared = Arc::new(Shared::new(settings, Group::new(wakers.clone())));
        let mut gateway = Self {
            metrics: Arc::new(Metrics::new(shared.clone())),
            shared,
            recorder: Recorder::start(&config.log)?,
            config,
            bound,
            bypasses,
            wakers,
            notify,
            notices,
            started: Vec::new(),
            has_fallen_back: false,
            finished: 0,
            stopped: 0,
            admin,
            control: None,
            resolver: None,
            watch: None,
            predecessor: None,
            successor: None,
            must_stop: false,
        };
        gateway.start_shards(inheritance.as_mut())?;
        match inheritance {
            Some(inheritance) => gateway.take_over(inheritance)?,
            None => gateway.serve_control(false)?,
        }
        gateway.watch_host()?;
        if let Some(listener) = &gateway.admin {
            let (shared, metrics) = (gateway.shared.clone(), gateway.metrics.clone());
            let server = admin::Server::new(listener.try_clone()?, shared, metrics)
                .context("cannot serve HTTP")?;
            spawn("admin".into(), &gateway.notify, move || Ok(server.run()?))?;
        }
        gateway.announce()?;
        gateway.tell_predecessor(&Message::Serving);
        Ok(gateway)
    }

    fn start_shards(&mut self, inheritance: Option<&mut Inheritance>) -> Result<()> {
        self.send_records();
        let links = inheritance.map(|it| it.take_links(&self.bound)).unwrap_or_default();
        self.spawn_shards(links)?;
        while self.started.len() < self.shared.shards() {
            self.handle(self.notices.recv()?)?;
        }
        self.resolver = Some(resolver::spawn(&self.shared, &self.notify)?);
        Ok(())
    }

    fn announce(&self) -> Result<()> {
        let settings = self.shared.settings();
        let used = config::used_backends(&settings);
        self.config.notes.iter().for_each(|note| warn!("{note}"));
        for (index, backend) in settings.backends.iter().enumerate() {
            if !backend.servers.is_empty() && !used.contains(&index) {
                warn!(backend = %backend.name, "no listener uses this backend");
            }
        }
        (0..self.bound.len()).for_each(|listener| self.announce_listener(listener));
        if let Some(listener) = &self.admin {
            info!(address = %listener.local_addr()?, "admin listening");
        }
        info!(version = %env!("CARGO_PKG_VERSION"), shards = self.shared.shards(), io = %self.io_name(), "started");
        Ok(())
    }
}
