//! Packets on TCP connections, each in a TPKT (RFC 1006).

mod connections;
mod input;
mod lifecycle;

use std::time::Duration;

use tpgate_io::{Path, StreamEvent, StreamId};
use tpgate_transport::{Instant, Protocol, tpkt};

use crate::env::{Env, Stage};
use crate::flow::FlowKey;
use crate::listener::{Endpoint, PacketCarrier, ReturnPath, Turn};
use crate::report::ListenerReport;
use crate::tcp::Sockets;
use connections::Phase;
pub(super) use connections::Tpkt;

impl<P: Protocol> PacketCarrier<P> for Tpkt {
    const IS_STREAM: bool = true;

    fn send(
        &mut self,
        to: &ReturnPath,
        sockets: &mut Sockets,
        write: impl FnOnce(&mut Vec<u8>),
    ) -> usize {
        let Some(index) = to.connection else {
            // Without a connection the packet is lost, as it would have been on the one that broke.
            write(&mut Vec::new());
            return 0;
        };
        tpkt::frame(self.mark_dirty(index as usize).pipe.output(&mut sockets.outbox), write)
    }

    fn has_room(&self, to: &ReturnPath) -> bool {
        to.connection.is_none_or(|index| self.connections[index as usize].has_room())
    }

    fn locate(&self, slot: u32, _: &mut P, path: &mut Path) -> Option<u32> {
        let assignment = self.assignment(slot);
        path.peer.set_port(assignment.port);
        assignment.connection
    }

    /// The key keeps the server's TCP port, which the flow needs in order to reconnect.
    fn dial_key(&self, path: &Path, name: P::Name) -> FlowKey<P::Name> {
        FlowKey::new(path, name)
    }

    fn dial(&mut self, path: Path, now: Instant) -> u32 {
        self.plan(path, Duration::ZERO, now)
    }

    fn accept(endpoint: &mut Endpoint<P, Self>, socket: StreamId, path: Path, turn: &mut Turn) {
        endpoint.accept_connection(socket, path, turn);
    }

    fn handle_event(
        endpoint: &mut Endpoint<P, Self>,
        index: usize,
        event: StreamEvent,
        turn: &mut Turn,
    ) {
        endpoint.connection_event(index, event, turn);
    }

    fn resume(endpoint: &mut Endpoint<P, Self>, turn: &mut Turn) {
        endpoint.resume_connections(turn);
    }

    fn flush(endpoint: &mut Endpoint<P, Self>, turn: &mut Turn) {
        endpoint.flush_connections(turn);
    }

    fn assigned(&mut self, slot: u32, flow: &mut P, index: u32, now: Instant) {
        self.attach(slot, index, now);
        let is_alone = flow.assigned().is_some_and(|flow| flow.is_alone());
        self.connections[index as usize].note_sole_flow(slot, is_alone);
    }

    fn served(&mut self, slot: u32, flow: &mut P, key: &FlowKey<P::Name>, env: &Env) -> bool {
        match (flow.assigned(), self.assignment(slot).connection) {
            (Some(flow), Some(index)) => {
                let connection = self.mark_dirty(index as usize);
                connection.note_sole_flow(slot, flow.is_alone());
                if connection.pipe.stalled && !connection.is_starved && flow.takes_input() {
                    self.resumed.push(index as usize);
                }
                if flow.is_done_with_network() {
                    self.detach(slot, env.now);
                }
            }
            (Some(flow), None) if flow.wants_network() => self.reconnect(slot, key.path(), env.now),
            _ => {}
        }
        // After an upgrade new connections go to the next process, so none brings this flow a packet.
        env.stage != Stage::HandedOver || self.assignment(slot).connection.is_some()
    }

    fn removed(&mut self, slot: u32, now: Instant) {
        self.detach(slot, now);
        self.backoffs.remove(&slot);
    }

    fn reconcile(&mut self) {
        for index in self.connections.iter().map(|(index, _)| index).collect::<Vec<_>>() {
            self.mark_dirty(index);
        }
    }

    fn deadline(&self) -> Option<Instant> {
        let is_idle = self.resumed.is_empty() && self.dirty.is_empty();
        if is_idle { self.timers.deadline() } else { Some(Instant::ZERO) }
    }

    fn report(&self, report: &mut ListenerReport) {
        let phases = self.connections.iter().map(|(_, connection)| connection.phase);
        report.networks =
            phases.filter(|phase| matches!(phase, Phase::Up | Phase::Closing)).count();
    }
}
