//! The gateway's end of the control socket.

use std::fs::{self, Permissions};
use std::io::{self, BufRead, BufReader, BufWriter, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use crossbeam::channel::bounded;
use socket2::{Domain, SockAddr, SockRef, Socket, Type};

use super::handler::Handler;
use crate::ctl_protocol::{Reply, write};

const MAX_REQUEST: u64 = 4096;
const MAX_CLIENTS: usize = 16;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(1);
/// Long enough for somebody who pages through a list.
const WRITE_TIMEOUT: Duration = Duration::from_secs(600);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

pub(crate) struct Server {
    listener: UnixListener,
    handler: Arc<Handler>,
}

/// Removes the socket's file when it is dropped, unless another process has put its own there.
pub(crate) struct SocketFile {
    path: PathBuf,
    inode: u64,
    /// Keeping the socket open keeps the inode's number from being reused.
    listener: UnixListener,
}

impl SocketFile {
    /// Whether the path still leads to this socket.
    pub(crate) fn is_in_place(&self) -> bool {
        fs::symlink_metadata(&self.path).is_ok_and(|file| file.ino() == self.inode)
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if self.is_in_place() {
            // If the file stays, the next start replaces it.
            let _ = fs::remove_file(&self.path);
        }
        // This ends the server's thread.
        let _ = SockRef::from(&self.listener).shutdown(Shutdown::Both);
    }
}

impl Server {
    /// With `replace`, it takes the path even from a process that still listens there.
    pub(crate) fn bind(path: &Path, replace: bool, handler: Handler) -> Result<(Self, SocketFile)> {
        let listener = listen(path, replace).with_context(|| {
            format!("cannot make the control socket {}; choose a free path in a folder that the gateway may write to", path.display())
        })?;
        let file = SocketFile {
            path: path.into(),
            inode: fs::metadata(path)?.ino(),
            listener: listener.try_clone()?,
        };
        Ok((Self { listener, handler: Arc::new(handler) }, file))
    }

    /// Serves clients until the [`SocketFile`] is dropped. If descriptors or threads run out, it pauses
    /// and goes on.
    pub(crate) fn run(&self) -> Result<()> {
        for client in self.listener.incoming() {
            match client.and_then(|client| spawn_client(client, &self.handler, MAX_CLIENTS)) {
                Err(error) if error.kind() == ErrorKind::InvalidInput => break,
                Err(_) => thread::sleep(ACCEPT_RETRY),
                Ok(()) => {}
            }
        }
        Ok(())
    }
}

/// Answers a request that the next process of an upgrade has passed on. That process has its own
/// clients and its metrics to ask for.
pub(crate) fn serve_successor(stream: UnixStream, handler: &Arc<Handler>) -> io::Result<()> {
    spawn_client(stream, handler, 2 * MAX_CLIENTS)
}

/// Serves a client on a thread, unless `most` others share the handler.
fn spawn_client(mut client: UnixStream, handler: &Arc<Handler>, most: usize) -> io::Result<()> {
    if Arc::strong_count(handler) > most {
        return write(&mut client, &Reply::Error(format!("{most} other clients are connected")));
    }
    let (thread, handler) = (thread::Builder::new().name("ctl".into()), handler.clone());
    thread.spawn(move || serve(&client, &handler)).map(drop)
}

fn listen(path: &Path, replace: bool) -> io::Result<UnixListener> {
    let is_socket = fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket());
    let is_dead = || {
        UnixStream::connect(path).is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
    };
    if is_socket && (replace || is_dead()) {
        fs::remove_file(path)?;
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.bind(&SockAddr::unix(path)?)?;
    // The mode is set before the socket listens, so no other user can ever connect.
    fs::set_permissions(path, Permissions::from_mode(0o600))?;
    socket.listen(MAX_CLIENTS as i32)?;
    Ok(std::os::fd::OwnedFd::from(socket).into())
}

fn serve(client: &UnixStream, handler: &Handler) -> io::Result<()> {
    client.set_read_timeout(Some(REQUEST_TIMEOUT))?;
    client.set_write_timeout(Some(WRITE_TIMEOUT))?;
    let (mut line, mut out) = (Vec::new(), BufWriter::new(client));
    BufReader::new(client.take(MAX_REQUEST)).read_until(b'\n', &mut line)?;
    let request =
        serde_json::from_slice(&line).context("this gateway does not understand the request");
    // Dropping the sender tells the control thread that the whole reply is out.
    let (_delivering, delivered) = bounded(0);
    let outcome = request.and_then(|request| handler.handle(&request, delivered, &mut out));
    let last = outcome.map_or_else(|error| Reply::Error(format!("{error:#}")), |()| Reply::End);
    write(&mut out, &last)?;
    out.flush()
}
