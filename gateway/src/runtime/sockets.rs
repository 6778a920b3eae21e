//! Binding the gateway's sockets, and the kernel limits that bear on them.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use tpgate_io::{Attachment, UdpOptions, UdpSocket};
use tpgate_shard::{Carrier, ListenerSettings, Mode, ProtocolSettings};
use tracing::{info, warn};

use super::peers;
use super::transparent;
use crate::admin;
use crate::config::{self, Config, Socket};

/// Standard streams, signals, the resolver, the admin server's own, and a few backend connections.
const BASE_DESCRIPTORS: usize = 32;
/// The ring or epoll instance, its timer and the waker, with room for one copy.
const SHARD_DESCRIPTORS: usize = 4;
/// For each shard on AF_XDP or memif: its eventfd, and the socket or the rings' eventfds.
const BYPASS_DESCRIPTORS: usize = 3;
/// The IP protocol number of ISO 8073 class 4.
const ISO_TP4: u8 = 29;
const RELEASE_WAIT: Duration = Duration::from_secs(1);

/// The number of file descriptors without which the gateway does not start.
pub(crate) fn descriptors_needed(config: &Config) -> u64 {
    let settings = &config.settings;
    let links = settings.backends.iter().map(|backend| match &backend.mode {
        Mode::Mux(mux) => mux.links * backend.servers.len(),
        Mode::Http(http) => http.connections * backend.servers.len(),
        _ => 0,
    });
    let acceptors = config.sockets.iter().filter(|socket| socket.accept.is_some()).count();
    let is_bypass = |it: &&ListenerSettings| matches!(it.carrier, Carrier::Xdp | Carrier::Memif);
    let bypasses = BYPASS_DESCRIPTORS * settings.listeners.iter().filter(is_bypass).count();
    let sockets = settings.listeners.len() + acceptors + bypasses;
    let per_shard = SHARD_DESCRIPTORS + sockets + links.sum::<usize>();
    let admin = config.admin.map_or(0, |_| admin::MAX_CLIENTS);
    (BASE_DESCRIPTORS + admin + config.runtime.shards * per_shard) as u64
}

pub(super) fn raise_descriptor_limit(config: &Config) -> Result<()> {
    let (settings, needed) = (&config.settings, descriptors_needed(config));
    let limit = tpgate_io::raise_descriptor_limit(needed)?;

    let room = limit.saturating_sub(needed);
    let has_connection_mode = settings.listeners.iter().any(|it| it.outbound.is_some())
        || (settings.backends.iter())
            .any(|it| matches!(it.mode, Mode::Connection(_)) && !it.servers.is_empty());
    if has_connection_mode && room < settings.limits.max_flows as u64 {
        info!(
            limit,
            flows = room,
            "RLIMIT_NOFILE allows fewer flows in connection mode than max_flows"
        );
    }
    Ok(())
}

/// One listener's sockets.
#[derive(Clone, Debug)]
pub(super) struct Bound {
    /// Describes the sockets as configured. A reload or an upgrade reuses them for the listener with
    /// the same key, so its format must not change between releases.
    pub(super) key: String,
    pub(super) options: Socket,
    /// The listener's address, with its real port.
    pub(super) address: SocketAddr,
    /// One for each shard, or none once a retired listener has let go of them.
    pub(super) shards: Vec<Attachment>,
    /// What diverts packets to a transparent listener.
    pub(super) interception: Option<transparent::Shared>,
}

pub(super) fn key(listener: &ListenerSettings, socket: &Socket) -> String {
    let (protocol, carrier) = (listener.protocol.name(), config::carrier_name(listener.carrier));
    let (bind, device) = (listener.bind, socket.device.as_deref().unwrap_or("-"));
    let accept = socket.accept.map_or("-".into(), |accept| accept.to_string());
    // Several listeners may ask for port 0, and then only their names tell them apart.
    let is_any = matches!(listener.carrier, Carrier::Udp | Carrier::Xdp | Carrier::Tpkt)
        && socket.accept.unwrap_or(bind).port() == 0;
    let name = if is_any { &listener.name } else { "-" };
    format!("{protocol} {carrier} {bind} {device} {accept} {name}")
}

/// Binds the sockets that `existing` does not supply, and writes the real addresses into the settings.
pub(super) fn bind_listeners(
    config: &mut Config,
    mut existing: impl FnMut(&str, &Socket) -> Result<Option<Bound>>,
) -> Result<Vec<Bound>> {
    let (mut all, count) = (Vec::new(), config.runtime.shards);
    let mut opener = transparent::Opener::default();
    for (listener, socket) in config.settings.listeners.iter_mut().zip(&config.sockets) {
        let (key, what) = (key(listener, socket), format!("the listener `{}`", listener.name));
        let bound = match existing(&key, socket)? {
            Some(bound) => bound,
            None => {
                let (interception, shards) = match &socket.between {
                    Some(between) => opener.open(between, count).map(|(it, to)| (Some(it), to))?,
                    None => (None, bind(listener, socket, count, &what)?),
                };
                Bound { key, options: socket.clone(), address: listener.bind, shards, interception }
            }
        };
        listener.bind = bound.address;
        opener.complete(listener, &bound, &config.sockets)?;
        if let Some(acceptor) = bound.shards[0].acceptor().filter(|_| listener.outbound.is_none()) {
            acceptor
                .steer(listener.protocol.steering(count))
                .with_context(|| format!("cannot steer {what}"))?;
        }
        listener.outbound.iter_mut().for_each(peers::choose_inner_address);
        all.push(bound);
    }
    Ok(all)
}

