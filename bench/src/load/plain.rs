//! `udp://` and `tcp://`: plain packets that are expected back, so that the same generator can load
//! an echo or a proxy.
//!
//! A datagram is the flow's port, a 32-bit count of its datagrams, and as much data as a CAT_TP PDU
//! would hold. Nothing is sent again, so a lost or overtaken datagram ends in a timeout.

use std::sync::Arc;

use anyhow::ensure;
use tpgate_transport::{
    Buffers, Cause, DropReason, Ending, Event, Flow, Identity, Instant, Ports, Protocol, Refusal,
    SendError, Sent, Stranger, cattp,
};

use super::client::{Client, check_profile_keys, check_request_size};
use super::plan::Plan;
use crate::scenario::{Message, Profile};

const CATTP_HEADER_LEN: u16 = 18;

#[derive(Debug, Default)]
pub(super) struct Plain {
    segment: usize,
    port: u16,
    event: Option<Event>,
    closed: bool,
    identity: Identity,
    outgoing: Vec<u8>,
    /// How much of `outgoing` has been sent.
    offset: usize,
    incoming: Vec<u8>,
    sent: u32,
    received: u32,
    /// Bytes that have come back, and are yet to be reported as acknowledged.
    echoed: u32,
}

pub(super) struct Packet<'a> {
    port: u16,
    number: u32,
    data: &'a [u8],
}

impl Client for Plain {
    const HAS_HANDSHAKE: bool = false;

    fn settings(profile: &Profile, _: Identity, _: &Plan) -> usize {
        (profile.max_pdu.unwrap_or(cattp::Settings::default().max_pdu) - CATTP_HEADER_LEN).into()
    }

    fn check(Plan { scenario, target, .. }: &Plan) -> anyhow::Result<()> {
        let (script, scheme) = (&scenario.script, if target.is_on_tcp() { "tcp" } else { "udp" });
        ensure!(
            script.steps.iter().all(|step| step.expect == Message::Echo) && !script.server_closes,
            "{scheme}:// can only expect an echo"
        );
        ensure!(scenario.iccids.is_none(), "{scheme}:// carries no ICCIDs");
        let foreign = [
            "window",
            "max_sdu",
            "retransmit_timeout",
            "retries",
            "keepalive",
            "link",
            "link_rate",
        ];
        check_profile_keys(scenario, scheme, &foreign)?;
        check_request_size(scenario)
    }
}

impl Flow for Plain {
    fn fragment_bytes(&self, _: &Buffers) -> usize {
        0
    }

    fn require_confirmation(&mut self) {}

    fn confirm(&mut self, _: u32) {}

    fn poll_event(&mut self) -> Option<Event> {
        let bytes = std::mem::take(&mut self.echoed);
        if bytes > 0 { Some(Event::Acknowledged { sdus: 0, bytes }) } else { self.event.take() }
    }

    fn identity(&self) -> &Identity {
        &self.identity
    }

    fn max_sdu(&self) -> usize {
        u16::MAX.into()
    }

    fn send(&mut self, sdu: &[u8], _: &mut Buffers) -> Result<(), SendError> {
        self.outgoing.drain(..std::mem::take(&mut self.offset));
        self.outgoing.extend_from_slice(sdu);
        Ok(())
    }

    fn next_sdu(&self, _: &Buffers) -> Option<usize> {
        Some(self.incoming.len()).filter(|&len| len > 0)
    }

    fn read_sdu(&mut self, _: &mut Buffers, out: &mut Vec<u8>) {
        out.append(&mut self.incoming);
    }

    fn stop_receiving(&mut self, _: &mut Buffers) -> u32 {
        (!std::mem::take(&mut self.incoming).is_empty()).into()
    }

    fn close(&mut self, _: Cause) {
        self.closed = true;
        self.event = Some(Event::Ended { ending: Ending::Closed, undelivered: 0 });
    }

    fn abort(&mut self, cause: Cause, _: &mut Buffers) {
        self.close(cause);
    }
}

/// It never opens passively: every stranger is ignored.
impl Protocol for Plain {
    /// The data in one datagram.
    type Settings = usize;
    type Packet<'a> = Packet<'a>;
    type Name = Ports;

    const NAME: &'static str = "udp";

    fn verify(_: &[&[u8]], intact: &mut [bool]) {
        intact.fill(true);
    }

    fn parse<'a>(_: &usize, datagram: &'a [u8], _: bool) -> Result<Packet<'a>, DropReason> {
        let (port, rest) = datagram.split_first_chunk().ok_or(DropReason::Truncated)?;
        let (number, data) = rest.split_first_chunk().ok_or(DropReason::Truncated)?;
        Ok(Packet { port: u16::from_be_bytes(*port), number: u32::from_be_bytes(*number), data })
    }

    fn name(packet: &Packet<'_>) -> Ports {
        Ports { local: packet.port, peer: 0 }
    }

    fn stranger(_: &Packet<'_>) -> Stranger {
        Stranger::Ignored
    }

    fn refuse(_: &Packet<'_>, _: Refusal, _: &mut Vec<u8>) {}

    fn disown(_: &Packet<'_>, _: &mut Vec<u8>) {}

    fn accept(settings: Arc<usize>, packet: &Packet<'_>, entropy: u64, now: Instant) -> Self {
        Self::connect(settings, Self::name(packet), entropy, now)
    }

    fn connect(segment: Arc<usize>, ports: Ports, _: u64, _: Instant) -> Self {
        Self { segment: *segment, port: ports.local, event: Some(Event::Opened), ..Self::default() }
    }

    fn yield_to(&mut self, _: &Packet<'_>) -> bool {
        false
    }

    fn handle_packet(
        &mut self,
        packet: &Packet<'_>,
        _: Instant,
        _: &mut Buffers,
    ) -> Result<(), DropReason> {
        if packet.number != self.received || self.received == self.sent {
            return Err(DropReason::Unexpected);
        }
        self.received = self.received.wrapping_add(1);
        self.incoming.extend_from_slice(packet.data);
        self.echoed += packet.data.len() as u32;
        Ok(())
    }

    fn handle_timeout(&mut self, _: Instant, _: &mut Buffers) {}

    fn poll_transmit(&mut self, _: Instant, _: &mut Buffers, out: &mut Vec<u8>) -> Option<Sent> {
        let data = self.outgoing[self.offset..].chunks(self.segment).next()?;
        out.extend_from_slice(&self.port.to_be_bytes());
        out.extend_from_slice(&self.sent.to_be_bytes());
        out.extend_from_slice(data);
        (self.offset, self.sent) = (self.offset + data.len(), self.sent.wrapping_add(1));
        Some(Sent::Fresh)
    }

    fn deadline(&self) -> Option<Instant> {
        None
    }

    fn is_finished(&self) -> bool {
        self.closed
    }
}
