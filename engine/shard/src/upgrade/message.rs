//! The message that passes a datagram to the next process. Every release has to read what earlier
//! ones write here.

use std::net::{Ipv6Addr, SocketAddr, SocketAddrV6};

use tpgate_io::{Datagram, Path, SocketId};

use crate::flow::widen;

/// COTP references that no earlier process uses with a packet's sender. Bit `n` of `mask` stands for
/// the reference `first + n`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct FreeReferences {
    pub(crate) first: u16,
    pub(crate) mask: u64,
}

impl FreeReferences {
    pub(crate) fn iter(self) -> impl Iterator<Item = u16> {
        let steps = (0..u64::BITS as u16).filter(move |step| self.mask >> step & 1 == 1);
        steps.map(move |step| self.first.wrapping_add(step))
    }
}

pub(super) fn write(datagram: &Datagram<'_>, free: FreeReferences, out: &mut Vec<u8>) {
    let Path { peer, local } = datagram.path;
    let scope = if let SocketAddr::V6(peer) = peer { peer.scope_id() } else { 0 };
    let fields: [&[u8]; 10] = [
        &(datagram.bytes.len() as u32).to_be_bytes(),
        &datagram.socket.0.to_be_bytes(),
        &[datagram.verified.into()],
        &widen(peer.ip()).octets(),
        &peer.port().to_be_bytes(),
        &scope.to_be_bytes(),
        &widen(local).octets(),
        &free.first.to_be_bytes(),
        &free.mask.to_be_bytes(),
        datagram.bytes,
    ];
    fields.into_iter().for_each(|field| out.extend_from_slice(field));
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    bytes.split_off(..N)?.try_into().ok()
}

/// Takes the first datagram off `bytes`, if it is all there.
pub(super) fn read<'a>(bytes: &mut &'a [u8]) -> Option<(Datagram<'a>, FreeReferences)> {
    let len = u32::from_be_bytes(take(bytes)?);
    let socket = SocketId(u16::from_be_bytes(take(bytes)?));
    let verified = take(bytes)? == [1];
    let (address, port) = (Ipv6Addr::from(take::<16>(bytes)?), u16::from_be_bytes(take(bytes)?));
    let scope = u32::from_be_bytes(take(bytes)?);
    let mut peer = SocketAddr::from(SocketAddrV6::new(address, port, 0, scope));
    peer.set_ip(address.to_canonical());
    let path = Path { peer, local: Ipv6Addr::from(take::<16>(bytes)?).to_canonical() };
    let free = FreeReferences {
        first: u16::from_be_bytes(take(bytes)?),
        mask: u64::from_be_bytes(take(bytes)?),
    };
    Some((Datagram { socket, path, bytes: bytes.split_off(..len as usize)?, verified }, free))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_format_stays_as_it_is() {
        let path = Path { peer: "192.0.2.1:258".parse().unwrap(), local: "::1".parse().unwrap() };
        let datagram = Datagram { socket: SocketId(3), path, bytes: b"hi", verified: true };
        let (free, mut out) = (FreeReferences { first: 65_535, mask: 5 }, Vec::new());
        write(&datagram, free, &mut out);
        let text: String = out.iter().map(|byte| format!("{byte:02x}")).collect();
        let fields = "00000002 0003 01 00000000000000000000ffffc0000201 0102 00000000 \
                      00000000000000000000000000000001 ffff 0000000000000005 6869";
        assert_eq!(text, fields.replace(' ', ""));
        assert!((0..out.len()).all(|len| read(&mut &out[..len]).is_none()));
        let (back, free) = read(&mut &out[..]).unwrap();
        assert_eq!((back.socket, back.path, back.bytes), (SocketId(3), path, &b"hi"[..]));
        assert_eq!(free.iter().collect::<Vec<_>>(), [65_535, 1]);
    }
}
