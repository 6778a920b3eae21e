//! A backend in connection mode.

use std::time::Duration;

use fastrand::Rng;
use tpgate_relay::{Framing, proxy};

use super::{Hangup, Server, Wire};
use crate::application::Application;
use crate::scenario::{GATEWAY, peer_address};
use crate::{End, Misdeed};

/// A PROXY header has its length in the last two of these bytes.
const PROXY_FIXED_LEN: usize = 16;
/// Where it has its two IPv4 addresses and ports.
const PROXY_ADDRESSES: std::ops::Range<usize> = 16..28;

pub(crate) struct ConnectionServer {
    wire: Wire,
    framing: Framing,
    /// Known from the start, or else from the PROXY header.
    flow: Option<usize>,
    has_begun: bool,
    /// Whether FIN ends only the peer's direction.
    half_closes: bool,
}

impl ConnectionServer {
    pub(crate) fn new(
        wire: Wire,
        framing: Framing,
        flow: Option<usize>,
        half_closes: bool,
    ) -> Self {
        Self { wire, framing, flow, has_begun: false, half_closes }
    }

    fn read_proxy_header(&mut self, flows: usize) -> Option<usize> {
        let &[.., high, low] = self.wire.input.first_chunk::<PROXY_FIXED_LEN>()?;
        let len = PROXY_FIXED_LEN + usize::from(u16::from_be_bytes([high, low]));
        let header = self.wire.input.get(..len)?;
        let flow = (0..flows).find(|&flow| {
            let mut expected = Vec::new();
            let (peer, mut local) = (peer_address(flow), GATEWAY);
            // TCP has no carrier's port to name.
            local.set_port(if self.half_closes { peer.port() } else { local.port() });
            proxy::write_header(&mut expected, peer, local, &[]);
            expected[PROXY_ADDRESSES] == header[PROXY_ADDRESSES]
        });
        self.wire.input.drain(..len);
        Some(flow.expect("the PROXY header has a flow's addresses"))
    }

    fn receive(&mut self, application: &mut Application<'_>, now: Duration) {
        let mut rest = &self.wire.input[..];
        while let Some((sdu, len)) = self.framing.split(rest, 1 << 16).expect("a sound framing") {
            application.receive(sdu, now);
            rest = &rest[len..];
        }
        self.wire.input.drain(..self.wire.input.len() - rest.len());
    }

    fn send(&mut self, application: &mut Application<'_>) {
        while self.wire.takes_output()
            && let Some(sdu) = application.next_sdu()
        {
            let start = self.wire.output.len();
            self.framing.write_prefix(sdu.len(), &mut self.wire.output);
            self.wire.output.extend_from_slice(&sdu);
            application.sent += 1;
            if let Some(misdeed) = application.script.misdeed.filter(|_| application.unsent() == 0)
            {
                self.spoil(start, misdeed);
            }
        }
        if application.wants_to_close() {
            self.wire.outgoing_end.get_or_insert(Hangup::Fin);
        }
    }

    /// The SDU to spoil is in the output from `start` on.
    fn spoil(&mut self, start: usize, misdeed: Misdeed) {
        let Wire { output, outgoing_end, .. } = &mut self.wire;
        match misdeed {
            Misdeed::Dies => *outgoing_end = Some(Hangup::Reset),
            Misdeed::Truncates => *outgoing_end = Some(Hangup::Fin),
            Misdeed::BreaksFraming => return output[start..].fill(0xff),
            _ => panic!("{misdeed:?} needs mux mode"),
        }
        output.pop();
    }
}

impl Server for ConnectionServer {
    fn wire(&mut self) -> &mut Wire {
        &mut self.wire
    }

    fn serve(&mut self, applications: &mut [Application<'_>], now: Duration, _rng: &mut Rng) {
        self.flow = self.flow.or_else(|| self.read_proxy_header(applications.len()));
        if let Some(application) = self.flow.map(|flow| &mut applications[flow]) {
            if !std::mem::replace(&mut self.has_begun, true) {
                application.begin();
            }
            self.receive(application, now);
            match self.wire.incoming_end {
                None => self.send(application),
                Some(Hangup::Fin) if self.half_closes && !self.wire.is_reset() => {
                    self.send(application);
                    if application.unsent() > 0 || !self.wire.output.is_empty() {
                        return;
                    }
                    application.side.end = End::Clean;
                }
                Some(Hangup::Fin) if self.half_closes => {
                    application.side.end = End::Failed("reset after FIN".into())
                }
                Some(Hangup::Fin) => application.side.end = End::Clean,
                Some(Hangup::Reset) => application.side.end = End::Failed("reset".into()),
            }
        }
        if self.wire.incoming_end.is_some() {
            self.wire.answer_hangup();
        }
    }
}
