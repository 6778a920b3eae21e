//! Where a flow is: in which slot of this shard's table, or on which other shard.

use std::hash::Hash;

use tpgate_io::Path;
use tpgate_transport::{FlowName, Protocol};

use super::{Endpoint, Entry};
use crate::context::Context;
use crate::directory::Directory;
use crate::flow_id::FlowId;
use crate::key::FlowKey;
use crate::relay::Session;

impl<P: Protocol> Endpoint<P> {
    pub(super) fn find(&mut self, key: &FlowKey<P::Name>) -> Option<u32> {
        self.table
            .find(key)
            .or_else(|| self.aliases.get(key).copied())
            .or_else(|| self.find_dialled(key))
    }

    /// A flow dialled from a wildcard address learns its own address from the first answer.
    fn find_dialled(&mut self, key: &FlowKey<P::Name>) -> Option<u32> {
        let wildcard = self.wildcard_key(key)?;
        let slot = self.table.find(&wildcard)?;
        self.table.unlink(slot);
        self.table.link(slot, *key);
        // So that no later dial takes the same port.
        self.aliases.insert(wildcard, slot);
        self.table.get_mut(slot)?.0.relinked = true;
        Some(slot)
    }

    fn wildcard_key(&self, key: &FlowKey<P::Name>) -> Option<FlowKey<P::Name>> {
        let local = Some(self.settings.bind.ip()).filter(|address| address.is_unspecified())?;
        Some(FlowKey::new(&Path { local, ..key.path() }, key.name()))
    }

    /// The shard that has the flow with this key, or is to have it.
    pub(super) fn owner(&self, key: &FlowKey<P::Name>, cx: &Context) -> usize {
        let ports = key.name().ports();
        match self.steering {
            Some(steering) => steering.shard_of(key.path().peer, ports.peer, ports.local),
            None => self
                .directory(cx)
                .and_then(|directory| directory.owner(&self.listed(key)))
                .unwrap_or(cx.shard),
        }
    }

    pub(super) fn insert(
        &mut self,
        key: FlowKey<P::Name>,
        flow: P,
        session: Session,
        cx: &Context,
    ) -> FlowId {
        self.list(&key, cx);
        let (slot, generation) = self
            .table
            .insert(key, Entry { flow, session, touched: false, aliased: false, relinked: false });
        self.touch_slot(slot);
        FlowId::new(self.number, slot, generation)
    }

    /// A peer gives a name to a new flow only when it is done with the old one, so the newest wins.
    pub(super) fn note_alias(&mut self, alias: FlowKey<P::Name>, slot: u32, cx: &Context) {
        self.list(&alias, cx);
        self.aliases.insert(alias, slot);
    }

    pub(super) fn remove(&mut self, slot: u32, cx: &Context) {
        let Some((entry, &key, _)) = self.table.get_mut(slot) else { return };
        let relinked = entry.relinked;
        if let Some(alias) =
            entry.flow.alias().filter(|_| entry.aliased).map(|alias| key.renamed(alias))
        {
            self.unlist(&alias, cx);
            if self.aliases.get(&alias) == Some(&slot) {
                self.aliases.remove(&alias);
            }
        }
        if let Some(wildcard) = self.wildcard_key(&key).filter(|_| relinked) {
            self.aliases.remove(&wildcard);
        }
        self.unlist(&key, cx);
        self.wheel.set(slot, None);
        self.table.remove(slot);
    }

    fn directory<'c>(&self, cx: &'c Context) -> Option<&'c Directory> {
        (self.steering.is_none() && cx.group.shards() > 1).then_some(&cx.group.directory)
    }

    fn listed(&self, key: &FlowKey<P::Name>) -> impl Hash + use<P> {
        (self.number, key.without_local())
    }

    fn list(&self, key: &FlowKey<P::Name>, cx: &Context) {
        if let Some(directory) = self.directory(cx) {
            directory.claim(&self.listed(key), cx.shard);
        }
    }

    fn unlist(&self, key: &FlowKey<P::Name>, cx: &Context) {
        if let Some(directory) = self.directory(cx) {
            directory.release(&self.listed(key), cx.shard);
        }
    }
}
