//! A gateway on a thread of the test, and `tpgate-bench` as processes.

#![allow(dead_code, reason = "each test crate uses a different part")]
#![allow(clippy::unwrap_used, reason = "helpers of tests")]

use std::io::{BufRead, BufReader};
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::process::{Child, Command, Output, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

pub(crate) use rustix::process::Signal;
use rustix::process::{Pid, kill_process};
use serde_json::Value;
use tpgate_io::{Attachment, Epoll, UdpOptions, Waker, bind_group, listen_group};
use tpgate_shard::{
    BackendSettings, Carrier, Group, ListenerSettings, Mode, MuxSettings, ProtocolSettings, Report,
    ServerSettings, Settings, Shard,
};
use tpgate_transport::cotp::Class;

pub(crate) const PATIENCE: Duration = Duration::from_secs(60);
const LOOPBACK: (Ipv4Addr, u16) = (Ipv4Addr::LOCALHOST, 0);

#[track_caller]
pub(crate) fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        thread::sleep(Duration::from_millis(10));
    }
}

/// A `tpgate-bench` process, which is killed when dropped.
pub(crate) struct Bench(Option<Child>);

impl Bench {
    /// `words` are split at spaces, and `paths` follow them.
    pub(crate) fn start(words: &str, paths: &[&std::path::Path]) -> Self {
        let mut command = Command::new(env!("CARGO_BIN_EXE_tpgate-bench"));
        command.args(words.split_whitespace()).args(paths);
        Self(Some(command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()))
    }

    pub(crate) fn first_error_line(&mut self) -> String {
        let mut line = String::new();
        let stderr = self.0.as_mut().unwrap().stderr.as_mut().unwrap();
        BufReader::new(stderr).read_line(&mut line).unwrap();
        line.trim().to_owned()
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(self.0.as_ref().unwrap()), signal).unwrap();
    }

    pub(crate) fn finish(mut self) -> Outcome {
        let Output { status, stdout, stderr } = self.0.take().unwrap().wait_with_output().unwrap();
        let [stdout, stderr] = [stdout, stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        Outcome { status: status.code(), stdout, stderr }
    }
}

impl Drop for Bench {
    fn drop(&mut self) {
        if let Some(child) = &mut self.0 {
            child.kill().ok();
            child.wait().ok();
        }
    }
}

#[derive(Debug)]
pub(crate) struct Outcome {
    pub(crate) status: Option<i32>,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl Outcome {
    /// The JSON result of a run that ended with `status`.
    #[track_caller]
    pub(crate) fn result(&self, status: i32) -> Value {
        assert_eq!(self.status, Some(status), "{self:?}");
        serde_json::from_str(&self.stdout).unwrap()
    }

    #[track_caller]
    pub(crate) fn assert_error(&self, text: &str) {
        assert!(self.status == Some(2) && self.stderr.contains(text), "no {text:?} in {self:?}");
    }
}

#[track_caller]
pub(crate) fn number(result: &Value, pointer: &str) -> f64 {
    let number = result.pointer(pointer).and_then(Value::as_f64);
    number.unwrap_or_else(|| panic!("no {pointer} in {result}"))
}

pub(crate) fn load(url: &str, flags: &str) -> Outcome {
    Bench::start(&format!("load {url} --json {flags}"), &[]).finish()
}

pub(crate) fn backend(flags: &str, paths: &[&std::path::Path]) -> (Bench, SocketAddr) {
    let mut process = Bench::start(&format!("backend --listen 127.0.0.1:0 {flags}"), paths);
    let mut line = String::new();
    BufReader::new(process.0.as_mut().unwrap().stdout.as_mut().unwrap())
        .read_line(&mut line)
        .unwrap();
    match line.trim().strip_prefix("listening on ") {
        Some(address) => (process, address.parse().unwrap()),
        None => panic!("{:?}", process.finish()),
    }
}

/// Repeats a step on a thread until it is dropped.
struct Looping {
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Looping {
    fn start<S: FnMut()>(make_step: impl FnOnce() -> S + Send + 'static) -> Self {
        let stop = Arc::new(AtomicBool::new(false));
        let stopped = stop.clone();
        let thread = thread::spawn(move || {
            let mut step = make_step();
            while !stopped.load(Ordering::Relaxed) {
                step();
            }
        });
        Self { stop, thread: Some(thread) }
    }

    fn stop(&mut self, wake: impl FnOnce()) {
        self.stop.store(true, Ordering::Relaxed);
        wake();
        self.thread.take().map(JoinHandle::join);
    }
}

/// One shard with one listener, and a `tpgate-bench backend` behind it.
pub(crate) struct Gateway {
    pub(crate) url: String,
    pub(crate) backend: Bench,
    group: Arc<Group>,
    waker: Waker,
    stall: Arc<Mutex<Duration>>,
    shard: Looping,
}

impl Gateway {
    pub(crate) fn mux(backend_flags: &str) -> Self {
        Self::start(
            Mode::Mux(MuxSettings::default()),
            backend(&format!("--mode mux {backend_flags}"), &[]),
        )
    }

