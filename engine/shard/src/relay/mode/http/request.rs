//! An event of a flow, written out as a request.

use tpgate_relay::http::Fields;
use tpgate_transport::{Flow, Instant};

use super::{Http, settings};
use crate::flow::Origin;
use crate::relay::upstream::Upstream;
use crate::report::CloseReason;
use crate::session::{FlowMut, HttpFlow};

/// A larger buffer is not kept for the next request.
const MAX_SPARE: usize = 128 << 10;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Event {
    #[default]
    Open,
    /// The flow's next SDU has this length.
    Sdu(usize),
    Close(CloseReason),
}

#[derive(Default)]
pub(super) struct Request {
    pub(super) client: usize,
    pub(super) event: Event,
    /// The flow's own header fields and the body. What precedes them depends on the server.
    pub(super) bytes: Vec<u8>,
    /// The peer's largest SDU.
    pub(super) max_response: usize,
    pub(super) affinity: u64,
    pub(super) backend: usize,
    /// The server whose permit it holds.
    pub(super) permit: usize,
    /// The server of this try, and those that have failed it since its last pause.
    pub(super) server: usize,
    pub(super) failed_servers: Vec<usize>,
    pub(super) retries: u32,
    /// The end of the pause before this try.
    pub(super) not_before: Instant,
}

impl Request {
    pub(super) fn len(&self) -> usize {
        self.bytes.len()
    }
}

impl Http {
    /// Takes the event from a flow that has a permit.
    pub(super) fn make_request(
        &mut self,
        event: Event,
        state: &mut HttpFlow,
        flow: &mut FlowMut<impl Flow>,
        origin: &Origin,
        up: &Upstream,
    ) -> Request {
        let client = &self.clients[state.client as usize];
        let (backend, server) = client.server();
        let Request { mut bytes, failed_servers, .. } =
            self.spare_requests.pop().unwrap_or_default();
        let mut fields = Fields(&mut bytes);
        let (name, len) = match event {
            Event::Open => ("open", 0),
            Event::Sdu(len) => ("sdu", len),
            Event::Close(_) => ("close", 0),
        };
        fields.text("Tpgate-Event", name);
        fields.numbered("Tpgate-Flow", &self.flow_prefix, flow.id.0);
        fields.number("Tpgate-Sequence", state.sequence);
        write_peer(flow.transport, origin, &mut fields);
        if let Some(value) = &client.state {
            fields.echo("Tpgate-State", value);
        }
        match event {
            Event::Close(reason) => fields.text("Tpgate-Reason", reason.into()),
            Event::Sdu(_) if flow.transport.next_is_expedited() => {
                fields.text("Tpgate-Expedited", "true");
            }
            _ => {}
        }
        // Without a type, some frameworks read a body as a form.
        let configured = &settings(&up.pools[backend]).headers;
        if !configured.iter().any(|(name, _)| name.eq_ignore_ascii_case("content-type")) {
            fields.text("Content-Type", "application/octet-stream");
        }
        fields.number("Content-Length", len as u64);
        fields.finish();
        if let Event::Sdu(_) = event {
            flow.transport.read_sdu(flow.buffers, &mut bytes);
        }
        flow.session.note_request(len, up.env.now);
        state.sequence += 1;
        Request {
            client: state.client as usize,
            event,
            bytes,
            max_response: flow.transport.max_sdu(),
            affinity: state.affinity,
            backend,
            permit: server,
            server,
            failed_servers,
            retries: 0,
            not_before: Instant::ZERO,
        }
    }

    pub(super) fn recycle(&mut self, mut request: Request) {
        request.bytes.clear();
        request.bytes.shrink_to(MAX_SPARE);
        request.failed_servers.clear();
        self.spare_requests.push(request);
    }
}

/// Every request says who the peer is, since the service may keep nothing between requests.
fn write_peer(flow: &impl Flow, origin: &Origin, fields: &mut Fields) {
    let (peer, local) = origin.addresses();
    fields.hex("Tpgate-Identity", flow.identity().as_bytes());
    if let Some(digits) = flow.identity().iccid_digits() {
        fields.digits("Tpgate-Iccid", digits);
    }
    fields.text("Tpgate-Protocol", origin.protocol);
    fields.text("Tpgate-Listener", &origin.listener.name);
    fields.address("Tpgate-Peer", peer);
    fields.address("Tpgate-Local", local);
    fields.number("Tpgate-Peer-Port", origin.ports.peer.into());
    fields.number("Tpgate-Local-Port", origin.ports.local.into());
    fields.number("Tpgate-Max-Sdu", flow.max_sdu() as u64);
    if !flow.service().is_empty() {
        fields.hex("Tpgate-Service", flow.service());
    }
}
