//! The PROXY protocol's version 2 header, which tells a backend whose flow a connection carries.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

const SIGNATURE: &[u8; 12] = b"\r\n\r\n\0\r\nQUIT\n";
const VERSION_2_LOCAL: u8 = 0x20;
const VERSION_2_PROXY: u8 = 0x21;
// The header always says STREAM, because nginx and HAProxy ignore the addresses of DGRAM.
const IPV4_STREAM: u8 = 0x11;
const IPV6_STREAM: u8 = 0x21;
/// The first of the TLV types that are set aside for applications.
const IDENTITY: u8 = 0xe0;
const SERVICE: u8 = 0xe1;

/// Appends a header for a flow from the peer at `source` to the gateway at `destination`. A non-empty
/// `identity` goes into TLV 0xE0.
///
/// The addresses are written as IPv4 if both are IPv4 or IPv4-mapped, and otherwise both as IPv6.
///
/// # Panics
/// If `identity` overflows the header's 16-bit length. 65,496 bytes always fit.
pub fn write_header(
    out: &mut Vec<u8>,
    source: SocketAddr,
    destination: SocketAddr,
    identity: &[u8],
) {
    write_header_with_service(out, source, destination, identity, &[]);
}

/// Appends a header as [`write_header`] does. A non-empty `service`, such as the called TSAP, goes into
/// TLV 0xE1.
///
/// # Panics
/// If `identity` and `service` overflow the header's 16-bit length. 65,493 bytes together always fit.
pub fn write_header_with_service(
    out: &mut Vec<u8>,
    source: SocketAddr,
    destination: SocketAddr,
    identity: &[u8],
    service: &[u8],
) {
    let tlvs = [(IDENTITY, identity), (SERVICE, service)];
    let ports = [source.port().to_be_bytes(), destination.port().to_be_bytes()];
    let ports = ports.as_flattened();
    match (source.ip().to_canonical(), destination.ip().to_canonical()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            write(out, IPV4_STREAM, [&from.octets(), &to.octets(), ports], tlvs)
        }
        (from, to) => {
            write(out, IPV6_STREAM, [&ipv6(from).octets(), &ipv6(to).octets(), ports], tlvs)
        }
    }
}

/// Appends the header of a connection that carries no flow, such as a health check.
pub fn write_local_header(out: &mut Vec<u8>) {
    out.extend_from_slice(SIGNATURE);
    out.extend_from_slice(&[VERSION_2_LOCAL, 0, 0, 0]);
}

fn write(out: &mut Vec<u8>, family: u8, addresses: [&[u8]; 3], tlvs: [(u8, &[u8]); 2]) {
    let tlvs = tlvs.into_iter().filter(|(_, value)| !value.is_empty());
    let tlv_len: usize = tlvs.clone().map(|(_, value)| 3 + value.len()).sum();
    let len = addresses.iter().map(|field| field.len()).sum::<usize>() + tlv_len;
    let len = u16::try_from(len).expect("the TLVs fit a PROXY header");

    out.extend_from_slice(SIGNATURE);
    out.extend_from_slice(&[VERSION_2_PROXY, family]);
    out.extend_from_slice(&len.to_be_bytes());
    for field in addresses {
        out.extend_from_slice(field);
    }
    for (kind, value) in tlvs {
        out.push(kind);
        out.extend_from_slice(&(value.len() as u16).to_be_bytes());
        out.extend_from_slice(value);
    }
}

fn ipv6(address: IpAddr) -> Ipv6Addr {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    }
}