    pub(crate) fn start(mode: Mode, backend: (Bench, SocketAddr)) -> Self {
        Self::speaking("cattp", ProtocolSettings::Cattp(Default::default()), mode, backend)
    }

    pub(crate) fn scps(mode: Mode, backend: (Bench, SocketAddr)) -> Self {
        Self::speaking("scps", ProtocolSettings::Scps(Default::default()), mode, backend)
    }

    /// COTP is on TPKT unless it has class 4.
    pub(crate) fn speaking(
        scheme: &str,
        protocol: ProtocolSettings,
        mode: Mode,
        (backend, server): (Bench, SocketAddr),
    ) -> Self {
        let (carrier, address, socket) = match &protocol {
            ProtocolSettings::Cotp(cotp) if cotp.classes != [Class::Four] => {
                let acceptor = listen_group(LOOPBACK.into(), 1).unwrap().remove(0);
                (Carrier::Tpkt, acceptor.local_addr(), Attachment::default().accepting(acceptor))
            }
            _ => {
                let (steering, options) = (protocol.steering(1), UdpOptions::default());
                let socket = bind_group(LOOPBACK.into(), steering, &options).unwrap().remove(0);
                (Carrier::Udp, socket.local_addr(), socket.into())
            }
        };
        let (sockets, waker) = ([socket], Waker::new().unwrap());
        let mut settings = Settings::default();
        // The cards meet the limits and the bound on amplification that cards on a network meet.
        settings.limits.exempt.clear();
        settings.listeners.push(ListenerSettings::new("cards", address, protocol, Some(0)));
        settings.listeners[0].carrier = carrier;
        let servers = vec![ServerSettings::new("bench", vec![server])];
        settings.backends.push(BackendSettings::new("bench", servers, mode));
        let (group, stall) =
            (Arc::new(Group::new([waker.clone()])), Arc::<Mutex<Duration>>::default());
        let shared = (group.clone(), waker.clone(), stall.clone());
        let shard = Looping::start(move || {
            let (group, waker, stall) = shared;
            let mut io = Epoll::new(&sockets, &waker).unwrap();
            let mut shard = Shard::new(&settings, group, 0, [7; 16]);
            move || {
                shard.turn(&mut io).unwrap();
                thread::sleep(std::mem::take(&mut *stall.lock().unwrap()));
            }
        });
        let gateway =
            Self { url: format!("{scheme}://{address}"), backend, group, waker, stall, shard };
        wait_until("the backend is up", || gateway.report().backends[0].servers_up[0]);
        gateway
    }

    /// The shard does nothing at all for this long.
    pub(crate) fn stall(&self, time: Duration) {
        *self.stall.lock().unwrap() = time;
    }

    pub(crate) fn report(&self) -> Report {
        let (sender, reports) = crossbeam::channel::bounded(1);
        self.group.send(0, tpgate_shard::Command::Report(sender)).unwrap();
        reports.recv_timeout(PATIENCE).unwrap()
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        self.shard.stop(|| self.waker.wake());
    }
}

/// A UDP echo that lets `change` alter each datagram.
pub(crate) struct UdpEcho {
    pub(crate) url: String,
    /// The sender and length of each datagram.
    pub(crate) seen: mpsc::Receiver<(SocketAddr, usize)>,
    thread: Looping,
}

impl UdpEcho {
    pub(crate) fn start(mut change: impl FnMut(&mut [u8]) + Send + 'static) -> Self {
        let socket = UdpSocket::bind(LOOPBACK).unwrap();
        socket.set_read_timeout(Some(Duration::from_millis(20))).unwrap();
        let (url, (sender, seen)) =
            (format!("udp://{}", socket.local_addr().unwrap()), mpsc::channel());
        let mut buffer = [0; 2048];
        let step = move || {
            if let Ok((len, peer)) = socket.recv_from(&mut buffer) {
                sender.send((peer, len)).ok();
                change(&mut buffer[..len]);
                socket.send_to(&buffer[..len], peer).unwrap();
            }
        };
        Self { url, seen, thread: Looping::start(|| step) }
    }
}

impl Drop for UdpEcho {
    fn drop(&mut self) {
        self.thread.stop(|| ());
    }
}

/// A process that is killed when this is dropped.
pub(crate) struct Running(pub(crate) Child);

impl Running {
    pub(crate) fn start(command: &mut Command) -> Self {
        Self(command.stdout(Stdio::null()).spawn().unwrap())
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}
