//! Writing TPDUs.

use arrayvec::ArrayVec;

use super::{
    CHECKSUM_LEN, Connect, END_OF_TSDU, Fault, Format, Number, SIZE_UNIT, Window, code, parameter,
};
use crate::cotp::Class;

/// What an ER quotes at most, so that it fits the smallest TPDU size.
const MAX_QUOTED: usize = 128 - 7 - CHECKSUM_LEN;
/// An extended AK with a flow control confirmation.
const LONGEST_ACK: usize = 10 + 4 + 10 + CHECKSUM_LEN;

/// To whom TPDUs go, and in which form. Each method appends one.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Address {
    pub(crate) reference: u16,
    pub(crate) format: Format,
    pub(crate) checksum: bool,
}

impl Address {
    /// Room that any AK fits in.
    pub(crate) const ACK_ROOM: usize = LONGEST_ACK;

    pub(crate) fn request(self, request: &Connect<'_>, out: &mut Vec<u8>) {
        self.connect(code::CR, request, out);
    }

    pub(crate) fn confirm(self, confirm: &Connect<'_>, out: &mut Vec<u8>) {
        self.connect(code::CC, confirm, out);
    }

    fn connect(self, code: u8, connect: &Connect<'_>, out: &mut Vec<u8>) {
        let start = self.begin(code | connect.credit, out);
        out.extend(connect.source.to_be_bytes());
        out.push(connect.class.number() << 4 | connect.options);
        // Clients of class 0 put the size after the TSAPs, and programmable controllers answer with
        // the size first. Some peers rely on each order.
        let size = connect.size.map(|size| [size.ilog2() as u8]);
        let is_size_last = code == code::CR && connect.class == Class::Zero;
        put(out, parameter::SIZE, size.filter(|_| !is_size_last));
        put(out, parameter::CALLING_TSAP, connect.calling_tsap);
        put(out, parameter::CALLED_TSAP, connect.called_tsap);
        put(out, parameter::SIZE, size.filter(|_| is_size_last));
        let units = connect.preferred_size.map(|size| (size / SIZE_UNIT).to_be_bytes());
        put(out, parameter::PREFERRED_SIZE, units);
        put(out, parameter::OPTIONS, connect.additional_options.map(|options| [options]));
        let classes: ArrayVec<u8, 5> =
            connect.alternatives().map(|class| class.number() << 4).collect();
        put(out, parameter::ALTERNATIVES, (!classes.is_empty()).then_some(classes));
        put(out, parameter::ACK_TIME, connect.ack_millis.map(u16::to_be_bytes));
        put(out, parameter::INACTIVITY_TIME, connect.inactivity_millis.map(u32::to_be_bytes));
        put(out, parameter::REASSIGNMENT_TIME, connect.reassignment_secs.map(u16::to_be_bytes));
        self.finish(start, connect.data, out);
    }

    pub(crate) fn disconnect(self, source: u16, reason: u8, data: &[u8], out: &mut Vec<u8>) {
        let start = self.begin(code::DR, out);
        out.extend(source.to_be_bytes());
        out.push(reason);
        self.finish(start, data, out);
    }

    pub(crate) fn disconnect_confirm(self, source: u16, out: &mut Vec<u8>) {
        let start = self.begin(code::DC, out);
        out.extend(source.to_be_bytes());
        self.finish(start, &[], out);
    }

    pub(crate) fn data(self, number: Number, ends_tsdu: bool, data: &[u8], out: &mut Vec<u8>) {
        let start = out.len();
        if self.format == Format::Short {
            out.extend([0, code::DT]);
        } else {
            self.begin(code::DT, out);
        }
        self.number(number, ends_tsdu, out);
        self.finish(start, data, out);
    }

    pub(crate) fn expedited(self, number: Number, data: &[u8], out: &mut Vec<u8>) {
        let start = self.begin(code::ED, out);
        self.number(number, true, out);
        self.finish(start, data, out);
    }

    pub(crate) fn expedited_ack(self, number: Number, out: &mut Vec<u8>) {
        let start = self.begin(code::EA, out);
        self.number(number, false, out);
        self.finish(start, &[], out);
    }

    /// Our own subsequence number is always 0, since we never take credit back (12.2.3.8.2).
    pub(crate) fn ack(self, window: Window, confirmation: Option<Window>, out: &mut Vec<u8>) {
        let start = self.window(code::AK, window, out);
        let subsequence = (window.subsequence > 0).then(|| window.subsequence.to_be_bytes());
        put(out, parameter::SUBSEQUENCE, subsequence);
        let fields = confirmation.map(|Window { next, subsequence, credit }| {
            let next = u64::from(next.0 & self.format.mask());
            (next << 32 | u64::from(subsequence) << 16 | u64::from(credit)).to_be_bytes()
        });
        put(out, parameter::CONFIRMATION, fields);
        self.finish(start, &[], out);
    }

    pub(crate) fn reject(self, window: Window, out: &mut Vec<u8>) {
        let start = self.window(code::RJ, window, out);
        self.finish(start, &[], out);
    }

    pub(crate) fn error(self, fault: Fault, invalid: &[u8], out: &mut Vec<u8>) {
        let start = self.begin(code::ER, out);
        out.push(fault.cause);
        let quoted = &invalid[..fault.len.min(invalid.len()).min(MAX_QUOTED)];
        put(out, parameter::INVALID_TPDU, Some(quoted));
        self.finish(start, &[], out);
    }

    /// Returns where the TPDU starts.
    fn begin(self, code: u8, out: &mut Vec<u8>) -> usize {
        let (start, [high, low]) = (out.len(), self.reference.to_be_bytes());
        out.extend([0, code, high, low]);
        start
    }

    fn number(self, number: Number, ends_tsdu: bool, out: &mut Vec<u8>) {
        let (number, mark) = (number.0 & self.format.mask(), u8::from(ends_tsdu) * END_OF_TSDU);
        if self.format == Format::Extended {
            out.extend((number | u32::from(mark) << 24).to_be_bytes());
        } else {
            out.push(number as u8 | mark);
        }
    }

    fn window(self, code: u8, window: Window, out: &mut Vec<u8>) -> usize {
        let is_extended = self.format == Format::Extended;
        let start = self.begin(if is_extended { code } else { code | window.credit as u8 }, out);
        self.number(window.next, false, out);
        if is_extended {
            out.extend(window.credit.to_be_bytes());
        }
        start
    }

    fn finish(self, start: usize, data: &[u8], out: &mut Vec<u8>) {
        if self.checksum {
            out.extend([parameter::CHECKSUM, 2, 0, 0]);
        }
        let header_len = out.len() - start;
        out[start] = (header_len - 1) as u8;
        out.extend_from_slice(data);
        if self.checksum {
            tpgate_checksum::set_fletcher(&mut out[start..], header_len - 2);
        }
    }
}

fn put(out: &mut Vec<u8>, code: u8, value: Option<impl AsRef<[u8]>>) {
    if let Some(value) = value {
        out.extend([code, value.as_ref().len() as u8]);
        out.extend_from_slice(value.as_ref());
    }
}
