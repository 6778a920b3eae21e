//! The link's ends as a UDP relay. Like a NAT, it gives each client a port of its own towards the
//! server.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use slab::Slab;

use super::emulator::{BATCH, Direction, Endpoints, MAX_PACKET};

const MAX_CLIENTS: usize = 16_384;
/// When there is no room for a new client, mappings that have been idle for this long are removed.
const IDLE: Duration = Duration::from_secs(60);
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
const SOCKET_BUFFER: usize = 8 << 20;
const LISTENER: u64 = u64::MAX;

pub(super) struct Datagram {
    client: SocketAddr,
    payload: Vec<u8>,
}

struct Mapping {
    client: SocketAddr,
    socket: UdpSocket,
    used: Instant,
}

pub(super) struct Relay {
    listener: UdpSocket,
    server: SocketAddr,
    epoll: Epoll,
    mappings: Slab<Mapping>,
    by_client: HashMap<SocketAddr, usize>,
    swept: Instant,
    buffer: Vec<u8>,
}

impl Relay {
    pub(super) fn bind(listen: SocketAddr, server: SocketAddr) -> anyhow::Result<Self> {
        ensure!(
            !listen.ip().is_unspecified(),
            "--listen needs one address, not a wildcard, so that replies come from the right one"
        );
        ensure!(
            server.port() != 0 && !server.ip().is_unspecified(),
            "--to needs the server's address and port"
        );
        tpgate_io::raise_descriptor_limit(0)?;
        let listener = bind(listen).with_context(|| format!("cannot listen on {listen}"))?;
        ensure!(listener.local_addr()? != server, "--to is the relay's own address");
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        epoll.add(&listener, EpollEvent::new(EpollFlags::EPOLLIN, LISTENER))?;
        Ok(Self {
            listener,
            server,
            epoll,
            mappings: Slab::new(),
            by_client: HashMap::new(),
            swept: Instant::now(),
            buffer: vec![0; MAX_PACKET],
        })
    }

    pub(super) fn local_addr(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }

    fn mapping(&mut self, client: SocketAddr) -> io::Result<&mut Mapping> {
        let key = match self.by_client.get(&client) {
            Some(&key) => key,
            None => self.map(client).or_else(|_| {
                self.forget_idle_clients();
                self.map(client)
            })?,
        };
        Ok(&mut self.mappings[key])
    }

    fn map(&mut self, client: SocketAddr) -> io::Result<usize> {
        if self.mappings.len() >= MAX_CLIENTS {
            return Err(ErrorKind::QuotaExceeded.into());
        }
        let socket = bind(match self.server {
            SocketAddr::V4(_) => (Ipv4Addr::UNSPECIFIED, 0).into(),
            SocketAddr::V6(_) => (Ipv6Addr::UNSPECIFIED, 0).into(),
        })?;
        socket.connect(self.server)?;
        let key = self.mappings.vacant_key();
        self.epoll.add(&socket, EpollEvent::new(EpollFlags::EPOLLIN, key as u64))?;
        self.by_client.insert(client, key);
        Ok(self.mappings.insert(Mapping { client, socket, used: Instant::now() }))
    }

    fn forget_idle_clients(&mut self) {
        if self.swept.elapsed() >= SWEEP_INTERVAL {
            self.swept = Instant::now();
            self.mappings.retain(|_, mapping| mapping.used.elapsed() < IDLE);
            self.by_client.retain(|_, key| self.mappings.contains(*key));
        }
    }

    /// An error is an empty socket, or an ICMP message about an earlier datagram. Neither matters.
    fn receive(&mut self, token: u64) -> Option<(Direction, Datagram)> {
        let (direction, (len, client)) = if token == LISTENER {
            (Direction::Forward, self.listener.recv_from(&mut self.buffer).ok()?)
        } else {
            let mapping = self.mappings.get_mut(token as usize)?;
            mapping.used = Instant::now();
            (Direction::Back, (mapping.socket.recv(&mut self.buffer).ok()?, mapping.client))
        };
        Some((direction, Datagram { client, payload: self.buffer[..len].to_vec() }))
    }
}

fn bind(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = UdpSocket::bind(address)?;
    socket.set_nonblocking(true)?;
    let options = socket2::SockRef::from(&socket);
    options.set_recv_buffer_size(SOCKET_BUFFER)?;
    options.set_send_buffer_size(SOCKET_BUFFER)?;
    Ok(socket)
}

impl Endpoints for Relay {
    type Packet = Datagram;

    fn descriptors(&self) -> Vec<BorrowedFd<'_>> {
        vec![self.epoll.0.as_fd()]
    }

    fn read(&mut self, mut take: impl FnMut(Direction, Datagram, usize)) -> anyhow::Result<()> {
        let ip_and_udp_headers = if self.server.is_ipv4() { 28 } else { 48 };
        let mut events = [EpollEvent::empty(); BATCH];
        let ready = self.epoll.wait(&mut events, EpollTimeout::ZERO)?;
        for event in &events[..ready] {
            for (direction, datagram) in
                std::iter::from_fn(|| self.receive(event.data())).take(BATCH)
            {
                let len = datagram.payload.len() + ip_and_udp_headers;
                take(direction, datagram, len);
            }
        }
        Ok(())
    }

    fn write(
        &mut self,
        direction: Direction,
        Datagram { client, payload }: Datagram,
    ) -> io::Result<()> {
        match direction {
            Direction::Forward => {
                let mapping = self.mapping(client)?;
                mapping.used = Instant::now();
                mapping.socket.send(&payload).map(drop)
            }
            Direction::Back => self.listener.send_to(&payload, client).map(drop),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_idle_mappings_are_forgotten() {
        let server = UdpSocket::bind("127.0.0.1:0").unwrap();
        let mut relay =
            Relay::bind(([127, 0, 0, 1], 0).into(), server.local_addr().unwrap()).unwrap();
        let [idle, busy] = [1, 2].map(|port| SocketAddr::from(([127, 0, 0, 1], port)));
        relay.mapping(idle).unwrap().used -= IDLE;
        let port = relay.mapping(busy).unwrap().socket.local_addr().unwrap();
        relay.swept -= SWEEP_INTERVAL;
        relay.forget_idle_clients();
        assert_eq!(relay.by_client.keys().collect::<Vec<_>>(), [&busy]);
        assert_eq!(relay.mapping(busy).unwrap().socket.local_addr().unwrap(), port);
    }
}
