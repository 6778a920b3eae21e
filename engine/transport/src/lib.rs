//! tpgate's protocol state machines, free of I/O and clocks.
//!
//! A flow is a plain value: packets, SDUs and the time go in; packets, events and one deadline
//! come out. [`Protocol`] gives the calling order.

#![forbid(unsafe_code)]

pub mod cattp;
pub mod scps;

mod identity;
mod news;
mod pool;
mod protocol;
mod reason;
mod receive_queue;
mod rtt;
mod send_queue;
mod seq;
mod time;
mod timers;

pub use identity::Identity;
pub use pool::Buffers;
pub use protocol::{Event, Flow, FlowName, Gap, Ports, Protocol, SendError, Sent, Stranger};
pub use reason::{Cause, DropReason, Ending, Refusal};
pub use time::Instant;
