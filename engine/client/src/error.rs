//! Why a call failed.

use std::fmt::Display;
use std::io;

use tpgate_transport::Ending;

/// The result of a call on a [`Connection`](crate::Connection).
pub type Result<T> = std::result::Result<T, Error>;

/// A failure, with a message that can be shown to a user as it is.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

/// What a program can tell apart in an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The URL, a setting or an SDU cannot be used. An open flow goes on.
    Invalid,
    /// The call waited for as long as its [timeout](crate::Connection::set_timeout) allows. The
    /// flow goes on.
    TimedOut,
    /// Some of the peer's data is missing here, on a flow without retransmission. The flow goes on.
    Gap,
    /// Nothing more can be sent, because the flow is closing or has closed normally.
    Closed,
    /// The host name has no address, or the peer never answered.
    Unreachable,
    /// The peer fell silent, or the network failed, after the peer had answered.
    Lost,
    /// The protocol ended the flow. [`Ending::PeerClosed`] is an error only if the peer had not
    /// acknowledged all that was sent.
    Ended(Ending),
    /// This host lacks a resource, such as a file descriptor, a thread or buffer memory.
    Local,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl Display) -> Self {
        Self { kind, message: message.to_string() }
    }

    /// The kind of failure.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::new(ErrorKind::Local, error)
    }
}
