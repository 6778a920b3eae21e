//! A server with one shard, against a client whose rings the test works by hand.

use std::fs::File;
use std::io::Write;
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::time::Instant;

use tempfile::TempDir;

use super::ring::Frames;
use super::supervisor::RETRY_WAIT;
use super::*;
use crate::bypass::{Claim, Inbox, Queues, Turn};
use crate::frame::link::{self, ARP, IPV4, Mac};
use crate::{IoCounters, NextHop, Transmit, sys};

const OURS: [u8; 4] = [192, 0, 2, 2];
const OUR_MAC: Mac = [2, 4, 192, 0, 2, 2];
const ROUTER: [u8; 4] = [192, 0, 2, 1];
const ROUTER_MAC: Mac = [2, 0, 0, 0, 0, 1];
const PEER: [u8; 4] = [192, 0, 2, 7];
const TAG: [u8; 4] = [0x81, 0, 0, 5];
const PATIENCE: Duration = Duration::from_secs(30);

struct Rig {
    queues: MemifQueues,
    binding: Binding,
    inbox: Inbox,
    counters: IoCounters,
    client: Claim<Rings>,
    _ends: ([Memif; 2], TempDir),
}

fn wait_until(mut is_done: impl FnMut() -> bool) {
    let start = Instant::now();
    while !is_done() {
        assert!(start.elapsed() < PATIENCE);
        thread::sleep(Duration::from_millis(1));
    }
}

fn turn(counters: &mut IoCounters) -> Turn<'_> {
    Turn { now: Duration::ZERO, counters }
}

impl Rig {
    fn new(router: Option<[u8; 4]>) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("memif.sock");
        let ends = [Memif::listen(&path, 1).unwrap(), Memif::connect(&path, 1).unwrap()];
        let port = ends[0].port(0, IpAddr::from(OURS).into(), 6001).via(router.map(Into::into));
        let (mut queues, mut counters) = (MemifQueues::new(&port).unwrap(), IoCounters::default());
        wait_until(|| {
            if queues.has_news() {
                queues.renew(&mut counters);
                queues.report(&mut counters);
            }
            counters.bypass_queues > 0
        });
        let (mut client, mut inbox) = (ends[1].handovers[0].claim().unwrap(), Inbox::default());
        client.renew();
        let binding = port.binding(SocketId(0));
        inbox.bind(binding);
        Self { queues, binding, inbox, counters, client, _ends: (ends, folder) }
    }

    fn rings(&mut self) -> &mut Rings {
        self.client.current.as_mut().unwrap()
    }

    fn send(&mut self, peer: [u8; 4], next_hop: NextHop, count: usize) {
        let path = crate::Path { peer: SocketAddr::from((peer, 4000)), local: OURS.into() };
        let bytes = &vec![0; 1000 * count];
        let train = Transmit { socket: SocketId(0), path, bytes, segment: 1000, next_hop };
        assert!(self.queues.send(&train, &self.binding, turn(&mut self.counters)));
    }

    /// Gives the server a frame from the router's MAC address.
    fn put(&mut self, tags: &[u8], ether_type: u16, payload: &[u8]) {
        let head = [&OUR_MAC, &ROUTER_MAC, tags, &ether_type.to_be_bytes()].concat();
        let output = &mut self.rings().output;
        assert_eq!(output.push(&head, payload), Ok(true));
        output.flush(turn(&mut IoCounters::default())).unwrap();
        self.queues.receive(&mut self.inbox, turn(&mut self.counters));
    }

    fn put_arp(&mut self, tags: &[u8], operation: u8, sender: [u8; 4]) {
        let prefix = [0, 1, 8, 0, 6, 4, 0, operation];
        self.put(tags, ARP, &[&prefix[..], &ROUTER_MAC, &sender, &OUR_MAC, &OURS].concat());
    }

    /// Where the server's new IPv4 frames go.
    fn next_hops(&mut self) -> Vec<NextHop> {
        self.queues.flush(turn(&mut self.counters));
        let mut frames = Frames::default();
        self.rings().receiving[0].receive(usize::MAX, &mut frames).unwrap();
        let frames = frames.iter().map(|bytes| link::parse(bytes).unwrap());
        let frames = frames.filter(|frame| frame.ether_type == IPV4);
        frames.map(|frame| frame.sender.with_mac(frame.destination)).collect()
    }
}

