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
            for (octet, separator) in address.ip().octets().into_iter().zip(*b"...:") {
                write_decimal(out, octet.into());
                out.push(separator);
            }
            write_decimal(out, address.port());
        }
        SocketAddr::V6(_) => write!(out, "{address}").expect("a Vec takes every write"),
    }
    let len = (out.len() - start) as u16;
    out[start - 2..start].copy_from_slice(&len.to_be_bytes());
}

fn write_decimal(out: &mut Vec<u8>, number: u16) {
    for unit in [10_000, 1000, 100, 10].into_iter().filter(|&unit| number >= unit) {
        out.push(b'0' + (number / unit % 10) as u8);
    }
    out.push(b'0' + (number % 10) as u8);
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
            ["0.0.0.0:0", "9.10.99.100:1000", "255.200.101.1:65535", "1.2.3.4:10009", "[::1]:9"]
        {
            let mut out = Vec::new();
            write_address(&mut out, 1, text.parse().ok());
            assert_eq!(out, [&[0, 1, 0, text.len() as u8], text.as_bytes()].concat());
        }
    }
}
