//! Outbound listeners whose link is down at the start: the peer's name has no address yet, or no route
//! leads to it. They accept no connections until a thread has found what is missing.

use std::net::{ToSocketAddrs, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use crossbeam::channel::{Receiver, Sender};
use tpgate_shard::{ListenerSettings, OutboundSettings};

use super::notice::{self, Notice};
use crate::shared::Shared;

const RETRY: Duration = Duration::from_millis(500);

/// Packets inside UDP need a source address, which a wildcard socket does not give. Connecting a
/// socket asks the kernel for one, and sends nothing. Without a route the address stays unspecified.
pub(super) fn choose_inner_address(outbound: &mut OutboundSettings) {
    if let OutboundSettings { peer, inner: Some((local, _)), unresolved: None, .. } = outbound
        && local.is_unspecified()
        && let Ok(socket) = UdpSocket::bind((*local, 0))
        && let Ok(address) = socket.connect(*peer).and_then(|()| socket.local_addr())
    {
        *local = address.ip();
    }
}

/// The error says why an outbound listener accepts no connections yet.
pub(super) fn check(outbound: &OutboundSettings) -> Result<()> {
    if let Some(name) = &outbound.unresolved {
        let version = if outbound.peer.is_ipv4() { 4 } else { 6 };
        bail!("its peer {name} has no IPv{version} address");
    }
    ensure!(outbound.can_dial(), "there is no route to its peer {}", outbound.peer);
    Ok(())
}

/// Starts the thread if it is needed. It runs until `kept` disconnects.
pub(super) fn spawn(
    shared: &Arc<Shared>,
    notify: &Sender<Notice>,
    kept: Receiver<()>,
) -> Result<()> {
    if !shared.settings().listeners.iter().any(|it| waiting(it).is_some()) {
        return Ok(());
    }
    let shared = shared.clone();
    notice::spawn("peers".into(), notify, move || {
        while kept.recv_timeout(RETRY).is_err_and(|error| error.is_timeout()) {
            for (position, listener) in shared.settings().listeners.iter().enumerate() {
                // If a shard does not answer, the next round tries again.
                let _ = waiting(listener).map(|outbound| complete(position, outbound, &shared));
            }
        }
        Ok(())
    })
}

fn waiting(listener: &ListenerSettings) -> Option<&OutboundSettings> {
    listener.outbound.as_ref().filter(|it| !it.can_dial() && !listener.retired)
}

/// Publishes what can be found out now.
fn complete(position: usize, known: &OutboundSettings, shared: &Shared) -> Result<()> {
    let mut found = known.clone();
    resolve(&mut found);
    choose_inner_address(&mut found);
    if found == *known {
        return Ok(());
    }
    let _editing = shared.edit()?;
    let mut settings = Arc::unwrap_or_clone(shared.settings());
    let outbound = &mut settings.listeners[position].outbound;
    // A reload may have changed the listener during the lookup.
    if outbound.as_ref() == Some(known) {
        *outbound = Some(found);
        shared.publish(settings, |_| Vec::new())?;
    }
    Ok(())
}

/// The listener's socket is bound already, so only an address of its IP version will do.
fn resolve(outbound: &mut OutboundSettings) {
    let addresses = outbound.unresolved.as_ref().and_then(|name| name.to_socket_addrs().ok());
    let mut addresses = addresses.into_iter().flatten();
    let Some(peer) = addresses.find(|it| it.is_ipv4() == outbound.peer.is_ipv4()) else { return };
    (outbound.peer, outbound.unresolved) = (peer, None);
    if let Some((_, inner)) = outbound.inner.as_mut().filter(|(_, it)| it.is_unspecified()) {
        *inner = peer.ip();
    }
}
