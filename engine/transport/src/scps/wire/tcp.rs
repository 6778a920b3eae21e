//! The TCP header (RFC 9293 3.1).

use super::Reader;
use super::ip::Envelope;
use super::options::{self, NOP, OptionList, Options};
use crate::Ports;

pub(in crate::scps) const HEADER_LEN: usize = 20;
const CHECKSUM_OFFSET: usize = 16;

pub(in crate::scps) const FIN: u8 = 0x01;
pub(in crate::scps) const SYN: u8 = 0x02;
pub(in crate::scps) const RST: u8 = 0x04;
pub(in crate::scps) const PSH: u8 = 0x08;
const ACK: u8 = 0x10;
pub(in crate::scps) const ECE: u8 = 0x40;
pub(in crate::scps) const CWR: u8 = 0x80;

/// A received segment, compressed or not. The urgent pointer is not kept: urgent data stays in line.
#[derive(Clone, Copy, Debug)]
pub(in crate::scps) struct Segment<'a> {
    /// A compressed header may lack it.
    pub(in crate::scps) seq: Option<u32>,
    pub(in crate::scps) ack: Option<u32>,
    pub(in crate::scps) window: u16,
    pub(in crate::scps) flags: u8,
    pub(in crate::scps) options: Options<'a>,
    pub(in crate::scps) data: &'a [u8],
}

impl Segment<'_> {
    pub(in crate::scps) fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }

    /// The sequence numbers that it takes.
    pub(in crate::scps) fn len(&self) -> u32 {
        self.data.len() as u32 + u32::from(self.has(SYN)) + u32::from(self.has(FIN))
    }
}

pub(super) fn parse(bytes: &[u8]) -> Option<(Ports, Segment<'_>)> {
    let mut reader = Reader(bytes);
    let (peer, local, seq, ack) = (reader.u16()?, reader.u16()?, reader.u32()?, reader.u32()?);
    let ([offset, flags], window, _checksum_and_urgent) =
        (reader.array()?, reader.u16()?, reader.u32()?);
    let options =
        Options::parse(reader.bytes((usize::from(offset >> 4) * 4).checked_sub(HEADER_LEN)?)?)?;
    let segment = Segment {
        seq: Some(seq),
        ack: (flags & ACK != 0).then_some(ack),
        window,
        flags,
        options,
        data: reader.0,
    };
    (flags & (SYN | RST | ACK) != 0).then_some((Ports { local, peer }, segment))
}

/// A segment to send, without its data.
#[derive(Clone, Debug, Default)]
pub(in crate::scps) struct Header {
    pub(in crate::scps) seq: u32,
    pub(in crate::scps) ack: Option<u32>,
    pub(in crate::scps) window: u16,
    pub(in crate::scps) flags: u8,
    /// Ours and the echo.
    pub(in crate::scps) timestamps: Option<[u32; 2]>,
    pub(in crate::scps) ends_record: bool,
    pub(in crate::scps) options: OptionList,
}

impl Header {
    /// `data` appends the data.
    pub(in crate::scps) fn emit(
        &self,
        envelope: &Envelope<'_>,
        out: &mut Vec<u8>,
        data: impl FnOnce(&mut Vec<u8>),
    ) {
        let ports = envelope.name.ports;
        envelope.emit(out, |out| {
            let start = out.len();
            let flags = self.flags | if self.ack.is_some() { ACK } else { 0 };
            let words = [
                u32::from(ports.local) << 16 | u32::from(ports.peer),
                self.seq,
                self.ack.unwrap_or(0),
                u32::from(flags) << 16 | u32::from(self.window),
                0,
            ];
            out.extend_from_slice(words.map(u32::to_be_bytes).as_flattened());
            // First and aligned, where receivers look for them (RFC 7323 appendix A).
            if let Some(timestamps) = self.timestamps {
                out.extend_from_slice(&[NOP, NOP, options::TIMESTAMPS, 10]);
                out.extend_from_slice(timestamps.map(u32::to_be_bytes).as_flattened());
            }
            out.extend_from_slice(self.options.bytes());
            if self.ends_record {
                out.extend_from_slice(&[options::RECORD_BOUNDARY, 2]);
            }
            let len = (out.len() - start).next_multiple_of(4);
            out.resize(start + len, options::END);
            out[start + 12] = (len as u8 / 4) << 4;
            data(out);
            CHECKSUM_OFFSET
        });
    }
}
