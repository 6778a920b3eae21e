//! A listener as the loop and the relay see it, without its protocol or carrier.

use tpgate_io::{Datagram, NextHop, Path, StreamEvent, StreamId};
use tpgate_transport::{Buffers, Flow, Instant, Protocol, Refusal};

use super::endpoint::{Endpoint, PacketCarrier, Turn};
use crate::env::Env;
use crate::flow::FlowId;
use crate::inspect::{Filter, FlowInfo, FlowPage};
use crate::relay::WholeSdu;
use crate::report::{ListenerReport, ProtocolCounter};
use crate::session::{Binding, FlowMut, Flows, Target};

/// A listener with fewer packets than this between two checks of its load is not overloaded.
const BUSY_PACKETS: u64 = 32;

type Woken<'a> = Option<(FlowMut<'a, dyn Flow>, &'a mut Binding)>;

pub(crate) trait Listener {
    /// Takes up to [`BATCH`](crate::flow::BATCH) datagrams, and the neighbour that each came from.
    fn receive(&mut self, batch: &[Datagram], senders: &[NextHop], turn: &mut Turn);
    fn accept(&mut self, socket: StreamId, path: Path, turn: &mut Turn);
    fn handle_event(&mut self, connection: usize, event: StreamEvent, turn: &mut Turn);
    /// Runs the timers, and lets each flow that was woken relay, send and set its timer.
    fn serve(&mut self, turn: &mut Turn);
    /// When [`serve`](Self::serve) next has work.
    fn deadline(&self) -> Option<Instant>;
    /// Finds out whether it is overloaded. `is_queue_half_full` asks the kernel, so it is called last.
    fn check_load(&mut self, is_queue_half_full: &dyn Fn() -> bool);
    /// Follows a change of the settings or the stage.
    fn reconcile(&mut self, env: &Env);

    // These five implement `Flows` for one listener.
    fn wake<'a>(&'a mut self, id: FlowId, buffers: &'a mut Buffers, env: &'a Env) -> Woken<'a>;
    fn take_whole_sdus(
        &mut self,
        link: usize,
        frames: &[u8],
        buffers: &mut Buffers,
        env: &Env,
    ) -> usize;
    fn wake_all(&mut self);
    fn prefetch(&self, slot: u32) -> bool;
    fn dial(&mut self, to: Target, binding: Binding, env: &Env) -> Result<FlowId, Refusal>;

    /// Describes the flows that match `filter`, from this slot on.
    fn list(&mut self, filter: &Filter, slot: u32, turn: &mut Turn) -> FlowPage;
    fn describe(&mut self, id: FlowId, turn: &mut Turn) -> Option<FlowInfo>;
    fn has_flows(&self) -> bool;
    fn counters(&mut self) -> &mut ListenerReport;
    fn report(&self) -> ListenerReport;
}

impl<P: Protocol, C: PacketCarrier<P>> Listener for Endpoint<P, C> {
    fn receive(&mut self, batch: &[Datagram], senders: &[NextHop], turn: &mut Turn) {
        C::receive(self, batch, senders, turn);
    }

    fn accept(&mut self, socket: StreamId, path: Path, turn: &mut Turn) {
        C::accept(self, socket, path, turn);
    }

    fn handle_event(&mut self, connection: usize, event: StreamEvent, turn: &mut Turn) {
        C::handle_event(self, connection, event, turn);
    }

    fn serve(&mut self, turn: &mut Turn) {
        C::resume(self, turn);
        self.serve_flows(turn);
        C::flush(self, turn);
    }

    fn deadline(&self) -> Option<Instant> {
        self.flows.deadline().into_iter().chain(self.carrier.deadline()).min()
    }

    fn check_load(&mut self, is_queue_half_full: &dyn Fn() -> bool) {
        let before = std::mem::replace(&mut self.packets_at_load_check, self.counters.packets_in);
        let is_busy = self.counters.packets_in - before >= BUSY_PACKETS;
        self.is_overloaded = is_busy && is_queue_half_full();
    }

