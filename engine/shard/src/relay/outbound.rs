//! The other direction: each accepted TCP connection opens a flow to a configured peer, and is then
//! served as in connection mode.

use tpgate_io::{Reads, SocketId, StreamCommand};

use super::Relay;
use super::session::{Session, Tie};
use super::stream::{self, Phase, Role, Stream};
use crate::context::Context;
use crate::listener::{Listeners, Target};

impl Relay {
    pub(super) fn await_connection(&mut self, listener: usize, cx: &mut Context) {
        if let Some(outbound) =
            self.listeners[listener].outbound.as_ref().filter(|_| self.wants_accepts(listener, cx))
        {
            let id =
                self.streams.insert(Stream::new(Role::Accepting(listener), outbound.backend, 0));
            self.accept(id, listener, cx);
        }
    }

    pub(super) fn accept(&mut self, id: usize, listener: usize, cx: &mut Context) {
        self.streams[id].phase = Phase::Connecting;
        cx.outbox.command(
            stream::id(id),
            StreamCommand::Accept(SocketId(listener as u16), Reads::Paced),
        );
    }

    pub(super) fn accepted(
        &mut self,
        id: usize,
        listener: usize,
        listeners: &mut Listeners,
        cx: &mut Context,
    ) {
        self.await_connection(listener, cx);
        let Some(outbound) = &self.listeners[listener].outbound else { return };
        let target = Target { peer: outbound.peer, port: outbound.port, inner: outbound.inner };
        let session =
            Session::new(Tie::Connection { stream: id as u32, unacknowledged: 0 }, cx.now);
        match listeners.0[listener].dial(target, session, cx) {
            Ok(flow) => {
                let stream = &mut self.streams[id];
                (stream.role, stream.phase, stream.flows) = (Role::Connection(flow), Phase::Up, 1);
            }
            Err(refusal) => {
                cx.counters[listener].refusals.count(refusal);
                self.close(id, StreamCommand::Reset, 0, cx);
            }
        }
    }
}
