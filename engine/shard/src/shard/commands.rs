//! What the control thread asks of a shard.

use std::io;

use siphasher::sip128::SipHasher24;
use tpgate_io::{Io, SocketId};

use super::Shard;
use crate::context::Stage;
use crate::flow_id::FlowId;
use crate::handover::Side;
use crate::{CloseReason, Command, FlowInfo, MAX_LISTENERS, MIN_BUFFER_MEMORY, Settings, listener};

impl Shard {
    /// Whoever asked for a reply may have stopped waiting.
    pub(super) fn obey_commands(&mut self, io: &mut impl Io) -> io::Result<()> {
        while let Some(command) = self.cx.group.mailbox(self.cx.shard).commands.pop() {
            match command {
                Command::Report(reply) => drop(reply.try_send(self.report(io))),
                Command::Addresses { backend, server, addresses } => {
                    self.relay.set_addresses(backend, server, addresses);
                }
                Command::Reload { settings, sockets } => {
                    for (listener, socket) in sockets {
                        io.attach(SocketId(listener as u16), Some(socket))?;
                    }
                    self.configure(&settings);
                }
                Command::Detach(listener) => io.attach(SocketId(listener as u16), None)?,
                Command::Flows { filter, from, reply } => {
                    let listener = self.listeners.0.get_mut(from.listener);
                    let page =
                        listener.map(|it| it.list(&filter, from.slot, &self.relay, &self.cx));
                    drop(reply.try_send(page.unwrap_or_default()));
                }
                Command::Flow { id, close, reply } => {
                    drop(reply.try_send(self.flow(FlowId(id), close)))
                }
                Command::Records(records) => self.cx.records = records,
                Command::Capture(tap) => self.cx.tap = tap,
                Command::HandOver(socket) => {
                    self.cx.handover.open(Side::Successor, socket, &mut self.cx.outbox)
                }
                Command::Sweep => self.listeners.sweep(),
                Command::Drain => self.ordered = self.ordered.max(Stage::Draining),
                Command::Abort => self.ordered = Stage::Aborting,
            }
            self.update_stage();
        }
        Ok(())
    }

    fn flow(&mut self, id: FlowId, close: bool) -> Option<FlowInfo> {
        let info = self.listeners.0.get_mut(id.listener())?.describe(id, &self.relay, &self.cx)?;
        if close && let Some((flow, session)) = self.listeners.touch(id) {
            session.abort(flow, CloseReason::Operator, &mut self.cx.buffers);
        }
        Some(info)
    }

    pub(super) fn configure(&mut self, settings: &Settings) {
        assert!(settings.listeners.len() <= MAX_LISTENERS, "too many listeners");
        let mut backends = settings.listeners.iter().flat_map(|listener| listener.backends());
        assert!(backends.all(|backend| backend < settings.backends.len()), "unknown backend");

        let (cx, count) = (&mut self.cx, settings.listeners.len());
        cx.limits.clone_from(&settings.limits);
        cx.buffers.set_limit((cx.limits.buffer_memory / cx.group.shards()).max(MIN_BUFFER_MEMORY));
        cx.counters.resize_with(count, Default::default);
        cx.overloaded.resize(count, false);
        self.load_check.1.resize(count, 0);
        let secrets = SipHasher24::new_with_key(&self.secret);
        for (number, settings) in settings.listeners.iter().enumerate() {
            let secret = |purpose| secrets.hash(&[number as u8, purpose]).as_bytes();
            match self.listeners.0.get_mut(number) {
                Some(listener) => listener.reload(settings),
                None => self.listeners.0.push(listener::new(
                    number,
                    settings,
                    [secret(0), secret(1)],
                    cx,
                )),
            }
            self.listeners.0[number].review(cx);
        }
        self.relay.reload(settings, cx);
    }
}
