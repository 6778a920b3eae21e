//! The Ethernet header and its VLAN tags.

use super::word;

pub const ETHERNET_LEN: usize = 14;
pub const TAG_LEN: usize = 4;
pub const MAX_TAGS: usize = 2;
pub const MAX_LINK_LEN: usize = ETHERNET_LEN + MAX_TAGS * TAG_LEN;

/// EtherTypes. The tags are those of 802.1Q and 802.1ad.
pub(crate) const TAGS: [u16; 2] = [0x8100, 0x88A8];
pub const IPV4: u16 = 0x0800;
pub const ARP: u16 = 0x0806;
pub const IPV6: u16 = 0x86DD;

pub type Mac = [u8; MAC_LEN];
pub const MAC_LEN: usize = 6;
pub const BROADCAST: Mac = [0xFF; MAC_LEN];

/// The parts of [`NextHop::station`] above the MAC address.
const MAC_BITS: u64 = (1 << TAGS_LEN_SHIFT) - 1;
const TAGS_LEN_SHIFT: u32 = 8 * MAC_LEN as u32;
const KNOWN: u64 = 1 << 56;
const STALE: u64 = 1 << 57;

/// The neighbour that a frame came from, and its VLAN. A reply that is sent there needs no route.
// It is two words, so that it is built and compared in registers. Their bytes are little-endian.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct NextHop {
    station: u64,
    tags: u64,
}

#[inline]
fn mac_bits([a, b, c, d, e, f]: Mac) -> u64 {
    u64::from_le_bytes([a, b, c, d, e, f, 0, 0])
}

impl NextHop {
    /// The next hop of a datagram that came through the kernel. The carrier has to find the way.
    pub const UNKNOWN: Self = Self { station: 0, tags: 0 };

    /// The neighbour with this MAC address, outside any VLAN.
    pub fn untagged(mac: [u8; 6]) -> Self {
        Self::new(mac, &[])
    }

    #[inline]
    pub(crate) fn new(mac: Mac, tags: &[u8]) -> Self {
        Self {
            station: mac_bits(mac) | (tags.len() as u64) << TAGS_LEN_SHIFT | KNOWN,
            tags: tags.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte)),
        }
    }

    /// Whether this names a neighbour.
    #[inline]
    pub fn is_known(&self) -> bool {
        self.station & KNOWN != 0
    }

    /// The same neighbour, marked as not heard from lately. It is used only if there is no other way.
    #[must_use]
    #[inline]
    pub fn stale(self) -> Self {
        Self { station: self.station | STALE, ..self }
    }

    #[inline]
    pub(crate) fn is_fresh(&self) -> bool {
        self.station & (KNOWN | STALE) == KNOWN
    }

    pub(crate) fn is_tagged(&self) -> bool {
        self.station.to_le_bytes()[MAC_LEN] != 0
    }

    /// Another station in the same VLAN.
    pub(crate) fn with_mac(self, mac: Mac) -> Self {
        Self { station: self.station & !MAC_BITS | mac_bits(mac), ..self }
    }
}

/// A received frame.
#[derive(Clone, Copy, Debug)]
pub struct Frame<'a> {
    pub destination: Mac,
    pub sender: NextHop,
    pub ether_type: u16,
    pub payload: &'a [u8],
}

#[inline]
pub fn is_group(mac: Mac) -> bool {
    mac[0] & 1 == 1
}

#[inline(always)]
pub fn parse(bytes: &[u8]) -> Option<Frame<'_>> {
    let (&destination, rest) = bytes.split_first_chunk::<MAC_LEN>()?;
    let (&source, rest) = rest.split_first_chunk::<MAC_LEN>()?;
    let (mut tags_len, mut ether_type) = (0, word(rest, 0)?);
    while (ether_type == TAGS[0] || ether_type == TAGS[1]) && tags_len < MAX_TAGS * TAG_LEN {
        tags_len += TAG_LEN;
        ether_type = word(rest, tags_len)?;
    }
    let (sender, payload) = (NextHop::new(source, &rest[..tags_len]), &rest[tags_len + 2..]);
    (!is_group(source)).then_some(Frame { destination, sender, ether_type, payload })
}

/// Writes the header of a frame for a known next hop, and returns its length. It overwrites
/// [`MAX_LINK_LEN`] bytes.
#[inline(always)]
pub fn write(out: &mut [u8], to: &NextHop, from: Mac, ether_type: u16) -> usize {
    let (out, station) = (&mut out[..MAX_LINK_LEN], to.station.to_le_bytes());
    let len = (ETHERNET_LEN + usize::from(station[MAC_LEN])).min(MAX_LINK_LEN);
    out[..MAC_LEN].copy_from_slice(&station[..MAC_LEN]);
    out[MAC_LEN..2 * MAC_LEN].copy_from_slice(&from);
    out[2 * MAC_LEN..MAX_LINK_LEN - 2].copy_from_slice(&to.tags.to_le_bytes());
    out[len - 2..len].copy_from_slice(&ether_type.to_be_bytes());
    len
}
