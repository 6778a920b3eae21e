//! SIGHUP: a new configuration for the running shards.

use std::collections::HashSet;
use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use tpgate_shard::{Carrier, Command, MAX_LISTENERS, Settings};
use tracing::{error, info, warn};

use super::sockets::{self, Bound};
use super::{Gateway, merge, rates, resolver};
use crate::channel::Message;
use crate::config::{self, Config};
use crate::ctl_protocol::Change;
use crate::logging;
use crate::records::Recorder;
use crate::shared::{lock, routes};

/// How long new servers have to come up before the old ones get no more flows.
const BACKEND_TIMEOUT: Duration = Duration::from_secs(2);

impl Gateway {
    /// Loads the file again. Either all of it takes effect, or none of it.
    pub(crate) fn reload(&mut self, path: &Path) -> Result<(), String> {
        self.restore_control();
        let outcome = Config::load(path).map_err(Into::into).and_then(|config| self.apply(config));
        let outcome = outcome.map_err(|error| format!("{error:#}"));
        self.shared.note_outcome(Change::Reload, outcome.as_ref().err().map(String::as_str));
        match &outcome {
            Ok(()) => info!("reloaded"),
            Err(cause) => error!(cause, "the reload is refused, and the old configuration stays"),
        }
        outcome
    }

    fn apply(&mut self, mut config: Config) -> Result<()> {
        ensure!(self.successor.is_none(), "an upgrade is under way; signal the new process");
        let shared = self.shared.clone();
        let editing = shared.edit()?;
        let running = shared.settings();
        self.check_fixed_keys(&running, &config)?;
        sockets::raise_descriptor_limit(&config)?;
        let recorder = Recorder::start(&config.log)?;
        let bound = sockets::bind_listeners(&mut config, |key, _| {
            Ok(self.bound.iter().find(|it| it.key == key && !it.shards.is_empty()).cloned())
        })?;
        let (positions, all, added) = place(&self.bound, bound);
        ensure!(
            all.len() <= MAX_LISTENERS,
            "this process has had {MAX_LISTENERS} listeners; upgrade it with SIGUSR2"
        );

        // The new servers connect first, so that they are up when the listeners switch to them.
        let merged = merge::merge(&running, config.settings.clone(), &positions);
        shared.publish(merge::prepare(&running, &merged), |_| Vec::new())?;
        self.resolver = Some(resolver::spawn(&shared, &self.notify)?);
        self.await_backends(&merged, BACKEND_TIMEOUT);
        let mut former = lock(&shared.former_routes);
        former.retain(|route| route.strong_count() > 0);
        let kept: HashSet<_> = routes(&merged).map(|(_, route)| Arc::as_ptr(route)).collect();
        let replaced = routes(&running).filter(|(_, old)| !kept.contains(&Arc::as_ptr(old)));
        former.extend(replaced.map(|(_, old)| Arc::downgrade(old)));
        drop(former);
        let new_rates = rates::carry_over(&self.route_rates(), &config.settings, &merged);
        shared.publish(merged, |shard| {
            added.iter().map(|&it| (it, all[it].shards[shard].clone())).collect()
        })?;
        self.resolver = Some(resolver::spawn(&shared, &self.notify)?);

        logging::set_level(config.log.level);
        (self.bound, self.recorder, self.config) = (all, recorder, config);
        self.send_records();
        self.spread_rates(new_rates);
        self.tell_predecessor(&Message::Reopen);
        self.config.notes.iter().for_each(|note| warn!("{note}"));
        added.into_iter().for_each(|listener| self.announce_listener(listener));
        drop(editing);
        self.handle_carrier_change();
        Ok(())
    }

