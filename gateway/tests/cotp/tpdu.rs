//! TPDUs in the normal format, written from clause 13. This shares no code with the gateway.

pub(crate) const CR: u8 = 0xe0;
pub(crate) const CC: u8 = 0xd0;
pub(crate) const DR: u8 = 0x80;
pub(crate) const DC: u8 = 0xc0;
pub(crate) const DT: u8 = 0xf0;
pub(crate) const ED: u8 = 0x10;
pub(crate) const AK: u8 = 0x60;
pub(crate) const EA: u8 = 0x20;
pub(crate) const RJ: u8 = 0x50;
pub(crate) const ER: u8 = 0x70;

pub(crate) const SIZE: u8 = 0xc0;
pub(crate) const CALLING: u8 = 0xc1;
pub(crate) const CALLED: u8 = 0xc2;
pub(crate) const CHECKSUM: u8 = 0xc3;
pub(crate) const OPTIONS: u8 = 0xc6;
pub(crate) const EOT: u8 = 0x80;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Tpdu(pub(crate) Vec<u8>);

pub(crate) fn parameter(code: u8, value: &[u8]) -> Vec<u8> {
    [&[code, value.len() as u8], value].concat()
}

pub(crate) fn tpkt(nsdu: &[u8]) -> Vec<u8> {
    [&[3, 0], &(nsdu.len() as u16 + 4).to_be_bytes(), nsdu].concat()
}

/// The two sums of 6.17.
pub(crate) fn sums(bytes: &[u8]) -> (usize, usize) {
    let add = |(plain, weighted), (index, &byte): (usize, &u8)| {
        ((plain + usize::from(byte)) % 255, (weighted + (index + 1) * usize::from(byte)) % 255)
    };
    bytes.iter().enumerate().fold((0, 0), add)
}

impl Tpdu {
    /// `header` is what follows the length indicator.
    pub(crate) fn new(header: &[u8], data: &[u8], checksum: bool) -> Self {
        let room: &[u8] = if checksum { &[CHECKSUM, 2, 0, 0] } else { &[] };
        let len = header.len() + room.len();
        let mut bytes = [&[len as u8], header, room, data].concat();
        if checksum {
            // The two octets are at the positions `len` and `len + 1`, counted from 1.
            let (plain, weighted) = sums(&bytes);
            let second = (len * plain + 255 - weighted) % 255;
            (bytes[len - 1], bytes[len]) = (((510 - plain - second) % 255) as u8, second as u8);
        }
        Self(bytes)
    }

    /// 6.4: only the last TPDU of an NSDU can have data.
    pub(crate) fn separate(mut nsdu: &[u8]) -> Vec<Self> {
        let mut tpdus = Vec::new();
        while !nsdu.is_empty() {
            let is_bare = [AK, EA, RJ, ER, DC].contains(&(nsdu[1] & 0xf0));
            let first;
            (first, nsdu) = nsdu.split_at(if is_bare { 1 + nsdu[0] as usize } else { nsdu.len() });
            tpdus.push(Self(first.to_vec()));
        }
        tpdus
    }

    pub(crate) fn code(&self) -> u8 {
        self.0[1] & 0xf0
    }

    pub(crate) fn credit(&self) -> u8 {
        self.0[1] & 0x0f
    }

    /// A DT of classes 0 and 1 has none.
    pub(crate) fn destination(&self) -> Option<u16> {
        (self.0[0] > 2).then(|| u16::from_be_bytes([self.0[2], self.0[3]]))
    }

    pub(crate) fn source(&self) -> u16 {
        u16::from_be_bytes([self.0[4], self.0[5]])
    }

    pub(crate) fn class(&self) -> u8 {
        self.0[6] >> 4
    }

    pub(crate) fn reason(&self) -> u8 {
        self.0[6]
    }

    /// The octet with the number, and in a DT the EOT mark.
    pub(crate) fn number(&self) -> u8 {
        self.0[usize::from(self.0[0]).min(4)]
    }

    pub(crate) fn data(&self) -> &[u8] {
        &self.0[1 + usize::from(self.0[0])..]
    }

    /// Of a CR or CC.
    pub(crate) fn parameter(&self, code: u8) -> Option<&[u8]> {
        let mut rest = &self.0[7..=self.0[0].into()];
        while let [found, len, after @ ..] = rest {
            let value;
            (value, rest) = after.split_at((*len).into());
            if *found == code {
                return Some(value);
            }
        }
        None
    }
}
