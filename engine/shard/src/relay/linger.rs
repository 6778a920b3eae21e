//! Closing a stream without losing what was written to it.
//!
//! A reset discards what the kernel has not sent yet, and closing a socket with unread input sends
//! one. So a stream is read to its end, or held until the server's kernel has all of its data.

use std::time::Duration;

use tpgate_io::StreamCommand;

use super::Relay;
use super::stream::{self, Phase, Role};
use crate::CloseReason;
use crate::context::{Context, Stage};
use crate::pipe::ReadEnd;

/// How long a server has to answer our FIN with its own.
const FIN_WAIT: Duration = Duration::from_secs(5);
const FIN_WAIT_AT_SHUTDOWN: Duration = Duration::from_millis(200);
/// How long a server has to take the last of the data from us, and then from the kernel.
pub(super) const MAX_LINGER: Duration = Duration::from_secs(300);
const MIN_POLL: Duration = Duration::from_millis(5);
const MAX_POLL: Duration = Duration::from_secs(1);

impl Relay {
    /// The stream has no flow to count against a limit any more, so its time is bounded instead.
    pub(super) fn begin_flushing(&mut self, id: usize, clean: bool, cx: &Context) {
        self.streams[id].phase = Phase::Flushing { clean };
        self.timers.set(id as u32, Some(cx.now + MAX_LINGER));
    }

    /// Moves a stream without flows towards its end.
    pub(super) fn linger(&mut self, id: usize, cx: &mut Context) {
        let stream = &mut self.streams[id];
        let (Phase::Flushing { clean } | Phase::Lingering { clean, .. }) = stream.phase else {
            return;
        };
        let is_late = stream.pipe.input.discard() && !matches!(stream.role, Role::Probe);
        self.backends[stream.backend].counters.late_data += u64::from(is_late);
        stream.pipe.stalled = false;
        let written = stream.pipe.unwritten() == 0;
        if stream.pipe.write_failed()
            || stream.pipe.read_end == Some(ReadEnd::Broken)
            || (written && clean && stream.pipe.read_end.is_some())
        {
            self.close(id, StreamCommand::Close, 0, cx);
        } else if written && matches!(stream.phase, Phase::Flushing { .. }) {
            stream.phase = Phase::Lingering { clean, since: cx.now };
            if clean {
                stream.pipe.finish_output();
                stream.pipe.write(stream::id(id), &mut cx.outbox);
            } else {
                cx.outbox.command(stream::id(id), StreamCommand::QueryUnsent);
            }
            let wait = if cx.stage < Stage::Draining { FIN_WAIT } else { FIN_WAIT_AT_SHUTDOWN };
            self.timers.set(id as u32, clean.then(|| cx.now + wait));
        }
    }

    pub(super) fn linger_on_unsent(&mut self, id: usize, unsent: usize, cx: &mut Context) {
        let Phase::Lingering { clean, since } = self.streams[id].phase else { return };
        let waited = cx.now - since;
        if unsent > 0 && waited < MAX_LINGER {
            self.timers.set(id as u32, Some(cx.now + waited.clamp(MIN_POLL, MAX_POLL)));
        } else {
            self.close(
                id,
                if clean { StreamCommand::Close } else { StreamCommand::Reset },
                unsent,
                cx,
            );
        }
    }

    /// `unsent` bytes are still in the kernel.
    pub(super) fn close(&mut self, id: usize, how: StreamCommand, unsent: usize, cx: &mut Context) {
        let stream = &mut self.streams[id];
        let unwritten =
            stream.close_socket(id, how, Phase::Dead(CloseReason::BackendLost), &mut cx.outbox);
        self.backends[stream.backend].counters.unsent_bytes += (unwritten + unsent) as u64;
        self.timers.set(id as u32, None);
    }
}
