//! tpgate's protocol state machines, free of I/O and clocks.
//!
//! A flow is a plain value: packets, SDUs and the time go in; packets, events and one deadline
//! come out. [`Protocol`] gives the calling order.

#![forbid(unsafe_code)]

pub mod cattp;
pub mod cotp;
pub mod efcp;
pub mod scps;
pub mod tpkt;

mod amplification;
mod assigned;
mod check;
mod congestion;
mod events;
mod flow;
mod identity;
mod pool;
mod protocol;
mod reason;
mod receive_queue;
mod recovery;
mod rtt;
mod send_queue;
mod seq;
mod time;
mod timers;
mod unconfirmed;

pub use assigned::Assigned;
pub use check::SettingsError;
pub use flow::{Event, Flow, Gap, SendError};
pub use identity::Identity;
pub use pool::Buffers;
pub use protocol::{Call, FlowName, Ports, Protocol, Sent, Stranger};
pub use reason::{Cause, DropReason, Ending, Refusal};
pub use time::Instant;
