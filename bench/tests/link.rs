//! `tpgate-bench link`, run as a user runs it. Times are checked only from below.

#![allow(clippy::unwrap_used, reason = "helpers of tests")]

use std::io::{BufRead, BufReader};
use std::net::{SocketAddr, UdpSocket};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use nix::sched::{CloneFlags, unshare};
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, gettid};
use serde_json::Value;

const PATIENCE: Duration = Duration::from_secs(30);

fn command(arguments: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_tpgate-bench"));
    command.arg("link").args(arguments.split_whitespace());
    command
}

struct Link {
    child: Child,
    greeting: String,
}

impl Link {
    fn start(arguments: &str) -> Self {
        let mut command = command(&format!("--json {arguments}"));
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let mut greeting = String::new();
        BufReader::new(child.stderr.as_mut().unwrap()).read_line(&mut greeting).unwrap();
        Self { child, greeting }
    }

    fn address(&self) -> SocketAddr {
        self.greeting.split(' ').nth(1).unwrap().parse().expect(&self.greeting)
    }

    fn stop(mut self) -> Value {
        kill(Pid::from_raw(self.child.id() as i32), Signal::SIGINT).unwrap();
        let counters = serde_json::from_reader(self.child.stdout.take().unwrap()).unwrap();
        assert!(self.child.wait().unwrap().success());
        counters
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

fn socket(ip: &str) -> UdpSocket {
    let socket = UdpSocket::bind((ip, 0)).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

fn receive(socket: &UdpSocket) -> (Vec<u8>, SocketAddr) {
    let mut buffer = vec![0; 1 << 16];
    let (len, from) = socket.recv_from(&mut buffer).unwrap();
    (buffer[..len].to_vec(), from)
}

fn relay(properties: &str) -> (Link, UdpSocket) {
    let server = socket("127.0.0.1");
    (Link::start(&format!("--to {} {properties}", server.local_addr().unwrap())), server)
}

#[test]
fn each_client_keeps_its_own_mapping_and_waits_both_delays() {
    let (link, server) = relay("--delay 40ms,20ms");
    let clients = [socket("127.0.0.1"), socket("127.0.0.1")];
    let mut seen = Vec::new();
    for (client, len) in [(0, 0), (1, 1), (0, 65_507), (1, 1200)] {
        let (request, start) = (vec![client as u8; len], Instant::now());
        clients[client].send_to(&request, link.address()).unwrap();
        let (received, mapped) = receive(&server);
        assert!(start.elapsed() >= Duration::from_millis(40));
        server.send_to(&received, mapped).unwrap();
        assert_eq!(receive(&clients[client]), (request, link.address()));
        assert!(start.elapsed() >= Duration::from_millis(60));
        seen.push(mapped);
    }
    assert!(seen[..2] == seen[2..] && seen[0] != seen[1], "{seen:?}");
    let counters = link.stop();
    for way in ["forward", "back"] {
        assert_eq!(counters[way]["delivered"], 4);
        assert_eq!(counters[way]["delivered_bytes"], 1 + 65_507 + 1200 + 4 * 28);
    }
}

#[test]
fn a_burst_takes_its_airtime() {
    let (link, server) = relay("--rate 800kbit");
    let (client, start) = (socket("127.0.0.1"), Instant::now());
    for number in 0..20 {
        client.send_to(&[number; 972], link.address()).unwrap();
    }
    for number in 0..20 {
        assert_eq!(receive(&server).0, [number; 972]);
        assert!(start.elapsed() >= Duration::from_millis(10) * u32::from(number + 1));
    }
}

#[test]
fn a_seed_repeats_its_losses() {
    let first_survivors = |seed: u32| {
        let (link, server) = relay(&format!("--loss 50% --seed {seed}"));
        let client = socket("127.0.0.1");
        for number in 0..100 {
            client.send_to(&[number], link.address()).unwrap();
        }
        let survivors: Vec<_> = (0..20).map(|_| receive(&server).0[0]).collect();
        assert!(link.stop()["forward"]["lost"].as_u64().unwrap() > 0);
        survivors
    };
    assert_eq!(first_survivors(7), first_survivors(7));
    assert_ne!(first_survivors(7), first_survivors(8));
}

#[test]
fn stops_by_itself_and_prints_a_table() {
    let server = socket("127.0.0.1");
    let arguments = format!("--to {} --duration 50ms", server.local_addr().unwrap());
    let output = command(&arguments).output().unwrap();
    assert!(output.status.success());
    assert!(String::from_utf8_lossy(&output.stdout).contains("lost in an outage"));
}

#[test]
fn says_why_it_cannot_start() {
    let holder = socket("127.0.0.1");
    let taken = holder.local_addr().unwrap();
    for (arguments, reason) in [
        (String::new(), "--to"),
        (format!("--to {taken} --tun a b"), "cannot be used with"),
        (format!("--to {taken} --listen {taken}"), "cannot listen"),
        (format!("--to {taken} --listen 0.0.0.0:0"), "wildcard"),
        ("--tun same same".to_owned(), "two different devices"),
    ] {
        let output = command(&format!("--duration 1s {arguments}")).output().unwrap();
        let error = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && error.contains(reason), "{arguments}: {error}");
    }
}

fn ip(arguments: &str) {
    let status = Command::new("ip").args(arguments.split(' ')).status().unwrap();
    assert!(status.success(), "ip {arguments}");
}

/// A network namespace belongs to a thread, and goes away with the thread and its sockets.
#[test]
#[ignore = "needs root, /dev/net/tun and iproute2"]
fn joins_two_network_namespaces() {
    let configure = |device: &str, address: &str| {
        ip(&format!("address add {address}/24 dev {device}"));
        ip(&format!("link set {device} up"));
        socket(address)
    };
    let test = move || {
        unshare(CloneFlags::CLONE_NEWNET).unwrap();
        let far_namespace = gettid();
        let near_side = move || {
            unshare(CloneFlags::CLONE_NEWNET).unwrap();
            let link = Link::start("--tun near far --delay 30ms --rate 20Mbit");
            assert!(link.greeting.starts_with("joining"), "{}", link.greeting);
            ip(&format!("link set far netns {far_namespace}"));
            (link, configure("near", "192.0.2.1"))
        };
        let (link, near) = std::thread::spawn(near_side).join().unwrap();
        let far = configure("far", "192.0.2.2");

        // Three IP fragments each way.
        let (request, start) = (vec![7; 4000], Instant::now());
        near.send_to(&request, far.local_addr().unwrap()).unwrap();
        let (received, from) = receive(&far);
        far.send_to(&received, from).unwrap();
        assert_eq!(receive(&near).0, request);
        assert!(start.elapsed() >= Duration::from_millis(63));
        assert!(link.stop()["back"]["delivered"].as_u64().unwrap() >= 3);
    };
    std::thread::spawn(test).join().unwrap();
}
