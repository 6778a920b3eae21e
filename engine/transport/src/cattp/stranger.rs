//! PDUs for which there is no connection: the states CLOSED and LISTEN (5.4.2.1, 5.4.2.3).

use super::pdu::{Body, Pdu, SYN_LEN, reason};
use crate::seq::Seq;
use crate::{Ports, Refusal, Stranger};

pub(super) fn classify(pdu: &Pdu<'_>) -> Stranger {
    match pdu.body {
        Body::Rst { .. } => Stranger::Ignored,
        Body::Syn(syn) if pdu.ack.is_none() => {
            // 5.3.1.2: ports start at 1.
            if usize::from(syn.max_pdu) < SYN_LEN || pdu.source == 0 {
                Stranger::Refused(Refusal::IllegalParameters)
            } else if pdu.destination == 0 {
                Stranger::Refused(Refusal::PortNotServed)
            } else {
                Stranger::Opens
            }
        }
        _ => Stranger::Mistaken,
    }
}

pub(super) fn refuse(syn: &Pdu<'_>, refusal: Refusal, out: &mut Vec<u8>) {
    let reason = match refusal {
        Refusal::IllegalParameters => reason::ILLEGAL_PARAMETERS,
        Refusal::PortNotServed => reason::PORT_NOT_AVAILABLE,
        Refusal::Full
        | Refusal::NoReference
        | Refusal::SourceFull
        | Refusal::RateExceeded
        | Refusal::HalfOpenFull
        | Refusal::NoBackend
        | Refusal::Draining => reason::TEMPORARILY_UNABLE,
    };
    emit_rst(syn.ports(), Seq(0), Some(syn.seq), reason, out);
}

/// Resets the connection that acknowledged `ack`, with the number that it expects next (A.6, A.7).
pub(super) fn disown(ports: Ports, ack: Seq, out: &mut Vec<u8>) {
    emit_rst(ports, ack + 1, None, reason::UNEXPECTED_PDU, out);
}

pub(super) fn emit_rst(ports: Ports, seq: Seq, ack: Option<Seq>, reason: u8, out: &mut Vec<u8>) {
    Pdu {
        source: ports.local,
        destination: ports.peer,
        seq,
        ack,
        window: 0,
        body: Body::Rst { reason },
    }
    .emit(out);
}
