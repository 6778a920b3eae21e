//! A listener's flows on one shard: finding them, admitting new ones, and serving them.
//!
//! An [`Endpoint`] is generic over its protocol and its carrier, so a packet meets no dynamic call.
//! The shard sees it as a [`Listener`], which it calls once for each batch.

mod admit;
mod dial;
mod endpoint;
mod entropy;
mod flow_set;
mod handshakes;
mod intercept;
mod interface;
mod listing;
mod placement;
mod receive;
mod references;
mod run_queue;
mod serve;

pub(crate) use endpoint::{Endpoint, PacketCarrier, ReturnPath, Turn};
pub(crate) use interface::{Listener, ListenerFlows};
pub(crate) use receive::Arrival;
pub(crate) use references::flow_key;
