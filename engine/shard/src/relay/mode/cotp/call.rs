//! The search for a server that answers a client's CR.

use tpgate_io::Reads;
use tpgate_transport::{Call, Ending, Flow, Instant};

use super::pair::{End, Handshake, Pair, Request};
use crate::flow::{FlowId, Origin};
use crate::relay::pool;
use crate::relay::upstream::{Profile, Retry, Role, Stream, Upstream};
use crate::report::{BackendFailure, CloseReason};
use crate::session::{Binding, FlowMut, Flows, Leg, State, Target};
use crate::settings::Mode;

const PROFILE: Profile =
    Profile { role: Role::Cotp, reads: Reads::Paced, retry: Retry::Never, high_water: usize::MAX };

/// Holds the client's CC, and picks the first server. Returns what the pair begins with.
pub(super) fn begin(
    backend: usize,
    flow: &mut FlowMut<impl Flow>,
    origin: &Origin,
    up: &mut Upstream,
) -> Option<(Handshake, Stream)> {
    flow.transport.hold_answer();
    let (pool, transport) = (&mut up.pools[backend], &*flow.transport);
    let Mode::Cotp(settings) = &pool.settings.mode else { return None };
    let listener = match &settings.via {
        Some(name) => up.env.listeners.iter().position(|listener| listener.name == *name)?,
        None => origin.id.listener(),
    };
    let affinity = pool::affinity(transport.identity(), origin.addresses().0.ip());
    let server = pool.pick_server(affinity, &[], |_| false)?;
    let request = Request {
        calling_tsap: transport.identity().as_bytes().to_vec(),
        called_tsap: transport.service().to_vec(),
        connect_data: transport.connect_data().to_vec(),
        listener,
        affinity,
        failed_servers: Vec::new(),
        next_address: 0,
        deadline: Instant::ZERO,
    };
    Some((Handshake::Calling(Box::new(request)), Stream::new(&PROFILE, backend, server)))
}

/// Gives up an attempt that has taken too long, or begins the next.
pub(super) fn advance(leg: Leg, pair: &mut Pair, up: &mut Upstream, flows: &mut dyn Flows) {
    let Handshake::Calling(request) = &mut pair.handshake else { return };
    if let Some(server) = pair.server.flow {
        if up.env.now < request.deadline {
            up.set_timer(pair.stream, Some(request.deadline));
        } else if let Some((mut flow, _)) = flows.wake(server) {
            flow.abort(CloseReason::HandshakeTimeout);
        }
    } else if pair.client.flow.is_some() && pair.server.status.is_none() {
        pair.server.flow = dial(leg, pair.stream, request, up, flows);
        pair.server.status = pair.server.flow.is_none().then_some(End::NO_SERVER);
    }
}

/// Opens a flow to the next address of the current server, or else of another server.
fn dial(
    leg: Leg,
    stream: usize,
    request: &mut Request,
    up: &mut Upstream,
    flows: &mut dyn Flows,
) -> Option<FlowId> {
    let env = up.env;
    loop {
        let (backend, server) = up.streams[stream].server();
        let pool = &mut up.pools[backend];
        let Some(&peer) = pool.servers[server].addresses.get(request.next_address) else {
            request.failed_servers.push(server);
            request.next_address = 0;
            let next = pool.pick_server(request.affinity, &request.failed_servers, |_| false)?;
            up.count_flows(stream, -1);
            up.streams[stream].server = next;
            up.count_flows(stream, 1);
            continue;
        };
        request.next_address += 1;
        let mut call = Call::default();
        call.calling_tsap = Some(&request.calling_tsap);
        call.called_tsap = Some(&request.called_tsap);
        call.connect_data = Some(&request.connect_data);
        let target = Target { peer, port: peer.port(), inner: None, call };
        match flows.dial(request.listener, target, Binding::Leg(leg)) {
            Ok(flow) => {
                request.deadline = env.now + pool.settings.connect_timeout;
                up.set_timer(stream, Some(request.deadline));
                return Some(flow);
            }
            Err(refusal) => {
                let name = &env.listeners[request.listener].name;
                pool.dial_log.note_refusal(name, peer, refusal, env.now);
            }
        }
    }
}

/// Takes the outcome of the server's handshake. Returns true if the attempt has failed without an
/// answer, so that another follows.
///
/// Such a server is not marked as down. Controllers also close TCP on a TSAP that they lack, and one
/// client's mistake must not shut the others out.
pub(super) fn follow_server(pair: &mut Pair, flow: &FlowMut<impl Flow>, up: &mut Upstream) -> bool {
    if !matches!(pair.handshake, Handshake::Calling(_)) {
        return false;
    }
    let counters = &mut up.pools[up.streams[pair.stream].backend].counters;
    match flow.session.state {
        _ if flow.session.was_open => {
            counters.connects += 1;
            pair.handshake = Handshake::Confirmed(flow.transport.connect_data().to_vec());
            up.set_timer(pair.stream, None);
            pair.client.wake(up);
            false
        }
        State::Opening | State::Open | State::Ended(Ending::Refused(_)) => false,
        State::Ended(_) => {
            let is_late = flow.session.outcome() == Some(CloseReason::HandshakeTimeout);
            counters.failures.count(if is_late {
                BackendFailure::Timeout
            } else {
                BackendFailure::Connect
            });
            up.set_timer(pair.stream, Some(Instant::ZERO));
            true
        }
    }
}

/// Passes the server's CC on to the client.
pub(super) fn answer_client(pair: &mut Pair, flow: &mut FlowMut<impl Flow>) {
    if let Handshake::Confirmed(data) = &pair.handshake {
        flow.transport.answer(data);
        pair.handshake = Handshake::Answered;
    }
}
