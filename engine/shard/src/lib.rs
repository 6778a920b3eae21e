//! One core of tpgate: flow table, timers and backend links.
//!
//! A gateway makes one [`Group`], builds a [`Shard`] on each of its threads, and calls
//! [`Shard::turn`] until the shard is finished. [`Command`]s steer it from outside.

#![forbid(unsafe_code)]

mod close;
mod context;
mod directory;
mod flow_id;
mod group;
mod handover;
mod histogram;
mod inspect;
mod key;
mod listener;
mod origin;
mod pipe;
mod rate;
mod relay;
mod report;
mod settings;
mod shard;
mod sources;
mod table;
mod wheel;

pub use close::CloseReason;
pub use group::{Command, Group};
pub use histogram::Histogram;
pub use inspect::{Captured, Cursor, Filter, FlowInfo, FlowPage, FlowState, Tap};
pub use report::{BackendFailure, BackendReport, ListenerReport, ProtocolCounter, Report, Tally};
pub use settings::{
    BackendSettings, Balance, Carrier, ConnectionSettings, Limits, ListenerSettings, MAX_FLOWS,
    MAX_LISTENERS, MIN_BUFFER_MEMORY, MIN_CREDIT, Mode, MuxSettings, OutboundSettings,
    ProtocolSettings, Route, ServerSettings, Settings, TlsSettings,
};
pub use shard::Shard;

/// For benchmarks only. It may change in any release.
#[cfg(feature = "unstable-internals")]
#[doc(hidden)]
pub mod internals {
    pub use crate::key::FlowKey;
    pub use crate::table::Table;
    pub use crate::wheel::Wheel;
}
