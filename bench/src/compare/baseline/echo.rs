//! A bare UDP echo: two system calls for each batch, no allocation and no copy of its own.

use std::io::{IoSlice, IoSliceMut};
use std::net::SocketAddrV4;
use std::os::fd::AsRawFd;
use std::process::ExitCode;

use arrayvec::ArrayVec;
use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, MultiHeaders, SockaddrIn, recvmmsg, sendmmsg};

use super::MAX_DATAGRAM;

const BATCH: usize = 128;

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    listen: SocketAddrV4,
}

pub(crate) fn run(args: &Args) -> anyhow::Result<ExitCode> {
    let socket = super::bind(args.listen.into())?;
    let fd = socket.as_raw_fd();
    let mut buffers = [[0; MAX_DATAGRAM]; BATCH];
    // Sending overwrites the address pointers that receiving relies on, so each has its own.
    let mut inbound = MultiHeaders::<SockaddrIn>::preallocate(BATCH, None);
    let mut outbound = MultiHeaders::<SockaddrIn>::preallocate(BATCH, None);
    loop {
        let (lengths, peers): (ArrayVec<_, BATCH>, ArrayVec<_, BATCH>) = {
            let mut room = buffers.each_mut().map(|buffer| [IoSliceMut::new(buffer)]);
            match recvmmsg(fd, &mut inbound, &mut room, MsgFlags::MSG_WAITFORONE, None) {
                Err(Errno::EINTR) => continue,
                received => received?.map(|message| (message.bytes, message.address)).unzip(),
            }
        };
        let replies =
            buffers.iter().zip(lengths).map(|(buffer, len)| [IoSlice::new(&buffer[..len])]);
        let replies: ArrayVec<_, BATCH> = replies.collect();
        let mut done = 0;
        while done < replies.len() {
            let (replies, peers) = (&replies[done..], &peers[done..]);
            // A reply that cannot be sent is skipped.
            done += sendmmsg(fd, &mut outbound, replies, peers, [], MsgFlags::empty())
                .map_or(1, Iterator::count);
        }
    }
}
