//! CAT_TP PDUs (ETSI TS 102 127, 5.6).

use super::be16;

pub(crate) const SYN: u8 = 0x80;
pub(crate) const ACK: u8 = 0x40;
pub(crate) const EACK: u8 = 0x20;
pub(crate) const RST: u8 = 0x10;
pub(crate) const NUL: u8 = 0x08;
pub(crate) const SEG: u8 = 0x04;
pub(crate) const HEADER_LEN: usize = 18;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Pdu {
    pub(crate) flags: u8,
    pub(crate) source: u16,
    pub(crate) destination: u16,
    pub(crate) seq: u16,
    pub(crate) ack: u16,
    pub(crate) window: u16,
    pub(crate) variable: Vec<u8>,
    pub(crate) data: Vec<u8>,
}

fn checksum(bytes: &[u8]) -> u16 {
    let word = |pair: &[u8]| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0));
    let sum: u32 = bytes.chunks(2).map(word).sum();
    let sum = (sum & 0xFFFF) + (sum >> 16);
    !((sum & 0xFFFF) + (sum >> 16)) as u16
}

impl Pdu {
    pub(crate) fn to_bytes(&self) -> Vec<u8> {
        let len = self.data.len() as u16;
        let fields = [self.source, self.destination, len, self.seq, self.ack, self.window, 0];
        let mut bytes = vec![self.flags, 0, 0, (HEADER_LEN + self.variable.len()) as u8];
        bytes.extend(fields.into_iter().flat_map(u16::to_be_bytes));
        bytes.extend(&self.variable);
        bytes.extend(&self.data);
        let sum = checksum(&bytes);
        bytes[16..18].copy_from_slice(&sum.to_be_bytes());
        bytes
    }

    /// Panics unless the checksum and the lengths are right.
    pub(crate) fn from_bytes(bytes: &[u8]) -> Self {
        let header_len = usize::from(bytes[3]);
        assert_eq!(checksum(bytes), 0);
        assert_eq!(bytes.len(), header_len + usize::from(be16(bytes, 8)));
        Self {
            flags: bytes[0],
            source: be16(bytes, 4),
            destination: be16(bytes, 6),
            seq: be16(bytes, 10),
            ack: be16(bytes, 12),
            window: be16(bytes, 14),
            variable: bytes[HEADER_LEN..header_len].to_vec(),
            data: bytes[header_len..].to_vec(),
        }
    }

    pub(crate) fn reset_reason(&self) -> Option<u8> {
        (self.flags & RST != 0).then(|| self.variable[0])
    }
}
