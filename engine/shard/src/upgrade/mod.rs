//! The links to the processes before and after this one, while the program is upgraded.
//!
//! The oldest process goes on reading the sockets, since only it knows its own flows. It passes every
//! other packet on, so none ever reaches a process that would answer it with a reset. All processes
//! send on the sockets directly.

mod message;

use std::os::fd::OwnedFd;

use tpgate_io::{Datagram, Outbox, Reads, SocketId, StreamCommand, StreamEvent};

use crate::tcp::{Owner, Pipe, Sockets};
pub(crate) use message::FreeReferences;

/// The bytes that may wait for the next process. More are dropped, as by a socket's receive buffer.
const MAX_BACKLOG: usize = 8 << 20;

#[derive(Default)]
pub(crate) struct Upgrade {
    pub(crate) predecessor: Pipe,
    pub(crate) successor: Pipe,
    /// Our position for each of the predecessor's listeners.
    pub(crate) inherited: Vec<Option<usize>>,
    /// While a packet from the predecessor is handled, the references that came with it.
    pub(crate) free_references: Option<FreeReferences>,
}

impl Upgrade {
    fn link(&mut self, side: Owner) -> &mut Pipe {
        if side == Owner::Predecessor { &mut self.predecessor } else { &mut self.successor }
    }

    pub(crate) fn open(&mut self, side: Owner, socket: OwnedFd, sockets: &mut Sockets) {
        self.link(side).close(StreamCommand::Close, sockets);
        self.link(side).open(side, StreamCommand::Adopt(socket, Reads::Continuous), sockets);
    }

    pub(crate) fn handle_event(
        &mut self,
        side: Owner,
        event: StreamEvent<'_>,
        outbox: &mut Outbox,
    ) {
        let event = match event {
            StreamEvent::ConnectFailed(errno) => StreamEvent::ReadFailed(errno),
            event => event,
        };
        self.link(side).handle_event(event, outbox);
    }

    /// Closes the link if the other process has gone, and returns whether it did.
    pub(crate) fn close_if_ended(&mut self, side: Owner, sockets: &mut Sockets) -> bool {
        let link = self.link(side);
        link.read_end.map(|_| link.close(StreamCommand::Close, sockets)).is_some()
    }

    /// Queues a datagram for the successor, and returns whether there was room for it.
    pub(crate) fn pass_on(
        &mut self,
        datagram: &Datagram<'_>,
        free: FreeReferences,
        outbox: &mut Outbox,
    ) -> bool {
        let has_room = self.successor.waiting_output() < MAX_BACKLOG;
        has_room.then(|| message::write(datagram, free, self.successor.output(outbox))).is_some()
    }

    /// Gives `receive` each whole datagram that the predecessor has passed on.
    pub(crate) fn take_datagrams(&mut self, mut receive: impl FnMut(&mut Self, Datagram<'_>)) {
        let mut input = std::mem::take(&mut self.predecessor.input);
        let (mut rest, mut used) = (input.rest(), 0);
        while let Some((datagram, free)) = message::read(&mut rest) {
            used = input.rest().len() - rest.len();
            if let Some(&Some(listener)) = self.inherited.get(usize::from(datagram.socket.0)) {
                self.free_references = Some(free);
                receive(self, Datagram { socket: SocketId(listener as u16), ..datagram });
            }
        }
        input.consume(used);
        (self.predecessor.input, self.free_references) = (input, None);
    }
}
