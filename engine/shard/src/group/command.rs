//! What the control thread can ask of a shard.

use std::net::SocketAddr;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use crossbeam::channel::Sender;
use tpgate_io::Attachment;

use crate::capture::Tap;
use crate::inspect::{Cursor, Filter, FlowInfo, FlowPage};
use crate::report::Report;
use crate::settings::Settings;

/// A request from the control thread.
#[derive(Debug)]
#[non_exhaustive]
pub enum Command {
    /// Send a report, if the channel has room for it.
    Report(Sender<Report>),
    /// A server's name resolves to these addresses now.
    Addresses {
        /// A position in the settings' backends.
        backend: usize,
        /// A position in that backend's servers.
        server: usize,
        /// The addresses for new connections.
        addresses: Vec<SocketAddr>,
    },
    /// Go on with these settings. Every listener, backend and server keeps its position. No listener
    /// may change its address, protocol or carrier, and no backend its mode.
    Reload {
        /// The same for every shard.
        settings: Arc<Settings>,
        /// For each listener that is new, or had its socket taken away, its position and socket.
        sockets: Vec<(usize, Attachment)>,
    },
    /// Let go of the socket of this retired listener, which has no flows left.
    Detach(usize),
    /// Send a page of flows.
    Flows {
        /// Which flows to list.
        filter: Filter,
        /// Where the last page stopped.
        from: Cursor,
        /// A channel with room for the answer.
        reply: Sender<FlowPage>,
    },
    /// Describe the flow of this number, if there is one, and perhaps reset it.
    Flow {
        /// As in [`FlowInfo::id`].
        id: u64,
        /// Whether to reset it.
        close: bool,
        /// A channel with room for the answer.
        reply: Sender<Option<FlowInfo>>,
    },
    /// Send a record of each flow that ends after it was open, or stop that.
    Records(Option<Sender<FlowInfo>>),
    /// Copy packets, or stop that.
    Capture(Option<Tap>),
    /// Take no new flows, and pass all packets that belong to none of ours down this stream socket,
    /// to the [same shard of another process](crate::Shard::succeed). The shard is finished when no
    /// flow is left. If the socket closes, it serves as before.
    HandOver(OwnedFd),
    /// Serve every flow, because something that they share has changed, such as a route's state.
    Sweep,
    /// Refuse new flows, deliver what is in flight, and close every flow. The shard is finished
    /// when none is left.
    Drain,
    /// As `Drain`, but reset the flows without waiting for their peers.
    Abort,
}
