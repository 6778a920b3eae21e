//! Reading TPDUs.

use super::{
    Body, Connect, END_OF_TSDU, Fault, Format, MAX_CONNECT_DATA, MAX_DISCONNECT_DATA,
    MAX_EXPEDITED, MAX_REQUEST, Number, SIZE_UNIT, Tpdu, Window, code, parameter,
};
use crate::cotp::Class;

/// 13.2.1: 255 is reserved.
const MAX_INDICATOR: u8 = 254;

/// 6.4: a TPDU without a data field ends with its header, and any other with the NSDU.
pub(crate) fn separate(nsdu: &[u8]) -> usize {
    match *nsdu {
        [indicator @ 1..=MAX_INDICATOR, first, ..]
            if matches!(first & 0xF0, code::AK | code::EA | code::RJ | code::ER | code::DC) =>
        {
            nsdu.len().min(usize::from(indicator) + 1)
        }
        _ => nsdu.len(),
    }
}

/// Checks all but the checksum's value.
pub(crate) fn decode(bytes: &[u8]) -> Result<Tpdu<'_>, Fault> {
    let (header, data) = match *bytes {
        [indicator @ 1..=MAX_INDICATOR, ..] => bytes.split_at_checked(usize::from(indicator) + 1),
        _ => None,
    }
    .ok_or(Fault::LENGTH)?;
    let mut reader = Reader { header, at: 2, destination: 0, format: None, has_checksum: false };
    let body = reader.body(data)?;
    let Reader { destination, format, has_checksum, .. } = reader;
    Ok(Tpdu { bytes, destination, format, has_checksum, selected: None, body })
}

struct Reader<'a> {
    header: &'a [u8],
    at: usize,
    destination: u16,
    format: Option<Format>,
    has_checksum: bool,
}

impl<'a> Reader<'a> {
    fn body(&mut self, data: &'a [u8]) -> Result<Body<'a>, Fault> {
        let first = self.header[1];
        let (body, data_len) = match (first & 0xF0, first & 0x0F) {
            (code::DT, 0) => {
                let (number, ends_tsdu) = self.data_number()?;
                (Body::Data { number, ends_tsdu, data }, 0..=usize::MAX)
            }
            (code::AK, credit) => (self.ack(credit)?, 0..=0),
            (code::RJ, credit) => (Body::Reject(self.window(credit)?), 0..=0),
            (code::ED, 0) => {
                (Body::Expedited { number: self.number()?.0, data }, 1..=MAX_EXPEDITED)
            }
            (code::EA, 0) => (Body::ExpeditedAck { number: self.number()?.0 }, 0..=0),
            (code::CR, _) if self.header.len() + data.len() > MAX_REQUEST => {
                return Err(Fault::LENGTH);
            }
            (code::CR, credit) => {
                (Body::Request(self.connect(credit, data)?), 0..=MAX_CONNECT_DATA)
            }
            (code::CC, credit) => {
                (Body::Confirm(self.connect(credit, data)?), 0..=MAX_CONNECT_DATA)
            }
            (code::DR, 0) => {
                let (source, [reason]) = (self.references()?, self.take()?);
                self.skip_parameters(Some(parameter::CLEARING))?;
                (Body::Disconnect { source, reason, data }, 0..=MAX_DISCONNECT_DATA)
            }
            (code::DC, 0) => (Body::DisconnectConfirm { source: self.references()? }, 0..=0),
            (code::ER, 0) => {
                let [high, low, _cause] = self.take()?;
                self.destination = u16::from_be_bytes([high, low]);
                self.skip_parameters(Some(parameter::INVALID_TPDU))?;
                (Body::Error, 0..=0)
            }
            _ => return Err(Fault::TYPE),
        };
        self.skip_parameters(None)?;
        data_len.contains(&data.len()).then_some(body).ok_or(Fault::value(self.header.len()))
    }

    fn take<const N: usize>(&mut self) -> Result<[u8; N], Fault> {
        let bytes = self.header[self.at..].first_chunk().ok_or(Fault::LENGTH)?;
        self.at += N;
        Ok(*bytes)
    }

    /// Returns the source reference.
    fn references(&mut self) -> Result<u16, Fault> {
        self.destination = u16::from_be_bytes(self.take()?);
        self.take().map(u16::from_be_bytes)
    }

    fn data_number(&mut self) -> Result<(Number, bool), Fault> {
        if self.header.len() != Format::Short.data_header_len() {
            return self.number();
        }
        self.format = Some(Format::Short);
        self.take().map(|[octet]| (Number(octet.into()), octet & END_OF_TSDU != 0))
    }

    /// The reference, the number and the EOT mark. The length of the header tells the format: the
    /// fixed parts differ by an odd number of octets, and all parameters here have an even one.
    fn number(&mut self) -> Result<(Number, bool), Fault> {
        self.destination = u16::from_be_bytes(self.take()?);
        let (format, number, first) = if self.header.len().is_multiple_of(2) {
            let octets = self.take()?;
            (Format::Extended, u32::from_be_bytes(octets), octets[0])
        } else {
            let [octet] = self.take()?;
            (Format::Normal, octet.into(), octet)
        };
        self.format = Some(format);
        Ok((Number(number), first & END_OF_TSDU != 0))
    }

    fn window(&mut self, credit: u8) -> Result<Window, Fault> {
        let next = self.number()?.0;
        let credit = match self.format {
            Some(Format::Extended) => u16::from_be_bytes(self.take()?),
            _ => credit.into(),
        };
        Ok(Window { next, subsequence: 0, credit })
    }

    fn ack(&mut self, credit: u8) -> Result<Body<'a>, Fault> {
        let (mut window, mut confirmation) = (self.window(credit)?, None);
        while let Some((code, value)) = self.parameter()? {
            match code {
                parameter::SUBSEQUENCE => {
                    window.subsequence = u16::from_be_bytes(self.sized(value)?)
                }
                parameter::CONFIRMATION => {
                    let fields = u64::from_be_bytes(self.sized(value)?);
                    let next = Number((fields >> 32) as u32);
                    let (subsequence, credit) = ((fields >> 16) as u16, fields as u16);
                    confirmation = Some(Window { next, subsequence, credit });
                }
                _ => return Err(self.unknown(value)),
            }
        }
        Ok(Body::Ack { window, confirmation })
    }

