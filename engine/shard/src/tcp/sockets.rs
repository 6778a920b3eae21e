//! The commands for the I/O back end, and which part of the shard gets each stream's events.

use slab::Slab;
use tpgate_io::{Outbox, StreamCommand, StreamEvent, StreamId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Owner {
    /// The acceptor of this listener, until a connection arrives.
    Acceptor(usize),
    /// The relay's stream with this number.
    Relay(usize),
    Carrier {
        listener: usize,
        connection: usize,
    },
    Predecessor,
    Successor,
}

#[derive(Default)]
pub(crate) struct Sockets {
    pub(crate) outbox: Outbox,
    /// Each stream's owner, and whether it still wants events. A closed stream stays here until the
    /// back end has freed its number.
    streams: Slab<(Owner, bool)>,
}

impl Sockets {
    /// `how` is `Connect`, `Accept` or `Adopt`.
    pub(super) fn open(&mut self, owner: Owner, how: StreamCommand) -> StreamId {
        let id = StreamId(self.streams.insert((owner, true)) as u32);
        self.outbox.command(id, how);
        id
    }

    pub(super) fn transfer(&mut self, id: StreamId, owner: Owner) {
        self.streams[id.0 as usize].0 = owner;
    }

    /// `how` is `Close` or `Reset`. The owner hears no more of the stream, even in this turn.
    pub(crate) fn close(&mut self, id: StreamId, how: StreamCommand) {
        self.streams[id.0 as usize].1 = false;
        self.outbox.command(id, how);
    }

    /// Who has to handle this event, if anybody.
    pub(crate) fn recipient(&mut self, id: StreamId, event: &StreamEvent<'_>) -> Option<Owner> {
        if matches!(event, StreamEvent::Closed) {
            self.streams.try_remove(id.0 as usize);
        }
        self.streams.get(id.0 as usize).and_then(|&(owner, is_open)| is_open.then_some(owner))
    }

    /// The owner of each stream that is open or still closing.
    pub(crate) fn owners(&self) -> impl Iterator<Item = Owner> {
        self.streams.iter().map(|(_, &(owner, _))| owner)
    }
}
