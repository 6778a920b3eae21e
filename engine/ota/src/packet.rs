//! Command and response packets on CAT_TP and SMS (TS 102 225 clauses 5 and 6).

use subtle::ConstantTimeEq;

use crate::header::{Bearer, Header, Integrity, Level, Protection, Spi, Status};
use crate::key::Keys;
use crate::{Error, tlv};

/// CNTR and PCNTR, with which the ciphered part begins.
const COUNTERS_LEN: usize = 6;

/// How commands and responses differ.
struct Layout {
    /// CPI or RPI.
    identifier: u8,
    /// On SMS, the checksum covers these bytes before the packet.
    sms_prefix: &'static [u8],
    /// The fields between the header's length and CNTR, which are never ciphered.
    clear_len: usize,
    /// The fields from CNTR to the checksum.
    secured_len: usize,
}

const COMMAND: Layout =
    Layout { identifier: 1, sms_prefix: &[], clear_len: 7, secured_len: COUNTERS_LEN };
const RESPONSE: Layout = Layout {
    identifier: 2,
    sms_prefix: &[2, 0x71, 0],
    clear_len: 3,
    secured_len: COUNTERS_LEN + 1,
};

impl Layout {
    fn prefix(&self, bearer: Bearer) -> &'static [u8] {
        if bearer == Bearer::Sms { self.sms_prefix } else { &[] }
    }

    /// Turns the data in `out` into a packet. Only a response has a `status`.
    fn seal(
        &self,
        bearer: Bearer,
        Protection { checksum, cipher }: Protection<'_>,
        clear: &[u8],
        (counter, status): (u64, Option<Status>),
        out: &mut Vec<u8>,
    ) -> Result<(), Error> {
        let unpadded = self.secured_len + checksum.len() + out.len();
        let ciphered_len = unpadded.next_multiple_of(cipher.map_or(1, |it| it.block_len()));
        let len = u16::try_from(1 + self.clear_len + ciphered_len).map_err(|_| Error::TooLarge)?;
        if counter > Header::MAX_COUNTER {
            return Err(Error::TooLarge);
        }
        let padding = ciphered_len - unpadded;
        let data_len = out.len() + padding;
        out.resize(data_len, 0);

        // The header is written after the data and then moved before it, which needs no second buffer.
        if bearer == Bearer::Sms {
            out.extend(len.to_be_bytes());
        } else {
            out.push(self.identifier);
            tlv::put_len(len, out);
        }
        out.push((self.clear_len + self.secured_len + checksum.len()) as u8);
        out.extend_from_slice(clear);
        out.extend_from_slice(&counter.to_be_bytes()[3..]);
        out.push(padding as u8);
        out.extend(status.map(|status| status.0));
        let (data, header) = out.split_at(data_len);
        let sum = checksum.compute(&[self.prefix(bearer), header, data]);
        out.extend_from_slice(&sum[..checksum.len()]);
        out.rotate_left(data_len);

        if let Some(cipher) = cipher {
            let start = out.len() - ciphered_len;
            cipher.encrypt(&mut out[start..]);
        }
        Ok(())
    }

    /// Checks the identifier and the lengths.
    fn split<'a>(&self, bearer: Bearer, packet: &'a mut [u8]) -> Option<Sealed<'a>> {
        let mut rest = &*packet;
        let len = if bearer == Bearer::Sms {
            u16::from_be_bytes(rest.split_off(..2)?.try_into().ok()?).into()
        } else {
            rest.split_off_first().filter(|&&first| first == self.identifier)?;
            tlv::take_len(&mut rest)?
        };
        if len != rest.len() {
            return None;
        }
        let header_len = tlv::take_len(&mut rest).filter(|&len| len <= rest.len())?;
        let checksum_len = header_len.checked_sub(self.clear_len + self.secured_len)?;
        let (clear, secured) = packet.split_at_mut(packet.len() - rest.len() + self.clear_len);
        let (prefix, secured_len) = (self.prefix(bearer), self.secured_len);
        Some(Sealed { prefix, clear, secured, secured_len, checksum_len })
    }
}

/// A packet whose lengths are sound, and of which nothing else is checked yet.
pub(crate) struct Sealed<'a> {
    prefix: &'static [u8],
    /// From the packet's start to the end of the TAR.
    clear: &'a [u8],
    secured: &'a mut [u8],
    secured_len: usize,
    checksum_len: usize,
}

pub(crate) struct Opened<'a> {
    pub(crate) counter: u64,
    /// A command has none.
    status: Option<Status>,
    pub(crate) data: &'a [u8],
}

