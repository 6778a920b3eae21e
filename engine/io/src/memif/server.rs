//! The server's side of the handshake: it checks and maps what a client brings.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Instant;

use super::control::Control;
use super::message::{ETHERNET, Message, RingPlace, VERSION};
use super::region::{Interrupt, Region};
use super::ring::{MAX_LOG2_LEN, Ring, Role};
use super::{Connection, HANDSHAKE_TIMEOUT, violation};

const MAX_REGIONS: usize = 256;
/// In each direction.
const MAX_RINGS: usize = 256;
/// Of all regions together. An offset has 32 bits.
const MAX_MEMORY: u64 = 1 << 32;

#[derive(Debug, Default)]
pub struct Handshake {
    /// The client's program, once it has said `Init`.
    name: Option<String>,
    regions: Vec<Region>,
    memory: u64,
    /// Towards the client, and towards the server.
    rings: [Vec<(RingPlace, Interrupt)>; 2],
}

impl Handshake {
    /// Takes the client's next message. The last one gives the connection.
    pub fn handle(
        &mut self,
        message: Message,
        fd: Option<OwnedFd>,
    ) -> io::Result<Option<Connection>> {
        let fd = fd.ok_or_else(|| violation("a descriptor did not arrive"));
        match (message, &self.name) {
            (Message::Init { version: VERSION, interface: 0, mode: ETHERNET, name }, None) => {
                self.name = Some(name);
            }
            (Message::Init { .. }, None) => {
                return Err(violation("it takes memif 2.0, interface id 0 and Ethernet mode"));
            }
            (Message::AddRegion { index, len }, Some(_)) => {
                self.memory = self.memory.saturating_add(len);
                if usize::from(index) != self.regions.len() || self.regions.len() == MAX_REGIONS {
                    return Err(violation("a region's index is out of order, or too high"));
                }
                let len = usize::try_from(len).ok().filter(|_| self.memory <= MAX_MEMORY);
                let len = len.ok_or_else(|| violation("the regions have more than 4 GiB"))?;
                self.regions.push(Region::map(&fd?.into(), len)?);
            }
            (Message::AddRing { to_server, index, place, private_header_len: 0 }, Some(_)) => {
                let rings = &mut self.rings[usize::from(to_server)];
                if usize::from(index) != rings.len() || rings.len() == MAX_RINGS {
                    return Err(violation("a ring's index is out of order, or too high"));
                }
                rings.push((place, Interrupt::adopt(fd?)?));
            }
            (Message::AddRing { .. }, Some(_)) => {
                return Err(violation("a ring has a private header"));
            }
            (Message::Connect, Some(_)) => return std::mem::take(self).finish().map(Some),
            _ => return Err(violation("a message is out of turn")),
        }
        Ok(None)
    }

    fn finish(self) -> io::Result<Connection> {
        let regions: Arc<[Region]> = self.regions.into();
        let open = |(place, interrupt)| {
            let ring = Ring::new(regions.clone(), place, Role::Server, Arc::new(interrupt))?;
            ring.has_cookie().then_some(ring).ok_or_else(|| violation("a ring has no cookie"))
        };
        let [sending, receiving] =
            self.rings.map(|rings| rings.into_iter().map(open).collect::<io::Result<Vec<_>>>());
        let (sending, receiving) = (sending?, receiving?);
        if sending.is_empty() || receiving.is_empty() {
            return Err(violation("it takes a ring in each direction"));
        }
        Ok(Connection { peer: self.name.unwrap_or_default(), sending, receiving })
    }
}

pub(super) fn handshake(control: &Control) -> io::Result<Connection> {
    let hello = Message::Hello {
        versions: [VERSION; 2],
        max_region: MAX_REGIONS as u16 - 1,
        max_rings: [MAX_RINGS as u16 - 1; 2],
        max_log2_len: MAX_LOG2_LEN,
    };
    control.send(&hello, None)?;
    let (mut handshake, deadline) = (Handshake::default(), Instant::now() + HANDSHAKE_TIMEOUT);
    loop {
        let (message, fd) = control.receive(deadline)?;
        match handshake.handle(message, fd)? {
            Some(connection) => {
                return control.send(&Message::Connected, None).map(|()| connection);
            }
            None => control.send(&Message::Ack, None)?,
        }
    }
}
