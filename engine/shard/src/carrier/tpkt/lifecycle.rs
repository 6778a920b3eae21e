//! A TCP connection from its opening to its close, with its events and timers.

use std::time::Duration;

use tpgate_io::{Path, Reads, StreamCommand, StreamEvent, StreamId};
use tpgate_transport::{DropReason, Instant, Protocol, Refusal};

use super::connections::{Connection, Phase, Tpkt};
use crate::env::{Env, Stage};
use crate::listener::{Endpoint, Turn};
use crate::tcp::{Owner, ReadEnd};

const TIMER_BUDGET: usize = 256;
/// How long a connection may take to connect, or be without a flow.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a peer has to take the last of the data, and then to answer our FIN with its own.
const FLUSH_WAIT: Duration = Duration::from_secs(300);
const FIN_WAIT: Duration = Duration::from_secs(5);
const FIN_WAIT_AT_SHUTDOWN: Duration = Duration::from_millis(200);
const MEMORY_RETRY: Duration = Duration::from_millis(10);

impl<P: Protocol> Endpoint<P, Tpkt> {
    pub(super) fn accept_connection(&mut self, socket: StreamId, path: Path, turn: &mut Turn) {
        let env = turn.env;
        if !env.listeners[self.number].admits(path.peer.ip()) {
            self.counters.drops.count(DropReason::Denied);
        } else if self.carrier.unused >= env.share(env.limits.max_half_open) {
            self.counters.refusals.count(Refusal::HalfOpenFull);
        } else {
            let connection = self.carrier.insert(Phase::Up, path, env.now);
            let owner = Owner::Carrier { listener: self.number, connection };
            return self.carrier.mark_dirty(connection).pipe.adopt(socket, owner, turn.sockets);
        }
        turn.sockets.close(socket, StreamCommand::Reset);
    }

    pub(super) fn connection_event(&mut self, index: usize, event: StreamEvent, turn: &mut Turn) {
        let (connection, now) = (self.carrier.mark_dirty(index), turn.env.now);
        connection.pipe.handle_event(event, &mut turn.sockets.outbox);
        match event {
            StreamEvent::Connected => {
                (connection.phase, connection.since) = (Phase::Up, now);
                for slot in connection.flows.clone() {
                    let flow = self.flows.wake(slot).and_then(|entry| entry.transport.assigned());
                    if flow.is_some_and(|flow| flow.wants_network()) {
                        self.assign(slot, index as u32, now);
                    }
                }
            }
            StreamEvent::ConnectFailed(_) => self.close_now(index, StreamCommand::Close, turn),
            StreamEvent::Data(_) if !connection.flows.is_empty() => connection.since = now,
            StreamEvent::Written if connection.phase == Phase::Closing => connection.since = now,
            _ => {}
        }
        self.advance(index, turn);
    }

    fn advance(&mut self, index: usize, turn: &mut Turn) {
        if let Some(end) = self.read_connection(index, turn) {
            self.close_gracefully(index, end, turn);
        }
    }

    /// Runs the timers, and goes on with input that had to wait.
    pub(super) fn resume_connections(&mut self, turn: &mut Turn) {
        let (env, mut budget) = (turn.env, TIMER_BUDGET);
        while let Some(index) = self.carrier.timers.pop(env.now, &mut budget) {
            let index = index as usize;
            let connection = self.carrier.mark_dirty(index);
            // Timers are set when a turn ends, so this turn's events may have outdated one.
            let is_due = deadline(connection, self.number, env).is_some_and(|at| at <= env.now);
            match connection.phase {
                Phase::Planned => {
                    let owner = Owner::Carrier { listener: self.number, connection: index };
                    let connect = StreamCommand::Connect(connection.path.peer, Reads::Paced);
                    connection.pipe.open(owner, connect, turn.sockets);
                    (connection.phase, connection.since) = (Phase::Connecting, env.now);
                }
                Phase::Up if connection.is_starved => self.advance(index, turn),
                _ if !is_due => {}
                Phase::Closing if connection.pipe.unwritten() == 0 => {
                    self.close_now(index, StreamCommand::Close, turn);
                }
                Phase::Up if connection.flows.is_empty() => {
                    self.close_gracefully(index, ReadEnd::Clean, turn);
                }
                _ => self.close_now(index, StreamCommand::Reset, turn),
            }
        }
        while let Some(index) = self.carrier.resumed.pop() {
            self.advance(index, turn);
        }
    }

