//! An example backend in its process, and a gateway of one shard on a thread.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::process::{self, Child, Stdio};
use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};

use tpgate_io::{Epoll, UdpOptions, Waker, bind_group};
use tpgate_shard::{
    BackendSettings, Command, Group, ListenerSettings, MIN_CREDIT, Mode, MuxSettings,
    ProtocolSettings, ServerSettings, Settings, Shard,
};
use tpgate_transport::cattp;

use crate::WAIT_LIMIT;

const ANY_PORT: &str = "127.0.0.1:0";

pub(crate) struct Backend {
    process: Child,
    lines: mpsc::Receiver<String>,
}

impl Backend {
    pub(crate) fn start(program: &str, arguments: &[&str]) -> Self {
        let mut command = process::Command::new(program);
        command.args(arguments).args(["--listen", ANY_PORT]).stdout(Stdio::piped());
        let mut process = command.spawn().expect("the example starts");
        let output = BufReader::new(process.stdout.take().expect("a pipe"));
        let (sender, lines) = mpsc::channel();
        thread::spawn(move || {
            output.lines().map_while(Result::ok).try_for_each(|line| sender.send(line))
        });
        Self { process, lines }
    }

    pub(crate) fn next_line(&self) -> String {
        self.lines.recv_timeout(WAIT_LIMIT).expect("the example prints a line")
    }
}

impl Drop for Backend {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

pub(crate) struct Gateway {
    pub(crate) address: SocketAddr,
    group: Arc<Group>,
    thread: Option<JoinHandle<()>>,
}

impl Gateway {
    /// Returns once a link to the backend is up.
    pub(crate) fn start(backend: &Backend) -> Self {
        let line = backend.next_line();
        let server = line.strip_prefix("listening on ").and_then(|address| address.parse().ok());
        let server = ServerSettings::new("example", vec![server.expect("the example's address")]);
        let mut mux = MuxSettings::default();
        mux.credit = MIN_CREDIT;
        let mut backend = BackendSettings::new("example", vec![server], Mode::Mux(mux));
        backend.connect_timeout = WAIT_LIMIT;

        let protocol = ProtocolSettings::Cattp(cattp::Settings::default());
        let any_port = ANY_PORT.parse().expect("an address");
        let sockets =
            bind_group(any_port, protocol.steering(1), &UdpOptions::default()).expect("a socket");
        let address = sockets[0].local_addr();
        let mut settings = Settings::default();
        settings.backends.push(backend);
        settings.listeners.push(ListenerSettings::new("cards", address, protocol, Some(0)));

        let waker = Waker::new().expect("a waker");
        let group = Arc::new(Group::new([waker.clone()]));
        let (shards_group, (up, is_up)) = (Arc::clone(&group), mpsc::channel());
        let thread = thread::spawn(move || {
            let mut io = Epoll::new(&sockets, &waker).expect("epoll");
            let mut shard = Shard::new(&settings, shards_group, 0, [7; 16]);
            let mut up = Some(up);
            while !shard.is_finished() {
                shard.turn(&mut io).expect("a turn");
                if let Some(up) = up.take_if(|_| shard.report(&io).backends[0].servers_up[0]) {
                    let _ = up.send(());
                }
            }
        });
        let gateway = Self { address, group, thread: Some(thread) };
        is_up.recv_timeout(WAIT_LIMIT).expect("a link comes up");
        gateway
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        self.group.send(0, Command::Abort).expect("room for a command");
        if let Some(thread) = self.thread.take().filter(|_| !thread::panicking()) {
            thread.join().expect("the shard ends well");
        }
    }
}
