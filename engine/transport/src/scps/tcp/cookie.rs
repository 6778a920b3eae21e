//! SYN cookies (RFC 4987 3.6): our initial number holds all that is kept of the peer's SYN.
//!
//! From the top: 24 bits of a keyed hash, the period's low bit, SACK, the peer's window shift and
//! the size of its segments. There is no room for SCPS capabilities, so the connection is plain TCP.

use std::sync::Arc;

use siphasher::sip::SipHasher24;

use super::negotiate::{self, Agreed};
use super::{Numbering, State, Tcp, stranger};
use crate::Instant;
use crate::scps::Settings;
use crate::scps::wire::tcp::{Header, SYN, Segment};
use crate::scps::wire::{Packet, options};

/// A cookie holds for the rest of its period and all of the next.
const PERIOD_MICROS: u64 = 64_000_000;
const SEGMENT_SIZES: [u16; 4] = [88, 536, 1220, 1400];
const NO_SHIFT: u8 = 15;
const SACK: u8 = 0x40;
const ODD_PERIOD: u8 = 0x80;

fn encode_cookie(secret: u64, peer_initial: u32, period: u64, facts: u8) -> u32 {
    let input = [period, u64::from(peer_initial) << 8 | u64::from(facts)].map(u64::to_le_bytes);
    (SipHasher24::new_with_keys(secret, 0).hash(input.as_flattened()) as u32) << 8
        | u32::from(facts)
}

/// What stands in for a connection's entropy, and so gives its timestamps.
fn entropy(secret: u64) -> u64 {
    SipHasher24::new_with_keys(secret, 1).hash(&[])
}

pub(in crate::scps) fn offer(
    settings: &Settings,
    packet: &Packet<'_>,
    syn: &Segment<'_>,
    secret: u64,
    now: Instant,
    out: &mut Vec<u8>,
) {
    let (link, period) =
        (settings.route_to(packet.name.peer).settings(), now.as_micros() / PERIOD_MICROS);
    let mss = negotiate::peer_mss(syn, &packet.name);
    let size = SEGMENT_SIZES.iter().rposition(|&size| size <= mss).unwrap_or(0) as u8;
    let shift = syn.options.window_scale.map_or(NO_SHIFT, |shift| shift.min(NO_SHIFT - 1));
    let sack = link.sack && syn.options.sack_permitted;
    let facts = (period as u8 % 2 * ODD_PERIOD) | (u8::from(sack) * SACK) | shift << 2 | size;

    let peer_initial = syn.seq.unwrap_or(0);
    let ours = Tcp::timestamp(Tcp::timestamp_offset(entropy(secret)), now);
    let mut header = Header {
        seq: encode_cookie(secret, peer_initial, period, facts),
        ack: Some(peer_initial.wrapping_add(1)),
        window: link.receive_pipe().try_into().unwrap_or(u16::MAX),
        flags: SYN,
        timestamps: syn.options.timestamp.filter(|_| link.timestamps).map(|theirs| [ours, theirs]),
        ..Header::default()
    };
    header.options.push(options::MSS, &negotiate::own_mss(link, &packet.name).to_be_bytes());
    if shift != NO_SHIFT {
        header.options.push(options::WINDOW_SCALE, &[negotiate::own_shift(link)]);
    }
    if sack {
        header.options.push(options::SACK_PERMITTED, &[]);
    }
    header.emit(&stranger::envelope_of_answer(packet), out, |_| ());
}

/// The connection in SYN-RECEIVED that would have sent the cookie which `ack` returns.
pub(in crate::scps) fn redeem(
    settings: &Arc<Settings>,
    packet: &Packet<'_>,
    ack: &Segment<'_>,
    secret: u64,
    now: Instant,
) -> Option<Tcp> {
    let (cookie, peer_initial) = (ack.ack?.wrapping_sub(1), ack.seq?.wrapping_sub(1));
    let (facts, current) = (cookie as u8, now.as_micros() / PERIOD_MICROS);
    let period = current.checked_sub((current % 2) ^ u64::from(facts / ODD_PERIOD))?;
    if ack.has(SYN) || cookie != encode_cookie(secret, peer_initial, period, facts) {
        return None;
    }
    let mut tcp = Tcp::new(settings.clone(), packet.name, packet.protocol, entropy(secret), now);
    let shift = facts >> 2 & 0xF;
    tcp.agreed = Agreed {
        mss: tcp.agreed.mss.min(SEGMENT_SIZES[usize::from(facts & 3)]),
        shifts: tcp.agreed.shifts.filter(|_| shift != NO_SHIFT).map(|(_, ours)| (shift, ours)),
        timestamps: tcp.agreed.timestamps && ack.options.timestamp.is_some(),
        sack: facts & SACK != 0,
        ..Agreed::default()
    };
    (tcp.ours, tcp.theirs) = (Numbering { initial: cookie }, Numbering { initial: peer_initial });
    (tcp.state, tcp.owed.syn) = (State::SynReceived, None);
    tcp.precedence = tcp.precedence.max(packet.precedence.min(settings.max_precedence));
    tcp.recent_timestamp = ack.options.timestamp.unwrap_or(0);
    tcp.edge = tcp.link().receive_pipe().min(u16::MAX.into()).into();
    Some(tcp)
}
