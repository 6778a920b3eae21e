//! What the shard keeps for each flow beside its state machine, and how the relay reaches flows.

mod binding;
mod handle;
mod limits;
mod state;

pub(crate) use binding::{Binding, Channel, Connection, HalfClose, HttpFlow, Leg};
pub(crate) use handle::{FlowMut, Flows, Target};
pub(crate) use limits::{Excess, QUEUED_UNIT};
pub(crate) use state::{Initiator, Session, State};
