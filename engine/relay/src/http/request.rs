//! Writes requests. No value can end its line, whatever its bytes are.

use std::io::Write;
use std::net::SocketAddr;

/// The fields that frame a message or steer its connection, which only the gateway may write.
const RESERVED: [&str; 7] =
    ["connection", "content-length", "expect", "te", "trailer", "transfer-encoding", "upgrade"];
const OWN_PREFIX: &str = "tpgate-";
const DIGITS: &[u8; 16] = b"0123456789abcdef";

/// Whether `name` is a token (RFC 9110 section 5.6.2).
pub fn is_field_name(name: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte);
    !name.is_empty() && name.bytes().all(is_allowed)
}

/// Whether `value` is printable ASCII.
pub fn is_field_value(value: &str) -> bool {
    value.bytes().all(is_printable)
}

/// Whether a configured field of this name would contradict the gateway's own.
pub fn is_reserved(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    name.starts_with(OWN_PREFIX) || RESERVED.contains(&name.as_str())
}

/// Whether `target` is an absolute path, with or without a query (RFC 9112 section 3.2.1).
pub fn is_target(target: &str) -> bool {
    target.starts_with('/') && target.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'#')
}

fn is_printable(byte: u8) -> bool {
    matches!(byte, b' '..=b'~')
}

fn hex_pair(byte: u8) -> [u8; 2] {
    [byte >> 4, byte & 0xF].map(|nibble| DIGITS[usize::from(nibble)])
}

/// Appends `text`, and percent-encodes the bytes that are not allowed.
fn write_escaped(text: &str, is_allowed: impl Fn(u8) -> bool, out: &mut Vec<u8>) {
    if text.bytes().all(&is_allowed) {
        return out.extend_from_slice(text.as_bytes());
    }
    for byte in text.bytes() {
        if is_allowed(byte) {
            out.push(byte);
        } else {
            out.push(b'%');
            out.extend(hex_pair(byte));
        }
    }
}

fn write_number(number: u64, out: &mut Vec<u8>) {
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}

/// Appends the request line and the `configured` fields. `Host` is `server` unless they have one.
pub fn write_start<'a>(
    method: &str,
    target: &str,
    server: &str,
    configured: &[(String, String)],
    out: &'a mut Vec<u8>,
) -> Fields<'a> {
    out.extend_from_slice(method.as_bytes());
    out.push(b' ');
    write_escaped(target, |byte| byte.is_ascii_graphic(), out);
    out.extend_from_slice(b" HTTP/1.1\r\n");
    let mut fields = Fields(out);
    if !configured.iter().any(|(name, _)| name.eq_ignore_ascii_case("host")) {
        fields.text("Host", server);
    }
    configured.iter().for_each(|(name, value)| fields.text(name, value));
    fields
}

/// Appends header fields to a request. Each name has to be a [token](is_field_name).
#[derive(Debug)]
pub struct Fields<'a>(pub &'a mut Vec<u8>);

impl Fields<'_> {
    #[inline]
    fn field(&mut self, name: &str, write_value: impl FnOnce(&mut Vec<u8>)) {
        self.0.extend_from_slice(name.as_bytes());
        self.0.extend_from_slice(b": ");
        write_value(self.0);
        self.0.extend_from_slice(b"\r\n");
    }

    /// Text, in which any byte that is not printable ASCII is percent-encoded.
    #[inline]
    pub fn text(&mut self, name: &str, value: &str) {
        self.field(name, |out| write_escaped(value, is_printable, out));
    }

    /// A decimal number.
    #[inline]
    pub fn number(&mut self, name: &str, value: u64) {
        self.numbered(name, "", value);
    }

    /// Text with a decimal number after it.
    #[inline]
    pub fn numbered(&mut self, name: &str, prefix: &str, number: u64) {
        self.field(name, |out| {
            write_escaped(prefix, is_printable, out);
            write_number(number, out);
        });
    }

    /// Bytes in lower-case hexadecimal.
    #[inline]
    pub fn hex(&mut self, name: &str, bytes: &[u8]) {
        self.field(name, |out| out.extend(bytes.iter().copied().flat_map(hex_pair)));
    }

    /// One digit for each value, which is below 16.
    #[inline]
    pub fn digits(&mut self, name: &str, values: impl Iterator<Item = u8>) {
        self.field(name, |out| out.extend(values.map(|value| hex_pair(value)[1])));
    }

    /// An IP address with its port, and with brackets if it is IPv6.
    #[inline]
    pub fn address(&mut self, name: &str, address: SocketAddr) {
        self.field(name, |out| match address {
            // The standard library's formatting would cost more than the rest of the request.
            SocketAddr::V4(address) => {
                for (octet, separator) in address.ip().octets().into_iter().zip(*b"...:") {
                    write_number(octet.into(), out);
                    out.push(separator);
                }
                write_number(address.port().into(), out);
            }
            SocketAddr::V6(_) => drop(write!(out, "{address}")),
        });
    }

    /// A value that came in a [`Response`](super::Response), which the parser has checked.
    #[inline]
    pub fn echo(&mut self, name: &str, value: &[u8]) {
        self.field(name, |out| out.extend_from_slice(value));
    }

    /// Ends the head. The body follows.
    pub fn finish(self) {
        self.0.extend_from_slice(b"\r\n");
    }
}
