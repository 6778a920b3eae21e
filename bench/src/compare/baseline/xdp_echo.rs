//! A bare AF_XDP echo. Its loop is in `tpgate-io`, since it works on the rings themselves.

use std::net::{SocketAddrV4, TcpListener};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Context;

/// A shard's default `batch_wait`, so that the echo gets batches as large.
const GATHER: Duration = Duration::from_micros(100);

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    device: String,
    listen: SocketAddrV4,
}

pub(crate) fn run(Args { device, listen }: &Args) -> anyhow::Result<ExitCode> {
    // A TCP port that accepts shows that the echo has started.
    let Err(error) = tpgate_io::echo_xdp(device, *listen, GATHER, || TcpListener::bind(listen));
    Err(error).with_context(|| format!("cannot use AF_XDP on {device}"))
}
