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

/// Offsets in a [`NextHop`], which begins with the MAC address and the tags.
const HEADER_LEN_AT: usize = MAC_LEN + MAX_TAGS * TAG_LEN;
const IS_STALE_AT: usize = HEADER_LEN_AT + 1;

/// The neighbour that a frame came from, and its VLAN. A reply that is sent there needs no route.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(align(8))]
pub struct NextHop([u8; 16]);

impl NextHop {
    /// The next hop of a datagram that came through the kernel. The carrier has to find the way.
    pub const UNKNOWN: Self = Self([0; 16]);

    /// The neighbour with this MAC address, outside any VLAN.
    pub fn untagged(mac: [u8; 6]) -> Self {
        Self::new(mac, &[])
    }

    #[inline]
    pub(crate) fn new(mac: Mac, tags: &[u8]) -> Self {
        let mut bytes = [0; 16];
        bytes[..MAC_LEN].copy_from_slice(&mac);
        if !tags.is_empty() {
            bytes[MAC_LEN..][..tags.len()].copy_from_slice(tags);
        }
        bytes[HEADER_LEN_AT] = (ETHERNET_LEN + tags.len()) as u8;
        Self(bytes)
    }

    /// Whether this names a neighbour.
    #[inline]
    pub fn is_known(&self) -> bool {
        self.header_len() != 0
    }

    /// The same neighbour, marked as not heard from lately. It is used only if there is no other way.
    #[must_use]
    pub fn stale(mut self) -> Self {
        self.0[IS_STALE_AT] = 1;
        self
    }

    #[inline]
    pub(crate) fn is_fresh(&self) -> bool {
        self.is_known() && self.0[IS_STALE_AT] == 0
    }

    #[inline]
    fn header_len(&self) -> usize {
        self.0[HEADER_LEN_AT].into()
    }

    /// Another station in the same VLAN.
    pub(crate) fn with_mac(mut self, mac: Mac) -> Self {
        self.0[..MAC_LEN].copy_from_slice(&mac);
        self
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
    let (out, len) = (&mut out[..MAX_LINK_LEN], to.header_len().clamp(ETHERNET_LEN, MAX_LINK_LEN));
    out[..MAC_LEN].copy_from_slice(&to.0[..MAC_LEN]);
    out[MAC_LEN..2 * MAC_LEN].copy_from_slice(&from);
    out[2 * MAC_LEN..MAX_LINK_LEN - 2].copy_from_slice(&to.0[MAC_LEN..HEADER_LEN_AT]);
    out[len - 2..len].copy_from_slice(&ether_type.to_be_bytes());
    len
}
