//! What a SYN's headers say about splitting its connection.

#![allow(unreachable_pub, reason = "public under the feature for fuzzing")]

const IPV4_LEN: usize = 20;
const IPV6_LEN: usize = 40;
const TCP: u8 = 6;
const SCPS: u8 = 106;
const TCP_LEN: usize = 20;
const FLAGS: usize = 13;
const SYN: u8 = 0x02;
const RST: u8 = 0x04;
const ACK: u8 = 0x10;
const END: u8 = 0;
const NO_OPERATION: u8 = 1;
/// RFC 2385 and RFC 5925.
const SIGNATURES: [u8; 2] = [19, 29];
/// The last hop that traceroute tries by default. Hosts start with 64 or more.
const MAX_PROBE_HOPS: u8 = 30;

/// A segment with the SYN flag.
#[derive(Clone, Copy, Debug)]
pub struct Syn {
    /// Its sequence number.
    pub sequence: u32,
    /// It has the ACK flag too.
    pub is_answer: bool,
    /// It has no signature, IP options or low hop limit, all of which a split would take away.
    pub may_split: bool,
}

impl Syn {
    /// Reads an IP packet. The kernel diverts none with IPv6 extension headers.
    #[inline]
    pub fn parse(packet: &[u8]) -> Option<Self> {
        let (segment, is_ordinary) = segment_of(packet)?;
        let &[_, _, _, _, sequence @ .., _, _, _, _, offset, flags] =
            segment.first_chunk::<{ FLAGS + 1 }>()?;
        (flags & SYN != 0).then(|| {
            let options = segment.get(TCP_LEN..usize::from(offset >> 4) * 4).unwrap_or_default();
            Self {
                sequence: u32::from_be_bytes(sequence),
                is_answer: flags & ACK != 0,
                may_split: is_ordinary && !has_signature(options),
            }
        })
    }
}

pub(super) fn is_reset(packet: &[u8]) -> bool {
    segment_of(packet).and_then(|(it, _)| it.get(FLAGS)).is_some_and(|flags| flags & RST != 0)
}

/// The TCP segment of an IP packet, and whether the IP header has no options and a usual hop limit.
#[inline]
fn segment_of(packet: &[u8]) -> Option<(&[u8], bool)> {
    let (len, has_options, protocol, hops) = match *packet {
        [first @ 0x45..=0x4F, _, _, _, _, _, _, _, hops, protocol, ..] => {
            let len = usize::from(first & 0xF) * 4;
            (len, len > IPV4_LEN, protocol, hops)
        }
        [0x60..=0x6F, _, _, _, _, _, protocol, hops, ..] => (IPV6_LEN, false, protocol, hops),
        _ => return None,
    };
    let segment = packet.get(len..).filter(|_| matches!(protocol, TCP | SCPS))?;
    Some((segment, !has_options && hops > MAX_PROBE_HOPS))
}

fn has_signature(mut options: &[u8]) -> bool {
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

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn ipv4(words: u8, hops: u8, protocol: u8) -> Vec<u8> {
        let mut header = vec![0; usize::from(words) * 4];
        (header[0], header[8], header[9]) = (0x40 | words, hops, protocol);
        header
    }

    fn ipv6(hops: u8) -> Vec<u8> {
        [&[0x60, 0, 0, 0, 0, 0, TCP, hops][..], &[0; 32]].concat()
    }

    fn parse(ip: &[u8], flags: u8, options: [u8; 8]) -> Option<Syn> {
        let mut tcp = [0; TCP_LEN];
        (tcp[7], tcp[12], tcp[13]) = (9, 7 << 4, flags);
        Syn::parse(&[ip, &tcp, &options, &[19; 4]].concat())
    }

    proptest! {
        #[test]
        fn bytes_without_the_kind_of_a_signature_have_none(
            mut bytes in prop::collection::vec(any::<u8>(), 0..160),
        ) {
            bytes.retain(|byte| !SIGNATURES.contains(byte));
            prop_assert!(!has_signature(&bytes));
        }
    }

    #[test]
    fn only_an_option_of_its_own_is_a_signature() {
        for ip in [ipv4(5, 64, TCP), ipv6(64)] {
            let is_signed = |options| !parse(&ip, SYN, options).unwrap().may_split;
            assert!(is_signed([2, 4, 5, 180, 1, 1, 19, 18]));
            assert!(is_signed([29, 16, 0, 0, 0, 0, 0, 0]));
            assert!(!is_signed([2, 4, 19, 29, 1, 1, 1, 1]));
            assert!(!is_signed([0, 2, 19, 18, 0, 0, 0, 0]));
            assert!(!is_signed([2, 0, 19, 18, 0, 0, 0, 0]));
            assert!(!is_signed([2, 200, 19, 18, 0, 0, 0, 0]));
        }
    }

    #[test]
    fn ip_options_and_a_low_hop_limit_forbid_a_split() {
        let headers = [ipv4(5, 31, SCPS), ipv6(31), ipv4(5, 30, TCP), ipv6(30), ipv4(6, 64, TCP)];
        let verdicts = headers.map(|ip| parse(&ip, SYN, [0; 8]).unwrap().may_split);
        assert_eq!(verdicts, [true, true, false, false, false]);
    }

    #[test]
    fn only_a_segment_with_the_flag_is_a_syn() {
        let answer = parse(&ipv6(64), SYN | ACK, [0; 8]).unwrap();
        assert_eq!((answer.sequence, answer.is_answer), (9, true));
        assert!(parse(&ipv6(64), ACK, [0; 8]).is_none());
        assert!(parse(&ipv4(5, 64, 1), SYN, [0; 8]).is_none());
    }
}
