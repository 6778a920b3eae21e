//! One core of tpgate: flow table, timers and backend links.
//!
//! A gateway makes one [`Group`], builds a [`Shard`] on each of its threads, and calls
//! [`Shard::turn`] until the shard is finished. [`Command`]s steer it from outside.

#![forbid(unsafe_code)]

// A module imports only from the paragraphs above its own. `tests/layers.rs` checks that.
mod report;
mod settings;
mod wheel;

mod flow;

mod inspect;
mod tcp;

mod capture;
mod upgrade;

mod group;

mod env;

mod session;

mod relay;

mod listener;

mod carrier;

mod shard;

pub use capture::{Captured, Tap};
pub use group::{Command, Group};
pub use inspect::{Cursor, Filter, FlowInfo, FlowPage, FlowState};
pub use report::{
    BackendFailure, BackendReport, CloseReason, Histogram, ListenerReport, ProtocolCounter, Report,
    RequestResult, Tally,
};
pub use settings::{
    BackendSettings, Balance, Carrier, ConnectionSettings, CotpSettings, HttpSettings, Limits,
    ListenerSettings, MAX_FLOWS, MAX_LISTENERS, MIN_BUFFER_MEMORY, MIN_CREDIT, Mode, MuxSettings,
    OutboundSettings, ProtocolSettings, Route, ServerSettings, Settings, TlsSettings,
    TransparentRule, TransparentSettings,
};
pub use shard::Shard;

/// For benchmarks and fuzz targets only. It may change in any release.
#[cfg(feature = "unstable-internals")]
#[doc(hidden)]
pub mod internals {
    pub use crate::carrier::transparent::syn::Syn;
    pub use crate::flow::{FlowKey, Table};
    pub use crate::wheel::Wheel;
}
