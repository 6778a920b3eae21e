//! Two LANs with a router each, and the link emulator between the routers.
//!
//! ```text
//! client ── lan0 ─ near ─ sat0 ┄┄┄┄ sat0 ─ far ─ lan0 ── server
//! ```

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, Shutdown, SocketAddr, TcpListener, TcpStream};
use std::ops::Deref;
use std::os::fd::AsFd;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::{panic, thread};

use rustix::thread::move_into_link_name_space;
use socket2::{Domain, Socket, Type};
use tpgate_testkit::namespace::Host;

use crate::support::{self, BINARY, PATIENCE, wait_for};

/// The hosts' addresses, in both versions of IP.
pub(crate) const CLIENT: [&str; 2] = ["192.0.2.2", "2001:db8:1::2"];
pub(crate) const SERVER: [&str; 2] = ["198.51.100.2", "2001:db8:2::2"];

pub(crate) const CLEAN: &str = "--delay 5ms";
pub(crate) const LOSSY: &str = "--rate 50Mbit --delay 20ms --loss 1%";

/// A process that is killed when this is dropped.
pub(crate) struct Process(pub(crate) Child);

impl Process {
    pub(crate) fn start(command: &mut Command) -> Self {
        Self(command.stdin(Stdio::null()).spawn().unwrap())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Runs `work` on a thread in the host's namespace. A socket stays in the namespace where it was made.
pub(crate) fn inside<T: Send>(host: &Host, work: impl FnOnce() -> T + Send) -> T {
    let namespace = File::open(format!("/proc/{}/ns/net", host.id())).unwrap();
    let enter = || {
        move_into_link_name_space(namespace.as_fd(), None).unwrap();
        work()
    };
    thread::scope(|scope| scope.spawn(enter).join()).unwrap_or_else(|it| panic::resume_unwind(it))
}

pub(crate) struct Site {
    _link: Process,
    pub(crate) client: Host,
    pub(crate) near: Host,
    pub(crate) far: Host,
    pub(crate) server: Host,
}

impl Site {
    /// `link` has the emulator's options. The routers check each packet's source strictly.
    pub(crate) fn new(link: &str) -> Self {
        let [client, near, far, server] = [(); 4].map(|()| Host::new());
        for host in [&client, &near, &far, &server] {
            host.run("ip link set lo up; echo 0 >/proc/sys/net/ipv6/conf/default/accept_dad");
        }
        let bench = Path::new(BINARY).with_file_name("tpgate-bench");
        assert!(bench.exists(), "run `cargo build --workspace` first");
        let mut emulator = near.command(bench.to_str().unwrap());
        emulator.args(["link", "--tun", "sat0", "other"]).args(link.split(' '));
        let _link = Process::start(emulator.stdout(Stdio::null()).stderr(Stdio::null()));
        wait_for("the link", || near.run("ip link show up").contains("other:").then_some(()));
        near.run(&format!("ip link set other netns {} name sat0", far.id()));
        let site = Self { _link, client, near, far, server };
        for (router, number) in [(&site.near, 1), (&site.far, 2)] {
            router.run(&format!(
                "cd /proc/sys/net; echo 1 | tee ipv4/ip_forward ipv6/conf/all/forwarding ipv4/conf/all/rp_filter
                ip address add 203.0.113.{number}/24 dev sat0
                ip address add 2001:db8:3::{number}/64 dev sat0"
            ));
            raise_link(router);
        }
        site.plug_in_client();
        plug_in(&site.far, "lan0", &site.server, "198.51.100", "2001:db8:2");
        site
    }

    pub(crate) fn plug_in_client(&self) {
        plug_in(&self.near, "lan0", &self.client, "192.0.2", "2001:db8:1");
    }

    pub(crate) fn pair(&self) -> [Gateway<'_>; 2] {
        [&self.near, &self.far].map(|router| Gateway::start(router, ""))
    }

    /// A connection from the client to the server, in each version of IP.
    pub(crate) fn connect_both(&self) -> [Ends; 2] {
        SERVER.map(|address| self.connect(address, 0))
    }

    pub(crate) fn connect(&self, address: &str, port: u16) -> Ends {
        connect(&self.client, &listen(&self.server, address, port))
    }
}

/// Brings a router's link up, with the routes that went when it was down.
pub(crate) fn raise_link(router: &Host) {
    router.run(
        "ip link set sat0 up; ip route add default dev sat0; ip -6 route add default dev sat0",
    );
}

pub(crate) fn plug_in(router: &Host, lan: &str, host: &Host, ipv4: &str, ipv6: &str) {
    router.run(&format!(
        "ip link add {lan} up type veth peer eth0 netns {}
        ip address add {ipv4}.1/24 dev {lan}; ip address add {ipv6}::1/64 dev {lan}",
        host.id()
    ));
    host.run(&format!(
        "ip link set eth0 up; ip address add {ipv4}.2/24 dev eth0; ip address add {ipv6}::2/64 dev eth0
        ip route add default via {ipv4}.1; ip route add default via {ipv6}::1"
    ));
}

/// A gateway on a router, with two shards.
pub(crate) struct Gateway<'a> {
    pub(crate) process: support::Gateway,
    router: &'a Host,
    folder: tempfile::TempDir,
}

impl Deref for Gateway<'_> {
    type Target = support::Gateway;

    fn deref(&self) -> &support::Gateway {
        &self.process
    }
}

