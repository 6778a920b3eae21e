//! A model of the mobile network between one card and a server.
//!
//! ```text
//! card ── modem (buffer, sleep) ── radio (rate, loss) ── core (delay, jitter) ── NAT ── server
//! ```
//!
//! A [`Bearer`] describes a network, and many cards may share it. A [`Path`] is one card's state in
//! that network. It holds no datagram and reads no clock: it says when each datagram arrives, or
//! why it does not, and the caller keeps the bytes until then.
//!
//! A [`Session`] puts a plain [`Card`] on such a path, and a whole shard with a backend at its other end.

mod backend;
mod bearer;
mod card;
mod ideal;
mod path;
mod session;

pub use bearer::{Bearer, Nat, Sleep};
pub use card::{Card, OutOfOrder};
pub use ideal::ideal_download;
pub use path::{Loss, Path, Uplink};
pub use session::{Mishap, Record, Session};
