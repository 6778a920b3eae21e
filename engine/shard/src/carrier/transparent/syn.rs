//! The SYNs of connections that cannot be split.

const IPV6_LEN: usize = 40;
const TCP_LEN: usize = 20;
const END: u8 = 0;
const NO_OPERATION: u8 = 1;
/// RFC 2385 and RFC 5925.
const SIGNATURES: [u8; 2] = [19, 29];

/// Whether the TCP segment in this IP packet is signed. Only its two ends have the key.
pub(super) fn is_signed(packet: &[u8]) -> bool {
    let mut options = tcp_options(packet).unwrap_or_default();
    loop {
        options = match *options {
            [kind, ..] if SIGNATURES.contains(&kind) => return true,
            [NO_OPERATION, ..] => &options[1..],
            [kind, len @ 2..=u8::MAX, ..] if kind != END => {
                options.get(len.into()..).unwrap_or_default()
            }
            _ => return false,
        };
    }
}

fn tcp_options(packet: &[u8]) -> Option<&[u8]> {
    let first = *packet.first()?;
    let ip_len = if first >> 4 == 4 { usize::from(first & 0xF) * 4 } else { IPV6_LEN };
    let segment = packet.get(ip_len..)?;
    segment.get(TCP_LEN..usize::from(segment.get(12)? >> 4) * 4)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn syn(ip: &[u8], options: [u8; 8]) -> Vec<u8> {
        let mut tcp = [0; TCP_LEN];
        tcp[12] = 7 << 4;
        [ip, &tcp, &options, &[19; 4]].concat()
    }

    proptest! {
        #[test]
        fn bytes_without_the_kind_of_a_signature_have_none(
            mut bytes in prop::collection::vec(any::<u8>(), 0..160),
        ) {
            bytes.retain(|byte| !SIGNATURES.contains(byte));
            prop_assert!(!is_signed(&bytes));
        }
    }

    #[test]
    fn only_an_option_of_its_own_is_a_signature() {
        for ip in [&[0x45; 20][..], &[0x46; 24], &[0x60; 40]] {
            assert!(is_signed(&syn(ip, [2, 4, 5, 180, 1, 1, 19, 18])));
            assert!(is_signed(&syn(ip, [29, 16, 0, 0, 0, 0, 0, 0])));
            assert!(!is_signed(&syn(ip, [2, 4, 19, 29, 1, 1, 1, 1])));
            assert!(!is_signed(&syn(ip, [0, 2, 19, 18, 0, 0, 0, 0])));
            assert!(!is_signed(&syn(ip, [2, 0, 19, 18, 0, 0, 0, 0])));
            assert!(!is_signed(&syn(ip, [2, 200, 19, 18, 0, 0, 0, 0])));
        }
    }
}
