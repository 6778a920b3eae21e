//! Closing a stream without losing what was written to it.
//!
//! A reset discards what the kernel has not sent yet, and closing a socket with unread input sends
//! one. So a stream is read to its end, or held until the server's kernel has all of its data.

use std::time::Duration;

use tpgate_io::StreamCommand;

use super::{Phase, Role, Upstream};
use crate::env::Stage;
use crate::report::CloseReason;
use crate::tcp::ReadEnd;

/// How long a server has to answer our FIN with its own.
const FIN_WAIT: Duration = Duration::from_secs(5);
const FIN_WAIT_AT_SHUTDOWN: Duration = Duration::from_millis(200);
/// How long a server has to take the last data from us, and then again from our kernel.
pub(crate) const MAX_LINGER: Duration = Duration::from_secs(300);
const MIN_POLL: Duration = Duration::from_millis(5);
const MAX_POLL: Duration = Duration::from_secs(1);

impl Upstream<'_> {
    /// Starts to close a stream. No flow limit counts it any more, so its time is bounded instead.
    pub(crate) fn begin_flushing(&mut self, id: usize, clean: bool) {
        self.streams[id].phase = Phase::Flushing { clean };
        self.set_timer(id, Some(self.env.now + MAX_LINGER));
    }

    /// Moves a closing stream towards its end.
    pub(super) fn linger(&mut self, id: usize) {
        let (stream, env) = (&mut self.streams[id], self.env);
        let (Phase::Flushing { clean } | Phase::Lingering { clean, .. }) = stream.phase else {
            return;
        };
        let pipe = &mut stream.pipe;
        let is_late = pipe.input.discard() && stream.profile.role != Role::HealthCheck;
        self.pools[stream.backend].counters.late_data += u64::from(is_late);
        pipe.stalled = false;
        let is_written = pipe.unwritten() == 0;
        let is_broken = pipe.write_failed() || pipe.read_end == Some(ReadEnd::Broken);
        if is_broken || (is_written && clean && pipe.read_end.is_some()) {
            self.close(id, StreamCommand::Close, 0);
        } else if is_written && matches!(stream.phase, Phase::Flushing { .. }) {
            stream.phase = Phase::Lingering { clean, since: env.now };
            if clean {
                pipe.finish_output();
                pipe.write(&mut self.sockets.outbox);
            } else {
                pipe.query_unsent(&mut self.sockets.outbox);
            }
            let wait = if env.stage < Stage::Draining { FIN_WAIT } else { FIN_WAIT_AT_SHUTDOWN };
            self.set_timer(id, clean.then(|| env.now + wait));
        }
    }

    /// Closes a lingering stream once our kernel has no `unsent` bytes left, or asks again later.
    pub(super) fn linger_on_unsent(&mut self, id: usize, unsent: usize) {
        let Phase::Lingering { clean, since } = self.streams[id].phase else { return };
        let waited = self.env.now - since;
        if unsent > 0 && waited < MAX_LINGER {
            self.set_timer(id, Some(self.env.now + waited.clamp(MIN_POLL, MAX_POLL)));
        } else {
            self.close(id, if clean { StreamCommand::Close } else { StreamCommand::Reset }, unsent);
        }
    }

    /// Closes a stream now. The `unsent` bytes in the kernel count as lost, like our unwritten ones.
    pub(crate) fn close(&mut self, id: usize, how: StreamCommand, unsent: usize) {
        let unwritten = self.close_socket(id, how, Phase::Dead(CloseReason::BackendLost));
        self.pools[self.streams[id].backend].counters.unsent_bytes += (unwritten + unsent) as u64;
    }
}
