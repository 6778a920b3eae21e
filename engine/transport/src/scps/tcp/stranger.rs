//! Segments for which there is no connection: CLOSED and LISTEN (RFC 9293 3.10.7.1, 3.10.7.2).

use crate::scps::wire::Packet;
use crate::scps::wire::ip::Envelope;
use crate::scps::wire::tcp::{Header, RST, SYN, Segment};
use crate::{Refusal, Stranger};

pub(in crate::scps) fn classify(packet: &Packet<'_>, segment: &Segment<'_>) -> Stranger {
    let ports = packet.name.ports;
    if segment.has(RST) {
        Stranger::Ignored
    } else if segment.ack.is_some() || !segment.has(SYN) {
        Stranger::Mistaken
    } else if !packet.welcome || ports.peer == 0 {
        // 3.2.2.2.3 e
        Stranger::Refused(Refusal::IllegalParameters)
    } else if ports.local == 0 {
        Stranger::Refused(Refusal::PortNotServed)
    } else {
        Stranger::Opens
    }
}

pub(in crate::scps) fn reset(packet: &Packet<'_>, segment: &Segment<'_>, out: &mut Vec<u8>) {
    let ack =
        segment.seq.filter(|_| segment.ack.is_none()).map(|seq| seq.wrapping_add(segment.len()));
    let header = Header { seq: segment.ack.unwrap_or(0), ack, flags: RST, ..Header::default() };
    header.emit(&envelope_of_answer(packet), out, |_| ());
}

pub(super) fn envelope_of_answer<'a>(packet: &'a Packet<'_>) -> Envelope<'a> {
    Envelope { name: &packet.name, protocol: packet.protocol, precedence: 0, ecn_capable: false }
}
