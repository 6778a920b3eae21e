//! One TCP connection to a server.

use strum::VariantArray;
use tpgate_io::Reads;
use tpgate_transport::Instant;

use crate::report::CloseReason;
use crate::tcp::Pipe;

/// Who uses a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, VariantArray)]
pub(crate) enum Role {
    Connection,
    Link,
    Http,
    Cotp,
    Split,
    HealthCheck,
}

/// What a stream does when it cannot connect to any address of its server.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Retry {
    /// A flow is waiting, so it tries the other servers at once and then gives up.
    OtherServer,
    /// It gives up, and its user decides what follows.
    Never,
    AfterBackoff,
    AtNextCheck,
}

/// How the streams of one role behave.
pub(crate) struct Profile {
    pub(crate) role: Role,
    pub(crate) reads: Reads,
    pub(crate) retry: Retry,
    /// Flows stop writing to a stream that has this many bytes waiting behind its outstanding write.
    pub(crate) high_water: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    /// It has no socket, and connects when its timer fires.
    Planned,
    Connecting,
    TlsHandshake,
    /// It waits for the server's first message, such as the mux HELLO.
    Greeting,
    Up,
    /// Its flows are gone, and it writes what they left. A `clean` close ends in FIN, not a reset.
    Flushing {
        clean: bool,
    },
    /// All is written, and it waits for the server's kernel to have it.
    Lingering {
        clean: bool,
        since: Instant,
    },
    /// It has no socket and gets none. Its flows end for this reason.
    Dead(CloseReason),
}

pub(crate) struct Stream {
    pub(crate) profile: &'static Profile,
    /// Its user's own number for it: a connection's flow, or a position in the user's own list.
    pub(crate) user_key: u64,
    pub(crate) phase: Phase,
    pub(crate) pipe: Pipe,
    pub(crate) backend: usize,
    pub(crate) server: usize,
    /// The affinity of its flow, for the choice of another server.
    pub(crate) affinity: u64,
    /// The address in use, and the addresses and servers that have failed in this round of attempts.
    pub(super) address: usize,
    pub(super) failed_addresses: usize,
    pub(super) failed_servers: Vec<usize>,
    /// An attempt of this round has failed for a lack on this host, so the round proves nothing.
    pub(super) has_met_shortage: bool,
    /// The PROXY header, which is kept until a server has accepted.
    pub(crate) preamble: Vec<u8>,
    /// The flows that are bound to it. It stays until they have let go.
    pub(crate) flows: usize,
    pub(super) is_dirty: bool,
    /// It has an SDU for which no buffer was free.
    pub(crate) is_starved: bool,
    /// The time of the last sign that the server is at work.
    pub(crate) alive_at: Instant,
}

impl Stream {
    pub(crate) fn new(profile: &'static Profile, backend: usize, server: usize) -> Self {
        Self {
            profile,
            user_key: 0,
            phase: Phase::Planned,
            pipe: Pipe::default(),
            backend,
            server,
            affinity: 0,
            address: 0,
            failed_addresses: 0,
            failed_servers: Vec::new(),
            has_met_shortage: false,
            preamble: Vec::new(),
            flows: 0,
            is_dirty: false,
            is_starved: false,
            alive_at: Instant::ZERO,
        }
    }

    /// The backend and the server.
    pub(crate) fn server(&self) -> (usize, usize) {
        (self.backend, self.server)
    }

    pub(crate) fn is_stalled(&self) -> bool {
        self.phase != Phase::Up || !self.takes_output()
    }

    pub(crate) fn is_ending(&self) -> bool {
        matches!(self.phase, Phase::Flushing { .. } | Phase::Lingering { .. } | Phase::Dead(_))
    }

    pub(crate) fn is_congested(&self) -> bool {
        self.pipe.waiting_output() >= self.profile.high_water
    }

    pub(crate) fn takes_output(&self) -> bool {
        !self.is_congested() && !self.pipe.write_failed()
    }
}
