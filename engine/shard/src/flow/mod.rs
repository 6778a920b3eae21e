//! How flows are named, and the table that finds them by name.

#![allow(unreachable_pub, reason = "public under the feature for benchmarks")]

mod id;
mod key;
mod origin;
mod table;

pub(crate) use id::FlowId;
pub use key::FlowKey;
pub(crate) use key::{keyed_hash, widen};
pub(crate) use origin::Origin;
pub(crate) use table::BATCH;
pub use table::Table;
