//! TPKT (RFC 1006 section 6), which marks packets in a TCP stream.

const VERSION: u8 = 3;
const HEADER_LEN: usize = 4;

/// The stream does not go on with a TPKT, so nothing more of it can be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the stream is not TPKT")]
#[non_exhaustive]
pub struct BadHeader;

/// The first packet of `input` and the bytes that it occupies. `None` while it is incomplete.
///
/// # Errors
/// As soon as the version or the length is impossible. The reserved octet may be anything (RFC 2126).
pub fn split(input: &[u8]) -> Result<Option<(&[u8], usize)>, BadHeader> {
    match *input {
        [version, ..] if version != VERSION => Err(BadHeader),
        [_, _, high, low, ..] => match usize::from(u16::from_be_bytes([high, low])) {
            ..=HEADER_LEN => Err(BadHeader),
            len => Ok(input.get(HEADER_LEN..len).map(|packet| (packet, len))),
        },
        _ => Ok(None),
    }
}

/// Appends a TPKT with what `write` appends, unless that is nothing. Returns the packet's length.
///
/// # Panics
/// If that is above 65,531.
pub fn frame(out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>)) -> usize {
    let start = out.len();
    out.extend_from_slice(&[VERSION, 0, 0, 0]);
    write(out);
    let len = out.len() - start;
    if len == HEADER_LEN {
        out.truncate(start);
    } else {
        let field = u16::try_from(len).expect("a TPDU fits a TPKT");
        out[start + 2..start + HEADER_LEN].copy_from_slice(&field.to_be_bytes());
    }
    len - HEADER_LEN
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tpkt_may_be_cut_anywhere_or_followed_by_another() {
        let mut stream = Vec::new();
        assert_eq!(
            [b"\x02\xf0\x80a", &b""[..], b"bc"].map(|it| frame(&mut stream, |out| out.extend(it))),
            [4, 0, 2]
        );
        assert_eq!(stream, b"\x03\0\0\x08\x02\xf0\x80a\x03\0\0\x06bc");
        assert!((0..8).all(|len| split(&stream[..len]) == Ok(None)));
        assert_eq!(split(&stream), Ok(Some((&b"\x02\xf0\x80a"[..], 8))));
    }

    #[test]
    fn other_streams_are_refused_at_once() {
        for input in [&b"G"[..], b"\x03\0\0\x04", b"\x03\0\0\0"] {
            assert_eq!(split(input), Err(BadHeader));
        }
    }
}
