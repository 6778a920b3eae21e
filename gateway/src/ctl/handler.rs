//! What the gateway does for each request.

use std::io::Write;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, UNIX_EPOCH};

use anyhow::{Context, Result, anyhow, bail, ensure};
use crossbeam::channel::{Receiver, bounded};
use tpgate_shard::{Captured, Command, Cursor, Filter, ListenerReport, Report, Tap};
use tpgate_transport::scps::Route;
use tracing::info;

use crate::ctl_protocol::{
    ListenerStatus, Packet, Reply, Request, RouteState, Selection, Servers, ShardStatus, Signal,
    Status, Traffic, write,
};
use crate::shared::{Shared, routes};
use crate::{config, health, logging, records};

/// Packets that may wait for a capture's reader. Further ones are counted as missed.
const QUEUED_PACKETS: usize = 4096;
/// How often a long reply writes something. Only a write shows that the client has gone.
const HEARTBEAT: Duration = Duration::from_millis(100);

pub(super) struct Handler {
    pub(super) shared: Arc<Shared>,
    pub(super) io: &'static str,
    /// Only one capture runs at a time, and holds this lock.
    pub(super) capturing: Mutex<()>,
}

impl Handler {
    pub(super) fn handle(&self, request: Request, out: &mut impl Write) -> Result<()> {
        let reply = match request {
            Request::Flows { selection, limit } => return self.list(&selection, limit, out),
            Request::Packets(selection) => return self.capture(&selection, out),
            Request::Status => Reply::Status(self.status()),
            Request::Show { flow } => self.flow(&flow, false)?,
            Request::Close { flow } => self.flow(&flow, true)?,
            Request::Drain(servers) => self.drain(&servers, true)?,
            Request::Resume(servers) => self.drain(&servers, false)?,
            Request::Routes => self.routes(None),
            Request::Route { name, signal } => self.signal(&name, signal)?,
            Request::LogLevel { level } => {
                logging::set_level(level.parse()?);
                Reply::LogLevel(level.to_lowercase())
            }
        };
        Ok(write(out, &reply)?)
    }

    fn status(&self) -> Status {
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
        Status {
            version: env!("CARGO_PKG_VERSION").into(),
            pid: std::process::id(),
            io: self.io.into(),
            uptime_ms: self.shared.started.elapsed().as_millis() as u64,
            draining: self.shared.is_draining(),
            obstacles: health::obstacles(&settings, &answers),
            shards: shards.collect(),
            listeners: listeners.collect(),
            servers: health::servers(&settings, &reports),
        }
    }

