//! The TPKT carrier: the life of a TCP connection, and the packets that arrive on it.

use std::time::Duration;

use tpgate_io::{Reads, SocketId, StreamCommand, StreamEvent};
use tpgate_transport::{DropReason, Instant, Protocol, Refusal, Stranger, tpkt};

use super::Endpoint;
use super::arrive::Arrival;
use super::networks::{Network, Phase};
use super::send::Way;
use crate::Carrier;
use crate::context::{Context, Stage};
use crate::key::FlowKey;
use crate::pipe::{Owner, ReadEnd};
use crate::relay::Relay;

/// Connections that a listener can accept in one turn.
const ACCEPTS: usize = 16;
const TIMER_BUDGET: usize = 256;
/// How long a connection may be without a flow, or take to connect.
const PATIENCE: Duration = Duration::from_secs(10);
/// How long a peer has to take the last of the data, and then to answer our FIN with its own.
const FLUSH_WAIT: Duration = Duration::from_secs(300);
const FIN_WAIT: Duration = Duration::from_secs(5);
const FIN_WAIT_AT_SHUTDOWN: Duration = Duration::from_millis(200);
const MEMORY_RETRY: Duration = Duration::from_millis(10);
const ACCEPT_RETRY: Duration = Duration::from_millis(50);

/// Why no further packet of a connection is handled now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stop {
    NeedsInput,
    NoRoom,
    NoBuffers,
    Broken,
}

impl<P: Protocol> Endpoint<P> {
    fn accepts(&self, cx: &Context) -> bool {
        cx.stage == Stage::Serving && !self.settings.retired && self.settings.outbound.is_none()
    }

    pub(super) fn review_networks(&mut self, cx: &Context) {
        let present = self.networks.all.iter().filter(|(_, it)| it.is_accepting()).count();
        for index in 0..self.networks.all.capacity() {
            if self.networks.all.contains(index) {
                self.networks.touch(index);
            }
        }
        if self.accepts(cx) {
            for _ in present..ACCEPTS {
                self.networks.plan(None, cx.now, cx.now);
            }
        }
    }

    pub(super) fn network_event(
        &mut self,
        index: usize,
        event: StreamEvent<'_>,
        relay: &Relay,
        cx: &mut Context,
    ) {
        let network = self.networks.touch(index);
        network.pipe.note(event, &mut cx.outbox);
        match event {
            StreamEvent::Accepted(path) => {
                (network.phase, network.since, network.path) = (Phase::Up, cx.now, path);
                self.accepted(index, cx);
            }
            StreamEvent::Connected => {
                (network.phase, network.since) = (Phase::Up, cx.now);
                for slot in network.flows.clone() {
                    let flow = self.touch_slot(slot).and_then(|entry| entry.flow.assigned());
                    if flow.is_some_and(|flow| flow.wants_network()) {
                        self.assign(slot, index as u32, cx);
                    }
                }
            }
            StreamEvent::ConnectFailed(_) => {
                if network.is_accepting() {
                    self.networks.plan(None, cx.now + ACCEPT_RETRY, cx.now);
                }
                self.drop_network(index, StreamCommand::Close, cx);
            }
            _ => {
                let is_progress = match event {
                    StreamEvent::Data(_) => !network.flows.is_empty(),
                    StreamEvent::Written => network.phase == Phase::Closing,
                    _ => false,
                };
                if is_progress {
                    network.since = cx.now;
                }
                self.read_network(index, relay, cx);
            }
        }
    }

    fn accepted(&mut self, index: usize, cx: &mut Context) {
        let is_crowded = self.networks.vacant >= cx.share(cx.limits.max_half_open) + ACCEPTS;
        if !self.settings.admits(self.networks.all[index].path.peer.ip()) {
            cx.counters[self.number].drops.count(DropReason::Denied);
            self.drop_network(index, StreamCommand::Reset, cx);
        } else if is_crowded {
            cx.counters[self.number].refusals.count(Refusal::HalfOpenFull);
            self.drop_network(index, StreamCommand::Reset, cx);
        }
        let next = self.networks.plan(None, cx.now, cx.now);
        self.open_network(next, cx);
    }

    fn open_network(&mut self, index: usize, cx: &mut Context) {
        let command = match &self.networks.all[index] {
            Network { is_dialled: true, path, .. } => {
                StreamCommand::Connect(path.peer, Reads::Paced)
            }
            _ if self.accepts(cx) => {
                StreamCommand::Accept(SocketId(self.number as u16), Reads::Paced)
            }
            _ => return self.drop_network(index, StreamCommand::Close, cx),
        };
        let socket = cx.networks.insert(Some((self.number, index)));
        cx.outbox.command(Owner::Network(socket).id(), command);
        let network = self.networks.touch(index);
        (network.phase, network.since, network.socket) = (Phase::Opening, cx.now, Some(socket));
    }

