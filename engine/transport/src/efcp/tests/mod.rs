//! Packet scripts by clause, properties of the codec, and seeded runs of two ends.

mod arrival;
mod closing;
mod codec;
mod dice;
mod flow_control;
mod gaps;
mod host;
mod notation;
mod pair;
mod policies;
mod random;
mod retransmission;
mod runs;
mod settings;
