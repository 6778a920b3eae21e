//! The plain card's own reading and writing of PDUs (ETSI TS 102 127, 5.6 to 5.11).

pub(super) const SYN: u8 = 0x80;
pub(super) const ACK: u8 = 0x40;
pub(super) const EACK: u8 = 0x20;
pub(super) const RST: u8 = 0x10;
pub(super) const NUL: u8 = 0x08;
pub(super) const SEG: u8 = 0x04;
pub(in crate::mobile) const HEADER_LEN: usize = 18;

const CARD_PORT: u16 = 1024;
const SERVER_PORT: u16 = 500;

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Pdu<'a> {
    pub(super) flags: u8,
    pub(super) seq: u16,
    pub(super) ack: u16,
    pub(super) window: u16,
    /// The variable part of the header.
    pub(super) options: &'a [u8],
    pub(super) data: &'a [u8],
}

/// The ones' complement sum of 5.3.2.2.
fn sum(bytes: &[u8]) -> u16 {
    bytes.chunks(2).fold(0, |sum: u16, pair| {
        let word = u16::from_be_bytes([pair[0], pair.get(1).copied().unwrap_or(0)]);
        let (sum, carry) = sum.overflowing_add(word);
        sum + u16::from(carry)
    })
}

impl<'a> Pdu<'a> {
    /// The network damages nothing, so an invalid PDU is the gateway's fault and panics.
    pub(super) fn read(bytes: &'a [u8]) -> Self {
        let word = |at: usize| u16::from_be_bytes([bytes[at], bytes[at + 1]]);
        let (options, data) = bytes[HEADER_LEN..].split_at(usize::from(bytes[3]) - HEADER_LEN);
        assert_eq!(sum(bytes), u16::MAX, "the checksum is wrong");
        assert_eq!((word(4), word(6), word(8).into()), (SERVER_PORT, CARD_PORT, data.len()));
        Self { flags: bytes[0], seq: word(10), ack: word(12), window: word(14), options, data }
    }

    pub(super) fn write(&self) -> Vec<u8> {
        let mut bytes = vec![self.flags, 0, 0, (HEADER_LEN + self.options.len()) as u8];
        let data_len = self.data.len() as u16;
        for word in [CARD_PORT, SERVER_PORT, data_len, self.seq, self.ack, self.window, 0] {
            bytes.extend(word.to_be_bytes());
        }
        bytes.extend_from_slice(self.options);
        bytes.extend_from_slice(self.data);
        let checksum = !sum(&bytes);
        bytes[HEADER_LEN - 2..HEADER_LEN].copy_from_slice(&checksum.to_be_bytes());
        bytes
    }

    pub(super) fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }
}
