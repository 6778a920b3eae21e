//! Echoing backends, on threads or as a process that can be stopped and killed.

use std::fs::File;
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::fd::{AsFd, OwnedFd};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::Duration;
use std::{env, thread};

use serde::{Deserialize, Serialize};
use tpgate_relay::mux::{Flags, Frame, Hello};

use crate::cards::LABEL_LEN;
use crate::support::{Signal, send_signal};

const VARIABLE: &str = "TPGATE_TEST_BACKEND";
/// From reading an SDU to having it in the journal. It is longer than the gateway's `ack_delay`.
const COMMIT_TIME: Duration = Duration::from_millis(30);

/// In mux mode it heeds no credit, of which a fleet's flows leave enough.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Backend {
    pub(crate) connection_mode: bool,
    pub(crate) confirm: bool,
    /// What each flow may send. No more is ever granted.
    pub(crate) credit: Option<u32>,
    /// Gets the label of each SDU before that is confirmed or echoed.
    pub(crate) journal: Option<PathBuf>,
}

impl Backend {
    pub(crate) fn section(&self, name: &str, server: SocketAddr) -> String {
        let mode = if self.connection_mode { "connection" } else { "mux" };
        format!("[backend.{name}]\nservers = '{server}'\nmode = '{mode}'\n")
    }

    /// Serves for as long as the tests run.
    pub(crate) fn start(self) -> SocketAddr {
        let listener = listen();
        let address = listener.local_addr().unwrap();
        thread::spawn(move || self.accept(&listener));
        address
    }

    /// Starts one, and gives its section of the configuration.
    pub(crate) fn named(self, name: &str) -> String {
        self.section(name, self.clone().start())
    }

    /// Runs the calling test again, which has to begin with [`serve_if_asked`].
    pub(crate) fn spawn(&self, listener: TcpListener) -> Process {
        let mut again = Command::new(env::current_exe().unwrap());
        again.args(["--include-ignored", "--exact", thread::current().name().unwrap()]);
        again.env(VARIABLE, serde_json::to_string(self).unwrap());
        Process(again.stdin(OwnedFd::from(listener)).stdout(Stdio::null()).spawn().unwrap())
    }

    fn accept(&self, listener: &TcpListener) -> ! {
        loop {
            let (stream, backend) = (listener.accept().unwrap().0, self.clone());
            stream.set_nodelay(true).unwrap();
            thread::spawn(move || match backend.connection_mode {
                true => io::copy(&mut &stream, &mut &stream).map(drop),
                false => backend.serve_link(stream),
            });
        }
    }

    fn serve_link(&self, mut link: TcpStream) -> io::Result<()> {
        let open = |path| File::options().create(true).append(true).open(path).unwrap();
        let mut journal = self.journal.as_ref().map(open);
        let (mut input, mut output, mut chunk) = (Vec::new(), Vec::new(), vec![0; 64 << 10]);
        let mut hello = Hello::default();
        (hello.confirm, hello.credit) = (self.confirm, self.credit);
        Frame::Hello(hello).write(0, &mut output);
        loop {
            link.write_all(&std::mem::take(&mut output))?;
            match link.read(&mut chunk)? {
                0 => return Ok(()),
                len => input.extend_from_slice(&chunk[..len]),
            }
            let (mut used, mut labels) = (0, Vec::new());
            while let Some((flow, frame, len)) = Frame::split(&input[used..]).unwrap() {
                match frame {
                    Frame::Data { sdu, .. } => {
                        labels.extend(sdu.iter().take(LABEL_LEN));
                        self.answer(flow, sdu, &mut output);
                    }
                    Frame::Ping(bytes) => Frame::Pong(bytes).write(flow, &mut output),
                    _ => {}
                }
                used += len;
            }
            input.drain(..used);
            if let Some(journal) = journal.as_mut().filter(|_| !labels.is_empty()) {
                thread::sleep(COMMIT_TIME);
                journal.write_all(&labels)?;
            }
        }
    }

    /// Confirms in either way, by chance.
    fn answer(&self, flow: u64, sdu: &[u8], output: &mut Vec<u8>) {
        let flags = if self.confirm && fastrand::bool() { Flags::CONFIRMS } else { Flags::NONE };
        if self.confirm && flags == Flags::NONE {
            Frame::Confirm(1).write(flow, output);
        }
        Frame::Data { sdu, flags }.write(flow, output);
    }
}

pub(crate) fn listen() -> TcpListener {
    TcpListener::bind("127.0.0.1:0").unwrap()
}

/// Does not return in a process of [`Backend::spawn`].
pub(crate) fn serve_if_asked() {
    if let Ok(backend) = env::var(VARIABLE) {
        rustix::process::set_parent_process_death_signal(Some(Signal::KILL)).unwrap();
        let listener = io::stdin().as_fd().try_clone_to_owned().unwrap().into();
        serde_json::from_str::<Backend>(&backend).unwrap().accept(&listener);
    }
}

/// Dropping it is SIGKILL.
pub(crate) struct Process(Child);

impl Process {
    pub(crate) fn signal(&self, signal: Signal) {
        send_signal(&self.0, signal);
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}