    fn connect(&mut self, credit: u8, data: &'a [u8]) -> Result<Connect<'a>, Fault> {
        let (source, [octet]) = (self.references()?, self.take()?);
        let class = Class::from_number(octet >> 4).ok_or(Fault::value(self.at))?;
        let mut connect =
            Connect { credit, options: octet & 0x0F, data, ..Connect::new(source, class) };
        while let Some((code, value)) = self.parameter()? {
            self.connect_parameter(&mut connect, code, value)?;
        }
        Ok(connect)
    }

    fn connect_parameter(
        &self,
        connect: &mut Connect<'a>,
        code: u8,
        value: &'a [u8],
    ) -> Result<(), Fault> {
        let invalid = Fault::value(self.at);
        let is_class_0_request = self.header[1] & 0xF0 == code::CR && connect.class == Class::Zero;
        match code {
            parameter::CALLING_TSAP => connect.calling_tsap = Some(value),
            parameter::CALLED_TSAP => connect.called_tsap = Some(value),
            parameter::SIZE => match *value {
                [exponent @ 7..=13] => connect.size = Some(1 << exponent),
                // A proposal is an upper bound, so the largest size that has a code satisfies it.
                [14..=31] if is_class_0_request => connect.size = Some(1 << 13),
                _ => return Err(invalid),
            },
            parameter::PREFERRED_SIZE => {
                let units = value.iter().fold(0, |units, &octet| units << 8 | u32::from(octet));
                if value.len() > 4 || units == 0 {
                    return Err(invalid);
                }
                let units = units.min((u16::MAX / SIZE_UNIT).into()) as u16;
                connect.preferred_size = Some(units * SIZE_UNIT);
            }
            // 13.3.4: the others mean nothing in class 0, and some clients use their codes otherwise.
            _ if is_class_0_request => {}
            parameter::OPTIONS => connect.additional_options = Some(self.sized::<1>(value)?[0]),
            parameter::ALTERNATIVES => {
                connect.alternatives = value.iter().try_fold(0, |set, octet| {
                    let class = Class::from_number(octet >> 4);
                    let class = class.filter(|&class| connect.class.admits(class));
                    class.map(|class| set | 1 << class.number()).ok_or(invalid)
                })?;
            }
            parameter::ACK_TIME => {
                connect.ack_millis = Some(u16::from_be_bytes(self.sized(value)?))
            }
            parameter::INACTIVITY_TIME => {
                connect.inactivity_millis = Some(u32::from_be_bytes(self.sized(value)?));
            }
            parameter::REASSIGNMENT_TIME => {
                connect.reassignment_secs = Some(u16::from_be_bytes(self.sized(value)?));
            }
            parameter::VERSION
            | parameter::SECURITY
            | parameter::THROUGHPUT
            | parameter::ERROR_RATE
            | parameter::PRIORITY
            | parameter::TRANSIT_DELAY => {}
            // 13.2.3: only a CR may hold what we do not know.
            _ if self.header[1] & 0xF0 == code::CR => {}
            _ => return Err(self.unknown(value)),
        }
        Ok(())
    }

    /// The next parameter other than the checksum, which is noted.
    fn parameter(&mut self) -> Result<Option<(u8, &'a [u8])>, Fault> {
        while self.at < self.header.len() {
            let [code, len] = self.take()?;
            let value = self.header[self.at..].get(..len.into()).ok_or(Fault::value(self.at))?;
            self.at += value.len();
            if code != parameter::CHECKSUM {
                return Ok(Some((code, value)));
            }
            self.sized::<2>(value)?;
            self.has_checksum = true;
        }
        Ok(None)
    }

    fn skip_parameters(&mut self, allowed: Option<u8>) -> Result<(), Fault> {
        while let Some((code, value)) = self.parameter()? {
            if Some(code) != allowed {
                return Err(self.unknown(value));
            }
        }
        Ok(())
    }

    /// The value of the parameter that was just read, which must have this length.
    fn sized<const N: usize>(&self, value: &[u8]) -> Result<[u8; N], Fault> {
        value.try_into().or(Err(Fault::value(self.at - value.len())))
    }

    fn unknown(&self, value: &[u8]) -> Fault {
        Fault::parameter_code(self.at - value.len() - 1)
    }
}
