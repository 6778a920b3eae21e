//! A relay from UDP to a mux backend, written as tokio-uring invites: a task and an owned buffer
//! for each operation. It has no transport protocol, so a datagram is an SDU.

use std::cell::RefCell;
use std::collections::HashMap;
use std::net::SocketAddr;
use std::process::ExitCode;
use std::rc::Rc;

use anyhow::{Context, ensure};
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio_uring::buf::BoundedBuf;
use tokio_uring::net::{TcpStream, UdpSocket};
use tpgate_relay::mux::{Frame, Hello, Open};

use super::MAX_DATAGRAM;

/// Receives that wait at once, so that one submission can fetch a batch.
const RECEIVERS: usize = 32;
const RING_ENTRIES: u32 = 1024;
const READ_SIZE: usize = 256 << 10;
/// Datagrams are dropped while this much waits for the backend.
const MAX_BACKLOG: usize = 4 << 20;
const MAX_PEERS: usize = 1 << 16;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    listen: SocketAddr,
    backend: SocketAddr,
}

struct Relay {
    socket: UdpSocket,
    link: TcpStream,
    flows: RefCell<HashMap<SocketAddr, u64>>,
    /// Flow n is at index n - 1.
    peers: RefCell<Vec<SocketAddr>>,
    backlog: RefCell<Vec<u8>>,
    has_backlog: Notify,
}

pub(crate) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let socket = super::bind(args.listen)?;
    tokio_uring::builder().entries(RING_ENTRIES).start(async {
        let link = TcpStream::connect(args.backend).await.context("cannot reach the backend")?;
        link.set_nodelay(true)?;
        let relay = Rc::new(Relay {
            socket: UdpSocket::from_std(socket),
            link,
            flows: RefCell::default(),
            peers: RefCell::default(),
            backlog: RefCell::default(),
            has_backlog: Notify::new(),
        });
        relay.queue(0, Frame::Hello(Hello::default()));
        let mut tasks = JoinSet::new();
        for _ in 0..RECEIVERS {
            tasks.spawn_local(Rc::clone(&relay).receive_datagrams());
        }
        tasks.spawn_local(Rc::clone(&relay).write_link());
        tasks.spawn_local(relay.read_link());
        // A task ends only by failing.
        tasks.join_next().await.transpose()?.transpose()?;
        Ok(ExitCode::FAILURE)
    })
}

impl Relay {
    fn queue(&self, flow: u64, frame: Frame<'_>) {
        frame.write(flow, &mut self.backlog.borrow_mut());
        self.has_backlog.notify_one();
    }

    fn flow_of(&self, peer: SocketAddr) -> Option<u64> {
        let (mut flows, mut peers) = (self.flows.borrow_mut(), self.peers.borrow_mut());
        if let Some(&flow) = flows.get(&peer) {
            return Some(flow);
        }
        if peers.len() == MAX_PEERS {
            return None;
        }
        peers.push(peer);
        let flow = peers.len() as u64;
        flows.insert(peer, flow);
        let mut open = Open::default();
        open.protocol = "udp";
        open.peer = Some(peer);
        open.max_sdu = MAX_DATAGRAM as u32;
        // More than a run uses, so no CREDIT is ever needed.
        open.credit = u32::MAX;
        self.queue(flow, Frame::Open(open));
        Some(flow)
    }

    async fn receive_datagrams(self: Rc<Self>) -> anyhow::Result<()> {
        let mut buffer = vec![0; MAX_DATAGRAM];
        loop {
            let received;
            (received, buffer) = self.socket.recv_from(buffer).await;
            let (len, peer) = received?;
            let has_room = self.backlog.borrow().len() < MAX_BACKLOG;
            if has_room && let Some(flow) = self.flow_of(peer) {
                self.queue(flow, Frame::data(&buffer[..len]));
            }
        }
    }

    async fn write_link(self: Rc<Self>) -> anyhow::Result<()> {
        let mut spare = Vec::new();
        loop {
            self.has_backlog.notified().await;
            let written;
            (written, spare) = self.link.write_all(self.backlog.replace(spare)).await;
            written?;
            spare.clear();
        }
    }

    async fn read_link(self: Rc<Self>) -> anyhow::Result<()> {
        let mut input = Vec::new();
        loop {
            input.reserve(READ_SIZE);
            let filled = input.len();
            let (read, slice) = self.link.read(input.slice(filled..)).await;
            ensure!(read? > 0, "the backend closed the link");
            input = slice.into_inner();
            let mut used = 0;
            while let Some((flow, frame, len)) = Frame::split(&input[used..])? {
                match frame {
                    Frame::Data { sdu, .. } => self.reply(flow, sdu.to_vec()),
                    Frame::Ping(bytes) => self.queue(flow, Frame::Pong(bytes)),
                    _ => {}
                }
                used += len;
            }
            input.drain(..used);
        }
    }

    fn reply(self: &Rc<Self>, flow: u64, sdu: Vec<u8>) {
        if let Some(&peer) = self.peers.borrow().get((flow as usize).wrapping_sub(1)) {
            let relay = Rc::clone(self);
            tokio_uring::spawn(async move { relay.socket.send_to(sdu, peer).await });
        }
    }
}