pub(super) fn bind(
    listener: &mut ListenerSettings,
    socket: &Socket,
    count: usize,
    what: &str,
) -> Result<Vec<Attachment>> {
    fn attach(sockets: Vec<impl Into<Attachment>>) -> Vec<Attachment> {
        sockets.into_iter().map(Into::into).collect()
    }
    let address = listener.bind;
    let group = match (listener.carrier, &socket.device) {
        (Carrier::Tpkt | Carrier::Memif, _) => vec![Attachment::default(); count],
        (Carrier::Tun, Some(device)) => {
            let open = || tpgate_io::open_tun(device, address.ip(), tun_mtu(listener), count);
            let failure = || format!("cannot open the TUN device {device} for {what}");
            attach(retry_while_busy(open).with_context(failure)?)
        }
        (Carrier::Ip, _) => {
            let sockets = tpgate_io::bind_raw_group(address.ip(), ISO_TP4, count, &socket.udp);
            attach(sockets.with_context(|| {
                format!("cannot open a raw socket on {} for {what}; it takes CAP_NET_RAW and an address of this host", address.ip())
            })?)
        }
        _ => attach(
            retry_while_busy(|| bind_udp(listener, &socket.udp, count))
                .map_err(|error| bind_error(what, address, "u", &error))?,
        ),
    };
    let Some(accept) = socket.accept else { return Ok(group) };
    let acceptors = retry_while_busy(|| tpgate_io::listen_group(accept, count))
        .map_err(|error| bind_error(what, accept, "t", &error))?;
    if listener.outbound.is_none() {
        listener.bind = acceptors[0].local_addr();
    }
    let pairs = group.into_iter().zip(acceptors);
    Ok(pairs.map(|(socket, acceptor)| socket.accepting(acceptor)).collect())
}

/// The kernel takes an io_uring instance apart only after its process has gone, so a gateway that was
/// just killed holds its sockets a moment longer.
pub(super) fn retry_while_busy<T>(mut open: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let start = Instant::now();
    loop {
        match open() {
            Err(error)
                if matches!(error.kind(), ErrorKind::AddrInUse | ErrorKind::ResourceBusy)
                    && start.elapsed() < RELEASE_WAIT =>
            {
                thread::sleep(RELEASE_WAIT / 50);
            }
            outcome => return outcome,
        }
    }
}

fn tun_mtu(listener: &ListenerSettings) -> u16 {
    let ProtocolSettings::Scps(scps) = &listener.protocol else { return u16::MAX };
    // Below this the kernel takes IPv6 off the device.
    let least = if listener.bind.is_ipv6() { 1280 } else { 0 };
    scps.all_routes().map(|route| route.settings().mtu).fold(least, u16::max)
}

fn bind_udp(
    listener: &mut ListenerSettings,
    options: &UdpOptions,
    shards: usize,
) -> io::Result<Vec<UdpSocket>> {
    let bind =
        |shards| tpgate_io::bind_group(listener.bind, listener.protocol.steering(shards), options);
    // With a port for each shard, answers come straight to the shard that opened the flow.
    let has_own_ports = listener.outbound.is_some()
        && listener.carrier == Carrier::Udp
        && listener.bind.port() == 0
        && matches!(listener.protocol, ProtocolSettings::Scps(_));
    let group = if has_own_ports {
        (0..shards).map(|_| bind(1)).collect::<io::Result<Vec<_>>>()?.concat()
    } else {
        bind(shards)?
    };
    listener.bind = group[0].local_addr();
    let (asked, granted) = (options.receive_buffer, group[0].receive_buffer());
    if granted < asked {
        warn!(
            listener = %listener.name, asked, granted,
            "the kernel granted a smaller receive buffer, so bursts may be lost; \
             run: sysctl -w net.core.rmem_max={asked}"
        );
    }
    let (asked, granted) = (options.send_buffer, group[0].send_buffer());
    if granted < asked {
        info!(
            listener = %listener.name, asked, granted,
            "the kernel granted a smaller send buffer; run: sysctl -w net.core.wmem_max={asked}"
        );
    }
    Ok(group)
}

pub(super) fn bind_admin(address: SocketAddr) -> Result<TcpListener> {
    TcpListener::bind(address).map_err(|error| bind_error("the admin server", address, "t", &error))
}

/// `ss_flag` selects the protocol for `ss`.
fn bind_error(what: &str, address: SocketAddr, ss_flag: &str, error: &io::Error) -> anyhow::Error {
    let port = address.port();
    let remedy = match error.kind() {
        ErrorKind::AddrInUse => &format!(
            "choose another port, or stop the program that `ss -{ss_flag}lpn sport = :{port}` shows"
        ),
        ErrorKind::AddrNotAvailable => "use an address that `ip address` shows, or 0.0.0.0 for all",
        ErrorKind::PermissionDenied if port < 1024 => {
            "use a port from 1024 up, or grant CAP_NET_BIND_SERVICE"
        }
        _ if address.is_ipv6() => "check that this host has IPv6, or use an IPv4 address",
        _ => "check the address, and that no security policy forbids the socket",
    };
    anyhow!("cannot bind {what} to {address}: {error}; remedy: {remedy}")
}
