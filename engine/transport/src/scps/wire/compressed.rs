//! The compressed header (3.6).

use super::Reader;
use super::ip::{self, Envelope, Ip};
use super::options::{self, Options, Snack};
use super::tcp::{self, Header, Segment};

// Table 3-2, as one 16-bit word.
const MORE: u16 = 0x8000;
const TS1: u16 = 0x4000;
const TS2: u16 = 0x2000;
const RECORD: u16 = 0x1000;
const SNACK: u16 = 0x0800;
const SEQ: u16 = 0x0200;
const ACK: u16 = 0x0100;
const OPTIONS: u16 = 0x80;
const PAD: u16 = 0x40;
const URGENT: u16 = 0x20;
/// The bits that are TCP flags. AckR is not read: the reference implementation sets it on every RST.
const FLAGS: [(u16, u8); 5] =
    [(0x0400, tcp::PSH), (0x08, tcp::ECE), (0x04, tcp::RST), (0x02, tcp::CWR), (0x01, tcp::FIN)];

/// With a sequence number and no other field.
pub(in crate::scps) const DATA_HEADER_LEN: usize = 8;
pub(in crate::scps) const TIMESTAMPS_LEN: usize = 8;
/// What an acknowledgement adds at most, with its flag for ECN.
pub(in crate::scps) const ACK_LEN: usize = 8;

/// Returns the connection id too.
pub(super) fn parse(bytes: &[u8]) -> Option<(u8, Segment<'_>)> {
    let mut reader = Reader(bytes);
    let [id, first] = reader.array()?;
    let bits = u16::from_be_bytes([
        first,
        if u16::from(first) << 8 & MORE == 0 { 0 } else { reader.u8()? },
    ]);
    let mut field = |bit: u16, len| reader.bytes(if bits & bit == 0 { 0 } else { len }).map(Reader);
    field(URGENT, 2)?;
    let (mut ack, seq, snack) = (field(ACK, 6)?, field(SEQ, 4)?.u32(), field(SNACK, 4)?);
    let (timestamp, echo) = (field(TS1, 4)?.u32(), field(TS2, 4)?.u32());
    let options_len = field(OPTIONS, 1)?.u8().unwrap_or(0);
    let mut options = Options::parse(field(OPTIONS, options_len.into())?.0)?;
    field(PAD, 1)?;
    let _checksum = reader.u16()?;

    options.ends_record |= bits & RECORD != 0;
    options.short_snack = Snack::parse(snack.0);
    (options.timestamp, options.timestamp_echo) =
        (timestamp.or(options.timestamp), echo.or(options.timestamp_echo));
    let flags =
        FLAGS.iter().filter(|(bit, _)| bits & bit != 0).fold(0, |flags, (_, flag)| flags | flag);
    let segment = Segment {
        seq,
        window: ack.u16().unwrap_or(0),
        ack: ack.u32(),
        flags,
        options,
        data: reader.0,
    };
    (seq.is_some() || segment.len() == 0).then_some((id, segment))
}

/// The protocol number with which the checksum is good. The standard has 105 in the pseudo-header,
/// and the reference implementation the connection's own.
pub(super) fn summed_as(ip: &Ip<'_>) -> Option<u8> {
    let sum = !ip::checksum(ip.source, ip.destination, 0, ip.payload);
    let fitting = |sum| {
        [ip::COMPRESSED, ip::TCP, ip::SCPS]
            .into_iter()
            .find(|&protocol| ip::add(sum, protocol.into()) == u16::MAX)
    };
    // Padding is optional (3.6.2.12), and in a header of odd length the checksum adds up swapped.
    let unpadded = || {
        let header = &ip.payload[..ip.payload.len() - parse(ip.payload)?.1.data.len()];
        let checksum = u16::from_be_bytes(*header.last_chunk().filter(|_| header.len() % 2 == 1)?);
        Some(ip::add(ip::add(sum, checksum), !checksum.swap_bytes()))
    };
    fitting(sum).or_else(|| fitting(unpadded()?))
}

/// How one segment is compressed.
#[derive(Clone, Copy, Debug)]
pub(in crate::scps) struct Compressor {
    pub(in crate::scps) id: u8,
    /// 3.6.2.6: for data and FIN.
    pub(in crate::scps) with_seq: bool,
    pub(in crate::scps) snack_field: bool,
}

impl Compressor {
    pub(in crate::scps) fn emit(
        self,
        header: &Header,
        envelope: &Envelope<'_>,
        out: &mut Vec<u8>,
        data: impl FnOnce(&mut Vec<u8>),
    ) {
        let (snack, options) = match header.options.bytes() {
            [options::SNACK, 6, rest @ ..] if self.snack_field => rest.split_at(4),
            options => (&[][..], options),
        };
        let present = [
            (TS1 | TS2, header.timestamps.is_some()),
            (RECORD, header.ends_record),
            (SNACK, !snack.is_empty()),
            (SEQ, self.with_seq),
            (ACK, header.ack.is_some()),
            (OPTIONS, !options.is_empty()),
        ];
        let flags = FLAGS.map(|(bit, flag)| (bit, header.flags & flag != 0));
        let mut bits = present
            .iter()
            .chain(&flags)
            .filter(|(_, set)| *set)
            .fold(0, |bits, (bit, _)| bits | bit);
        // All other fields are of even length. Only the second octet and the options can make it odd.
        if bits & 0xFF != 0 {
            bits |= MORE | if options.is_empty() || options.len() % 2 == 1 { PAD } else { 0 };
        }
        Envelope { protocol: ip::COMPRESSED, ..*envelope }.emit(out, |out| {
            let start = out.len();
            out.push(self.id);
            out.extend_from_slice(&bits.to_be_bytes()[..if bits & MORE == 0 { 1 } else { 2 }]);
            if let Some(ack) = header.ack {
                out.extend_from_slice(&header.window.to_be_bytes());
                out.extend_from_slice(&ack.to_be_bytes());
            }
            out.extend(self.with_seq.then_some(header.seq.to_be_bytes()).into_iter().flatten());
            out.extend_from_slice(snack);
            out.extend(header.timestamps.into_iter().flatten().flat_map(u32::to_be_bytes));
            out.extend((!options.is_empty()).then_some(options.len() as u8));
            out.extend_from_slice(options);
            out.extend((bits & PAD != 0).then_some(0));
            let checksum_at = out.len() - start;
            out.extend_from_slice(&[0, 0]);
            data(out);
            checksum_at
        });
    }
}
