//! The gateway's end of the control socket.

use std::fs::{self, Permissions};
use std::io::{self, BufRead, BufReader, BufWriter, ErrorKind, Read, Write};
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use socket2::{Domain, SockAddr, Socket, Type};

use super::obey::Servant;
use super::protocol::Reply;
use crate::runtime::Shared;

const MAX_REQUEST: u64 = 4096;
const MAX_CLIENTS: usize = 16;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(1);
/// Long enough for somebody who pages through a list.
const WRITE_TIMEOUT: Duration = Duration::from_secs(600);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

pub(crate) struct Server {
    listener: UnixListener,
    servant: Arc<Servant>,
}

/// Removes the socket's file when it is dropped, unless another process has put its own there.
pub(crate) struct SocketFile {
    path: PathBuf,
    inode: u64,
    /// While the socket is open, no other file gets its number.
    _listener: UnixListener,
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if fs::symlink_metadata(&self.path).is_ok_and(|file| file.ino() == self.inode) {
            // One that stays is replaced at the next start.
            let _ = fs::remove_file(&self.path);
        }
    }
}

impl Server {
    /// `displaces` a socket that another process listens on.
    pub(crate) fn bind(
        path: &Path,
        displaces: bool,
        shared: Arc<Shared>,
        io: &'static str,
    ) -> Result<(Self, SocketFile)> {
        let listener = listen(path, displaces).with_context(|| {
            format!("cannot make the control socket {}; choose a free path in a folder that the gateway may write to", path.display())
        })?;
        let file = SocketFile {
            path: path.into(),
            inode: fs::metadata(path)?.ino(),
            _listener: listener.try_clone()?,
        };
        Ok((
            Self {
                listener,
                servant: Arc::new(Servant { shared, io, capturing: Mutex::default() }),
            },
            file,
        ))
    }

    /// A client's failure is its own, and descriptors and threads may come free.
    pub(crate) fn run(&self) -> Result<()> {
        for client in self.listener.incoming() {
            let servant = self.servant.clone();
            let served = client.and_then(|mut client| {
                if Arc::strong_count(&servant) > MAX_CLIENTS + 1 {
                    return write(
                        &mut client,
                        &Reply::Error(format!("{MAX_CLIENTS} other clients are connected")),
                    );
                }
                thread::Builder::new()
                    .name("ctl".into())
                    .spawn(move || serve(&client, &servant))
                    .map(drop)
            });
            if served.is_err() {
                thread::sleep(ACCEPT_RETRY);
            }
        }
        Ok(())
    }
}

fn listen(path: &Path, displaces: bool) -> io::Result<UnixListener> {
    let is_socket = fs::symlink_metadata(path).is_ok_and(|file| file.file_type().is_socket());
    let is_dead = || {
        UnixStream::connect(path).is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
    };
    if is_socket && (displaces || is_dead()) {
        fs::remove_file(path)?;
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.bind(&SockAddr::unix(path)?)?;
    // Before it listens, so that nobody else ever connects.
    fs::set_permissions(path, Permissions::from_mode(0o600))?;
    socket.listen(MAX_CLIENTS as i32)?;
    Ok(std::os::fd::OwnedFd::from(socket).into())
}

fn serve(client: &UnixStream, servant: &Servant) -> io::Result<()> {
    client.set_read_timeout(Some(REQUEST_TIMEOUT))?;
    client.set_write_timeout(Some(WRITE_TIMEOUT))?;
    let (mut line, mut out) = (Vec::new(), BufWriter::new(client));
    BufReader::new(client.take(MAX_REQUEST)).read_until(b'\n', &mut line)?;
    let outcome = (serde_json::from_slice(&line)
        .context("this gateway does not understand the request"))
    .and_then(|request| servant.obey(request, &mut out));
    write(
        &mut out,
        &outcome.map_or_else(|error| Reply::Error(format!("{error:#}")), |()| Reply::End),
    )?;
    out.flush()
}

pub(super) fn write(out: &mut impl Write, reply: &Reply) -> io::Result<()> {
    serde_json::to_writer(&mut *out, reply)?;
    writeln!(out)
}
