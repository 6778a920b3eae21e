//! One TCP connection in bulk: a source, and a sink that checks every byte.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use socket2::{Domain, Socket, Type};

use super::lab::Lab;

/// The stream repeats after this many bytes. It is a prime, so no buffer's size hides a slip.
const PERIOD: usize = 262_139;
/// Enough for several lost SYNs.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(40);

/// Runs on two threads until it is dropped.
#[derive(Debug)]
pub(super) struct Stream {
    received: Arc<AtomicU64>,
    sockets: [TcpStream; 2],
    threads: Vec<JoinHandle<anyhow::Result<()>>>,
}

/// `congestion` names one of the kernel's algorithms.
pub(super) fn client(congestion: &str) -> anyhow::Result<Socket> {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
    socket.set_tcp_congestion(congestion.as_bytes()).with_context(|| {
        format!("the kernel has no {congestion}: run `modprobe tcp_{congestion}`")
    })?;
    Ok(socket)
}

impl Stream {
    /// Connects `client` to `server`, which leads to `sink`. Returns once data arrives.
    pub(super) fn start(
        lab: &Lab,
        client: Socket,
        server: SocketAddr,
        sink: &TcpListener,
    ) -> anyhow::Result<Self> {
        client.set_nonblocking(true)?;
        // It is in progress, and the sink or `take_error` tells how it ends.
        let _ = client.connect(&server.into());
        client.set_nonblocking(false)?;
        sink.set_nonblocking(true)?;
        let source = TcpStream::from(client);
        let mut accepted = None;
        lab.wait(CONNECT_TIMEOUT, || {
            source.take_error()?.map_or(Ok(()), Err)?;
            accepted = sink.accept().ok();
            Ok(accepted.is_some())
        })
        .context("the connection did not reach the sink")?;
        let (sink, _) = accepted.context("the sink has no connection")?;

        let received = Arc::new(AtomicU64::new(0));
        let (writer, reader, count) = (source.try_clone()?, sink.try_clone()?, received.clone());
        let threads =
            vec![thread::spawn(move || check(reader, &count)), thread::spawn(move || send(writer))];
        let mut stream = Self { received, sockets: [source, sink], threads };
        lab.wait(CONNECT_TIMEOUT, || Ok(stream.received()? > 0)).context("no data arrived")?;
        Ok(stream)
    }

    /// The bytes that have arrived and were right. An error if the stream has ended.
    pub(super) fn received(&mut self) -> anyhow::Result<u64> {
        if let Some(ended) = self.threads.iter().position(JoinHandle::is_finished) {
            self.threads.remove(ended).join().unwrap_or_else(|_| bail!("a thread failed"))?;
        }
        Ok(self.received.load(Ordering::Relaxed))
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        for socket in &self.sockets {
            // Without lingering, unsent data does not keep the socket's namespace alive.
            let _ = socket2::SockRef::from(socket).set_linger(Some(Duration::ZERO));
            let _ = socket.shutdown(Shutdown::Both);
        }
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}

fn pattern() -> Vec<u8> {
    let mut pattern = vec![0; PERIOD];
    fastrand::Rng::with_seed(1).fill(&mut pattern);
    pattern
}

fn send(mut source: impl Write) -> anyhow::Result<()> {
    let pattern = pattern();
    loop {
        source.write_all(&pattern).context("the source cannot send")?;
    }
}

fn check(mut sink: impl Read, received: &AtomicU64) -> anyhow::Result<()> {
    let (pattern, mut buffer, mut total) = (pattern(), vec![0; PERIOD], 0);
    loop {
        let expected = &pattern[(total % PERIOD as u64) as usize..];
        let len = sink.read(&mut buffer[..expected.len()]).context("the sink cannot receive")?;
        ensure!(len > 0, "the stream ended after {total} bytes");
        ensure!(buffer[..len] == expected[..len], "the data is wrong after {total} bytes");
        total += len as u64;
        received.store(total, Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sink_notices_a_changed_or_missing_byte() {
        let complaint = |bytes: &[u8]| check(bytes, &AtomicU64::new(0)).unwrap_err().to_string();
        let mut sent = vec![0; 600_000];
        assert!(send(&mut sent[..]).is_err());
        assert_eq!(complaint(&sent), "the stream ended after 600000 bytes");
        assert!(complaint(&[&sent[..300_000], &sent[300_001..]].concat()).contains("wrong"));
        sent[599_999] ^= 1;
        assert!(complaint(&sent).contains("wrong"));
    }
}
