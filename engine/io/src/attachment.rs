//! The sockets, devices and TCP listeners that a back end serves, by socket number.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::time::Duration;

use crate::bypass::{Binding, Bypass, Queues, Turn, Watch};
use crate::memif::MemifQueues;
use crate::tun::TunQueue;
use crate::xdp::XdpShard;
use crate::{
    Acceptor, Datagram, IoCounters, MemifPort, NextHop, SocketId, Transmit, TunDevice, UdpSocket,
    XdpQueues, arrivals,
};

/// A turn that takes longer than this is counted.
const LONG_TURN: Duration = Duration::from_millis(10);
/// TUN queues are watched under their socket numbers, and the descriptors of bypasses from this one on.
const FIRST_BYPASS_NUMBER: usize = 1 << 16;

#[derive(Clone, Debug)]
enum Carrier {
    Udp(UdpSocket),
    Tun(TunDevice),
    Memif(MemifPort),
}

/// What a [`SocketId`] stands for: a UDP socket, a TUN queue or a memif port, a TCP listener, or both.
/// The default is nothing.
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

    /// Carries the datagrams on memif, in place of any socket.
    #[must_use]
    pub fn on_memif(self, port: MemifPort) -> Self {
        Self { carrier: Some(Carrier::Memif(port)), ..self }
    }

    /// The descriptor of the socket or TUN queue, for another process to inherit.
    pub fn carrier_fd(&self) -> Option<BorrowedFd<'_>> {
        self.carrier.as_ref().and_then(|carrier| match carrier {
            Carrier::Udp(socket) => Some(socket.as_fd()),
            Carrier::Tun(device) => Some(device.as_fd()),
            Carrier::Memif(_) => None,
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
    /// The index in `bypasses` of the queues that carry this socket's datagrams, and its address there.
    bypass: Option<(usize, Binding)>,
    paused: bool,
}

/// A back end's attachments. The back end reads and writes the UDP sockets itself. For the other
/// carriers it only waits until they are readable, and this type does the I/O.
#[derive(Debug, Default)]
pub(crate) struct Attached {
    slots: Vec<Slot>,
    tuns: Vec<TunQueue>,
    bypasses: Vec<Bypass>,
    /// How many descriptors of bypasses have been watched so far.
    watches: usize,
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
        if let Some(&Slot { bypass: Some((position, _)), .. }) = self.slot(id) {
            self.bypasses[position].inbox.unbind(id);
        }
        let mut slot = Slot::default();
        if let Some(Attachment { carrier, acceptor, queues }) = attachment {
            slot.acceptor = acceptor;
            match carrier {
                Some(Carrier::Udp(socket)) => {
                    if let Some(queues) = &queues {
                        let binding = queues.binding(id, socket.local_addr());
                        let open = || XdpShard::new(queues);
                        slot.bypass = Some(self.join(binding, |it| it.is_of(queues), open)?);
                    }
                    slot.udp = Some(socket);
                }
                Some(Carrier::Memif(port)) => {
                    let open = || MemifQueues::new(&port);
                    slot.bypass = Some(self.join(port.binding(id), |it| it.is_of(&port), open)?);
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

    /// Adds a binding to the bypass that `is_it`, which is opened if this is its first.
    fn join<Q: Queues>(
        &mut self,
        binding: Binding,
        is_it: impl Fn(&Q) -> bool,
        open: impl FnOnce() -> io::Result<Q>,
    ) -> io::Result<(usize, Binding)> {
        let found = self.bypasses.iter().position(|it| it.queues_as().is_some_and(&is_it));
        let position = found.unwrap_or(self.bypasses.len());
        if found.is_none() {
            self.bypasses.push(Bypass::new(open()?));
        }
        self.bypasses[position].inbox.bind(binding);
        Ok((position, binding))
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

    /// The same, if all that is sent on this number goes through the UDP socket.
    pub(crate) fn udp_without_bypass(
        &mut self,
        socket: SocketId,
    ) -> Option<(&mut UdpSocket, &mut IoCounters)> {
        self.slot(socket).filter(|slot| slot.bypass.is_none())?;
        self.udp_mut(socket)
    }

    pub(crate) fn udp_sockets(&self) -> impl Iterator<Item = (SocketId, &UdpSocket)> {
        (0..=u16::MAX)
            .zip(&self.slots)
            .filter_map(|(number, slot)| Some((SocketId(number), slot.udp.as_ref()?)))
    }

    pub(crate) fn acceptor(&self, socket: SocketId) -> Option<&Acceptor> {
        self.slot(socket)?.acceptor.as_ref()
    }

    /// The device descriptors to watch, each with its number for [`note_readable`](Self::note_readable).
    pub(crate) fn device_fds(&self) -> impl Iterator<Item = (usize, RawFd)> {
        let tuns =
            self.tuns.iter().map(|tun| (tun.socket.0.into(), tun.device.as_fd().as_raw_fd()));
        tuns.chain(self.bypasses.iter().flat_map(|bypass| bypass.watched.iter().copied()))
    }

    /// Forgets the bypasses' datagrams, and has `watch` follow the changes of their descriptors.
    pub(crate) fn begin_turn(
        &mut self,
        mut watch: impl FnMut(Watch) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut next_number = || {
            // The back ends have 32 bits for a number.
            self.watches = (self.watches + 1) % (i32::MAX as usize);
            FIRST_BYPASS_NUMBER + self.watches
        };
        let mut bypasses = self.bypasses.iter_mut();
        bypasses.try_for_each(|it| it.begin_turn(&mut next_number, &mut self.counters, &mut watch))
    }

    pub(crate) fn device_fd(&self, number: usize) -> Option<RawFd> {
        self.device_fds().find_map(|(other, fd)| (other == number).then_some(fd))
    }

    /// As [`Queues::polls_slow_sends`], for any descriptor.
    pub(crate) fn polls_slow_sends(&self, fd: RawFd) -> bool {
        self.bypasses.iter().any(|bypass| bypass.queues.polls_slow_sends(fd))
    }

    /// Only TUN queues need the note, because rings are checked in every turn.
    pub(crate) fn note_readable(&mut self, number: usize) {
        if let Some(tun) = number.try_into().ok().and_then(|number| self.tun(SocketId(number))) {
            tun.readable = true;
        }
    }

    /// Sends a train on TUN or a bypass, or returns the UDP socket on which the caller has to send it.
    #[inline]
    pub(crate) fn route(&mut self, train: &Transmit<'_>) -> Option<&UdpSocket> {
        let slot = self.slots.get(usize::from(train.socket.0));
        if let Some(Slot { bypass: Some((position, binding)), .. }) = slot {
            let turn = Turn { now: self.now, counters: &mut self.counters };
            if self.bypasses[*position].queues.send(train, binding, turn) {
                return None;
            }
        }
        if let Some(Slot { udp: Some(socket), .. }) = slot {
            return Some(socket);
        }
        match self.tuns.iter_mut().find(|tun| tun.socket == train.socket) {
            Some(tun) => tun.send(train, &mut self.counters),
            None => self.counters.send_errors += train.bytes.len().div_ceil(train.segment) as u64,
        }
        None
    }

    /// Ends the work of a turn, and returns how long the devices allow the back end to wait.
    pub(crate) fn before_wait(&mut self, mut wait: Option<Duration>) -> Option<Duration> {
        for bypass in &mut self.bypasses {
            let longest = bypass.queues.flush(Turn { now: self.now, counters: &mut self.counters });
            wait = wait.into_iter().chain(longest).min();
        }
        if self.has_turned {
            let turn = arrivals::now() - self.now;
            self.counters.longest_turn = self.counters.longest_turn.max(turn);
            self.counters.long_turns += u64::from(turn > LONG_TURN);
        }
        if self.tuns.iter().any(TunQueue::wants_read) { Some(Duration::ZERO) } else { wait }
    }

    pub(crate) fn after_wait(&mut self) -> io::Result<()> {
        (self.now, self.has_turned) = (arrivals::now(), true);
        for Bypass { queues, inbox, .. } in &mut self.bypasses {
            queues.receive(inbox, Turn { now: self.now, counters: &mut self.counters });
        }
        self.tuns.iter_mut().try_for_each(TunQueue::receive)
    }

    /// How many datagrams of the last turn came from bypasses.
    pub(crate) fn bypassed(&self) -> usize {
        self.bypasses.iter().map(|bypass| bypass.inbox.len()).sum()
    }

    pub(crate) fn device_datagrams(&self) -> impl Iterator<Item = (Datagram<'_>, NextHop)> {
        let from_tuns = self.tuns.iter().flat_map(TunQueue::datagrams);
        // SAFETY: `begin_turn` empties the inboxes before anything else happens to their queues.
        let bypassed = self.bypasses.iter().flat_map(|it| unsafe { it.inbox.datagrams() });
        from_tuns.map(|datagram| (datagram, NextHop::UNKNOWN)).chain(bypassed)
    }

    pub(crate) fn is_overloaded(&self, socket: SocketId) -> bool {
        self.slot(socket).is_some_and(|slot| {
            slot.bypass.is_some_and(|(position, _)| self.bypasses[position].queues.is_half_full())
                || slot.udp.as_ref().is_some_and(UdpSocket::is_half_full)
        })
    }

    pub(crate) fn counters(&self) -> IoCounters {
        let mut counters = self.counters;
        counters.kernel_drops += self.udp_sockets().map(|(_, it)| it.kernel_drops()).sum::<u64>();
        self.bypasses.iter().for_each(|bypass| bypass.queues.report(&mut counters));
        counters
    }
}
