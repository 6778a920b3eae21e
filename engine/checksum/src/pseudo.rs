//! The pseudo-header that TCP's and UDP's checksums cover (RFC 9293 3.1, RFC 8200 8.1).

use std::net::IpAddr;

use crate::fold;

/// The ones' complement sum of the pseudo-header of a transport packet of `len` bytes.
#[inline]
#[must_use]
pub fn pseudo_header(source: IpAddr, destination: IpAddr, protocol: u8, len: usize) -> u16 {
    let sum_of = |address| match address {
        IpAddr::V4(address) => u64::from(address.to_bits()),
        IpAddr::V6(address) => address.segments().into_iter().map(u64::from).sum(),
    };
    fold(sum_of(source) + sum_of(destination) + u64::from(protocol) + len as u64)
}

/// The checksum of a transport packet under its [`pseudo_header`]: 0 if it holds a good one.
#[inline]
#[must_use]
pub fn transport(pseudo_header: u16, packet: &[u8]) -> u16 {
    !fold(u64::from(pseudo_header) + u64::from(!crate::internet(packet)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_the_checksum_of_the_header_and_the_packet_together() {
        let (source, destination, packet) = ([192, 0, 2, 255], [255, 255, 2, 1], b"seven b");
        let written_out = [&source[..], &destination, &[0, 17, 0, 7], packet].concat();
        let sum = pseudo_header(source.into(), destination.into(), 17, packet.len());
        assert_eq!(transport(sum, packet), crate::internet(&written_out));
    }
}