    fn reconcile(&mut self, env: &Env) {
        if let Ok(protocol) = env.listeners[self.number].protocol.to_any().downcast::<P::Settings>()
        {
            self.protocol = protocol.into();
        }
        self.carrier.reconcile();
    }

    fn wake<'a>(&'a mut self, id: FlowId, buffers: &'a mut Buffers, env: &'a Env) -> Woken<'a> {
        let (flow, binding) =
            self.flows.wake_by_id(id)?.split(id, &mut self.counters, buffers, env);
        let FlowMut { transport, session, counters, buffers, .. } = flow;
        Some((FlowMut { id, transport, session, counters, buffers, env }, binding))
    }

    fn take_whole_sdus(
        &mut self,
        link: usize,
        frames: &[u8],
        buffers: &mut Buffers,
        env: &Env,
    ) -> usize {
        let mut rest = frames;
        while let Some((sdu, others)) = WholeSdu::first_of(rest)
            && sdu.flow.listener() == self.number
            && let Some(entry) = self.flows.wake_by_id(sdu.flow)
            && let (mut flow, binding) = entry.split(sdu.flow, &mut self.counters, buffers, env)
            && sdu.send(link, &mut flow, binding)
        {
            rest = others;
        }
        frames.len() - rest.len()
    }

    fn wake_all(&mut self) {
        self.flows.start_sweep();
    }

    fn prefetch(&self, slot: u32) -> bool {
        self.flows.prefetch_slot(slot)
    }

    fn dial(&mut self, to: Target, binding: Binding, env: &Env) -> Result<FlowId, Refusal> {
        self.open_outgoing(to, binding, env)
            .inspect_err(|&refusal| self.counters.refusals.count(refusal))
    }

    fn list(&mut self, filter: &Filter, slot: u32, turn: &mut Turn) -> FlowPage {
        self.list_page(filter, slot, turn)
    }

    fn describe(&mut self, id: FlowId, turn: &mut Turn) -> Option<FlowInfo> {
        self.flows.get(id)?;
        self.describe_slot(id.slot(), &Filter::default(), turn)
    }

    fn has_flows(&self) -> bool {
        self.counters.half_open + self.counters.open + self.counters.closing > 0
    }

    fn counters(&mut self) -> &mut ListenerReport {
        &mut self.counters
    }

    fn report(&self) -> ListenerReport {
        let totals = P::COUNTERS.iter().zip(&self.protocol_totals);
        let protocol = totals.map(|(&(name, help), &value)| ProtocolCounter { name, help, value });
        let (protocol, timers) = (protocol.collect(), self.flows.timers.armed());
        let mut report = ListenerReport { protocol, timers, ..self.counters.clone() };
        self.carrier.report(&mut report);
        report
    }
}

/// The flows of all listeners, for the relay.
pub(crate) struct ListenerFlows<'a> {
    pub(crate) listeners: &'a mut [Box<dyn Listener>],
    pub(crate) buffers: &'a mut Buffers,
    pub(crate) env: &'a Env,
}

impl Flows for ListenerFlows<'_> {
    fn wake(&mut self, id: FlowId) -> Woken<'_> {
        self.listeners.get_mut(id.listener())?.wake(id, self.buffers, self.env)
    }

    fn take_whole_sdus(&mut self, listener: usize, link: usize, frames: &[u8]) -> usize {
        let listener = self.listeners.get_mut(listener);
        listener.map_or(0, |it| it.take_whole_sdus(link, frames, self.buffers, self.env))
    }

    fn wake_all(&mut self) {
        self.listeners.iter_mut().for_each(|listener| listener.wake_all());
    }

    fn prefetch(&self, id: FlowId) -> bool {
        self.listeners.get(id.listener()).is_some_and(|listener| listener.prefetch(id.slot()))
    }

    fn dial(&mut self, listener: usize, to: Target, binding: Binding) -> Result<FlowId, Refusal> {
        self.listeners[listener].dial(to, binding, self.env)
    }

    fn outbound_bytes(&self) -> usize {
        self.buffers.outbound_bytes()
    }
}
