//! A shard's way to its end, through an upgrade or a drain.

use std::io;
use std::os::fd::OwnedFd;
use std::time::Duration;

use tpgate_io::{Io, NextHop, SocketId};

use super::{Shard, input};
use crate::env::Stage;
use crate::listener::Turn;
use crate::tcp::Owner;

/// How long the last packets for the next process may take.
const LAST_TURNS: usize = 200;
const LAST_TURN: Duration = Duration::from_millis(1);

impl Shard {
    /// Takes over from the process at the other end of `socket`, which gets
    /// [`Command::HandOver`](crate::Command::HandOver). That process goes on reading the inherited
    /// sockets until it closes `socket`. `listeners` has our position for each of its listeners. Call
    /// this before the first turn.
    pub fn succeed(&mut self, socket: OwnedFd, listeners: Vec<Option<usize>>, io: &mut impl Io) {
        self.upgrade.open(Owner::Predecessor, socket, &mut self.sockets);
        self.upgrade.inherited = listeners;
        self.read_inherited(false, io);
    }

    /// Stops reading, and passes on what has been read, if there is a process to pass it to.
    ///
    /// # Errors
    /// When the I/O back end is broken.
    pub fn let_go(&mut self, io: &mut impl Io) -> io::Result<()> {
        (0..self.listeners.len()).for_each(|number| io.set_reading(SocketId(number as u16), false));
        for turn in 0..LAST_TURNS {
            // The first two turns end the receives, and may still bring packets.
            let successor = &self.upgrade.successor;
            if !successor.is_open() || (turn >= 2 && successor.unwritten() == 0) {
                break;
            }
            self.turn_within(io, Some(LAST_TURN))?;
        }
        Ok(())
    }

    fn read_inherited(&self, reading: bool, io: &mut impl Io) {
        for &listener in self.upgrade.inherited.iter().flatten() {
            io.set_reading(SocketId(listener as u16), reading);
        }
    }

    /// Takes the datagrams that the predecessor has passed on, and notices when a process has gone.
    pub(super) fn follow_upgrade(&mut self, io: &mut impl Io) {
        let Self { listeners, env, buffers, sockets, relay, upgrade, .. } = self;
        if upgrade.predecessor.is_open() {
            upgrade.take_datagrams(|upgrade, datagram| {
                let turn = &mut Turn { env, buffers, sockets, relay, upgrade };
                if let Some(listener) = listeners.get_mut(usize::from(datagram.socket.0)) {
                    listener.counters().inherited_packets += 1;
                    listener.counters().inherited_bytes += datagram.bytes.len() as u64;
                }
                input::receive(&[datagram], &[NextHop::UNKNOWN], listeners, turn);
            });
        }
        upgrade.close_if_ended(Owner::Successor, sockets);
        if upgrade.close_if_ended(Owner::Predecessor, sockets) {
            self.read_inherited(true, io);
        }
    }

    pub(super) fn update_stage(&mut self) {
        let stage = self.ordered_stage.max(match self.upgrade.successor.is_open() {
            false => Stage::Serving,
            true if self.has_peers() => Stage::HandedOver,
            true => Stage::Draining,
        });
        if std::mem::replace(&mut self.env.stage, stage) != stage {
            self.env.stage_began = self.env.now;
            self.listeners.iter_mut().for_each(|listener| listener.wake_all());
            self.reconcile();
        }
    }

    /// Whether there is a flow, or a TCP connection on which one may still begin.
    fn has_peers(&self) -> bool {
        let is_for_peers = |owner| matches!(owner, Owner::Acceptor(_) | Owner::Carrier { .. });
        self.listeners.iter().any(|it| it.has_flows()) || self.sockets.owners().any(is_for_peers)
    }

    pub(super) fn is_drained(&self) -> bool {
        self.env.stage >= Stage::Draining
            && self.relay.is_idle()
            && !self.has_peers()
            && !self.sockets.owners().any(|owner| matches!(owner, Owner::Relay(_)))
            // A process between two others stays, to pass on the packets of the earlier one.
            && !(self.upgrade.predecessor.is_open() && self.upgrade.successor.is_open())
    }
}
