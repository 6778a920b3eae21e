//! Echo services for both backend modes, as plain blocking TCP servers.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::thread;

use anyhow::Result;
use crossbeam::channel::Sender;
use tpgate_relay::mux::{Frame, Hello};
use tpgate_transport::Identity;

/// Connection mode: whatever the framing, the same bytes are the same SDUs.
pub(super) fn start_connection_echo() -> io::Result<SocketAddr> {
    start(|stream| Ok(io::copy(&mut &stream, &mut &stream).map(drop)?))
}

/// Mux mode. The identity of each flow goes to `identities`. Credit needs no watching, because a
/// peer here sends its next SDU only after the echo of the last one.
pub(super) fn start_mux_echo(identities: Sender<Identity>) -> io::Result<SocketAddr> {
    start(move |mut stream| {
        let (mut received, mut reply, mut chunk) = (Vec::new(), Vec::new(), vec![0; 64 << 10]);
        Frame::Hello(Hello::default()).write(0, &mut reply);
        loop {
            stream.write_all(&reply)?;
            reply.clear();
            match stream.read(&mut chunk)? {
                0 => return Ok(()),
                len => received.extend_from_slice(&chunk[..len]),
            }
            let mut used = 0;
            while let Some((flow, frame, len)) = Frame::split(&received[used..])? {
                match frame {
                    Frame::Open(open) => identities.send(open.identity.into())?,
                    Frame::Data { .. } => frame.write(flow, &mut reply),
                    Frame::Ping(bytes) => Frame::Pong(bytes).write(flow, &mut reply),
                    _ => {}
                }
                used += len;
            }
            received.drain(..used);
        }
    })
}

/// A connection that fails shows in its peer's result.
fn start(
    serve: impl Fn(TcpStream) -> Result<()> + Clone + Send + 'static,
) -> io::Result<SocketAddr> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let address = listener.local_addr()?;
    thread::Builder::new().spawn(move || -> io::Result<()> {
        loop {
            let (stream, serve) = (listener.accept()?.0, serve.clone());
            stream.set_nodelay(true)?;
            thread::Builder::new().spawn(move || serve(stream))?;
        }
    })?;
    Ok(address)
}
