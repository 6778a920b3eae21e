//! From a packet to its carrier.

use tpgate_io::{Path, SocketId};
use tpgate_transport::{Buffers, Protocol, tpkt};

use super::networks::Networks;
use crate::Carrier;
use crate::context::Context;

const UDP_HEADER: usize = 8;

/// How a packet came, or is to go.
#[derive(Clone, Copy, Debug)]
pub(super) struct Way<'a> {
    pub(super) carrier: Carrier,
    pub(super) path: &'a Path,
    /// The number of a TCP connection, or else the peer's UDP port.
    pub(super) network: Option<u32>,
    /// Whether it is being captured.
    pub(super) is_tapped: bool,
}

impl<'a> Way<'a> {
    pub(super) fn of_datagram(carrier: Carrier, path: &'a Path) -> Self {
        Self { carrier, path, network: Some(path.peer.port().into()), is_tapped: false }
    }

    /// What the carrier adds to a packet, from the IP header on.
    pub(super) fn overhead(&self) -> usize {
        let ip = if self.path.peer.is_ipv4() { 20 } else { 40 };
        match self.carrier {
            Carrier::Tun => 0,
            Carrier::Ip => ip,
            _ => ip + UDP_HEADER,
        }
    }
}

impl Networks {
    /// `path` is that of the flow's key, and gets the port that the key of an assigned flow lacks.
    pub(super) fn way_of<'a, P: Protocol>(
        &self,
        slot: u32,
        flow: &mut P,
        path: &'a mut Path,
        carrier: Carrier,
    ) -> Way<'a> {
        let mut network = Some(path.peer.port().into());
        match flow.assigned() {
            Some(_) if carrier == Carrier::Tpkt => {
                network = self.home(slot).map(|network| network as u32);
                path.peer.set_port(self.last_port(slot));
            }
            Some(flow) => path.peer.set_port(flow.network().unwrap_or_default() as u16),
            None => {}
        }
        Way { carrier, path, network, is_tapped: false }
    }

    /// Sends what `write` appends, and returns its length. Without a connection it is lost, as it
    /// would have been on the one that broke.
    pub(super) fn send(
        &mut self,
        listener: usize,
        way: &Way<'_>,
        cx: &mut Context,
        write: impl FnOnce(&mut Vec<u8>, &mut Buffers),
    ) -> usize {
        let Context { outbox, buffers, tap, .. } = cx;
        let write = |out: &mut Vec<u8>| {
            let start = out.len();
            write(out, buffers);
            if let Some(tap) = tap.as_ref().filter(|_| way.is_tapped && out.len() > start) {
                tap.copy(listener, *way.path, true, &out[start..]);
            }
        };
        let len = match (way.carrier, way.network) {
            (Carrier::Tpkt, Some(network)) => {
                tpkt::frame(self.touch(network as usize).pipe.output(outbox), write)
            }
            (Carrier::Tpkt, None) => {
                write(&mut Vec::new());
                0
            }
            _ => outbox.datagram(SocketId(listener as u16), way.path, write),
        };
        let counters = &mut cx.counters[listener];
        counters.packets_out += u64::from(len > 0);
        counters.bytes_out += len as u64;
        len
    }
}
