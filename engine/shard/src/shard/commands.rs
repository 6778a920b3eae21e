//! Carries out what the control thread asks of a shard.

use std::io;

use siphasher::sip128::SipHasher24;
use tpgate_io::{Io, SocketId};

use super::Shard;
use crate::carrier;
use crate::env::Stage;
use crate::flow::FlowId;
use crate::group::Command;
use crate::inspect::FlowInfo;
use crate::report::CloseReason;
use crate::settings::{MAX_LISTENERS, MIN_BUFFER_MEMORY, Settings};
use crate::tcp::{Acceptor, Owner};

impl Shard {
    /// A reply that cannot be sent is dropped, because whoever asked has stopped waiting.
    pub(super) fn handle_commands(&mut self, io: &mut impl Io) -> io::Result<()> {
        while let Some(command) = self.env.group.mailbox(self.env.shard).commands.pop() {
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
                    let (listeners, mut turn) = self.split();
                    let listener = listeners.get_mut(from.listener);
                    let page = listener.map(|it| it.list(&filter, from.slot, &mut turn));
                    drop(reply.try_send(page.unwrap_or_default()));
                }
                Command::Flow { id, close, reply } => drop(reply.try_send(self.flow(id, close))),
                Command::Records(records) => self.env.records = records,
                Command::Capture(tap) => self.env.tap = tap,
                Command::HandOver(to) => self.upgrade.open(Owner::Successor, to, &mut self.sockets),
                Command::Sweep => self.listeners.iter_mut().for_each(|it| it.wake_all()),
                Command::Drain => self.ordered_stage = self.ordered_stage.max(Stage::Draining),
                Command::Abort => self.ordered_stage = Stage::Aborting,
            }
            self.update_stage();
        }
        Ok(())
    }

    fn flow(&mut self, id: u64, close: bool) -> Option<FlowInfo> {
        let (id, (listeners, mut turn)) = (FlowId(id), self.split());
        let listener = listeners.get_mut(id.listener())?;
        let info = listener.describe(id, &mut turn)?;
        if close && let Some((mut flow, _)) = listener.wake(id, turn.buffers, turn.env) {
            flow.abort(CloseReason::Operator);
        }
        Some(info)
    }

    pub(super) fn configure(&mut self, Settings { listeners, backends, limits }: &Settings) {
        assert!(listeners.len() <= MAX_LISTENERS, "too many listeners");
        let mut routed = listeners.iter().flat_map(|listener| listener.backends());
        assert!(routed.all(|backend| backend < backends.len()), "unknown backend");

        let former = std::mem::replace(&mut self.env.listeners, listeners.clone());
        for (number, listener) in self.env.listeners.iter_mut().enumerate() {
            listener.index_routes(former.get(number));
        }
        self.env.limits = limits.clone();
        let memory = limits.buffer_memory / self.env.group.shards();
        self.buffers.set_limit(memory.max(MIN_BUFFER_MEMORY));
        let hasher = SipHasher24::new_with_key(&self.secret);
        for number in self.listeners.len()..listeners.len() {
            let secrets = [0, 1].map(|purpose| hasher.hash(&[number as u8, purpose]).as_bytes());
            self.listeners.push(carrier::new_listener(number, &secrets, &self.env));
            self.acceptors.push(Acceptor::new(number));
        }
        self.relay.reload(backends);
        self.reconcile();
    }

    /// Brings every part in line with the settings and the stage.
    pub(super) fn reconcile(&mut self) {
        self.listeners.iter_mut().for_each(|listener| listener.reconcile(&self.env));
        for (acceptor, settings) in self.acceptors.iter_mut().zip(&self.env.listeners) {
            let is_serving = self.env.stage == Stage::Serving && !settings.retired;
            acceptor.set_enabled(settings.accepts_tcp() && is_serving, &mut self.sockets);
        }
        self.with_relay(|relay, _| relay.reconcile());
    }
}