    /// Writes each connection that has changed, sets its timer, and closes those that are done.
    pub(super) fn flush_connections(&mut self, turn: &mut Turn) {
        while let Some(index) = self.carrier.next_dirty() {
            let Connection { phase, pipe, flows, is_dialled, is_done, .. } =
                &self.carrier.connections[index];
            let is_spare = flows.is_empty() && (*is_dialled || turn.env.stage >= Stage::Draining);
            let is_over = pipe.write_failed() || (pipe.read_end.is_some() && pipe.unwritten() == 0);
            match phase {
                Phase::Planned | Phase::Connecting if is_spare => {
                    self.close_now(index, StreamCommand::Close, turn)
                }
                Phase::Closing if is_over => self.close_now(index, StreamCommand::Close, turn),
                Phase::Up if is_spare || *is_done => {
                    self.close_gracefully(index, ReadEnd::Clean, turn)
                }
                Phase::Planned => {}
                _ => self.write_connection(index, turn),
            }
        }
    }

    fn write_connection(&mut self, index: usize, turn: &mut Turn) {
        let connection = &mut self.carrier.connections[index];
        if connection.phase == Phase::Closing {
            connection.pipe.input.discard();
        }
        let had_room = connection.has_room();
        connection.pipe.write(&mut turn.sockets.outbox);
        connection.pipe.pace_input(&mut turn.sockets.outbox);
        self.carrier.timers.set(index as u32, deadline(connection, self.number, turn.env));
        if !had_room && connection.has_room() {
            self.carrier.resumed.push(index);
            connection.flows.iter().for_each(|&slot| _ = self.flows.wake(slot));
        }
    }

    /// Tells the connection's flows that it has gone.
    fn detach_flows(&mut self, index: usize, end: ReadEnd, turn: &mut Turn) {
        while let Some(&slot) = self.carrier.connections[index].flows.first() {
            self.carrier.detach(slot, turn.env.now);
            if let Some(flow) = self.flows.wake(slot).and_then(|entry| entry.transport.assigned()) {
                flow.lose_network(end == ReadEnd::Clean, turn.env.now, turn.buffers);
            }
        }
    }

    /// Closes a connection once its output has been written.
    fn close_gracefully(&mut self, index: usize, end: ReadEnd, turn: &mut Turn) {
        self.detach_flows(index, end, turn);
        let Connection { phase, since, pipe, .. } = self.carrier.mark_dirty(index);
        (*phase, *since, pipe.stalled) = (Phase::Closing, turn.env.now, false);
        pipe.finish_output();
    }

    fn close_now(&mut self, index: usize, how: StreamCommand, turn: &mut Turn) {
        self.detach_flows(index, ReadEnd::Broken, turn);
        self.carrier.connections.remove(index).pipe.close(how, turn.sockets);
        self.carrier.unused -= 1;
        self.carrier.timers.set(index as u32, None);
    }
}

fn deadline(connection: &Connection, listener: usize, env: &Env) -> Option<Instant> {
    let pipe = &connection.pipe;
    let wait = match connection.phase {
        Phase::Up if connection.is_starved => return Some(env.now + MEMORY_RETRY),
        // A peer has stalled if it leaves a TPKT unfinished while we are reading.
        Phase::Up if !connection.flows.is_empty() => {
            let is_unfinished = !pipe.stalled && !pipe.input.rest().is_empty();
            env.listeners[listener].stall_timeout.filter(|_| is_unfinished)?
        }
        Phase::Closing if pipe.unwritten() > 0 => FLUSH_WAIT,
        Phase::Closing if env.stage >= Stage::Draining => FIN_WAIT_AT_SHUTDOWN,
        Phase::Closing => FIN_WAIT,
        _ => IDLE_TIMEOUT,
    };
    Some(connection.since + wait)
}
