//! A TCP server, and its side of the backend mode `connection`.

use std::io::{ErrorKind, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::time::Duration;

use socket2::{Domain, SockRef, Socket, Type};

use crate::support::{PATIENCE, wait_for};

pub(crate) struct Server(Socket);

impl Server {
    /// It holds its port, and refuses connections until it listens.
    pub(crate) fn down() -> Self {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, 0)).into()).unwrap();
        socket.set_nonblocking(true).unwrap();
        Self(socket)
    }

    pub(crate) fn up() -> Self {
        let server = Self::down();
        server.listen(1024);
        server
    }

    pub(crate) fn listen(&self, backlog: i32) {
        self.0.listen(backlog).unwrap();
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.0.local_addr().unwrap().as_socket().unwrap()
    }

    pub(crate) fn try_accept(&self) -> Option<Stream> {
        let stream = TcpStream::from(self.0.accept().ok()?.0);
        stream.set_nodelay(true).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.set_write_timeout(Some(PATIENCE)).unwrap();
        Some(Stream(stream))
    }

    #[track_caller]
    pub(crate) fn accept(&self) -> Stream {
        wait_for("a connection from the gateway", || self.try_accept())
    }
}

pub(crate) struct Stream(pub(crate) TcpStream);

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum End {
    Fin,
    Reset,
}

impl Stream {
    #[track_caller]
    pub(crate) fn read(&mut self, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.0.read_exact(&mut bytes).unwrap();
        bytes
    }

    #[track_caller]
    pub(crate) fn write(&mut self, bytes: &[u8]) {
        self.0.write_all(bytes).unwrap();
    }

    /// One SDU in the framing `u32`.
    #[track_caller]
    pub(crate) fn receive(&mut self) -> Vec<u8> {
        let len = u32::from_be_bytes(self.read(4).try_into().unwrap());
        self.read(len as usize)
    }

    #[track_caller]
    pub(crate) fn send(&mut self, sdu: &[u8]) {
        self.write(&[&(sdu.len() as u32).to_be_bytes(), sdu].concat());
    }

    /// How the stream ends. No byte may come first.
    #[track_caller]
    pub(crate) fn end(&mut self) -> End {
        match self.0.read(&mut [0]) {
            Ok(0) => End::Fin,
            Err(error) if error.kind() == ErrorKind::ConnectionReset => End::Reset,
            other => panic!("the stream did not end: {other:?}"),
        }
    }

    pub(crate) fn reset(self) {
        SockRef::from(&self.0).set_linger(Some(Duration::ZERO)).unwrap();
    }
}
