//! Flows that are assigned to a network connection, and that each end names by a reference.

use crate::{Buffers, Instant};

/// What a carrier has to know of such a flow (ISO 8073, 6.1).
///
/// A network connection is a TCP connection, or a peer's UDP port. The carrier gives each a number,
/// which the flow keeps and does not interpret. The flow's name has its reference as the local port.
///
/// On a TCP connection nothing comes twice. So a packet that [`Protocol::handle_packet`] turns down
/// for [`DropReason::NoBuffers`] has had no effect, and the carrier offers it again.
///
/// [`Protocol::handle_packet`]: crate::Protocol::handle_packet
/// [`DropReason::NoBuffers`]: crate::DropReason::NoBuffers
pub trait Assigned {
    /// Gives a flow that was just accepted our reference, which is not 0.
    fn set_reference(&mut self, reference: u16);

    /// The network connection on which it sends, while it has one.
    fn network(&self) -> Option<u32>;

    /// Assigns the flow, for the first time or anew. The packet that moved it comes next.
    fn assign(&mut self, network: u32, now: Instant);

    /// Its network connection has gone. `clean` if the peer closed that in order.
    fn lose_network(&mut self, clean: bool, now: Instant, buffers: &mut Buffers);

    /// Whether it is for our end to find the flow a new network connection now.
    fn wants_network(&self) -> bool;

    /// Whether it has said its last, and only keeps its reference from being used again.
    fn is_done_with_network(&self) -> bool;

    /// Whether it has its network connection to itself, or may yet, while the class is open. All
    /// packets there are its own whatever they name, and the connection is closed with it.
    fn is_alone(&self) -> bool;

    /// False while a flow without flow control of its own holds as much unread as it may. The
    /// carrier then stops reading the network connection before the flow's next packet.
    fn takes_input(&self) -> bool;
}