    fn check_fixed_keys(&self, running: &Settings, new: &Config) -> Result<()> {
        let (old, was, is) = (&self.config, &self.config.runtime, &new.runtime);
        ensure!(was.shards == is.shards, "`shards` in [runtime] needs a restart");
        let changes = [
            ("`io` in [runtime]", was.io != is.io),
            ("`pin` in [runtime]", was.pin != is.pin),
            ("`gso` in [runtime]", was.gso != is.gso),
            ("`batch_wait` in [runtime]", was.batch_wait != is.batch_wait),
            ("`busy_poll` in [runtime]", was.busy_poll != is.busy_poll),
            ("`listen` in [admin]", old.admin != new.admin),
            ("`control` in [admin]", old.control != new.control),
            ("`format` in [log]", old.log.format != new.log.format),
        ];
        if let Some((key, _)) = changes.iter().find(|(_, has_changed)| *has_changed) {
            bail!("{key} needs a restart, or an upgrade with SIGUSR2");
        }
        let is_bypass = |carrier| matches!(carrier, Carrier::Xdp | Carrier::Memif);
        let mut bypasses = running.listeners.iter().filter(|it| is_bypass(it.carrier)).count();
        for (listener, socket) in new.settings.listeners.iter().zip(&new.sockets) {
            let (key, name) = (sockets::key(listener, socket), &listener.name);
            let bound = self.bound.iter().find(|it| it.key == key && !it.shards.is_empty());
            if is_bypass(listener.carrier) {
                let carrier = config::carrier_name(listener.carrier);
                let Some(bound) = bound else {
                    bail!("the new {carrier} listener `{name}` needs a restart");
                };
                ensure!(
                    bound.options.router == socket.router,
                    "`router` of `{name}` needs a restart"
                );
                bypasses -= 1;
            }
            let Some(was) = bound.map(|it| &it.options.udp) else { continue };
            ensure!(
                was.v6_only == socket.udp.v6_only,
                "`bind` needs a restart to share the port of `{name}` between IP versions"
            );
            ensure!(
                *was == socket.udp,
                "`receive_buffer` or `send_buffer` of `{name}` needs a restart, or an upgrade with SIGUSR2"
            );
        }
        ensure!(bypasses == 0, "removing an xdp or memif listener needs a restart");
        Ok(())
    }

    pub(crate) fn has_retired_sockets(&self) -> bool {
        let settings = self.shared.settings();
        let mut listeners = settings.listeners.iter().zip(&self.bound);
        listeners.any(|(it, bound)| it.retired && !bound.shards.is_empty())
    }

    /// Closes the sockets of retired listeners whose flows have ended.
    pub(crate) fn close_retired_sockets(&mut self) {
        let settings = self.shared.settings();
        for number in 0..self.bound.len() {
            // The two sides of an accelerator need each other, so they are closed together.
            let other = settings.listeners[number].other_side(number);
            let together = number..=other.unwrap_or(number);
            let is_empty = |report: &Option<tpgate_shard::Report>| {
                let listeners = report.as_ref().and_then(|it| it.listeners.get(together.clone()));
                listeners.is_some_and(|listeners| {
                    listeners
                        .iter()
                        .all(|it| it.half_open + it.open + it.closing + it.networks == 0)
                })
            };
            if settings.listeners[number].retired
                && !together.is_empty()
                && !self.bound[number].shards.is_empty()
                && self.predecessor.is_none()
                && self.successor.is_none()
                && self.shared.reports().iter().all(is_empty)
            {
                self.close_sockets(together, &settings);
            }
        }
    }

    fn close_sockets(&mut self, listeners: RangeInclusive<usize>, settings: &Settings) {
        self.bound[listeners.clone()].iter_mut().for_each(|bound| bound.interception = None);
        if listeners.clone().all(|number| self.shared.broadcast(|_| Command::Detach(number))) {
            for number in listeners {
                self.bound[number].shards.clear();
                info!(listener = %settings.listeners[number].name, "closed");
            }
        }
    }
}

/// Gives each listener of a new file its position among the running ones. Returns those positions,
/// the sockets of all listeners by position, and the positions whose sockets are new.
fn place(running: &[Bound], new: Vec<Bound>) -> (Vec<usize>, Vec<Bound>, Vec<usize>) {
    let (mut positions, mut all, mut added) = (Vec::new(), running.to_vec(), Vec::new());
    for bound in new {
        let position = all.iter().position(|it| it.key == bound.key).unwrap_or(all.len());
        positions.push(position);
        match all.get_mut(position) {
            Some(place) if !place.shards.is_empty() => continue,
            Some(place) => *place = bound,
            None => all.push(bound),
        }
        added.push(position);
    }
    (positions, all, added)
}
