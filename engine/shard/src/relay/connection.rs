//! Backend mode `connection`: one TCP connection for each flow.

use tpgate_relay::{Framing, FramingError, proxy};
use tpgate_transport::{Flow, SendError};

use super::Relay;
use super::session::{Life, Session, Tie};
use super::stream::{Role, Stream};
use crate::context::Context;
use crate::origin::Origin;
use crate::pipe::ReadEnd;
use crate::{BackendFailure, CloseReason, Mode};

/// The connection is not read while its flow has this much that the peer has not acknowledged,
/// or what its path holds if that is more.
const MAX_UNACKNOWLEDGED: usize = 128 << 10;

/// Why no further SDU went from the input to the flow.
enum Stop {
    NeedsInput,
    FlowIsFull,
    NoBuffers,
    FlowHasEnded,
    Close(CloseReason),
}

impl Relay {
    pub(super) fn open_connection(
        &mut self,
        backend: usize,
        server: usize,
        affinity: u64,
        flow: &impl Flow,
        origin: &Origin<'_>,
        cx: &mut Context,
    ) -> Tie {
        let mut stream = Stream::new(Role::Connection(origin.id), backend, server);
        stream.affinity = affinity;
        if matches!(&self.backends[backend].settings.mode, Mode::Connection(it) if it.proxy_protocol)
        {
            let (peer, local) = origin.addresses();
            proxy::write_header(&mut stream.preamble, peer, local, flow.identity().as_bytes());
        }
        let id = self.streams.insert(stream);
        self.add_flow(id);
        self.connect(id, cx);
        Tie::Connection { stream: id as u32, unacknowledged: 0 }
    }

    pub(super) fn serve_connection(
        &mut self,
        id: usize,
        flow: &mut impl Flow,
        session: &mut Session,
        origin: &Origin<'_>,
        cx: &mut Context,
    ) {
        let stream = &mut self.streams[id];
        let Mode::Connection(settings) = &self.backends[stream.backend].settings.mode else {
            return;
        };
        let framing = settings.framing;
        // A connection that we accepted may have data before its flow has opened.
        if session.life == Life::Opening {
            stream.pipe.stalled = !stream.pipe.input.rest().is_empty();
            return;
        }
        pass_to_backend(stream, framing, flow, session, origin, cx);
        self.pass_to_peer(id, framing, flow, session, origin.id.listener(), cx);

        if let Some(reason) = session.outcome().filter(|_| flow.next_sdu(&cx.buffers).is_none()) {
            self.begin_flushing(id, reason.ends_stream_cleanly(), cx);
            self.untie(id, session);
        }
    }

    fn pass_to_peer(
        &mut self,
        id: usize,
        framing: Framing,
        flow: &mut impl Flow,
        session: &mut Session,
        listener: usize,
        cx: &mut Context,
    ) {
        let stream = &mut self.streams[id];
        let counters = &mut self.backends[stream.backend].counters;
        let stop = match &mut session.tie {
            Tie::Connection { unacknowledged, .. } if session.reason.is_none() => {
                let before = *unacknowledged;
                let stop = cut_sdus(stream, framing, flow, unacknowledged, cx);
                if *unacknowledged > before {
                    session.ledger.note_answer(&mut cx.counters[listener].responses, cx.now);
                }
                stop
            }
            _ => Stop::FlowHasEnded,
        };
        stream.pipe.stalled = false;
        match stop {
            // Reading goes on, or a server that is blocked in a write would never read our last SDUs.
            _ if !session.is_sending() => {
                let late = stream.pipe.input.discard();
                session.undelivered |= late;
                counters.late_data += u64::from(late);
            }
            Stop::NeedsInput | Stop::FlowHasEnded => {}
            Stop::FlowIsFull => stream.pipe.stalled = true,
            Stop::NoBuffers => {
                stream.pipe.stalled = true;
                self.starve(id, cx);
            }
            Stop::Close(reason) => {
                match reason {
                    CloseReason::BackendLost => counters.failures.count(BackendFailure::Lost),
                    CloseReason::BackendFraming | CloseReason::BackendTruncated => {
                        counters.failures.count(BackendFailure::Framing);
                    }
                    _ => {}
                }
                stream.pipe.input.discard();
                session.close(flow, reason);
            }
        }
    }
}

fn pass_to_backend(
    stream: &mut Stream,
    framing: Framing,
    flow: &mut impl Flow,
    session: &mut Session,
    origin: &Origin<'_>,
    cx: &mut Context,
) {
    let counters = &mut cx.counters[origin.id.listener()];
    let mut deliverable =
        !stream.pipe.write_failed() && stream.pipe.read_end != Some(ReadEnd::Broken);
    while deliverable
        && stream.takes_output()
        && let Some(len) = flow.next_sdu(&cx.buffers)
    {
        if len > framing.max_sdu() {
            session.close(flow, CloseReason::SduTooLarge);
            deliverable = false;
        } else {
            let out = stream.pipe.output(&mut cx.outbox);
            framing.write_prefix(len, out);
            flow.read_sdu(&mut cx.buffers, out);
            counters.sdus_in += 1;
            session.ledger.note_request(len, cx.now);
        }
    }
    if flow.peer_finished() {
        stream.pipe.finish_output();
    }
    if !deliverable {
        let discarded = flow.stop_receiving(&mut cx.buffers);
        counters.undelivered_in += u64::from(discarded);
        session.undelivered |=
            discarded > 0 || (stream.pipe.write_failed() && stream.pipe.unwritten() > 0);
    }
}

fn cut_sdus(
    stream: &mut Stream,
    framing: Framing,
    flow: &mut impl Flow,
    unacknowledged: &mut u32,
    cx: &mut Context,
) -> Stop {
    loop {
        let (sdu, len) = match framing.split(stream.pipe.input.rest(), flow.max_sdu()) {
            Ok(Some(_)) if *unacknowledged as usize >= MAX_UNACKNOWLEDGED.max(flow.send_pipe()) => {
                return Stop::FlowIsFull;
            }
            Ok(Some(found)) => found,
            Ok(None) => break,
            Err(FramingError::TooLarge) => {
                return Stop::Close(CloseReason::BackendSduTooLarge);
            }
            Err(_) => return Stop::Close(CloseReason::BackendFraming),
        };
        match flow.send(sdu, &mut cx.buffers) {
            Ok(()) => *unacknowledged += sdu.len() as u32,
            Err(SendError::NoBuffers) => return Stop::NoBuffers,
            Err(SendError::Empty) => return Stop::Close(CloseReason::EmptySdu),
            Err(SendError::TooLarge) => return Stop::Close(CloseReason::BackendSduTooLarge),
            Err(_) => return Stop::FlowHasEnded,
        }
        stream.pipe.input.consume(len);
    }
    match stream.pipe.read_end {
        None => Stop::NeedsInput,
        Some(ReadEnd::Broken) => Stop::Close(CloseReason::BackendLost),
        Some(ReadEnd::Clean) if stream.pipe.input.rest().is_empty() => {
            Stop::Close(CloseReason::BackendClosed)
        }
        Some(ReadEnd::Clean) => Stop::Close(CloseReason::BackendTruncated),
    }
}