    fn filter(&self, selection: &Selection) -> Result<Filter> {
        let mut filter = Filter::default();
        if let Some(name) = &selection.listener {
            let position = self.shared.settings().listeners.iter().position(|it| it.name == *name);
            filter.listener = Some(position.with_context(|| {
                format!("no listener is named {name:?}; `tpgate ctl status` lists them")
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

    /// Lists flows page by page. The next page is asked for only once the client has taken the last.
    fn list(&self, selection: &Selection, limit: Option<u64>, out: &mut impl Write) -> Result<()> {
        let (filter, mut left) = (self.filter(selection)?, limit.unwrap_or(u64::MAX));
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
        Ok(())
    }

    fn flow(&self, name: &str, close: bool) -> Result<Reply> {
        let place =
            name.split_once('-').and_then(|(shard, id)| shard.parse().ok().zip(id.parse().ok()));
        let info = match place.filter(|&(shard, _)| shard < self.shared.shards()) {
            Some((shard, id)) => {
                self.shared.ask(shard, |reply| Command::Flow { id, close, reply })?
            }
            None => None,
        };
        let info = info
            .with_context(|| format!("there is no flow {name:?}; `tpgate ctl flows` lists them"))?;
        if close {
            info!(flow = name, "closed by an operator");
        }
        Ok(Reply::Flow(records::record(&info).into()))
    }

    fn drain(&self, Servers { backend, server }: &Servers, draining: bool) -> Result<Reply> {
        let _editing = self.shared.edit()?;
        let mut settings = Arc::unwrap_or_clone(self.shared.settings());
        let backends = settings.backends.iter_mut().filter(|it| it.name == *backend);
        let pool = backends.flat_map(|it| &mut it.servers);
        let meant =
            pool.filter(|it| !it.retired && server.as_ref().is_none_or(|name| *name == it.name));
        let count = meant.map(|it| it.draining = draining).count();
        ensure!(count > 0, "there is no such backend or server; `tpgate ctl status` lists them");
        self.shared.publish(settings, |_| Vec::new())?;
        info!(backend, server, draining, "drain changed");
        let servers = self.status().servers.into_iter().filter(|it| it.backend == *backend);
        Ok(Reply::Servers(servers.collect()))
    }

    fn routes(&self, name: Option<&str>) -> Reply {
        let state = |(listener, route): (&str, &Arc<Route>)| RouteState {
            listener: listener.to_owned(),
            route: route.settings().name.clone(),
            prefix: route.settings().prefix.map(|it| format!("{}/{}", it.address, it.len)),
            rate: route.settings().rate,
            up: route.is_available(),
        };
        let is_wanted = |it: &RouteState| name.is_none_or(|name| name == it.route);
        Reply::Routes(routes(&self.shared.settings()).map(state).filter(is_wanted).collect())
    }

    fn signal(&self, name: &str, signal: Signal) -> Result<Reply> {
        let mut all = self.shared.former_routes();
        all.extend(routes(&self.shared.settings()).map(|(_, route)| route.clone()));
        all.retain(|route| route.settings().name == name);
        ensure!(
            !all.is_empty(),
            "no SCPS-TP route is named {name:?}; `tpgate ctl routes` lists them"
        );
        for route in all {
            match signal {
                Signal::Up => route.set_available(true),
                Signal::Out => route.set_available(false),
                Signal::Corrupted => route.mark_corrupted(),
            }
        }
        info!(route = name, ?signal, "route signalled");
        ensure!(
            self.shared.broadcast(|_| Command::Sweep),
            "a shard takes no commands, so its idle flows have not noticed yet"
        );
        Ok(self.routes(Some(name)))
    }

    fn capture(&self, selection: &Selection, out: &mut impl Write) -> Result<()> {
        // The last capture notices only at its next heartbeat that its reader has gone.
        let retry = |_| {
            std::thread::sleep(3 * HEARTBEAT);
            self.capturing.try_lock()
        };
        let lock = self.capturing.try_lock().or_else(retry);
        let _capturing = lock.map_err(|_| anyhow!("another capture is running"))?;
        let (sender, packets) = bounded(QUEUED_PACKETS);
        let tap = Tap::new(self.filter(selection)?, sender);
        self.shared.broadcast(|_| Command::Capture(Some(tap.clone())));
        let outcome = self.relay_packets(&tap, &packets, out);
        self.shared.broadcast(|_| Command::Capture(None));
        outcome
    }

    /// Writes the captured packets until the client has gone.
    fn relay_packets(
        &self,
        tap: &Tap,
        packets: &Receiver<Captured>,
        out: &mut impl Write,
    ) -> Result<()> {
        // A shard that has answered has the tap, so the first heartbeat says that nothing is missed.
        ensure!(self.shared.reports().iter().all(Option::is_some), "a shard does not answer");
        while !self.shared.is_superseded() {
            write(out, &Reply::Missed(tap.missed())).and_then(|()| out.flush())?;
            let deadline = Instant::now() + HEARTBEAT;
            while Instant::now() < deadline
                && let Ok(packet) = packets.recv_deadline(deadline)
            {
                let listener = &self.shared.settings().listeners[packet.listener];
                let packet = Packet {
                    micros: packet.time.duration_since(UNIX_EPOCH).unwrap_or_default().as_micros()
                        as u64,
                    carrier: config::carrier_name(listener.carrier).into(),
                    peer: packet.path.peer,
                    local: (packet.path.local, listener.bind.port()).into(),
                    outgoing: packet.is_outgoing,
                    bytes: hex::encode(packet.bytes),
                };
                write(out, &Reply::Packet(packet))?;
            }
        }
        bail!("the gateway has been upgraded; start the capture again")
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
