//! The other direction: each accepted TCP connection opens a flow to a configured peer, and is then
//! served as any other in connection mode.

use tpgate_io::{StreamCommand, StreamId};
use tpgate_transport::Call;

use super::PROFILE;
use crate::relay::upstream::{Phase, Stream, Upstream};
use crate::session::{Binding, Connection, Flows, Target};
use crate::settings::OutboundSettings;
use crate::tcp::Owner;

pub(in crate::relay) fn accept(
    socket: StreamId,
    listener: usize,
    &OutboundSettings { peer, port, inner, backend, .. }: &OutboundSettings,
    up: &mut Upstream,
    flows: &mut dyn Flows,
) {
    up.pools[backend].counters.connects += 1;
    let id = up.streams.insert(Stream::new(&PROFILE, backend, 0));
    up.streams[id].pipe.adopt(socket, Owner::Relay(id), up.sockets);
    let binding = Binding::Connection(Connection { stream: id as u32, unacknowledged: 0 });
    match flows.dial(listener, Target { peer, port, inner, call: Call::default() }, binding) {
        Ok(flow) => {
            (up.streams[id].user_key, up.streams[id].phase) = (flow.0, Phase::Up);
            up.count_flows(id, 1);
        }
        Err(refusal) => {
            let name = &up.env.listeners[listener].name;
            up.pools[backend].dial_log.note_refusal(name, peer, refusal, up.env.now);
            up.close(id, StreamCommand::Reset, 0);
        }
    }
}
