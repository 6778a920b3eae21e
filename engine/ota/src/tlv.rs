//! Objects with a one-byte tag and a BER length of up to 65,535.

/// Takes a length from the front of `input`.
pub(crate) fn take_len(input: &mut &[u8]) -> Option<usize> {
    let (len, rest) = match **input {
        [len @ 0..=0x7F, ref rest @ ..] | [0x81, len, ref rest @ ..] => (len.into(), rest),
        [0x82, high, low, ref rest @ ..] => (u16::from_be_bytes([high, low]), rest),
        _ => return None,
    };
    *input = rest;
    Some(len.into())
}

/// Takes an object's tag and value from the front of `input`.
pub(crate) fn take<'a>(input: &mut &'a [u8]) -> Option<(u8, &'a [u8])> {
    let tag = *input.split_off_first()?;
    let len = take_len(input)?;
    Some((tag, input.split_off(..len)?))
}

pub(crate) fn put_len(len: u16, out: &mut Vec<u8>) {
    match len.to_be_bytes() {
        [0, low @ 0..=0x7F] => out.push(low),
        [0, low] => out.extend([0x81, low]),
        [high, low] => out.extend([0x82, high, low]),
    }
}

/// Makes `out[start..]`, which is shorter than 64 KiB, the value of an object.
pub(crate) fn wrap(tag: u8, start: usize, out: &mut Vec<u8>) {
    let len = out.len() - start;
    out.push(tag);
    put_len(len as u16, out);
    out[start..].rotate_left(len);
}
