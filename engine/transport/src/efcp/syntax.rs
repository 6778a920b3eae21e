//! The concrete syntax: how wide each field is, and in which order its octets go (6.1, 6.2.2).

use std::ops::RangeInclusive;

/// The order of a field's octets.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ByteOrder {
    /// The most significant first.
    #[default]
    Big,
    /// The least significant first.
    Little,
}

/// What guards a PDU against damage, beside the carrier's checksum.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Protection {
    /// Nothing.
    #[default]
    None,
    /// The CRC-32 of IEEE 802.3 follows the PDU, outside its length, in the syntax's byte order.
    Crc32,
}

impl Protection {
    pub(super) fn len(self) -> usize {
        match self {
            Self::None => 0,
            Self::Crc32 => 4,
        }
    }
}

/// Whose conventions to follow where the standard leaves the concrete syntax open.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, strum::EnumString)]
#[strum(serialize_all = "lowercase")]
#[non_exhaustive]
pub enum Profile {
    /// Our own, with the control fields in the order of 9.4.
    #[default]
    Tpgate,
    /// Those of the IRATI stack. It reports gaps by plain acks, whatever a cube's `gap_report` is.
    Irati,
}

/// The width of each field in octets, and their order. Both ends must agree on all of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Syntax {
    /// An address: 0 to 8.
    pub address: u8,
    /// The QoS id: 1 or 2.
    pub qos_id: u8,
    /// A CEP-id: 1 to 4.
    pub cep_id: u8,
    /// The PDU's length: 1 to 4.
    pub length: u8,
    /// A sequence number or window edge, of data or of control PDUs: 1 to 8.
    pub sequence: u8,
    /// A credit, rate or time unit: 1 to 4.
    pub control: u8,
    /// The order of the octets in each field.
    pub byte_order: ByteOrder,
    /// Which fields the control PDUs have. [`Settings::of`](super::Settings::of) also takes the
    /// profile's other defaults.
    pub profile: Profile,
    /// Whether user data starts with a delimiting octet. Without one, each PDU is one SDU.
    pub delimiting: bool,
}

impl Default for Syntax {
    fn default() -> Self {
        Self {
            address: 2,
            qos_id: 2,
            cep_id: 2,
            length: 2,
            sequence: 4,
            control: 4,
            byte_order: ByteOrder::Big,
            profile: Profile::Tpgate,
            delimiting: true,
        }
    }
}

/// The highest value of a field.
pub(super) fn highest(width: u8) -> u64 {
    u64::MAX.checked_shr(64 - 8 * u32::from(width.min(8))).unwrap_or(0)
}

impl Syntax {
    /// The octets of the common header (6.4).
    pub fn header_len(&self) -> usize {
        let twice = usize::from(self.address) + usize::from(self.cep_id);
        let once = [self.qos_id, self.length, self.sequence].map(usize::from);
        3 + 2 * twice + once.iter().sum::<usize>()
    }

    /// Where the destination CEP-id is in a PDU. The source CEP-id follows it.
    pub fn cep_ids_offset(&self) -> usize {
        1 + 2 * usize::from(self.address) + usize::from(self.qos_id)
    }

    /// The highest CEP-id that fits.
    pub fn max_cep_id(&self) -> u32 {
        highest(self.cep_id) as u32
    }

    pub(super) fn widths(&self) -> [(&'static str, u8, RangeInclusive<u8>); 6] {
        [
            ("syntax.address", self.address, 0..=8),
            ("syntax.qos_id", self.qos_id, 1..=2),
            ("syntax.cep_id", self.cep_id, 1..=4),
            ("syntax.length", self.length, 1..=4),
            ("syntax.sequence", self.sequence, 1..=8),
            ("syntax.control", self.control, 1..=4),
        ]
    }

    /// The top bit of the QoS id, which tells a flow's connection from the one before it.
    pub(super) fn connection_bit(&self) -> u16 {
        (highest(self.qos_id.min(2)) / 2 + 1) as u16
    }

    pub(super) fn space(&self) -> Space {
        Space(highest(self.sequence.max(1)))
    }

    /// Appends the low octets of `value`.
    pub(super) fn put(&self, width: u8, value: u64, out: &mut Vec<u8>) {
        let width = width.min(8);
        let octets = match self.byte_order {
            ByteOrder::Big => value.unbounded_shl(64 - 8 * u32::from(width)).to_be_bytes(),
            ByteOrder::Little => value.to_le_bytes(),
        };
        // A copy of fixed length needs no call.
        out.extend_from_slice(&octets);
        out.truncate(out.len() - 8 + usize::from(width));
    }

    /// Takes a field off the front of `bytes`.
    pub(super) fn take(&self, width: u8, bytes: &mut &[u8]) -> Option<u64> {
        let octets = bytes.split_off(..usize::from(width))?.iter();
        let join = |value: u64, octet: &u8| value << 8 | u64::from(*octet);
        Some(match self.byte_order {
            ByteOrder::Big => octets.fold(0, join),
            ByteOrder::Little => octets.rfold(0, join),
        })
    }
}

/// The sequence numbers of one width. A peer's may wrap.
#[derive(Clone, Copy, Debug)]
pub(super) struct Space(u64);

impl Space {
    pub(super) fn add(self, number: u64, steps: u64) -> u64 {
        number.wrapping_add(steps) & self.0
    }

    /// The steps forward from `base` to `number`; also, `number` less `base` steps.
    pub(super) fn since(self, number: u64, base: u64) -> u64 {
        number.wrapping_sub(base) & self.0
    }

    pub(super) fn is_after(self, number: u64, base: u64) -> bool {
        (1..=self.0 / 2).contains(&self.since(number, base))
    }

    /// A connection starts in the first quarter, and begins no SDU in the last. An eighth is left
    /// for its last SDU and an eighth for the window, so no window ever holds an old number.
    pub(super) fn eighth(self) -> u64 {
        self.0 / 8 + 1
    }
}
