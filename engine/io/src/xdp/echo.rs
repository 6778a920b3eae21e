//! A bare AF_XDP echo, which shows what the kernel's part of an exchange costs.

use std::convert::Infallible;
use std::io;
use std::net::{IpAddr, SocketAddrV4};
use std::time::{Duration, Instant};

use super::device::open_socket;
use super::facts::Inspector;
use super::program::Program;
use crate::frame::link::{ETHERNET_LEN, MAC_LEN};
use crate::{IoCounters, sys};

const BUSY_FRAMES: usize = 12;
const RELEASE_WAIT: Duration = Duration::from_secs(3);
/// The start and the length of the sender's MAC address, IP address and port. The receiver's is beside
/// each, in an untagged frame.
const PAIRS: [(usize, usize); 3] = [(0, MAC_LEN), (ETHERNET_LEN + 12, 4), (ETHERNET_LEN + 20, 2)];

/// Sends each datagram for `address` on the first queue of `device` back in the frame that it came in.
/// Swapping the addresses leaves the checksums right, so it neither copies nor sums. After a busy turn
/// it sleeps for `gather`, as a shard does for a batch. It calls `announce` once it serves.
///
/// This is for benchmarks, and no part of the API.
#[doc(hidden)]
pub fn echo_xdp<T>(
    device: &str,
    address: SocketAddrV4,
    gather: Duration,
    announce: impl FnOnce() -> io::Result<T>,
) -> io::Result<Infallible> {
    let facts = Inspector::open()?.facts(device)?;
    let program = Program::attach(&facts, &[(IpAddr::V4(*address.ip()).into(), address.port())])?;
    let mut socket = open_socket(&facts, 0, Instant::now() + RELEASE_WAIT)?;
    program.serve_queue(0, socket.fd())?;
    let _announcement = announce()?;
    let swap = |frame: &mut [u8]| {
        PAIRS.into_iter().for_each(|(at, len)| frame[at..at + 2 * len].rotate_left(len));
    };
    loop {
        let count = socket.reflect(swap, &mut IoCounters::default());
        match socket.longest_wait() {
            Some(Duration::ZERO) => {}
            _ if !gather.is_zero() && count >= BUSY_FRAMES => std::thread::sleep(gather),
            wait => drop(sys::poll([socket.as_fd()], libc::POLLIN, wait.unwrap_or(Duration::MAX))?),
        }
    }
}