impl<'a> Sealed<'a> {
    /// Reads a command's header, but for the counter, which may be ciphered.
    pub(crate) fn command(bearer: Bearer, packet: &'a mut [u8]) -> Option<(Header, Self)> {
        let sealed = COMMAND.split(bearer, packet)?;
        let &[first, second, kic, kid, tar @ ..] = sealed.clear.last_chunk::<7>()?;
        let mut header = Header::new(Spi([first, second]), kic, kid, tar, 0);
        match (header.spi.command().integrity, sealed.checksum_len) {
            (Integrity::Cryptographic, 4) => header.has_short_mac = true,
            (Integrity::None, 0)
            | (Integrity::Redundancy, 2 | 4)
            | (Integrity::Cryptographic, 8)
            | (Integrity::Signature, _) => {}
            _ => return None,
        }
        Some((header, sealed))
    }

    /// Deciphers in place, and verifies the checksum.
    pub(crate) fn open(self, protection: Protection<'_>) -> Result<Opened<'a>, Error> {
        let Protection { checksum, cipher } = protection;
        if checksum.len() != self.checksum_len {
            return Err(Error::Checksum);
        }
        if let Some(cipher) = cipher {
            if !self.secured.len().is_multiple_of(cipher.block_len()) {
                return Err(Error::Deciphering);
            }
            cipher.decrypt(self.secured);
        }
        let (fields, rest) = self.secured.split_at(self.secured_len);
        let (sum, padded) = rest.split_at(self.checksum_len);
        let padding = usize::from(fields[COUNTERS_LEN - 1]);
        let data_len = padded.len().checked_sub(padding).ok_or(Error::Deciphering)?;
        let expected = checksum.compute(&[self.prefix, self.clear, fields, padded]);
        if !bool::from(expected[..sum.len()].ct_eq(sum)) {
            return Err(Error::Checksum);
        }
        Ok(Opened {
            counter: fields[..5].iter().fold(0, |counter, &byte| counter << 8 | u64::from(byte)),
            status: fields.get(COUNTERS_LEN).copied().map(Status),
            data: &padded[..data_len],
        })
    }
}

/// What a card answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Response<'a> {
    /// Whether the card accepted the packet.
    pub status: Status,
    /// The result of the remote commands.
    pub data: &'a [u8],
    /// Whether it is a refusal without the security that was asked for. Anyone could have sent that.
    pub is_unsecured: bool,
}

impl Header {
    /// Builds the command packet for `data`.
    pub fn seal_command(&self, bearer: Bearer, keys: &Keys, data: &[u8]) -> Result<Vec<u8>, Error> {
        let ([first, second], [a, b, c]) = (self.spi.0, self.tar);
        let clear = [first, second, self.kic, self.kid, a, b, c];
        let protection = self.protection(self.spi.command(), keys)?;
        let mut packet = Vec::with_capacity(data.len() + 48);
        packet.extend_from_slice(data);
        COMMAND.seal(bearer, protection, &clear, (self.counter, None), &mut packet)?;
        Ok(packet)
    }

    /// Turns the data in `packet` into the response to this command, secured as the command asks.
    pub fn seal_response(
        &self,
        bearer: Bearer,
        keys: &Keys,
        status: Status,
        packet: &mut Vec<u8>,
    ) -> Result<(), Error> {
        let protection = self.protection(self.spi.response(), keys)?;
        RESPONSE.seal(bearer, protection, &self.tar, (self.counter, Some(status)), packet)
    }

    /// Checks the response to this command, and deciphers it in place.
    ///
    /// A card that could not authenticate the command refuses it in clear. Such a response is
    /// returned too, but never with [`Status::ACCEPTED`] or with data.
    pub fn open_response<'a>(
        &self,
        bearer: Bearer,
        keys: &Keys,
        packet: &'a mut [u8],
    ) -> Result<Response<'a>, Error> {
        let sealed = RESPONSE.split(bearer, packet).ok_or(Error::Malformed)?;
        if !sealed.clear.ends_with(&self.tar) {
            return Err(Error::OtherCommand);
        }
        // Seven bytes leave no room for a checksum, and are no whole block of either cipher.
        let refusal = match *sealed.secured {
            [_, _, _, _, _, 0, status] if status != 0 => Some(Status(status)),
            _ => None,
        };
        if let Some(status) = refusal {
            return Ok(Response {
                status,
                data: &[],
                is_unsecured: self.spi.response() != Level::CLEAR,
            });
        }
        match sealed.open(self.protection(self.spi.response(), keys)?)? {
            Opened { counter, status: Some(status), data } if counter == self.counter => {
                Ok(Response { status, data, is_unsecured: false })
            }
            _ => Err(Error::OtherCommand),
        }
    }
}
