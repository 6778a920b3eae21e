//! The links to the processes before and after this one, while the program is upgraded.
//!
//! The oldest process goes on reading the sockets, since only it knows its own flows. It passes every
//! other packet on, so none ever reaches a process that would answer it with a reset. All processes
//! send on the sockets directly.

use std::net::{Ipv6Addr, SocketAddr, SocketAddrV6};
use std::os::fd::OwnedFd;

use slab::Slab;
use tpgate_io::{Datagram, Outbox, Path, Reads, SocketId, StreamCommand, StreamEvent};

use crate::key::widen;
use crate::pipe::{Input, Owner, Pipe};

/// What may wait for the next process, as in a socket's receive buffer.
const MAX_BACKLOG: usize = 8 << 20;

/// References that no earlier process uses with a packet's sender: those of the 64 from `first` whose
/// bit is set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Vacancies {
    pub(crate) first: u16,
    pub(crate) mask: u64,
}

impl Vacancies {
    pub(crate) fn iter(self) -> impl Iterator<Item = u16> {
        let steps = (0..u64::BITS as u16).filter(move |step| self.mask >> step & 1 == 1);
        steps.map(move |step| self.first.wrapping_add(step))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Side {
    Predecessor,
    Successor,
}

#[derive(Default)]
pub(crate) struct Handover {
    /// A closed link keeps its place until its stream's number is free.
    links: Slab<Option<(Side, Pipe)>>,
    /// Our position for each of the predecessor's listeners.
    pub(crate) listeners: Vec<Option<usize>>,
    /// Those of the predecessor's packet that is being handled.
    pub(crate) vacancies: Option<Vacancies>,
}

impl Handover {
    pub(crate) fn open(&mut self, side: Side, socket: OwnedFd, outbox: &mut Outbox) {
        self.close(side, outbox);
        let index = self.links.insert(Some((side, Pipe::default())));
        outbox
            .command(Owner::Handover(index).id(), StreamCommand::Adopt(socket, Reads::Continuous));
    }

    pub(crate) fn close(&mut self, side: Side, outbox: &mut Outbox) {
        for (index, link) in &mut self.links {
            if link.take_if(|(other, _)| *other == side).is_some() {
                outbox.command(Owner::Handover(index).id(), StreamCommand::Close);
            }
        }
    }

    pub(crate) fn has(&self, side: Side) -> bool {
        self.links.iter().any(|(_, link)| link.as_ref().is_some_and(|(other, _)| *other == side))
    }

    pub(crate) fn pipe(&mut self, side: Side) -> Option<&mut Pipe> {
        let mut links = self.links.iter_mut().filter_map(|(_, link)| link.as_mut());
        links.find_map(|(other, pipe)| (*other == side).then_some(pipe))
    }

    pub(crate) fn handle_event(
        &mut self,
        index: usize,
        event: StreamEvent<'_>,
        outbox: &mut Outbox,
    ) {
        match (event, self.links.get_mut(index)) {
            (StreamEvent::Closed, _) => drop(self.links.try_remove(index)),
            (StreamEvent::ConnectFailed(errno), Some(Some((_, pipe)))) => {
                pipe.note(StreamEvent::ReadFailed(errno), outbox);
            }
            (_, Some(Some((_, pipe)))) => pipe.note(event, outbox),
            _ => {}
        }
    }

    /// Returns whether there was room for it.
    pub(crate) fn pass_on(
        &mut self,
        datagram: &Datagram<'_>,
        vacancies: Vacancies,
        outbox: &mut Outbox,
    ) -> bool {
        let pipe = self.pipe(Side::Successor).filter(|pipe| pipe.waiting_output() < MAX_BACKLOG);
        pipe.map(|pipe| write(datagram, vacancies, pipe.output(outbox))).is_some()
    }

    pub(crate) fn flush(&mut self, outbox: &mut Outbox) {
        for (index, link) in &mut self.links {
            if let Some((_, pipe)) = link {
                pipe.write(Owner::Handover(index).id(), outbox);
            }
        }
    }
}

/// Every release has to read what earlier ones write here.
fn write(datagram: &Datagram<'_>, vacancies: Vacancies, out: &mut Vec<u8>) {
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
        &vacancies.first.to_be_bytes(),
        &vacancies.mask.to_be_bytes(),
        datagram.bytes,
    ];
    fields.into_iter().for_each(|field| out.extend_from_slice(field));
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    bytes.split_off(..N)?.try_into().ok()
}

/// Takes the first datagram off `bytes`, if it is all there.
fn read<'a>(bytes: &mut &'a [u8]) -> Option<(Datagram<'a>, Vacancies)> {
    let (len, socket) =
        (u32::from_be_bytes(take(bytes)?), SocketId(u16::from_be_bytes(take(bytes)?)));
    let verified = take(bytes)? == [1];
    let (address, port) = (Ipv6Addr::from(take::<16>(bytes)?), u16::from_be_bytes(take(bytes)?));
    let mut peer =
        SocketAddr::from(SocketAddrV6::new(address, port, 0, u32::from_be_bytes(take(bytes)?)));
    peer.set_ip(address.to_canonical());
    let path = Path { peer, local: Ipv6Addr::from(take::<16>(bytes)?).to_canonical() };
    let vacancies = Vacancies {
        first: u16::from_be_bytes(take(bytes)?),
        mask: u64::from_be_bytes(take(bytes)?),
    };
    Some((Datagram { socket, path, bytes: bytes.split_off(..len as usize)?, verified }, vacancies))
}

/// Uses up the datagrams that have arrived whole.
pub(crate) fn read_all(input: &mut Input, mut receive: impl FnMut(Datagram<'_>, Vacancies)) {
    let (mut rest, mut used) = (input.rest(), 0);
    while let Some((datagram, vacancies)) = read(&mut rest) {
        receive(datagram, vacancies);
        used = input.rest().len() - rest.len();
    }
    input.consume(used);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_format_stays_as_it_is() {
        let path = Path { peer: "192.0.2.1:258".parse().unwrap(), local: "::1".parse().unwrap() };
        let datagram = Datagram { socket: SocketId(3), path, bytes: b"hi", verified: true };
        let (vacancies, mut out) = (Vacancies { first: 65_535, mask: 5 }, Vec::new());
        write(&datagram, vacancies, &mut out);
        let text: String = out.iter().map(|byte| format!("{byte:02x}")).collect();
        let fields = "00000002 0003 01 00000000000000000000ffffc0000201 0102 00000000 \
                      00000000000000000000000000000001 ffff 0000000000000005 6869";
        assert_eq!(text, fields.replace(' ', ""));
        assert!((0..out.len()).all(|len| read(&mut &out[..len]).is_none()));
        let (back, vacancies) = read(&mut &out[..]).unwrap();
        assert_eq!((back.socket, back.path, back.bytes), (SocketId(3), path, &b"hi"[..]));
        assert_eq!(vacancies.iter().collect::<Vec<_>>(), [65_535, 1]);
    }
}
