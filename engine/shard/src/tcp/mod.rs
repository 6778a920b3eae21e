//! Stream sockets, whoever is at their other end: a backend, a TPKT peer or another process.

mod acceptor;
mod backlog;
mod pipe;
mod sockets;
mod tls;

pub(crate) use acceptor::Acceptor;
pub(crate) use pipe::Pipe;
pub(crate) use sockets::{Owner, Sockets};
pub(crate) use tls::Tls;

/// How the other end's data ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ReadEnd {
    Clean,
    Broken,
}
