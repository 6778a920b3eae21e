//! Generated messages. Each is a function of its length and a serial number, so none is stored.

use std::ops::Range;
use std::sync::LazyLock;

/// A prime, so that data which is displaced by whole packets does not match.
const NOISE_LEN: usize = 65_521;
const TAG: u8 = 0x01;

static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut noise = vec![0; NOISE_LEN];
    fastrand::Rng::with_seed(0).fill(&mut noise);
    noise
});

/// A BER-TLV, so that it passes every framing. Its value is the serial number and then noise.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Payload {
    pub(crate) len: u32,
    pub(crate) serial: u64,
}

impl Payload {
    /// Appends the bytes in `range`.
    pub(crate) fn write(self, range: Range<usize>, out: &mut Vec<u8>) {
        self.visit(range, |piece| out.extend_from_slice(piece));
    }

    /// Whether `bytes` stand at `offset`.
    pub(crate) fn matches(self, offset: usize, mut bytes: &[u8]) -> bool {
        let range = offset..(offset + bytes.len()).min(self.len as usize);
        let mut same = true;
        self.visit(range, |piece| same &= bytes.split_off(..piece.len()) == Some(piece));
        same && bytes.is_empty()
    }

    fn visit(self, Range { mut start, end }: Range<usize>, mut take: impl FnMut(&[u8])) {
        let (head, head_len) = self.head();
        if start < head_len.min(end) {
            take(&head[start..head_len.min(end)]);
            start = head_len;
        }
        while start < end {
            let noise = &NOISE[(start + (self.serial % NOISE_LEN as u64) as usize) % NOISE_LEN..];
            let piece = &noise[..noise.len().min(end - start)];
            take(piece);
            start += piece.len();
        }
    }

    fn head(self) -> ([u8; 14], usize) {
        let mut head = [TAG; 14];
        let length_bytes = match self.len {
            0..=129 => 0,
            130..=258 => 1,
            259..=65_539 => 2,
            _ => 4,
        };
        let start = 2 + length_bytes;
        let value_len = self.len.saturating_sub(start as u32);
        head[1] = if length_bytes == 0 { value_len as u8 } else { 0x80 | length_bytes as u8 };
        head[2..start].copy_from_slice(&value_len.to_be_bytes()[4 - length_bytes..]);
        head[start..start + 8].copy_from_slice(&self.serial.to_le_bytes());
        (head, start + 8)
    }
}

#[cfg(test)]
mod tests {
    use tpgate_relay::Framing;

    use super::*;

    fn whole(payload: Payload) -> Vec<u8> {
        let mut bytes = Vec::new();
        payload.write(0..payload.len as usize, &mut bytes);
        bytes
    }

    #[test]
    fn every_size_is_one_tlv() {
        for len in (2..300).chain(65_530..65_550) {
            let bytes = whole(Payload { len, serial: 7 });
            let whole = Some((&bytes[..], len as usize));
            assert_eq!(Framing::BerTlv.split(&bytes, usize::MAX), Ok(whole));
        }
    }

    #[test]
    fn it_matches_in_pieces_and_only_itself() {
        let payload = Payload { len: 200, serial: 65_500 };
        let bytes = whole(payload);
        for at in 0..bytes.len() {
            assert!(payload.matches(0, &bytes[..at]) && payload.matches(at, &bytes[at..]));
            let mut damaged = bytes.clone();
            damaged[at] ^= 1;
            assert!(!payload.matches(0, &damaged));
        }
        assert!(!payload.matches(0, &[&bytes[..], &[0]].concat()));
        assert!(!Payload { serial: 65_501, ..payload }.matches(0, &bytes));
    }
}
