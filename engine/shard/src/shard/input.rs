//! Passes a turn's datagrams and stream events to the parts that they are for.

use std::time::Duration;

use arrayvec::ArrayVec;
use tpgate_io::{Datagram, Io, NextHop, SocketId, StreamEvent, StreamId};

use super::Shard;
use crate::flow::BATCH;
use crate::group::Stray;
use crate::listener::{Listener, Turn};
use crate::report::CloseReason;
use crate::session::Flows;
use crate::tcp::Owner;

const LOAD_CHECK_INTERVAL: Duration = Duration::from_millis(2);

/// Counts a batch of datagrams from one socket, and gives it to that socket's listener.
#[inline(never)]
pub(super) fn receive(
    batch: &[Datagram],
    senders: &[NextHop],
    listeners: &mut [Box<dyn Listener>],
    turn: &mut Turn,
) {
    if let Some(listener) = batch.first().and_then(|it| listeners.get_mut(usize::from(it.socket.0)))
    {
        let counters = listener.counters();
        counters.packets_in += batch.len() as u64;
        counters.bytes_in += batch.iter().map(|datagram| datagram.bytes.len() as u64).sum::<u64>();
        listener.receive(batch, senders, turn);
    }
}

impl Shard {
    pub(super) fn check_load(&mut self, io: &impl Io) {
        if self.next_load_check <= self.env.now {
            self.next_load_check = self.env.now + LOAD_CHECK_INTERVAL;
            for (number, listener) in self.listeners.iter_mut().enumerate() {
                listener.check_load(&|| io.is_overloaded(SocketId(number as u16)));
            }
        }
    }

    pub(super) fn receive_datagrams<'a>(
        &mut self,
        datagrams: impl Iterator<Item = (Datagram<'a>, NextHop)>,
    ) {
        let (listeners, mut turn) = self.split();
        let mut batch = ArrayVec::<Datagram<'a>, BATCH>::new();
        let mut senders = [NextHop::UNKNOWN; BATCH];
        // The back ends nest and chain their iterators, which `for_each` unfolds into plain loops.
        datagrams.for_each(|(datagram, sender)| {
            if batch.is_full() || batch.first().is_some_and(|it| it.socket != datagram.socket) {
                receive(&batch, &senders, listeners, &mut turn);
                batch.clear();
            }
            senders[batch.len()] = sender;
            batch.push(datagram);
        });
        receive(&batch, &senders, listeners, &mut turn);
    }

    /// Takes the datagrams that other shards have queued so far. Later ones wake the shard again.
    pub(super) fn receive_strays(&mut self) {
        let (listeners, mut turn) = self.split();
        let strays = &turn.env.group.mailbox(turn.env.shard).strays;
        for Stray { socket, path, bytes, verified, sender } in
            (0..strays.len()).map_while(|_| strays.pop())
        {
            // We may not have the listener yet, if the other shard had a reload first.
            if let Some(listener) = listeners.get_mut(usize::from(socket.0)) {
                let datagram = Datagram { socket, path, bytes: &bytes, verified };
                listener.receive(&[datagram], &[sender], &mut turn);
            }
        }
    }

    /// Ends the flows whose identity a newer flow has taken, on this shard or another.
    pub(super) fn end_replaced_flows(&mut self) {
        self.with_relay(|_, flows| {
            while let Some(id) = flows.env.group.mailbox(flows.env.shard).replaced.pop() {
                if let Some((mut flow, _)) = flows.wake(id) {
                    flow.abort(CloseReason::Replaced);
                }
            }
        });
    }

    pub(super) fn handle_stream_event(&mut self, stream: StreamId, event: StreamEvent) {
        match self.sockets.recipient(stream, &event) {
            Some(Owner::Relay(id)) => {
                self.with_relay(|relay, flows| relay.handle_event(id, event, flows))
            }
            Some(Owner::Carrier { listener, connection }) => {
                let (listeners, mut turn) = self.split();
                listeners[listener].handle_event(connection, event, &mut turn);
            }
            Some(Owner::Acceptor(listener)) => self.handle_accept(listener, stream, event),
            Some(side) => self.upgrade.handle_event(side, event, &mut self.sockets.outbox),
            None => {}
        }
    }

    fn handle_accept(&mut self, listener: usize, stream: StreamId, event: StreamEvent) {
        if let StreamEvent::ConnectFailed(errno) = event {
            self.acceptors[listener].failed(stream, self.env.now, &mut self.sockets);
            self.with_relay(|relay, _| relay.accept_failed(listener, errno));
        } else if let StreamEvent::Accepted(path) = event {
            self.acceptors[listener].accepted(stream, &mut self.sockets);
            if self.env.listeners[listener].outbound.is_some() {
                self.with_relay(|relay, flows| relay.accept(stream, listener, flows));
            } else {
                let (listeners, mut turn) = self.split();
                listeners[listener].accept(stream, path, &mut turn);
            }
        }
    }
}