pub(crate) const TRANSPARENT: &str = "[[transparent]]\nlan = 'lan0'\nlink = 'sat0'\n";

fn with_runtime(text: &str, folder: &Path) -> String {
    let runtime =
        if text.contains("[runtime]") { "" } else { "[runtime]\nshards = 2\npin = false" };
    let control = folder.join("control");
    format!("{text}\n{runtime}\n[admin]\nlisten = '127.0.0.1:0'\ncontrol = {control:?}\n")
}

impl<'a> Gateway<'a> {
    /// `more` follows the two keys of `[[transparent]]`.
    pub(crate) fn start(router: &'a Host, more: &str) -> Self {
        Self::with(router, &format!("{TRANSPARENT}{more}"))
    }

    pub(crate) fn with(router: &'a Host, text: &str) -> Self {
        Self::by(router.command(BINARY), router, text)
    }

    pub(crate) fn by(command: Command, router: &'a Host, text: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let text = with_runtime(text, folder.path());
        let process = support::Gateway::spawn_with(command, &text).started();
        Self { process, router, folder }
    }

    #[track_caller]
    pub(crate) fn reload(&self, text: &str) {
        let verdict = self.process.reload(&with_runtime(text, self.folder.path()));
        assert!(verdict.contains("reloaded"), "{verdict}");
    }

    pub(crate) fn metric(&self, name: &str, labels: &[(&str, &str)]) -> u64 {
        inside(self.router, || self.process.metric(name, labels))
    }

    pub(crate) fn wait_for_metric(&self, name: &str, labels: &[(&str, &str)], value: u64) {
        inside(self.router, || self.process.wait_for_metric(name, labels, value));
    }

    /// The connections that it has split so far.
    pub(crate) fn split(&self) -> u64 {
        self.metric("tpgate_backend_connects_total", &[])
    }

    /// Waits until `/readyz` has this text.
    pub(crate) fn wait_for_readiness(&self, status: u16, text: &str) {
        let is_so = |(code, body): (u16, String)| code == status && body.contains(text);
        inside(self.router, || wait_for(text, || is_so(self.get("/readyz")).then_some(())));
    }

    /// What `tpgate ctl` prints on both outputs.
    pub(crate) fn ctl(&self, words: &str) -> String {
        let mut command = Command::new(BINARY);
        command.args(["ctl", "--socket"]).arg(self.folder.path().join("control"));
        let output = command.args(words.split(' ')).output().unwrap();
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
    }
}

pub(crate) fn listen(host: &Host, address: &str, port: u16) -> TcpListener {
    inside(host, || TcpListener::bind((address.parse::<IpAddr>().unwrap(), port)).unwrap())
}

pub(crate) fn dial(host: &Host, address: SocketAddr) -> io::Result<TcpStream> {
    inside(host, || TcpStream::connect_timeout(&address, PATIENCE))
}

pub(crate) fn connect(host: &Host, listener: &TcpListener) -> Ends {
    Ends::accept(dial(host, listener.local_addr().unwrap()).unwrap(), listener)
}

/// A connection from this port of the client, as soon as it is free.
pub(crate) fn connect_from(site: &Site, port: u16, listener: &TcpListener) -> Ends {
    let local = SocketAddr::new(CLIENT[0].parse().unwrap(), port);
    let socket = inside(&site.client, || Socket::new(Domain::IPV4, Type::STREAM, None).unwrap());
    wait_for("the port", || socket.bind(&local.into()).ok());
    socket.connect_timeout(&listener.local_addr().unwrap().into(), PATIENCE).unwrap();
    Ends::accept(socket.into(), listener)
}

/// Both ends of a connection.
pub(crate) struct Ends {
    pub(crate) client: TcpStream,
    pub(crate) server: TcpStream,
}

impl Ends {
    pub(crate) fn accept(client: TcpStream, listener: &TcpListener) -> Self {
        listener.set_nonblocking(true).unwrap();
        let (server, _) = wait_for("the connection", || listener.accept().ok());
        for stream in [&client, &server] {
            stream.set_read_timeout(Some(PATIENCE)).unwrap();
            stream.set_write_timeout(Some(PATIENCE)).unwrap();
        }
        Self { client, server }
    }

    /// Sends `len` bytes each way.
    #[track_caller]
    pub(crate) fn exchange(&self, len: usize) {
        transfer(&self.client, &self.server, len);
        transfer(&self.server, &self.client, len);
    }
}

/// Bytes that do not repeat with any period that a fault would share.
pub(crate) fn noise(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(len as u64).fill(&mut bytes);
    bytes
}

#[track_caller]
pub(crate) fn transfer(mut from: &TcpStream, mut to: &TcpStream, len: usize) {
    let (sent, mut received) = (noise(len), vec![0; len]);
    thread::scope(|scope| {
        scope.spawn(|| from.write_all(&sent).unwrap());
        to.read_exact(&mut received).unwrap();
    });
    assert!(received == sent, "some of {len} bytes have changed");
}

/// Sends FIN, and expects it at the other end.
#[track_caller]
pub(crate) fn finish(from: &TcpStream, mut to: &TcpStream) {
    from.shutdown(Shutdown::Write).unwrap();
    assert_eq!(to.read(&mut [0]).unwrap(), 0);
}

#[track_caller]
pub(crate) fn assert_reset(mut stream: &TcpStream) {
    assert_eq!(stream.read(&mut [0]).map_err(|it| it.kind()), Err(ErrorKind::ConnectionReset));
}
