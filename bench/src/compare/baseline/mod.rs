//! The simple servers that tpgate is measured against.

pub(super) mod echo;
pub(super) mod platform;
pub(super) mod relay;
pub(super) mod xdp_echo;

use std::net::{SocketAddr, UdpSocket};

use anyhow::Context;

/// What every server in a comparison asks for, in each direction.
pub(super) const SOCKET_BUFFER: usize = 4 << 20;
/// The baselines cut off what a datagram has beyond this.
const MAX_DATAGRAM: usize = 2048;

fn bind(address: SocketAddr) -> anyhow::Result<UdpSocket> {
    let socket = UdpSocket::bind(address).with_context(|| format!("cannot listen on {address}"))?;
    let options = socket2::SockRef::from(&socket);
    options.set_recv_buffer_size(SOCKET_BUFFER)?;
    options.set_send_buffer_size(SOCKET_BUFFER)?;
    Ok(socket)
}
