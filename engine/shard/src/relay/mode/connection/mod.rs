//! Backend mode `connection`: one TCP connection for each flow.

pub(crate) mod outbound;
mod transfer;

use tpgate_io::Reads;
use tpgate_relay::proxy;
use tpgate_transport::Flow;

use super::{BackendMode, Pick, serve_on_stream};
use crate::flow::{FlowId, Origin};
use crate::relay::upstream::{Profile, Retry, Role, Stream, StreamUser, Upstream};
use crate::report::CloseReason;
use crate::session::{Binding, Connection, FlowMut, Flows, Session, State};
use crate::settings::Mode;
use crate::tcp::ReadEnd;

const PROFILE: Profile = Profile {
    role: Role::Connection,
    // There may be thousands of connections, so each reads no further than its flow takes.
    reads: Reads::Paced,
    retry: Retry::OtherServer,
    high_water: 64 << 10,
};

#[derive(Default)]
pub(crate) struct Connections;

impl StreamUser for Connections {
    fn advance(&mut self, id: usize, up: &mut Upstream, flows: &mut dyn Flows) {
        flows.wake(FlowId(up.streams[id].user_key));
    }
}

impl BackendMode for Connections {
    type State = Connection;

    fn bind(&mut self, to: Pick, flow: &impl Flow, from: &Origin, up: &mut Upstream) -> Binding {
        let mut stream = Stream::new(&PROFILE, to.backend, to.server);
        (stream.user_key, stream.affinity) = (from.id.0, to.affinity);
        if matches!(&up.pools[to.backend].settings.mode, Mode::Connection(it) if it.proxy_protocol)
        {
            let (peer, local) = from.addresses();
            let (identity, service) = (flow.identity().as_bytes(), flow.service());
            proxy::write_header_with_service(&mut stream.preamble, peer, local, identity, service);
        }
        let id = up.streams.insert(stream);
        up.count_flows(id, 1);
        up.connect(id);
        Binding::Connection(Connection { stream: id as u32, unacknowledged: 0 })
    }

    fn serve(
        &mut self,
        connection: &mut Connection,
        flow: &mut FlowMut<impl Flow>,
        origin: &Origin,
        up: &mut Upstream,
    ) -> bool {
        serve_on_stream(connection.stream as usize, flow, up, |flow, up| {
            relay(connection, flow, origin, up)
        })
    }

    fn release(&mut self, connection: &Connection, up: &mut Upstream) {
        up.count_flows(connection.stream as usize, -1);
    }

    fn server(&self, connection: &Connection, up: &Upstream) -> (usize, usize) {
        up.streams[connection.stream as usize].server()
    }

    fn unacknowledged(&self, connection: &Connection, _: &impl Flow, _: &Upstream) -> u32 {
        connection.unacknowledged
    }

    fn is_stalled(&self, connection: &Connection, _: Option<usize>, up: &Upstream) -> bool {
        up.streams[connection.stream as usize].is_stalled()
    }
}

/// Moves data both ways on a connection that is up, and returns whether it has begun to close.
#[inline]
fn relay(
    connection: &mut Connection,
    flow: &mut FlowMut<impl Flow>,
    origin: &Origin,
    up: &mut Upstream,
) -> bool {
    let id = connection.stream as usize;
    let stream = &mut up.streams[id];
    let Mode::Connection(settings) = &up.pools[stream.backend].settings.mode else {
        return false;
    };
    let framing = settings.framing;
    // An outbound's client may send before its flow has opened.
    if flow.session.state == State::Opening {
        stream.pipe.stalled = !stream.pipe.input.rest().is_empty();
        // In an outage the handshake takes long, and clients that give up must not pile up.
        if stream.pipe.read_end == Some(ReadEnd::Broken) && !stream.pipe.stalled {
            flow.abort(CloseReason::BackendLost);
        }
        return false;
    }
    transfer::to_backend(flow, framing, stream, &mut up.sockets.outbox);
    transfer::to_peer(flow, framing, connection, origin, up);
    let Session { bytes_in, bytes_out, .. } = *flow.session;
    up.streams[id].pipe.limit_kernel_buffers(
        bytes_out,
        bytes_in,
        up.env.now,
        &mut up.sockets.outbox,
    );
    let outcome = flow.session.outcome().filter(|_| flow.next_sdu().is_none());
    outcome.map(|reason| up.begin_flushing(id, reason.ends_stream_cleanly())).is_some()
}
