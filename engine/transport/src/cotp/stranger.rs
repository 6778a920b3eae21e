//! What is decided without a connection: validity (6.9.4.1), refusal (6.6), and the answers to
//! TPDUs whose reference is not in use (6.9.4.2 a).

use super::wire::{self, Address, Body, Fault, Format, Tpdu, reason};
use super::{Class, Settings, negotiate};
use crate::{DropReason, Refusal, Stranger};

fn sums_to_zero(bytes: &[u8]) -> bool {
    tpgate_checksum::fletcher(bytes) == [0, 0]
}

pub(super) fn parse<'a>(settings: &Settings, bytes: &'a [u8]) -> Result<Tpdu<'a>, DropReason> {
    if bytes.len() > u16::MAX.into() {
        return Err(DropReason::Oversized);
    }
    let mut tpdu = match wire::decode(bytes) {
        Ok(tpdu) => tpdu,
        Err(fault) => return parse_invalid(settings, bytes, fault),
    };
    if tpdu.has_checksum && !sums_to_zero(bytes) {
        return Err(DropReason::Checksum);
    }
    if let Body::Request(request) = &tpdu.body {
        // 6.17: it may well be the parameter's own code that was damaged.
        if request.class == Class::Four && !tpdu.has_checksum {
            return Err(DropReason::Checksum);
        }
        tpdu.selected = negotiate::select_class(settings, request);
    }
    Ok(tpdu)
}

#[cold]
fn parse_invalid<'a>(
    settings: &Settings,
    bytes: &'a [u8],
    fault: Fault,
) -> Result<Tpdu<'a>, DropReason> {
    // A CR that left its sender like this deserves an answer, and there is no connection to close.
    let has_checksum =
        settings.connectionless && wire::requester(bytes).is_some() && sums_to_zero(bytes);
    let Some(destination) = wire::addressee(bytes).or(has_checksum.then_some(0)) else {
        let is_short = bytes.first().is_none_or(|&len| usize::from(len) >= bytes.len());
        return Err(if is_short { DropReason::Truncated } else { DropReason::Malformed });
    };
    let body = Body::Invalid(fault);
    Ok(Tpdu { bytes, destination, format: None, has_checksum, selected: None, body })
}

/// Appends the ER for an NSDU that could not be parsed, if one is due (6.6.3, 6.22).
pub fn reject(nsdu: &[u8], out: &mut Vec<u8>) {
    let mut rest = nsdu;
    while !rest.is_empty() {
        let bytes;
        (bytes, rest) = rest.split_at(wire::separate(rest));
        if let Err(fault) = wire::decode(bytes)
            && !wire::is_error(bytes)
        {
            return address(wire::requester(bytes).unwrap_or(0), false).error(fault, bytes, out);
        }
    }
}

pub(super) fn classify(tpdu: &Tpdu<'_>) -> Stranger {
    match tpdu.body {
        Body::Request(_) if tpdu.selected.is_some() => Stranger::Opens,
        Body::Request(_) => Stranger::Refused(Refusal::IllegalParameters),
        Body::Invalid(_) if wire::requester(tpdu.bytes).is_some() => {
            Stranger::Refused(Refusal::IllegalParameters)
        }
        _ if Stray::of(tpdu).is_some() => Stranger::Mistaken,
        _ => Stranger::Ignored,
    }
}

pub(super) fn refuse(tpdu: &Tpdu<'_>, refusal: Refusal, out: &mut Vec<u8>) {
    let Some(peer) = wire::requester(tpdu.bytes) else { return };
    let address = address(peer, tpdu.has_checksum);
    match tpdu.body {
        Body::Request(request) => {
            address.disconnect(0, reason_for(refusal, request.class), &[], out)
        }
        Body::Invalid(fault) => address.error(fault, tpdu.bytes, out),
        _ => {}
    }
}

fn reason_for(refusal: Refusal, class: Class) -> u8 {
    match refusal {
        Refusal::IllegalParameters => reason::NEGOTIATION_FAILED,
        Refusal::PortNotServed => reason::ADDRESS_UNKNOWN,
        Refusal::NoBackend => reason::NOT_ATTACHED,
        Refusal::NoReference => reason::REFERENCE_OVERFLOW,
        _ if class == Class::Zero => reason::TSAP_CONGESTED,
        _ => reason::ENTITY_CONGESTED,
    }
}

/// A CC or DR of a connection that we do not have.
#[derive(Clone, Copy, Debug)]
pub(super) struct Stray {
    is_confirm: bool,
    has_checksum: bool,
    source: u16,
}

impl Stray {
    pub(super) fn of(tpdu: &Tpdu<'_>) -> Option<Self> {
        let (is_confirm, source) = match tpdu.body {
            Body::Confirm(confirm) => (true, confirm.source),
            // Without a source reference it is a refusal, and nobody waits for a DC.
            Body::Disconnect { source: source @ 1.., .. } => (false, source),
            _ => return None,
        };
        Some(Self { is_confirm, has_checksum: tpdu.has_checksum, source })
    }

    /// `reference` is the one that it was sent to.
    pub(super) fn answer(self, reference: u16, out: &mut Vec<u8>) {
        let address = address(self.source, self.has_checksum);
        if self.is_confirm {
            address.disconnect(reference, reason::MISMATCHED_REFERENCES, &[], out);
        } else {
            address.disconnect_confirm(reference, out);
        }
    }
}

fn address(reference: u16, checksum: bool) -> Address {
    Address { reference, format: Format::Normal, checksum }
}