#[test]
fn a_station_in_a_vlan_cannot_answer_for_the_router() {
    let mut rig = Rig::new(Some(ROUTER));
    rig.send(PEER, NextHop::UNKNOWN, 1);
    rig.put_arp(&TAG, 2, ROUTER);
    assert_eq!((rig.next_hops(), rig.counters.foreign_frames), (vec![], 1));
    rig.put_arp(&[], 2, ROUTER);
    assert_eq!(rig.next_hops(), [NextHop::untagged(ROUTER_MAC)]);
}

#[test]
fn the_router_replaces_a_silent_hop_only_outside_a_vlan() {
    let mut rig = Rig::new(Some(ROUTER));
    let [untagged, tagged] = [&[][..], &TAG].map(|tags| NextHop::new([2, 0, 0, 0, 0, 7], tags));
    rig.send(PEER, untagged.stale(), 1);
    rig.put_arp(&[], 2, ROUTER);
    [untagged, tagged].iter().for_each(|hop| rig.send(PEER, hop.stale(), 1));
    assert_eq!(rig.next_hops(), [untagged, NextHop::untagged(ROUTER_MAC), tagged]);
}

#[test]
fn a_dead_neighbour_leaves_room_for_the_others() {
    let mut rig = Rig::new(None);
    rig.send(PEER, NextHop::UNKNOWN, 2000);
    assert!(rig.counters.send_errors > 1700);
    rig.send(ROUTER, NextHop::UNKNOWN, 10);
    rig.put_arp(&[], 2, ROUTER);
    assert_eq!(rig.next_hops().len(), 10);
}

#[test]
fn pings_leave_the_backlog_to_the_flows_and_each_dropped_answer_is_counted() {
    let (mut rig, hop) = (Rig::new(None), NextHop::untagged(ROUTER_MAC));
    let mut ping = [&[0x45, 0, 0xEA, 0x60, 0, 0, 0, 0, 64, 1, 0, 0][..], &ROUTER, &OURS].concat();
    let sum = tpgate_checksum::transport(0, &ping);
    ping[10..12].copy_from_slice(&sum.to_be_bytes());
    ping.extend([8, 0, 0xF7, 0xFF]);
    ping.resize(0xEA60, 0);
    (0..120).for_each(|_| rig.put(&[], IPV4, &ping));
    let dropped = rig.counters.send_errors;
    assert!(dropped > 70, "{:?}", rig.counters);
    rig.send(PEER, hop, 3000);
    rig.put_arp(&[], 1, ROUTER);
    assert_eq!(rig.counters.send_errors, dropped);

    rig.send(PEER, hop, 2000);
    let dropped = rig.counters.send_errors;
    (0..50).for_each(|_| rig.put_arp(&[], 1, ROUTER));
    assert!(rig.counters.send_errors > dropped);
}

#[test]
fn an_eventfd_is_emptied_for_as_long_as_a_shard_has_its_ring() {
    let mut rig = Rig::new(None);
    rig.rings().control.disconnect("leaving");
    wait_until(|| rig.queues.has_news());
    let interrupt = rig.rings().receiving[0].interrupt.as_fd();
    let mut counter = File::from(interrupt.try_clone_to_owned().unwrap());
    for _ in 0..2 {
        counter.write_all(&(u64::MAX - 1).to_ne_bytes()).unwrap();
        assert_eq!(sys::poll([interrupt], libc::POLLOUT, PATIENCE).unwrap(), [true]);
    }
}

#[test]
fn a_client_that_leaves_and_comes_back_has_to_wait() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("memif.sock");
    let _server = Memif::listen(&path, 1).unwrap();
    let (client, start) = (Memif::connect(&path, 1).unwrap(), Instant::now());
    drop(client);
    let _client = Memif::connect(&path, 1).unwrap();
    assert!(start.elapsed() >= RETRY_WAIT);
}
