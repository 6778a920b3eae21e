//! Which shard has a flow.

use std::sync::Arc;

use tpgate_io::Steering;
use tpgate_transport::FlowName;

use crate::env::Env;
use crate::flow::FlowKey;
use crate::group::Group;
use crate::settings::Carrier;

enum Rule {
    /// The kernel steers packets by a function that we can compute too.
    Steering(Steering),
    /// A flow stays where its first packet arrived, and the group's directory says where that was.
    Directory(Arc<Group>),
    /// A flow's packets cannot reach another shard.
    Local,
}

pub(super) struct Placement {
    rule: Rule,
    listener: usize,
    shard: usize,
}

impl Placement {
    pub(super) fn new(listener: usize, is_stream: bool, env: &Env) -> Self {
        let (settings, shards) = (&env.listeners[listener], env.group.shards());
        let rule = match settings.protocol.ports_offset() {
            _ if is_stream || shards == 1 => Rule::Local,
            Some(offset) if settings.carrier == Carrier::Udp => {
                Rule::Steering(Steering::new(shards, offset))
            }
            _ => Rule::Directory(env.group.clone()),
        };
        Self { rule, listener, shard: env.shard }
    }

    /// The shard that has the flow with this key or is to have it, unless that is this shard.
    pub(super) fn other_shard<N: FlowName>(&self, key: &FlowKey<N>) -> Option<usize> {
        let ports = key.name().ports();
        let owner = match &self.rule {
            Rule::Steering(steering) => steering.shard_of(key.path().peer, ports.peer, ports.local),
            Rule::Directory(group) => {
                group.directory.owner(&(self.listener, key.without_local()))?
            }
            Rule::Local => return None,
        };
        (owner != self.shard).then_some(owner)
    }

    pub(super) fn claim<N: FlowName>(&self, key: &FlowKey<N>) {
        if let Rule::Directory(group) = &self.rule {
            group.directory.claim(&(self.listener, key.without_local()), self.shard);
        }
    }

    pub(super) fn release<N: FlowName>(&self, key: &FlowKey<N>) {
        if let Rule::Directory(group) = &self.rule {
            group.directory.release(&(self.listener, key.without_local()), self.shard);
        }
    }
}
