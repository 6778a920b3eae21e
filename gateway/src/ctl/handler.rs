//! What the gateway does for each request.

use std::io::Write;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, process};

use anyhow::{Context, Result, bail, ensure};
use crossbeam::channel::{Receiver, RecvTimeoutError, SendTimeoutError, bounded};
use tpgate_shard::{Command, Cursor, Filter, ListenerReport, Report};
use tpgate_transport::scps::Route;
use tracing::{debug, info};

use crate::ctl_protocol::{
    Change, Done, ListenerStatus, ProcessStatus, Reply, Request, RouteState, Selection, Servers,
    ShardStatus, Signal, Status, Traffic, write,
};
use crate::metrics::Metrics;
use crate::predecessor::Answer;
use crate::shared::{Order, Shared, routes};
use crate::{config, health, logging, records};

/// How often a long reply writes something. Only a write shows that the client has gone.
pub(super) const HEARTBEAT: Duration = Duration::from_millis(100);
/// How the error for an unknown listener starts. The next process of an upgrade goes by these words.
pub(super) const NO_LISTENER: &str = "no listener is named";

/// The error for a name that this process does not have, and that an older one may.
#[derive(Debug)]
pub(super) struct Unknown(String);

impl fmt::Display for Unknown {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// Each request covers this process and, through its predecessor, all older ones.
pub(crate) struct Handler {
    pub(crate) shared: Arc<Shared>,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) io: &'static str,
}

impl Handler {
    /// `delivered` disconnects once the client has the whole reply.
    pub(super) fn handle(
        &self,
        request: &Request,
        delivered: Receiver<()>,
        out: &mut impl Write,
    ) -> Result<()> {
        let reply = match request {
            Request::Flows { selection, limit } => return self.list(selection, *limit, out),
            Request::Packets(selection) => return self.capture(selection, out),
            Request::Reload => self.order(Change::Reload, delivered, out)?,
            Request::Upgrade => self.order(Change::Upgrade, delivered, out)?,
            Request::Status => Reply::Status(self.status()),
            Request::Metrics => Reply::Metrics(self.metrics.text()?),
            Request::Show { flow } => self.flow(flow, false, request)?,
            Request::Close { flow } => self.flow(flow, true, request)?,
            Request::Drain(servers) | Request::Resume(servers) => {
                let is_drain = matches!(request, Request::Drain(_));
                self.also_in_older(self.drain(servers, is_drain), request)?;
                let all = self.status().servers.into_iter();
                Reply::Servers(all.filter(|it| it.backend == servers.backend).collect())
            }
            Request::Routes => self.routes(None, self.older_reply(request)?),
            Request::Route { name, signal, rate } => {
                let is_rate = matches!(signal, Signal::Rate);
                ensure!(
                    is_rate == rate.is_some(),
                    "write `route NAME rate RATE`, or a signal without a rate"
                );
                let own = self.signal(name, *signal, rate.map(|it| it.0).filter(|&bits| bits > 0));
                self.routes(Some(name), self.also_in_older(own, request)?)
            }
            Request::LogLevel { level } => {
                logging::set_level(level.parse()?);
                self.older_reply(request)?;
                Reply::LogLevel(level.to_lowercase())
            }
        };
        Ok(write(out, &reply)?)
    }

    pub(super) fn ask_older(&self, request: &Request) -> Result<Option<Answer>> {
        self.shared.predecessor.get().map_or(Ok(None), |older| older.ask(request))
    }

    fn older_reply(&self, request: &Request) -> Result<Option<Reply>> {
        self.shared.predecessor.get().map_or(Ok(None), |older| older.reply_to(request))
    }

    /// Passes a request on that this process has carried out with the outcome `own`. The processes'
    /// configurations may differ, so a name has to be known to only one of them.
    fn also_in_older(&self, own: Result<()>, request: &Request) -> Result<Option<Reply>> {
        match (own, self.older_reply(request)?) {
            (Err(error), older) if older.is_none() || !error.is::<Unknown>() => Err(error),
            (_, older) => Ok(older),
        }
    }

    /// Has the control thread make a change, and waits for the outcome.
    fn order(
        &self,
        change: Change,
        delivered: Receiver<()>,
        out: &mut impl Write,
    ) -> Result<Reply> {
        let (outcome, outcomes) = bounded(1);
        let mut heartbeat = || write(out, &Reply::Missed(0)).and_then(|()| out.flush());
        let mut order = Order { change, outcome, delivered };
        while let Err(SendTimeoutError::Timeout(unsent)) =
            self.shared.orders.0.send_timeout(order, HEARTBEAT)
        {
            ensure!(!self.shared.is_draining(), "the gateway is shutting down");
            heartbeat()?;
            order = unsent;
        }
        loop {
            match outcomes.recv_timeout(HEARTBEAT) {
                Ok(Ok(pid)) => return Ok(Reply::Done(Done { change, pid })),
                Ok(Err(cause)) => bail!("the {} has failed: {cause}", change.name()),
                Err(RecvTimeoutError::Timeout) => heartbeat()?,
                Err(RecvTimeoutError::Disconnected) => bail!("the gateway is shutting down"),
            }
        }
    }

