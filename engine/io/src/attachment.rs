//! The sockets, devices and TCP listeners that a back end serves, by socket number.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::time::Duration;

use crate::tun::TunQueue;
use crate::xdp::Bypass;
use crate::{
    Acceptor, Datagram, IoCounters, SocketId, Transmit, TunDevice, UdpSocket, XdpQueues, arrivals,
};

/// A turn that takes longer than this is counted.
const LONG_TURN: Duration = Duration::from_millis(10);
/// How soon to try again with frames that a device did not take.
const RESEND_WAIT: Duration = Duration::from_millis(1);

#[derive(Clone, Debug)]
enum Carrier {
    Udp(UdpSocket),
    Tun(TunDevice),
}

/// What a [`SocketId`] stands for: a UDP socket or a TUN queue, a TCP listener, or both. The default is nothing.
#[derive(Clone, Debug, Default)]
pub struct Attachment {
    carrier: Option<Carrier>,
    acceptor: Option<Acceptor>,
    queues: Option<XdpQueues>,
}

impl Attachment {
    /// Adds the listener for [`StreamCommand::Accept`](crate::StreamCommand::Accept).
    #[must_use]
    pub fn accepting(self, acceptor: Acceptor) -> Self {
        Self { acceptor: Some(acceptor), ..self }
    }

    /// Lets a UDP socket's datagrams travel on these AF_XDP queues where they can.
    #[must_use]
    pub fn bypassing(self, queues: XdpQueues) -> Self {
        Self { queues: Some(queues), ..self }
    }

    /// The descriptor of the socket or TUN queue, for another process to inherit.
    pub fn carrier_fd(&self) -> Option<BorrowedFd<'_>> {
        self.carrier.as_ref().map(|carrier| match carrier {
            Carrier::Udp(socket) => socket.as_fd(),
            Carrier::Tun(device) => device.as_fd(),
        })
    }

    /// The TCP listener, if there is one.
    pub fn acceptor(&self) -> Option<&Acceptor> {
        self.acceptor.as_ref()
    }
}

impl From<UdpSocket> for Attachment {
    fn from(socket: UdpSocket) -> Self {
        Self { carrier: Some(Carrier::Udp(socket)), ..Self::default() }
    }
}

impl From<TunDevice> for Attachment {
    fn from(device: TunDevice) -> Self {
        Self { carrier: Some(Carrier::Tun(device)), ..Self::default() }
    }
}

#[derive(Debug, Default)]
struct Slot {
    udp: Option<UdpSocket>,
    acceptor: Option<Acceptor>,
    /// The index in `bypasses` of the AF_XDP queues that carry this socket's datagrams.
    bypass: Option<usize>,
    paused: bool,
}

/// A back end's attachments. The back end reads and writes the UDP sockets itself. For TUN and XDP it
/// only waits until they are readable, and this type does the I/O.
#[derive(Debug, Default)]
pub(crate) struct Attached {
    slots: Vec<Slot>,
    tuns: Vec<TunQueue>,
    bypasses: Vec<Bypass>,
    pub(crate) counters: IoCounters,
    /// When the last wait ended.
    pub(crate) now: Duration,
    has_turned: bool,
}

impl Attached {
    pub(crate) fn new(attachments: &[impl Clone + Into<Attachment>]) -> io::Result<Self> {
        let mut attached = Self { now: arrivals::now(), ..Self::default() };
        for (number, attachment) in attachments.iter().enumerate() {
            let id = SocketId(
                number.try_into().map_err(|_| io::Error::other("more than 65,536 sockets"))?,
            );
            attached.set(id, Some(attachment.clone().into()))?;
        }
        Ok(attached)
    }

    pub(crate) fn set(&mut self, id: SocketId, attachment: Option<Attachment>) -> io::Result<()> {
        self.counters.kernel_drops += self.udp(id).map_or(0, UdpSocket::kernel_drops);
        self.tuns.retain(|tun| tun.socket != id);
        let mut slot = Slot::default();
        if let Some(Attachment { carrier, acceptor, queues }) = attachment {
            slot.acceptor = acceptor;
            match carrier {
                Some(Carrier::Udp(socket)) => {
                    slot.bypass =
                        queues.map(|queues| self.join_bypass(queues, &socket, id)).transpose()?;
                    slot.udp = Some(socket);
                }
                Some(Carrier::Tun(device)) => self.tuns.push(TunQueue::new(id, device)),
                None => {}
            }
        }
        let number = usize::from(id.0);
        self.slots.resize_with(self.slots.len().max(number + 1), Slot::default);
        self.slots[number] = slot;
        Ok(())
    }

    pub(crate) fn set_reading(&mut self, id: SocketId, reading: bool) {
        if let Some(slot) = self.slots.get_mut(usize::from(id.0)) {
            slot.paused = !reading;
        }
        if let Some(tun) = self.tun(id) {
            (tun.paused, tun.readable) = (!reading, true);
        }
    }

    fn tun(&mut self, id: SocketId) -> Option<&mut TunQueue> {
        self.tuns.iter_mut().find(|tun| tun.socket == id)
    }

    /// The UDP socket, unless another process reads it.
    pub(crate) fn udp_to_read(&self, socket: SocketId) -> Option<&UdpSocket> {
        self.slot(socket).filter(|slot| !slot.paused)?.udp.as_ref()
    }

