//! The client's side of HTTP/1.1 (RFC 9112), as the backend mode `http` needs it.

mod head;
mod request;
mod response;

pub use request::{Fields, is_field_name, is_field_value, is_reserved, is_target, write_start};
pub use response::{Response, ResponseParser};

/// The longest status line with its header fields, and the longest trailer section.
pub const MAX_HEAD: usize = 16 << 10;
/// The most header fields of a response.
pub const MAX_FIELDS: usize = 100;
/// The longest value of `Tpgate-State`.
pub const MAX_STATE: usize = 1024;

/// Why a response cannot be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// It breaks HTTP, or a limit other than the body's.
    #[error("its response is malformed: {0}")]
    Malformed(&'static str),
    /// Its body is above the limit.
    #[error("its response is larger than the peer takes")]
    TooLarge,
}

/// What `Tpgate-Close` asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Close {
    /// The value is `normal`.
    Normal,
    /// It has any other value.
    Failed,
}
