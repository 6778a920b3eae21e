//! Binding the gateway's sockets, and the kernel limits that bear on them.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener};

use anyhow::{Result, anyhow};
use tpgate_io::UdpSocket;
use tpgate_shard::Mode;
use tracing::{info, warn};

use crate::admin;
use crate::config::Config;

/// Standard streams, signals, the resolver, the admin server's own, and a few backend connections.
const BASE_DESCRIPTORS: usize = 32;
/// The ring or epoll instance, and the waker, with room for a copy of each.
const SHARD_DESCRIPTORS: usize = 4;

pub(super) fn raise_descriptor_limit(config: &Config) -> Result<()> {
    let settings = &config.settings;
    let links = settings.backends.iter().map(|backend| match &backend.mode {
        Mode::Mux(mux) => mux.links * backend.servers.len(),
        _ => 0,
    });
    let per_shard = SHARD_DESCRIPTORS + settings.listeners.len() + links.sum::<usize>();
    let admin = config.admin.map_or(0, |_| admin::MAX_CLIENTS);
    let needed = (BASE_DESCRIPTORS + admin + config.runtime.shards * per_shard) as u64;
    let limit = tpgate_io::raise_descriptor_limit(needed)?;

    let room = limit.saturating_sub(needed);
    let has_connection_mode =
        settings.backends.iter().any(|backend| matches!(backend.mode, Mode::Connection(_)));
    if has_connection_mode && room < settings.limits.max_flows as u64 {
        info!(
            limit,
            flows = room,
            "RLIMIT_NOFILE allows fewer flows in connection mode than max_flows"
        );
    }
    Ok(())
}

/// Gives each shard's sockets, and writes the real addresses into the settings.
pub(super) fn bind_listeners(config: &mut Config) -> Result<Vec<Vec<UdpSocket>>> {
    let mut shards: Vec<_> = (0..config.runtime.shards).map(|_| Vec::new()).collect();
    for (listener, options) in config.settings.listeners.iter_mut().zip(&config.sockets) {
        let group =
            tpgate_io::bind_group(listener.bind, listener.protocol.steering(shards.len()), options)
                .map_err(|error| {
                    bind_error(
                        &format!("the listener `{}`", listener.name),
                        listener.bind,
                        "u",
                        &error,
                    )
                })?;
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
        shards.iter_mut().zip(group).for_each(|(sockets, socket)| sockets.push(socket));
    }
    Ok(shards)
}

pub(super) fn bind_admin(address: SocketAddr) -> Result<TcpListener> {
    TcpListener::bind(address).map_err(|error| bind_error("the admin server", address, "t", &error))
}

/// `ss_flag` selects the protocol for `ss`.
fn bind_error(what: &str, address: SocketAddr, ss_flag: &str, error: &io::Error) -> anyhow::Error {
    let port = address.port();
    let remedy = match error.kind() {
        ErrorKind::AddrInUse => {
            format!(
                "choose another port, or stop the program that `ss -{ss_flag}lpn sport = :{port}` shows"
            )
        }
        ErrorKind::AddrNotAvailable => {
            "use an address that `ip address` shows, or 0.0.0.0 for all".to_owned()
        }
        ErrorKind::PermissionDenied if port < 1024 => {
            "use a port from 1024 up, or grant CAP_NET_BIND_SERVICE".to_owned()
        }
        _ if address.is_ipv6() => {
            "check that this host has IPv6, or use an IPv4 address".to_owned()
        }
        _ => "check the address, and that no security policy forbids the socket".to_owned(),
    };
    anyhow!("cannot bind {what} to {address}: {error}; remedy: {remedy}")
}