    fn join_bypass(
        &mut self,
        queues: XdpQueues,
        socket: &UdpSocket,
        id: SocketId,
    ) -> io::Result<usize> {
        let position = self.bypasses.iter().take_while(|bypass| !bypass.is_of(&queues)).count();
        if position == self.bypasses.len() {
            self.bypasses.push(Bypass::new(queues)?);
        }
        self.bypasses[position].add_address(socket.local_addr(), id);
        Ok(position)
    }

    /// The socket numbers in use are below this one.
    pub(crate) fn len(&self) -> usize {
        self.slots.len()
    }

    fn slot(&self, socket: SocketId) -> Option<&Slot> {
        self.slots.get(usize::from(socket.0))
    }

    pub(crate) fn udp(&self, socket: SocketId) -> Option<&UdpSocket> {
        self.slot(socket)?.udp.as_ref()
    }

    pub(crate) fn udp_mut(
        &mut self,
        socket: SocketId,
    ) -> Option<(&mut UdpSocket, &mut IoCounters)> {
        Some((self.slots.get_mut(usize::from(socket.0))?.udp.as_mut()?, &mut self.counters))
    }

    pub(crate) fn udp_sockets(&self) -> impl Iterator<Item = (SocketId, &UdpSocket)> {
        (0..=u16::MAX)
            .zip(&self.slots)
            .filter_map(|(number, slot)| Some((SocketId(number), slot.udp.as_ref()?)))
    }

    pub(crate) fn acceptor(&self, socket: SocketId) -> Option<&Acceptor> {
        self.slot(socket)?.acceptor.as_ref()
    }

    /// The device descriptors to watch, each with its number for
    /// [`note_readable`](Self::note_readable). A TUN queue has its socket number, and XDP sockets
    /// count from 65,536.
    pub(crate) fn device_fds(&self) -> impl Iterator<Item = (usize, RawFd)> {
        let tuns =
            self.tuns.iter().map(|tun| (tun.socket.0.into(), tun.device.as_fd().as_raw_fd()));
        tuns.chain((1 << 16..).zip(self.bypasses.iter().flat_map(Bypass::fds)))
    }

    pub(crate) fn device_fd(&self, number: usize) -> Option<RawFd> {
        self.device_fds().find_map(|(other, fd)| (other == number).then_some(fd))
    }

    /// Only TUN queues need the note, because XDP rings are checked in every turn.
    pub(crate) fn note_readable(&mut self, number: usize) {
        if let Some(tun) = number.try_into().ok().and_then(|number| self.tun(SocketId(number))) {
            tun.readable = true;
        }
    }

    /// Sends a train on TUN or XDP, or returns the UDP socket on which the caller has to send it.
    pub(crate) fn route(&mut self, train: &Transmit<'_>) -> Option<&UdpSocket> {
        if let Some(Slot { udp: Some(socket), bypass, .. }) =
            self.slots.get(usize::from(train.socket.0))
        {
            let is_sent = bypass.is_some_and(|position| {
                let bypass = &mut self.bypasses[position];
                bypass.send(train, socket.local_addr(), self.now, &mut self.counters)
            });
            return (!is_sent).then_some(socket);
        }
        match self.tuns.iter_mut().find(|tun| tun.socket == train.socket) {
            Some(tun) => tun.send(train, &mut self.counters),
            None => self.counters.send_errors += train.bytes.len().div_ceil(train.segment) as u64,
        }
        None
    }

    /// Ends the work of a turn, and returns how long the devices allow the back end to wait.
    pub(crate) fn before_wait(&mut self, wait: Option<Duration>) -> Option<Duration> {
        self.bypasses.iter_mut().for_each(Bypass::flush);
        if self.has_turned {
            let turn = arrivals::now() - self.now;
            self.counters.longest_turn = self.counters.longest_turn.max(turn);
            self.counters.long_turns += u64::from(turn > LONG_TURN);
        }
        if self.tuns.iter().any(TunQueue::wants_read)
            || self.bypasses.iter().any(Bypass::has_frames)
        {
            Some(Duration::ZERO)
        } else if self.bypasses.iter().any(Bypass::needs_retry) {
            Some(wait.map_or(RESEND_WAIT, |wait| wait.min(RESEND_WAIT)))
        } else {
            wait
        }
    }

    pub(crate) fn after_wait(&mut self) -> io::Result<()> {
        (self.now, self.has_turned) = (arrivals::now(), true);
        self.bypasses.iter_mut().for_each(|bypass| bypass.receive(self.now, &mut self.counters));
        self.tuns.iter_mut().try_for_each(TunQueue::receive)
    }

    /// How many datagrams of the last turn came from XDP rings.
    pub(crate) fn bypassed(&self) -> usize {
        self.bypasses.iter().map(Bypass::received).sum()
    }

    pub(crate) fn device_datagrams(&self) -> impl Iterator<Item = Datagram<'_>> {
        let from_tuns = self.tuns.iter().flat_map(TunQueue::datagrams);
        from_tuns.chain(self.bypasses.iter().flat_map(Bypass::datagrams))
    }

    pub(crate) fn is_overloaded(&self, socket: SocketId) -> bool {
        self.slot(socket).is_some_and(|slot| {
            slot.bypass.is_some_and(|position| self.bypasses[position].is_half_full())
                || slot.udp.as_ref().is_some_and(UdpSocket::is_half_full)
        })
    }

    pub(crate) fn counters(&self) -> IoCounters {
        let mut counters = self.counters;
        counters.kernel_drops += self.udp_sockets().map(|(_, it)| it.kernel_drops()).sum::<u64>();
        counters.kernel_drops += self.bypasses.iter().map(Bypass::drops).sum::<u64>();
        counters
    }
}
