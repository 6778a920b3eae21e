//! A listener's flows, with their other names, their timers and the queue of those to serve.

use std::collections::HashMap;
use std::net::IpAddr;

use tpgate_io::Path;
use tpgate_transport::{Buffers, Instant, Protocol};

use super::placement::Placement;
use super::run_queue::RunQueue;
use crate::env::Env;
use crate::flow::{FlowId, FlowKey, Table};
use crate::report::ListenerReport;
use crate::session::{Binding, FlowMut, Session};
use crate::wheel::Wheel;

/// The flows that a sweep wakes in one turn.
const SWEEP_BUDGET: u32 = 1024;

pub(crate) struct Entry<P> {
    pub(crate) transport: P,
    pub(super) session: Session,
    pub(super) binding: Binding,
    /// The flow is in the run queue.
    pub(super) is_awake: bool,
    /// The relay counts the flow among those whose backend has left SDUs unread.
    pub(super) has_unread: bool,
    /// The protocol's second name for the flow is among the aliases.
    has_alias: bool,
    /// The flow was dialled from a wildcard address, and that key is among the aliases.
    has_wildcard_alias: bool,
}

impl<P: Protocol> Entry<P> {
    #[inline(always)]
    fn wake(&mut self, slot: u32, run_queue: &mut RunQueue) {
        if !self.is_awake {
            self.is_awake = true;
            run_queue.push(slot, self.transport.precedence());
        }
    }

    pub(super) fn split<'a>(
        &'a mut self,
        id: FlowId,
        counters: &'a mut ListenerReport,
        buffers: &'a mut Buffers,
        env: &'a Env,
    ) -> (FlowMut<'a, P>, &'a mut Binding) {
        let Self { transport, session, binding, .. } = self;
        (FlowMut { id, transport, session, counters, buffers, env }, binding)
    }
}

pub(crate) struct FlowSet<P: Protocol> {
    listener: usize,
    pub(super) table: Table<P::Name, Entry<P>>,
    pub(super) timers: Wheel,
    pub(super) run_queue: RunQueue,
    aliases: HashMap<FlowKey<P::Name>, u32>,
    placement: Placement,
    /// The listener's address, if it is a wildcard.
    wildcard: Option<IpAddr>,
    /// A sweep wakes every flow. A new one goes on from the last one's slot, so no flow is starved.
    sweep_left: u32,
    sweep_slot: u32,
    sweep_end: u32,
}

impl<P: Protocol> FlowSet<P> {
    pub(super) fn new(listener: usize, is_stream: bool, secret: &[u8; 16], env: &Env) -> Self {
        Self {
            listener,
            table: Table::new(secret),
            timers: Wheel::default(),
            run_queue: RunQueue::default(),
            aliases: HashMap::new(),
            placement: Placement::new(listener, is_stream, env),
            wildcard: Some(env.listeners[listener].bind.ip()).filter(IpAddr::is_unspecified),
            sweep_left: 0,
            sweep_slot: 0,
            sweep_end: 0,
        }
    }

    pub(super) fn get(&mut self, id: FlowId) -> Option<&mut Entry<P>> {
        let (entry, generation) = self.table.value_mut(id.slot())?;
        (generation == id.generation()).then_some(entry)
    }

    pub(crate) fn transport(&mut self, slot: u32) -> Option<&mut P> {
        Some(&mut self.table.value_mut(slot)?.0.transport)
    }

    /// Has the flow in this slot served in this turn.
    #[inline]
    pub(crate) fn wake(&mut self, slot: u32) -> Option<&mut Entry<P>> {
        self.wake_if(slot, |_| true)
    }

    /// The same for the flow with this number, unless its slot has gone to another.
    #[inline(always)]
    pub(super) fn wake_by_id(&mut self, id: FlowId) -> Option<&mut Entry<P>> {
        self.wake_if(id.slot(), |generation| generation == id.generation())
    }

    #[inline(always)]
    fn wake_if(
        &mut self,
        slot: u32,
        has_generation: impl Fn(u32) -> bool,
    ) -> Option<&mut Entry<P>> {
        let (entry, _) = self.table.value_mut(slot).filter(|&(_, it)| has_generation(it))?;
        entry.wake(slot, &mut self.run_queue);
        Some(entry)
    }

    /// Wakes the flow with this key, if it is [steady](Protocol::is_steady) and was found lately.
    #[inline(always)]
    pub(crate) fn wake_if_steady(&mut self, key: &FlowKey<P::Name>) -> Option<(u32, &mut P)> {
        let (slot, entry) =
            self.table.find_by_hint(key).filter(|(_, it)| it.transport.is_steady())?;
        entry.wake(slot, &mut self.run_queue);
        Some((slot, &mut entry.transport))
    }

    #[inline]
    pub(super) fn find(&mut self, key: &FlowKey<P::Name>) -> Option<u32> {
        self.table.find(key).or_else(|| self.find_by_alias(key))
    }