    /// Runs the timers, and goes on with input that had to wait.
    pub(super) fn resume_networks(&mut self, relay: &Relay, cx: &mut Context) {
        let mut budget = TIMER_BUDGET;
        while let Some(index) = self.networks.timers.pop(cx.now, &mut budget).map(|it| it as usize)
        {
            let network = self.networks.touch(index);
            // Timers are set when a turn ends, so this turn's events may have outdated one.
            let is_due =
                deadline(network, self.settings.stall_timeout, cx).is_some_and(|at| at <= cx.now);
            match network.phase {
                Phase::Planned => self.open_network(index, cx),
                Phase::Up if network.is_starved => self.read_network(index, relay, cx),
                _ if !is_due => {}
                Phase::Closing if network.pipe.unwritten() == 0 => {
                    self.drop_network(index, StreamCommand::Close, cx)
                }
                Phase::Up if network.flows.is_empty() => self.end_network(index, true, cx),
                _ => self.drop_network(index, StreamCommand::Reset, cx),
            }
        }
        while let Some(index) = self.networks.resumed.pop() {
            self.read_network(index, relay, cx);
        }
    }

    fn read_network(&mut self, index: usize, relay: &Relay, cx: &mut Context) {
        if self.networks.all.get(index).is_none_or(|network| network.phase != Phase::Up) {
            return;
        }
        let mut input = std::mem::take(&mut self.networks.touch(index).pipe.input);
        let stop = loop {
            match tpkt::split(input.rest()) {
                Ok(Some((packets, len))) => match self.take_packets(index, packets, relay, cx) {
                    Ok(()) => input.consume(len),
                    Err(stop) => break stop,
                },
                Ok(None) => break Stop::NeedsInput,
                Err(_) => {
                    cx.counters[self.number].drops.count(DropReason::Malformed);
                    break Stop::Broken;
                }
            }
        };
        let network = &mut self.networks.all[index];
        let is_whole = input.rest().is_empty();
        // The time that it was we who did not read is no stall of the peer's.
        if network.pipe.stalled && !network.flows.is_empty() {
            network.since = cx.now;
        }
        (network.pipe.input, network.is_starved) = (input, stop == Stop::NoBuffers);
        network.pipe.stalled = matches!(stop, Stop::NoRoom | Stop::NoBuffers);
        // The end of the connection counts only after all that came before it.
        match (stop, network.pipe.read_end) {
            (Stop::Broken, _) => self.end_network(index, false, cx),
            (Stop::NeedsInput, Some(end)) => {
                self.end_network(index, end == ReadEnd::Clean && is_whole, cx)
            }
            _ => {}
        }
    }

    fn take_packets(
        &mut self,
        index: usize,
        packets: &[u8],
        relay: &Relay,
        cx: &mut Context,
    ) -> Result<(), Stop> {
        while let rest @ [_, ..] = &packets[self.networks.all[index].handled..] {
            let bytes = &rest[..P::separate(rest)];
            self.take_packet(index, bytes, relay, cx)?;
            self.networks.all[index].handled += bytes.len();
            cx.counters[self.number].bytes_in += bytes.len() as u64;
        }
        self.networks.all[index].handled = 0;
        cx.counters[self.number].packets_in += 1;
        Ok(())
    }

    fn take_packet(
        &mut self,
        index: usize,
        bytes: &[u8],
        relay: &Relay,
        cx: &mut Context,
    ) -> Result<(), Stop> {
        let network = &self.networks.all[index];
        let (alone, path, key_path) = (network.alone, network.path, network.key_path());
        let way = Way {
            carrier: Carrier::Tpkt,
            path: &path,
            network: Some(index as u32),
            is_tapped: false,
        };
        let mut intact = [false];
        P::verify(&[bytes], &mut intact);
        let packet = self.parse(bytes, intact[0], &path, cx).map_err(|reason| {
            cx.counters[self.number].drops.count(reason);
            self.networks.send(self.number, &way, cx, |out, _| P::reject(bytes, out));
            Stop::Broken
        })?;
        let key = FlowKey::new(&key_path, P::name(&packet));
        let mut arrival = Arrival::<P> { packet, bytes, key: &key, way };
        let slot =
            alone.or_else(|| self.find(&key).filter(|&slot| self.belongs(&arrival, slot, cx)));
        let network = &self.networks.all[index];
        let outcome = match slot {
            Some(slot) => {
                let flow = self.table.value_mut(slot).and_then(|(entry, _)| entry.flow.assigned());
                if flow.is_some_and(|flow| !flow.takes_input()) && network.can_wait() {
                    return Err(Stop::NoRoom);
                }
                if network.is_dialled {
                    self.networks.pauses.remove(&slot);
                }
                self.deliver(&mut arrival, slot, relay, cx)
            }
            // A stranger's answer does not wait in any flow, so it has to wait here.
            None if !network.has_room() && network.can_wait() => return Err(Stop::NoRoom),
            None if !Self::has_place(network, &arrival.packet) => {
                let refusal = Refusal::IllegalParameters;
                cx.counters[self.number].refusals.count(refusal);
                self.networks
                    .send(self.number, &way, cx, |out, _| P::refuse(&arrival.packet, refusal, out));
                Ok(())
            }
            None => self.meet_stranger(&mut arrival, relay, cx),
        };
        match outcome {
            Err(DropReason::NoBuffers) => return Err(Stop::NoBuffers),
            Err(reason) => cx.counters[self.number].drops.count(reason),
            Ok(()) => {}
        }
        Ok(())
    }

