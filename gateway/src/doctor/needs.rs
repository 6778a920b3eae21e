//! What a configuration asks of the host.

use std::collections::BTreeSet;

use tpgate_shard::{Carrier, Mode, ProtocolSettings};

use crate::config::{self, Config, IoChoice};
use crate::runtime::sockets;

const CATTP_FLOW_BYTES: u64 = 400;
const OTHER_FLOW_BYTES: u64 = 1024;

#[derive(Debug)]
pub(super) struct Needs {
    pub(super) shards: u64,
    pub(super) pin: bool,
    pub(super) io: IoChoice,
    pub(super) max_flows: u64,
    /// A flow's memory in the costliest protocol in use, since any listener may take all flows.
    pub(super) flow_bytes: u64,
    pub(super) buffer_memory: u64,
    /// The file descriptors without which the gateway does not start.
    pub(super) descriptors: u64,
    pub(super) has_descriptor_per_flow: bool,
    /// The name and the number of servers of the smallest backend in connection mode.
    pub(super) connection_backend: Option<(String, u64)>,
    /// The largest of any UDP socket.
    pub(super) receive_buffer: Option<u64>,
    pub(super) send_buffer: Option<u64>,
    /// The lowest of all UDP and TCP ports that are not 0.
    pub(super) lowest_port: Option<u16>,
    /// The fixed ports whose datagrams pass through the kernel's stack.
    pub(super) udp_ports: BTreeSet<u16>,
    pub(super) tun: bool,
    pub(super) transparent: bool,
    pub(super) raw_ip: bool,
    pub(super) xdp_devices: BTreeSet<String>,
}

impl Needs {
    pub(super) fn of(config: &Config) -> Self {
        let settings = &config.settings;
        let used = config::used_backends(settings);
        let all = || settings.listeners.iter().zip(&config.sockets);
        let on = |carrier| all().filter(move |(listener, _)| listener.carrier == carrier);
        let udp = || on(Carrier::Udp).chain(on(Carrier::Xdp));
        let accepts = || config.sockets.iter().filter_map(|socket| socket.accept);
        let bound = udp().map(|(listener, _)| listener.bind).chain(accepts()).chain(config.admin);
        let is_cattp = all().all(|(it, _)| matches!(it.protocol, ProtocolSettings::Cattp(_)));
        let mut per_flow = (settings.backends.iter().enumerate())
            .filter(|(_, it)| matches!(it.mode, Mode::Connection(_)) && !it.servers.is_empty())
            .filter(|(index, _)| used.contains(index));
        // A Unix socket takes no local port.
        let connection_backend = (per_flow.clone())
            .filter(|(_, backend)| backend.servers.iter().any(|server| server.path.is_none()))
            .map(|(_, backend)| (backend.name.clone(), backend.servers.len() as u64))
            .min_by_key(|&(_, servers)| servers);
        Self {
            shards: config.runtime.shards as u64,
            pin: config.runtime.pin,
            io: config.runtime.io,
            max_flows: settings.limits.max_flows as u64,
            flow_bytes: if is_cattp { CATTP_FLOW_BYTES } else { OTHER_FLOW_BYTES },
            buffer_memory: settings.limits.buffer_memory as u64,
            descriptors: sockets::descriptors_needed(config),
            has_descriptor_per_flow: per_flow.next().is_some() || accepts().next().is_some(),
            connection_backend,
            receive_buffer: udp().map(|(_, socket)| socket.udp.receive_buffer as u64).max(),
            send_buffer: udp().map(|(_, socket)| socket.udp.send_buffer as u64).max(),
            lowest_port: bound.map(|address| address.port()).filter(|&port| port != 0).min(),
            udp_ports: (on(Carrier::Udp).map(|(listener, _)| listener.bind.port()))
                .filter(|&port| port != 0)
                .collect(),
            raw_ip: on(Carrier::Ip).next().is_some(),
            transparent: all().any(|(listener, _)| listener.transparent.is_some()),
            tun: on(Carrier::Tun).next().is_some(),
            xdp_devices: on(Carrier::Xdp).filter_map(|(_, it)| it.device.clone()).collect(),
        }
    }

    pub(super) fn xdp(&self) -> bool {
        !self.xdp_devices.is_empty()
    }
}