    #[inline(never)]
    fn find_by_alias(&mut self, key: &FlowKey<P::Name>) -> Option<u32> {
        if let Some(&slot) = self.aliases.get(key) {
            return Some(slot);
        }
        // A flow that was dialled from a wildcard address learns our address from the first answer.
        let wildcard = self.wildcard_key(key)?;
        let slot = self.table.find(&wildcard)?;
        self.table.unlink(slot);
        self.table.link(slot, *key);
        // The old key stays in use, so that no later dial takes the same port.
        self.aliases.insert(wildcard, slot);
        self.table.value_mut(slot)?.0.has_wildcard_alias = true;
        Some(slot)
    }

    fn wildcard_key(&self, key: &FlowKey<P::Name>) -> Option<FlowKey<P::Name>> {
        Some(FlowKey::new(&Path { local: self.wildcard?, ..key.path() }, key.name()))
    }

    pub(crate) fn other_shard(&self, key: &FlowKey<P::Name>) -> Option<usize> {
        self.placement.other_shard(key)
    }

    /// Whether a new flow of this shard can have the key.
    pub(super) fn is_free(&self, key: &FlowKey<P::Name>) -> bool {
        self.other_shard(key).is_none()
            && self.table.find(key).is_none()
            && !self.aliases.contains_key(key)
    }

    pub(super) fn insert(
        &mut self,
        key: FlowKey<P::Name>,
        mut transport: P,
        session: Session,
        binding: Binding,
    ) -> FlowId {
        transport.set_carrier_peer(key.path().peer.ip());
        self.placement.claim(&key);
        let (is_awake, has_unread, has_alias, has_wildcard_alias) = Default::default();
        let entry = Entry {
            transport,
            session,
            binding,
            is_awake,
            has_unread,
            has_alias,
            has_wildcard_alias,
        };
        let (slot, generation) = self.table.insert(key, entry);
        self.wake(slot);
        FlowId::new(self.listener, slot, generation)
    }

    /// Takes the key from a flow that has yielded to a new one. The flow stays in its slot, since it
    /// may still hold SDUs for its backend.
    pub(super) fn take_key(&mut self, key: &FlowKey<P::Name>) {
        if let Some(slot) = self.table.find(key)
            && let Some(entry) = self.wake(slot)
        {
            entry.transport.replace();
            self.table.unlink(slot);
        }
    }

    /// Makes the flow's second name an alias, once its protocol knows that name.
    #[inline]
    pub(super) fn learn_alias(&mut self, slot: u32, key: &FlowKey<P::Name>) {
        if let Some((entry, _)) = self.table.value_mut(slot)
            && !entry.has_alias
            && let Some(alias) = entry.transport.alias()
        {
            entry.has_alias = true;
            self.add_alias(key.renamed(alias), slot);
        }
    }

    /// A peer reuses a name only when it is done with the old flow, so the newest flow gets the alias.
    pub(super) fn add_alias(&mut self, alias: FlowKey<P::Name>, slot: u32) {
        self.placement.claim(&alias);
        self.aliases.insert(alias, slot);
    }

    pub(super) fn remove_alias(&mut self, alias: &FlowKey<P::Name>, slot: u32) {
        self.placement.release(alias);
        if self.aliases.get(alias) == Some(&slot) {
            self.aliases.remove(alias);
        }
    }

    pub(super) fn remove(&mut self, slot: u32, key: &FlowKey<P::Name>) {
        let Some(entry) = self.table.remove(slot) else { return };
        if let Some(alias) = entry.transport.alias().filter(|_| entry.has_alias) {
            self.remove_alias(&key.renamed(alias), slot);
        }
        if let Some(wildcard) = self.wildcard_key(key).filter(|_| entry.has_wildcard_alias) {
            self.aliases.remove(&wildcard);
        }
        self.placement.release(key);
        self.timers.set(slot, None);
    }

    pub(super) fn start_sweep(&mut self) {
        (self.sweep_left, self.sweep_end) = (self.table.slots(), self.table.slots());
    }

    pub(super) fn continue_sweep(&mut self) {
        for _ in 0..self.sweep_left.min(SWEEP_BUDGET) {
            self.sweep_left -= 1;
            self.sweep_slot = self.sweep_slot.checked_sub(1).unwrap_or(self.sweep_end - 1);
            self.wake(self.sweep_slot);
        }
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        let is_idle = self.run_queue.is_empty() && self.sweep_left == 0;
        if is_idle { self.timers.deadline() } else { Some(Instant::ZERO) }
    }

    pub(crate) fn prefetch(&self, keys: impl Iterator<Item = FlowKey<P::Name>>) {
        self.timers.prefetch(&self.table.prefetch(keys));
    }

    pub(super) fn prefetch_slot(&self, slot: u32) -> bool {
        self.table.prefetch_slot(slot).then(|| self.timers.prefetch_timer(slot)).is_some()
    }
}