    pub(crate) fn status(&self) -> Status {
        let mut status = self.own_status();
        self.shared.predecessor.get().inspect(|older| older.add_to(&mut status));
        status
    }

    fn own_status(&self) -> Status {
        let (settings, answers) = (self.shared.settings(), self.shared.reports());
        let reports: Vec<Report> = answers.iter().flatten().cloned().collect();
        let buffer_bytes = |it: &Report| (it.inbound_bytes + it.outbound_bytes) as u64;
        let shards = answers.iter().map(|report| ShardStatus {
            up: report.is_some(),
            buffer_bytes: report.iter().map(buffer_bytes).sum(),
            traffic: traffic(report.iter().flat_map(|it| &it.listeners)),
        });
        let listeners = settings.listeners.iter().enumerate().filter_map(|(index, listener)| {
            let traffic = traffic(reports.iter().filter_map(|it| it.listeners.get(index)));
            (traffic.flows > 0 || !listener.retired).then(|| ListenerStatus {
                name: listener.name.clone(),
                protocol: listener.protocol.name().into(),
                carrier: config::carrier_name(listener.carrier).into(),
                address: listener.bind,
                traffic,
            })
        });
        let (version, pid) = (env!("CARGO_PKG_VERSION"), process::id());
        let uptime_ms = self.shared.started.elapsed().as_millis() as u64;
        let process = ProcessStatus {
            pid,
            version: Some(version.into()),
            uptime_ms: Some(uptime_ms),
            flows: Some(traffic(reports.iter().flat_map(|it| &it.listeners)).flows),
        };
        Status {
            version: version.into(),
            pid,
            io: self.io.into(),
            uptime_ms,
            processes: vec![process],
            last_failure: self.shared.last_failure(),
            draining: self.shared.is_draining(),
            obstacles: health::all_obstacles(&self.shared, &answers),
            shards: shards.collect(),
            listeners: listeners.collect(),
            servers: health::servers(&settings, &reports),
        }
    }

    pub(super) fn filter(&self, selection: &Selection) -> Result<Filter> {
        let mut filter = Filter::default();
        if let Some(name) = &selection.listener {
            let position = self.shared.settings().listeners.iter().position(|it| it.name == *name);
            filter.listener = Some(position.with_context(|| {
                Unknown(format!("{NO_LISTENER} {name:?}; `tpgate ctl status` lists them"))
            })?);
        }
        if let Some(text) = &selection.address {
            let (address, port) = tpgate_text::parse_ip_and_port(text)
                .with_context(|| format!("{text:?} is not an IP address"))?;
            (filter.address, filter.port) = (Some(address), port);
        }
        filter.identity = selection.identity.clone().unwrap_or_default().replace(' ', "");
        ensure!(
            filter.identity.chars().all(|it| it.is_ascii_hexdigit()),
            "{:?} is neither an ICCID nor hexadecimal",
            filter.identity
        );
        Ok(filter)
    }

    fn list(&self, selection: &Selection, limit: Option<u64>, out: &mut impl Write) -> Result<()> {
        let (mut filter, mut left) = (self.filter(selection).map(Some), limit.unwrap_or(u64::MAX));
        if let Ok(Some(filter)) = &filter {
            left = self.list_own(filter, left, out)?;
        }
        let request = Request::Flows { selection: selection.clone(), limit: Some(left) };
        if let Some(mut answer) = self.ask_older(&request)? {
            while let Some(reply) = answer.next()? {
                match reply {
                    // The older process may lack the listener that was asked for, as this one may.
                    Reply::Error(cause) if cause.starts_with(NO_LISTENER) => break,
                    Reply::Error(cause) => bail!(cause),
                    Reply::Missed(_) => write(out, &reply).and_then(|()| out.flush())?,
                    _ => write(out, &reply)?,
                }
                filter = Ok(None);
            }
        }
        filter.map(drop)
    }

    /// Lists up to `left` flows, and returns how many more may follow. The next page is asked for only
    /// once the client has taken the last.
    fn list_own(&self, filter: &Filter, mut left: u64, out: &mut impl Write) -> Result<u64> {
        for shard in 0..self.shared.shards() {
            let mut next = Some(Cursor::default());
            while let Some(from) = next.filter(|_| left > 0) {
                let filter = filter.clone();
                let page =
                    self.shared.ask(shard, |reply| Command::Flows { filter, from, reply })?;
                for flow in page.flows.iter().take(left.try_into().unwrap_or(usize::MAX)) {
                    write(out, &Reply::Flow(records::record(flow).into()))?;
                    left -= 1;
                }
                write(out, &Reply::Missed(0)).and_then(|()| out.flush())?;
                next = page.next;
            }
        }
        Ok(left)
    }

