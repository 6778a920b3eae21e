//! Attaching to a device, and again whenever it has changed.

use std::io::{self, ErrorKind};
use std::sync::atomic::Ordering;
use std::sync::{Arc, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use ipnet::IpNet;

use super::facts::{Facts, Inspector};
use super::program::Program;
use super::queue::Sockets;
use super::socket::{UMEM_LEN, XdpSocket};
use super::{Shared, XdpQueues};
use crate::bypass::Handover;

/// A queue stays busy until its shard has closed the former socket, and the kernel has caught up.
const RELEASE_WAIT: Duration = Duration::from_secs(2);
/// For the shards to read what is still on their rings.
const DRAIN_WAIT: Duration = Duration::from_millis(10);
/// Attaching resets many devices, so an attempt that has failed is not soon repeated on the same facts.
const RETRY_INTERVAL: Duration = Duration::from_secs(30);
/// A busy queue is usually free soon, so this many attempts come before that pause.
const QUICK_ATTEMPTS: u32 = 3;

#[derive(Debug)]
enum State {
    Detached,
    Attached(Facts),
    Failed { facts: Facts, at: Instant, error: String },
}

/// AF_XDP on one device. Its [`queues`](Self::queues) stay valid while the device changes.
#[derive(Debug)]
pub struct XdpDevice {
    name: String,
    inspector: Inspector,
    shared: Arc<Shared>,
    queues: Vec<XdpQueues>,
    state: State,
    /// How often the program has been attached since the queues were last opened.
    attempts: u32,
}

impl XdpDevice {
    /// Prepares to take the UDP datagrams for each port on its network. The networks are all of one
    /// size, which is usually one address. Nothing is attached until [`refresh`](Self::refresh).
    ///
    /// # Errors
    /// When the process is out of descriptors.
    pub fn new(name: &str, ports: &[(IpNet, u16)], shards: usize) -> io::Result<Self> {
        let mut ports = ports.to_vec();
        ports.sort_by_key(|&(_, port)| port);
        let shared = Arc::new(Shared { ports, program: None.into(), is_zero_copy: false.into() });
        let queues = (0..shards.max(1)).map(|_| {
            Ok(XdpQueues {
                handover: Handover::new()?,
                count: Arc::default(),
                device: shared.clone(),
            })
        });
        let (queues, inspector) = (queues.collect::<io::Result<_>>()?, Inspector::open()?);
        Ok(Self {
            name: name.into(),
            inspector,
            shared,
            queues,
            state: State::Detached,
            attempts: 0,
        })
    }

    /// One for each shard. Queue `q` of the device goes to shard `q % shards`.
    pub fn queues(&self) -> &[XdpQueues] {
        &self.queues
    }

    /// How many of the attached queues can send. Shards that have none of those send through the kernel.
    pub fn transmit_queues(&self) -> usize {
        match self.state {
            State::Attached(facts) => facts.transmit_queues.min(facts.receive_queues) as usize,
            _ => 0,
        }
    }

    /// Attaches to the device unless that has been done and the device is unchanged, and returns
    /// whether it did. Until it succeeds, the UDP sockets carry all datagrams.
    ///
    /// # Errors
    /// The error's text names the remedy. `ResourceBusy` may be temporary, if another user has just left.
    pub fn refresh(&mut self) -> io::Result<bool> {
        let facts = self.inspector.facts(&self.name).inspect_err(|_| self.detach())?;
        match &self.state {
            State::Attached(former) if *former == facts => return Ok(false),
            State::Failed { facts: former, at, error }
                if *former == facts && at.elapsed() < RETRY_INTERVAL =>
            {
                return Err(io::Error::other(error.clone()));
            }
            _ => self.detach(),
        }
        let outcome = self.attach(facts).map_err(|error| explain(error, facts.receive_queues));
        self.state = match &outcome {
            Ok(()) => State::Attached(facts),
            Err(error)
                if error.kind() == ErrorKind::ResourceBusy && self.attempts < QUICK_ATTEMPTS =>
            {
                State::Detached
            }
            Err(error) => State::Failed { facts, at: Instant::now(), error: error.to_string() },
        };
        outcome.map(|()| true)
    }

    /// Detaches if the device has changed since it was attached to, and returns whether it did.
    pub fn detach_if_changed(&mut self) -> bool {
        let State::Attached(former) = self.state else { return false };
        let has_changed = self.inspector.facts(&self.name).ok() != Some(former);
        if has_changed {
            self.detach();
        }
        has_changed
    }

    /// Leaves the datagrams to the UDP sockets, and has the shards close their queues.
    pub fn detach(&mut self) {
        if let State::Attached(_) = std::mem::replace(&mut self.state, State::Detached) {
            self.set_program(None);
            thread::sleep(DRAIN_WAIT);
            for queues in &self.queues {
                queues.count.store(0, Ordering::Relaxed);
                queues.handover.give(None);
            }
        }
    }

    fn set_program(&self, program: Option<Program>) {
        *self.shared.program.lock().unwrap_or_else(PoisonError::into_inner) = program;
    }

    fn attach(&mut self, facts: Facts) -> io::Result<()> {
        let program = Program::attach(&facts, &self.shared.ports)?;
        self.attempts = self.attempts.saturating_add(1);
        let deadline = Instant::now() + RELEASE_WAIT;
        let sockets = (0..facts.receive_queues).map(|queue| open_socket(&facts, queue, deadline));
        let sockets = sockets.collect::<io::Result<Vec<_>>>()?;
        // Until a queue is served its frames go to the kernel, so none waits in a ring meanwhile.
        (0..)
            .zip(&sockets)
            .try_for_each(|(queue, socket)| program.serve_queue(queue, socket.fd()))?;
        let is_zero_copy = sockets.iter().all(XdpSocket::is_zero_copy);
        self.shared.is_zero_copy.store(is_zero_copy, Ordering::Relaxed);
        let mut shares: Vec<_> = self.queues.iter().map(|_| Vec::new()).collect();
        for (queue, socket) in sockets.into_iter().enumerate() {
            shares[queue % self.queues.len()].push(socket);
        }
        for (queues, sockets) in self.queues.iter().zip(shares) {
            queues.count.store(sockets.len(), Ordering::Relaxed);
            queues.handover.give(Some(Sockets { sockets, facts }));
        }
        self.set_program(Some(program));
        self.attempts = 0;
        Ok(())
    }
}

pub(super) fn open_socket(facts: &Facts, queue: u32, deadline: Instant) -> io::Result<XdpSocket> {
    loop {
        match XdpSocket::open(facts, queue) {
            Err(error)
                if error.raw_os_error() == Some(libc::EBUSY) && Instant::now() < deadline =>
            {
                thread::sleep(DRAIN_WAIT);
            }
            outcome => return outcome,
        }
    }
}

fn explain(error: io::Error, queues: u32) -> io::Error {
    let locked = (queues as usize * UMEM_LEN) >> 10;
    let (kind, remedy) = match error.raw_os_error() {
        Some(libc::EPERM | libc::EACCES) => {
            (error.kind(), "grant CAP_NET_ADMIN, CAP_NET_RAW and CAP_BPF, and before Linux 5.18 CAP_PERFMON".to_owned())
        }
        Some(libc::ENOBUFS) => (error.kind(), format!("raise RLIMIT_MEMLOCK by {locked} KiB (ulimit -l), or grant CAP_IPC_LOCK")),
        Some(libc::EBUSY | libc::EEXIST) => {
            (ErrorKind::ResourceBusy, "another program uses XDP on the device; `ip link show` names it".to_owned())
        }
        Some(libc::ENOSPC) => (error.kind(), "the driver needs more queues for XDP; `dmesg` and `ethtool -l` show them".to_owned()),
        Some(libc::EOPNOTSUPP) => (error.kind(), "the driver has no native XDP; use another device, or UDP sockets".to_owned()),
        Some(libc::EAFNOSUPPORT | libc::ENOSYS | libc::EINVAL) => {
            (error.kind(), "it takes Linux 5.9 or later with CONFIG_XDP_SOCKETS, and a driver that allows XDP at this MTU and queue count".to_owned())
        }
        _ => return error,
    };
    io::Error::new(kind, format!("{error}; {remedy}"))
}

#[cfg(test)]
mod tests {
    use tpgate_testkit::namespace::{in_namespace, run};

    use super::*;

    #[test]
    #[ignore = "needs root, iproute2 and AF_XDP"]
    fn a_queue_that_stays_busy_is_left_alone_after_a_few_attempts() {
        in_namespace(|| {
            run(
                "ip link add near type veth peer name far; ip link set near up; ip link set far up",
            );
            let ports = [("192.0.2.2/32".parse().unwrap(), 6001)];
            let mut device = XdpDevice::new("far", &ports, 1).unwrap();
            let _rival = XdpSocket::open(&device.inspector.facts("far").unwrap(), 0).unwrap();
            for _ in 0..QUICK_ATTEMPTS + 2 {
                assert!(device.refresh().unwrap_err().to_string().contains("another program"));
            }
            assert_eq!(device.attempts, QUICK_ATTEMPTS);
        });
    }
}
