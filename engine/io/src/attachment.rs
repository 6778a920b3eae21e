//! What a back end is created with, and its working form.

use std::io;
use std::os::fd::{AsRawFd, RawFd};

use crate::tun::TunQueue;
use crate::{Acceptor, Datagram, IoCounters, SocketId, TunDevice, UdpSocket};

#[derive(Clone, Debug)]
enum Carrier {
    Udp(UdpSocket),
    Tun(TunDevice),
}

/// What a [`SocketId`] stands for: a UDP socket or a TUN queue, perhaps with a TCP listener.
#[derive(Clone, Debug)]
pub struct Attachment {
    carrier: Carrier,
    acceptor: Option<Acceptor>,
}

impl Attachment {
    /// Adds the listener for [`StreamCommand::Accept`](crate::StreamCommand::Accept).
    #[must_use]
    pub fn accepting(self, acceptor: Acceptor) -> Self {
        Self { acceptor: Some(acceptor), ..self }
    }
}

impl From<UdpSocket> for Attachment {
    fn from(socket: UdpSocket) -> Self {
        Self { carrier: Carrier::Udp(socket), acceptor: None }
    }
}

impl From<TunDevice> for Attachment {
    fn from(device: TunDevice) -> Self {
        Self { carrier: Carrier::Tun(device), acceptor: None }
    }
}

/// A back end's attachments, by kind.
#[derive(Debug, Default)]
pub(crate) struct Attached {
    /// By socket number.
    udp: Vec<Option<UdpSocket>>,
    acceptors: Vec<Option<Acceptor>>,
    pub(crate) tuns: Vec<TunQueue>,
    pub(crate) counters: IoCounters,
}

impl Attached {
    pub(crate) fn new(attachments: &[impl Clone + Into<Attachment>]) -> io::Result<Self> {
        let mut attached = Self::default();
        for (number, attachment) in attachments.iter().enumerate() {
            let id = SocketId(
                number.try_into().map_err(|_| io::Error::other("more than 65,536 sockets"))?,
            );
            let Attachment { carrier, acceptor } = attachment.clone().into();
            attached.acceptors.push(acceptor);
            attached.udp.push(match carrier {
                Carrier::Udp(socket) => Some(socket),
                Carrier::Tun(device) => {
                    attached.tuns.push(TunQueue::new(id, device));
                    None
                }
            });
        }
        Ok(attached)
    }

    /// The socket numbers in use are below this one.
    pub(crate) fn len(&self) -> usize {
        self.udp.len()
    }

    pub(crate) fn udp(&self, socket: SocketId) -> Option<&UdpSocket> {
        self.udp.get(usize::from(socket.0))?.as_ref()
    }

    pub(crate) fn udp_mut(
        &mut self,
        socket: SocketId,
    ) -> Option<(&mut UdpSocket, &mut IoCounters)> {
        Some((self.udp.get_mut(usize::from(socket.0))?.as_mut()?, &mut self.counters))
    }

    pub(crate) fn udp_sockets(&self) -> impl Iterator<Item = (SocketId, &UdpSocket)> {
        (0..=u16::MAX)
            .zip(&self.udp)
            .filter_map(|(number, socket)| Some((SocketId(number), socket.as_ref()?)))
    }

    pub(crate) fn acceptor(&self, socket: SocketId) -> Option<&Acceptor> {
        self.acceptors.get(usize::from(socket.0))?.as_ref()
    }

    pub(crate) fn tun_fd(&self, position: usize) -> RawFd {
        self.tuns[position].as_fd().as_raw_fd()
    }

    /// Sends a train that is for no UDP socket.
    pub(crate) fn send_to_device(&mut self, train: &crate::Transmit<'_>) {
        match self.tuns.iter().find(|tun| tun.socket == train.socket) {
            Some(tun) => tun.send(train, &mut self.counters),
            None => self.counters.send_errors += train.bytes.len().div_ceil(train.segment) as u64,
        }
    }

    pub(crate) fn any_device_readable(&self) -> bool {
        self.tuns.iter().any(|tun| tun.readable)
    }

    pub(crate) fn receive_from_devices(&mut self) -> io::Result<()> {
        self.tuns.iter_mut().try_for_each(TunQueue::receive)
    }

    pub(crate) fn device_datagrams(&self) -> impl Iterator<Item = Datagram<'_>> {
        self.tuns.iter().flat_map(TunQueue::datagrams)
    }

    pub(crate) fn counters(&self) -> IoCounters {
        let kernel_drops = self.udp_sockets().map(|(_, socket)| socket.kernel_drops()).sum();
        IoCounters { kernel_drops, ..self.counters }
    }
}
