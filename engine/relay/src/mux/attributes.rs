//! Attributes: a 16-bit tag, a 16-bit length and a value.

use std::io::Write;
use std::net::SocketAddr;

pub(super) fn write(out: &mut Vec<u8>, tag: u16, value: &[u8]) {
    let len = u16::try_from(value.len()).expect("an attribute has at most 65,535 bytes");
    out.extend_from_slice(&tag.to_be_bytes());
    out.extend_from_slice(&len.to_be_bytes());
    out.extend_from_slice(value);
}

pub(super) fn write_some(out: &mut Vec<u8>, tag: u16, value: Option<impl AsRef<[u8]>>) {
    if let Some(value) = value {
        write(out, tag, value.as_ref());
    }
}

pub(super) fn write_address(out: &mut Vec<u8>, tag: u16, address: Option<SocketAddr>) {
    let Some(address) = address else { return };
    write(out, tag, &[]);
    let start = out.len();
    match address {
        // Each OPEN has two addresses, and `write!` is slow.
        SocketAddr::V4(address) => {
            let mut text = [0; "255.255.255.255:65535".len()];
            let mut free = prepend_decimal(&mut text, address.port());
            for (octet, separator) in address.ip().octets().into_iter().zip(*b"...:").rev() {
                text[free - 1] = separator;
                free = prepend_decimal(&mut text[..free - 1], octet.into());
            }
            out.extend_from_slice(&text[free..]);
        }
        SocketAddr::V6(_) => write!(out, "{address}").expect("a Vec takes every write"),
    }
    let len = (out.len() - start) as u16;
    out[start - 2..start].copy_from_slice(&len.to_be_bytes());
}

/// Writes `number` at the end of `room`, and returns where it starts.
fn prepend_decimal(room: &mut [u8], mut number: u16) -> usize {
    for (start, digit) in room.iter_mut().enumerate().rev() {
        (*digit, number) = (b'0' + (number % 10) as u8, number / 10);
        if number == 0 {
            return start;
        }
    }
    0
}

/// Gives each tag and value to `visit`. Returns `None` if an attribute is cut short, or if `visit` does.
pub(super) fn parse<'a>(
    mut bytes: &'a [u8],
    mut visit: impl FnMut(u16, &'a [u8]) -> Option<()>,
) -> Option<()> {
    while !bytes.is_empty() {
        let (tag, rest) = bytes.split_first_chunk()?;
        let (len, rest) = rest.split_first_chunk()?;
        let (value, rest) = rest.split_at_checked(usize::from(u16::from_be_bytes(*len)))?;
        visit(u16::from_be_bytes(*tag), value)?;
        bytes = rest;
    }
    Some(())
}

/// A value that must have exactly `N` bytes.
pub(super) fn exact<const N: usize>(value: &[u8]) -> Option<[u8; N]> {
    value.try_into().ok()
}

pub(super) fn text(value: &[u8]) -> Option<&str> {
    str::from_utf8(value).ok()
}

pub(super) fn address(value: &[u8]) -> Option<SocketAddr> {
    text(value)?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_reads_as_the_standard_library_writes_it() {
        for text in
            ["0.0.0.0:0", "9.10.99.100:1000", "255.200.101.100:65535", "1.2.3.4:10009", "[::1]:9"]
        {
            let mut out = Vec::new();
            write_address(&mut out, 1, text.parse().ok());
            assert_eq!(out, [&[0, 1, 0, text.len() as u8], text.as_bytes()].concat());
        }
    }
}
