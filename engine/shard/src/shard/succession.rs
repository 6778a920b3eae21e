//! A shard's part in an upgrade, and the stage that follows from it.

use std::io;
use std::os::fd::OwnedFd;
use std::time::Duration;

use tpgate_io::{Datagram, Io, SocketId};

use super::Shard;
use crate::context::Stage;
use crate::handover::{self, Side};

/// How long the last packets for the next process may take.
const LAST_TURNS: usize = 200;
const LAST_TURN: Duration = Duration::from_millis(1);

impl Shard {
    /// Leaves the reading of inherited sockets to the process at the other end of `socket`, which gets
    /// [`Command::HandOver`](crate::Command::HandOver), until that closes. `listeners` has our
    /// position for each of its listeners. Call it before the first turn.
    pub fn succeed(&mut self, socket: OwnedFd, listeners: Vec<Option<usize>>, io: &mut impl Io) {
        self.cx.handover.open(Side::Predecessor, socket, &mut self.cx.outbox);
        self.cx.handover.listeners = listeners;
        self.read_inherited(false, io);
    }

    /// Stops reading, and passes on what has been read, if there is a process to pass it to.
    ///
    /// # Errors
    /// When the I/O back end is broken.
    pub fn let_go(&mut self, io: &mut impl Io) -> io::Result<()> {
        (0..self.listeners.0.len())
            .for_each(|number| io.set_reading(SocketId(number as u16), false));
        for turn in 0..LAST_TURNS {
            // The first turns end the receives, and may bring packets.
            match self.cx.handover.pipe(Side::Successor) {
                Some(pipe) if turn < 2 || pipe.unwritten() > 0 => {
                    self.turn_within(io, Some(LAST_TURN))?
                }
                _ => break,
            }
        }
        Ok(())
    }

    fn read_inherited(&self, reading: bool, io: &mut impl Io) {
        for &listener in self.cx.handover.listeners.iter().flatten() {
            io.set_reading(SocketId(listener as u16), reading);
        }
    }

    pub(super) fn follow_handover(&mut self, io: &mut impl Io) {
        if let Some(pipe) = self.cx.handover.pipe(Side::Predecessor) {
            let (mut input, has_ended) = (std::mem::take(&mut pipe.input), pipe.read_end.is_some());
            handover::read_all(&mut input, |datagram, vacancies| {
                if let Some(&Some(listener)) =
                    self.cx.handover.listeners.get(usize::from(datagram.socket.0))
                {
                    self.cx.handover.vacancies = Some(vacancies);
                    self.receive_batch(&[Datagram {
                        socket: SocketId(listener as u16),
                        ..datagram
                    }]);
                }
            });
            self.cx.handover.vacancies = None;
            if has_ended {
                self.cx.handover.close(Side::Predecessor, &mut self.cx.outbox);
                self.read_inherited(true, io);
            } else if let Some(pipe) = self.cx.handover.pipe(Side::Predecessor) {
                pipe.input = input;
            }
        }
        if self.cx.handover.pipe(Side::Successor).is_some_and(|pipe| pipe.read_end.is_some()) {
            self.cx.handover.close(Side::Successor, &mut self.cx.outbox);
        }
    }

    pub(super) fn update_stage(&mut self) {
        let stage = self.ordered.max(match self.cx.handover.has(Side::Successor) {
            false => Stage::Serving,
            true if self.has_flows() => Stage::Succeeded,
            true => Stage::Draining,
        });
        if std::mem::replace(&mut self.cx.stage, stage) != stage {
            self.cx.stage_began = self.cx.now;
            self.listeners.sweep();
            self.listeners.0.iter_mut().for_each(|listener| listener.review(&mut self.cx));
            self.relay.review(&mut self.cx);
        }
    }
}