    /// False if the packet would open a flow that cannot be on this connection.
    fn has_place(network: &Network, packet: &P::Packet<'_>) -> bool {
        let is_taken = P::needs_own_network(packet) && !network.flows.is_empty();
        P::stranger(packet) != Stranger::Opens || !(network.is_dialled || is_taken)
    }

    fn evacuate(&mut self, index: usize, clean: bool, cx: &mut Context) {
        while let Some(&slot) = self.networks.all[index].flows.first() {
            self.networks.settle(slot, None, cx.now);
            if let Some(flow) = self.touch_slot(slot).and_then(|entry| entry.flow.assigned()) {
                flow.lose_network(clean, cx.now, &mut cx.buffers);
            }
        }
    }

    /// Closes it once its output has been written.
    fn end_network(&mut self, index: usize, clean: bool, cx: &mut Context) {
        self.evacuate(index, clean, cx);
        let network = self.networks.touch(index);
        (network.phase, network.since, network.pipe.stalled) = (Phase::Closing, cx.now, false);
        network.pipe.finish_output();
    }

    fn drop_network(&mut self, index: usize, how: StreamCommand, cx: &mut Context) {
        self.evacuate(index, false, cx);
        let mut network = self.networks.all.remove(index);
        self.networks.vacant -= 1;
        self.networks.timers.set(index as u32, None);
        network.pipe.reset(&mut cx.outbox);
        if let Some(socket) = network.socket {
            cx.networks[socket] = None;
            cx.outbox.command(Owner::Network(socket).id(), how);
        }
    }

    /// Writes each connection that has changed, sets its timer, and lets go of those that are done.
    pub(super) fn flush_networks(&mut self, cx: &mut Context) {
        while let Some(index) = self.networks.next_touched() {
            let is_unwanted = !self.accepts(cx);
            let network = &mut self.networks.all[index];
            let is_spare =
                network.flows.is_empty() && (network.is_dialled || cx.stage >= Stage::Draining);
            let pipe = &network.pipe;
            let is_over = pipe.write_failed() || (pipe.read_end.is_some() && pipe.unwritten() == 0);
            match (network.phase, network.socket) {
                // It may have a connection by now, which a close would lose.
                (Phase::Opening, Some(socket)) if !network.is_dialled => {
                    if is_unwanted {
                        cx.outbox
                            .command(Owner::Network(socket).id(), StreamCommand::StopAccepting);
                    }
                    self.networks.timers.set(index as u32, None);
                }
                (Phase::Planned | Phase::Opening, _) if is_spare => {
                    self.drop_network(index, StreamCommand::Close, cx)
                }
                (Phase::Closing, _) if is_over => {
                    self.drop_network(index, StreamCommand::Close, cx)
                }
                (Phase::Up, _) if is_spare || network.is_done => self.end_network(index, true, cx),
                (_, Some(socket)) => self.write_network(index, socket, cx),
                (_, None) => {}
            }
        }
    }

    fn write_network(&mut self, index: usize, socket: usize, cx: &mut Context) {
        let network = &mut self.networks.all[index];
        if network.phase == Phase::Closing {
            network.pipe.input.discard();
        }
        let had_room = network.has_room();
        network.pipe.write(Owner::Network(socket).id(), &mut cx.outbox);
        network.pipe.pace_input(Owner::Network(socket).id(), &mut cx.outbox);
        self.networks.timers.set(index as u32, deadline(network, self.settings.stall_timeout, cx));
        if !had_room && network.has_room() {
            self.networks.resumed.push(index);
            for slot in network.flows.clone() {
                self.touch_slot(slot);
            }
        }
    }
}

fn deadline(network: &Network, stall_timeout: Option<Duration>, cx: &Context) -> Option<Instant> {
    let wait = match network.phase {
        Phase::Opening if !network.is_dialled => return None,
        Phase::Up if network.is_starved => return Some(cx.now + MEMORY_RETRY),
        Phase::Up if !network.flows.is_empty() => stall_timeout
            .filter(|_| !network.pipe.stalled && !network.pipe.input.rest().is_empty())?,
        Phase::Closing if network.pipe.unwritten() > 0 => FLUSH_WAIT,
        Phase::Closing if cx.stage >= Stage::Draining => FIN_WAIT_AT_SHUTDOWN,
        Phase::Closing => FIN_WAIT,
        _ => PATIENCE,
    };
    Some(network.since + wait)
}
