//! The gateway's end of the control socket.

use std::fs::{self, Permissions};
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use socket2::{Domain, SockAddr, Socket, Type};
use tpgate_shard::{Command, ProtocolSettings, Settings};
use tpgate_transport::scps::Route;
use tracing::info;

use super::{Reply, Request, RouteState, Signal};
use crate::runtime::Shared;

const MAX_REQUEST: u64 = 4096;
/// Clients are served one at a time, so a silent one holds the others up this long.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(1);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

pub(crate) struct Server(UnixListener);

/// Removes the socket's file when it is dropped.
pub(crate) struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        // One that stays is replaced at the next start.
        let _ = fs::remove_file(&self.0);
    }
}

/// Every SCPS-TP route, with its listener's name.
pub(crate) fn routes(settings: &Settings) -> impl Iterator<Item = (&str, &Arc<Route>)> {
    settings.listeners.iter().flat_map(|listener| {
        let scps =
            if let ProtocolSettings::Scps(scps) = &listener.protocol { Some(scps) } else { None };
        scps.into_iter()
            .flat_map(|scps| scps.all_routes())
            .map(|route| (listener.name.as_str(), route))
    })
}

impl Server {
    pub(crate) fn bind(path: &Path) -> Result<(Self, SocketFile)> {
        let listener = listen(path).with_context(|| {
            format!("cannot make the control socket {}; choose a free path in a folder that the gateway may write to", path.display())
        })?;
        Ok((Self(listener), SocketFile(path.to_owned())))
    }

    pub(crate) fn run(&self, shared: &Shared) -> Result<()> {
        for client in self.0.incoming() {
            // A client's failure is its own, and descriptors may come free.
            if client.and_then(|client| serve(&client, shared)).is_err() {
                thread::sleep(ACCEPT_RETRY);
            }
        }
        Ok(())
    }
}

fn listen(path: &Path) -> io::Result<UnixListener> {
    let is_socket = fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket());
    if is_socket
        && UnixStream::connect(path)
            .is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
    {
        fs::remove_file(path)?;
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.bind(&SockAddr::unix(path)?)?;
    // Before it listens, so that nobody else ever connects.
    fs::set_permissions(path, Permissions::from_mode(0o600))?;
    socket.listen(16)?;
    Ok(std::os::fd::OwnedFd::from(socket).into())
}

fn serve(mut client: &UnixStream, shared: &Shared) -> io::Result<()> {
    client.set_read_timeout(Some(CLIENT_TIMEOUT))?;
    client.set_write_timeout(Some(CLIENT_TIMEOUT))?;
    let mut line = String::new();
    BufReader::new(client.take(MAX_REQUEST)).read_line(&mut line)?;
    let reply = serde_json::from_str(&line).map_or_else(
        |error| Reply::Error(format!("this gateway does not understand the request: {error}")),
        |request| obey(request, shared),
    );
    writeln!(client, "{}", serde_json::to_string(&reply)?)
}

fn obey(request: Request, shared: &Shared) -> Reply {
    let mut routes: Vec<_> = routes(&shared.settings).collect();
    if let Request::Route { name, signal } = request {
        routes.retain(|(_, route)| route.settings().name == name);
        if routes.is_empty() {
            return Reply::Error(format!(
                "no SCPS-TP route is named {name:?}; `tpgate ctl routes` lists them"
            ));
        }
        for (_, route) in &routes {
            match signal {
                Signal::Up => route.set_available(true),
                Signal::Out => route.set_available(false),
                Signal::Corrupted => route.mark_corrupted(),
            }
        }
        info!(route = name, ?signal, "route signalled");
        if !shared.broadcast(|| Command::Sweep) {
            return Reply::Error(
                "a shard takes no commands, so its idle flows have not noticed yet".into(),
            );
        }
    }
    let state = |(listener, route): (&str, &Arc<Route>)| RouteState {
        listener: listener.to_owned(),
        route: route.settings().name.clone(),
        prefix: route.settings().prefix.map(|prefix| format!("{}/{}", prefix.address, prefix.len)),
        rate: route.settings().rate,
        up: route.is_available(),
    };
    Reply::Routes(routes.into_iter().map(state).collect())
}
