//! Where a flow is: in which slot of this shard's table, or on which other shard.

use std::hash::Hash;

use tpgate_io::Path;
use tpgate_transport::{FlowName, Ports, Protocol};

use super::{Endpoint, Entry};
use crate::context::Context;
use crate::directory::Directory;
use crate::flow_id::FlowId;
use crate::key::FlowKey;
use crate::relay::Session;

impl<P: Protocol> Endpoint<P> {
    /// A reference holds on all network connections with a peer, while a request belongs to its own.
    pub(super) fn key_of(path: &Path, name: P::Name) -> FlowKey<P::Name> {
        let key = FlowKey::new(path, name);
        if P::IS_ASSIGNED && name.ports().local != 0 { key.without_udp_port() } else { key }
    }

    pub(super) fn referenced(path: Path, local: u16, peer: u16) -> FlowKey<P::Name> {
        Self::key_of(&path, FlowName::new(Ports { local, peer }, path.local, path.peer.ip()))
    }

    /// Whether a new flow of this shard can have the key.
    pub(super) fn is_free(&self, key: &FlowKey<P::Name>, cx: &Context) -> bool {
        self.owner(key, cx) == cx.shard
            && self.table.find(key).is_none()
            && !self.aliases.contains_key(key)
    }

    /// Puts an assigned flow on a network connection.
    pub(super) fn assign(&mut self, slot: u32, network: u32, cx: &Context) {
        let has_networks = self.has_networks();
        if let Some(flow) = self.table.value_mut(slot).and_then(|(entry, _)| entry.flow.assigned())
        {
            flow.assign(network, cx.now);
            if has_networks {
                self.networks.settle(slot, Some(network as usize), cx.now);
                self.networks.all[network as usize].note_alone(slot, flow.is_alone());
            }
        }
    }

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
        self.table.value_mut(slot)?.0.relinked = true;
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
        self.enlist(&key, cx);
        let (slot, generation) = self.table.insert(
            key,
            Entry { flow, session, touched: false, aliased: P::IS_ASSIGNED, relinked: false },
        );
        self.touch_slot(slot);
        FlowId::new(self.number, slot, generation)
    }

    /// A peer gives a name to a new flow only when it is done with the old one, so the newest wins.
    pub(super) fn note_alias(&mut self, alias: FlowKey<P::Name>, slot: u32, cx: &Context) {
        self.enlist(&alias, cx);
        self.aliases.insert(alias, slot);
    }

    pub(super) fn remove(&mut self, slot: u32, cx: &Context) {
        let Some((entry, key, _)) = self.table.get_mut(slot) else { return };
        let relinked = entry.relinked;
        let alias = if P::IS_ASSIGNED {
            self.networks.settle(slot, None, cx.now);
            self.networks.pauses.remove(&slot);
            self.requests.remove(&slot)
        } else {
            entry.flow.alias().filter(|_| entry.aliased).map(|alias| key.renamed(alias))
        };
        if let Some(alias) = alias {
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
        (self.steering.is_none() && !self.has_networks() && cx.group.shards() > 1)
            .then_some(&cx.group.directory)
    }

    fn listed(&self, key: &FlowKey<P::Name>) -> impl Hash + use<P> {
        (self.number, key.without_local())
    }

    fn enlist(&self, key: &FlowKey<P::Name>, cx: &Context) {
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
