//! What AF_XDP and memif have in common: a shard's queues on a device, whose frames the kernel's stack
//! does not see.
//!
//! Another thread opens the queues, and replaces them when the device or the client changes. It passes
//! them to the shard through a [`Handover`].

mod handover;
mod inbox;

use std::any::Any;
use std::fmt::Debug;
use std::io;
use std::os::fd::RawFd;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::time::Duration;

use crate::{IoCounters, Transmit};
pub(crate) use handover::{Claim, Handover};
pub(crate) use inbox::{Binding, Inbox, host_bits};

/// How soon to try again with frames that a device did not take.
pub(crate) const RESEND_WAIT: Duration = Duration::from_millis(1);

/// One shard's side of a device.
pub(crate) trait Queues: Any + Debug {
    /// Whether [`renew`](Self::renew) has queues to take or to give up.
    fn has_news(&self) -> bool;

    fn renew(&mut self, counters: &mut IoCounters);

    /// The descriptors that become readable when there are frames or news.
    fn fds(&self) -> Vec<RawFd>;

    /// Whether sending costs more while this one of the descriptors is being polled. Such a descriptor
    /// has to be readable only while frames wait, since it may be polled anew for each sleep.
    fn polls_slow_sends(&self, _fd: RawFd) -> bool {
        false
    }

    /// Queues a train. Returns `false` if the kernel has to send it.
    fn send(&mut self, train: &Transmit<'_>, from: &Binding, turn: Turn<'_>) -> bool;

    /// Sends what is queued, and gives up the frames of the last turn. Returns the longest that the
    /// back end may now wait.
    fn flush(&mut self, turn: Turn<'_>) -> Option<Duration>;

    /// Puts the new datagrams into `inbox`. Their bytes stay as they are until the next call of
    /// `renew`, `flush` or `receive`.
    fn receive(&mut self, inbox: &mut Inbox, turn: Turn<'_>);

    fn is_half_full(&self) -> bool;

    /// Adds what is not counted as it happens.
    fn report(&self, counters: &mut IoCounters);
}

pub(crate) struct Turn<'a> {
    pub(crate) now: Duration,
    pub(crate) counters: &'a mut IoCounters,
}

/// A change to the descriptors that a back end watches. Each has a number that is never used again.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Watch {
    Start(usize, RawFd),
    Stop(usize, RawFd),
}

#[derive(Debug)]
pub(crate) struct Bypass {
    pub(crate) queues: Box<dyn Queues>,
    pub(crate) inbox: Inbox,
    pub(crate) watched: Vec<(usize, RawFd)>,
}

// The trait object would take these traits from `Epoll` and `Uring`, whose users may rely on them.
impl UnwindSafe for Bypass {}
impl RefUnwindSafe for Bypass {}

impl Bypass {
    pub(crate) fn new(queues: impl Queues) -> Self {
        Self { queues: Box::new(queues), inbox: Inbox::default(), watched: Vec::new() }
    }

    pub(crate) fn queues_as<T: Queues>(&self) -> Option<&T> {
        (&*self.queues as &dyn Any).downcast_ref()
    }

    /// Forgets the last turn's datagrams, and takes any new queues.
    pub(crate) fn begin_turn(
        &mut self,
        next_number: &mut impl FnMut() -> usize,
        counters: &mut IoCounters,
        watch: &mut impl FnMut(Watch) -> io::Result<()>,
    ) -> io::Result<()> {
        self.inbox.clear();
        if !self.queues.has_news() {
            return Ok(());
        }
        self.watched.drain(..).try_for_each(|(number, fd)| watch(Watch::Stop(number, fd)))?;
        self.queues.renew(counters);
        self.watched.extend(self.queues.fds().into_iter().map(|fd| (next_number(), fd)));
        self.watched.iter().try_for_each(|&(number, fd)| watch(Watch::Start(number, fd)))
    }
}