    /// A flow of an older process has that process's id after an `@`.
    fn flow(&self, name: &str, close: bool, request: &Request) -> Result<Reply> {
        let own = name.strip_suffix(&format!("@{}", process::id())).unwrap_or(name);
        let place =
            own.split_once('-').and_then(|(shard, id)| shard.parse().ok().zip(id.parse().ok()));
        let info = match place.filter(|&(shard, _)| shard < self.shared.shards()) {
            Some((shard, id)) => {
                self.shared.ask(shard, |reply| Command::Flow { id, close, reply })?
            }
            None => None,
        };
        let Some(info) = info else {
            let missing = || format!("there is no flow {name:?}; `tpgate ctl flows` lists them");
            // Processes number their flows alike, so a name without `@` is never an older one's.
            let older = if own.contains('@') { self.older_reply(request)? } else { None };
            return older.with_context(missing);
        };
        if close {
            info!(flow = name, "closed by an operator");
        }
        Ok(Reply::Flow(records::record(&info).into()))
    }

    fn drain(&self, Servers { backend, server }: &Servers, draining: bool) -> Result<()> {
        let _editing = self.shared.edit()?;
        let mut settings = Arc::unwrap_or_clone(self.shared.settings());
        let backends = settings.backends.iter_mut().filter(|it| it.name == *backend);
        let pool = backends.flat_map(|it| &mut it.servers);
        let meant =
            pool.filter(|it| !it.retired && server.as_ref().is_none_or(|name| *name == it.name));
        let count = meant.map(|it| it.draining = draining).count();
        let missing = "there is no such backend or server; `tpgate ctl status` lists them";
        ensure!(count > 0, Unknown(missing.into()));
        self.shared.publish(settings, |_| Vec::new())?;
        info!(backend, server, draining, "drain changed");
        Ok(())
    }

    /// `older` is the predecessor's reply to the same request.
    fn routes(&self, name: Option<&str>, older: Option<Reply>) -> Reply {
        let state = |(listener, route): (&str, &Arc<Route>)| RouteState {
            listener: listener.to_owned(),
            route: route.settings().name.clone(),
            prefix: route.settings().prefix.map(|it| format!("{}/{}", it.address, it.len)),
            rate: route.rate(),
            up: route.is_available(),
            estimate: route.estimate(),
        };
        let is_wanted = |it: &RouteState| name.is_none_or(|name| name == it.route);
        let mut all: Vec<_> =
            routes(&self.shared.settings()).map(state).filter(is_wanted).collect();
        if let Some(Reply::Routes(mut older)) = older {
            older.retain(|old| {
                !all.iter().any(|it| it.listener == old.listener && it.route == old.route)
            });
            all.append(&mut older);
        }
        Reply::Routes(all)
    }

    fn signal(&self, name: &str, signal: Signal, rate: Option<u64>) -> Result<()> {
        let mut all = self.shared.former_routes();
        let is_meant = |route: &Arc<Route>| route.settings().name == name;
        all.retain(is_meant);
        let former = all.len();
        all.extend(
            routes(&self.shared.settings()).map(|(_, route)| route.clone()).filter(is_meant),
        );
        ensure!(
            !all.is_empty(),
            Unknown(format!("no SCPS-TP route is named {name:?}; `tpgate ctl routes` lists them"))
        );
        // The routes in force come first, and a refusal by one that only old flows use is no error.
        for (position, route) in all.iter().enumerate().rev() {
            match signal {
                Signal::Up => route.set_available(true),
                Signal::Out => route.set_available(false),
                Signal::Corrupted => route.mark_corrupted(),
                Signal::Rate => match route.set_rate(rate) {
                    Err(error) if position >= former => {
                        bail!("the route keeps its rate: {}; {}", error.cause, error.remedy)
                    }
                    _ => {}
                },
            }
        }
        if matches!(signal, Signal::Rate) {
            // A modem's script may do this every second, and no flow has to be woken for it.
            debug!(route = name, rate, "the route has a new rate");
            return Ok(());
        }
        info!(route = name, ?signal, "route signalled");
        ensure!(
            self.shared.broadcast(|_| Command::Sweep),
            "a shard takes no commands, so its idle flows have not noticed yet"
        );
        Ok(())
    }
}

fn traffic<'a>(reports: impl Iterator<Item = &'a ListenerReport>) -> Traffic {
    reports.fold(Traffic::default(), |sum, it| Traffic {
        flows: sum.flows + (it.half_open + it.open) as u64,
        opened: sum.opened + it.accepted + it.dialled,
        packets_received: sum.packets_received + it.packets_in,
        packets_sent: sum.packets_sent + it.packets_out,
        sdus: sum.sdus + it.sdus_in + it.sdus_out,
        retransmissions: sum.retransmissions + it.retransmissions,
        drops: sum.drops + it.drops.iter().map(|(_, count)| count).sum::<u64>(),
    })
}
