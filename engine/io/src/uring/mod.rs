//! The io_uring back end: one `io_uring_enter` a turn.

mod buffers;
mod datagrams;
mod ring;
mod streams;

use std::io;
use std::time::Duration;

use io_uring::opcode;
use io_uring::types::Fd;

use crate::alarm::Alarm;
use crate::arrivals::Arrivals;
use crate::attachment::Attached;
use crate::batching::{Batching, FULL_BATCH};
use crate::bypass::Watch;
use crate::{
    Attachment, Datagram, Io, IoCounters, NextHop, Outbox, SocketId, StreamEvent, StreamId,
    UdpSocket, Waker,
};
use datagrams::Datagrams;
use ring::{Completion, Op, Ring};
use streams::{Streams, Turn};

/// Sockets driven by one io_uring instance. It stays on the thread that created it.
pub struct Uring {
    // The ring is the first field, so that it is closed before its operations' memory is freed.
    ring: Ring,
    datagrams: Datagrams,
    streams: Streams,
    attached: Attached,
    waker: Waker,
    alarm: Alarm,
    /// Readiness polls to put on the ring.
    unarmed_polls: Vec<(Op, usize)>,
    completions: Vec<Completion>,
    arrivals: Arrivals,
    batching: Batching,
    busy_poll: Duration,
    last_arrival: Duration,
}

impl Uring {
    /// Checks that this process may use io_uring, with the features that the back end needs.
    ///
    /// # Errors
    /// The error's text says why not, and names the remedy.
    pub fn probe() -> io::Result<()> {
        Self::new(&[] as &[UdpSocket], &Waker::none())?
            .turn(&mut Outbox::default(), Some(Duration::ZERO))
            .map_err(ring::explain)
    }

    /// A back end for these sockets, whose wait `waker` ends.
    ///
    /// # Errors
    /// As for [`probe`](Self::probe).
    pub fn new(sockets: &[impl Clone + Into<Attachment>], waker: &Waker) -> io::Result<Self> {
        let (ring, attached) = (Ring::new()?, Attached::new(sockets)?);
        // SAFETY: both stay beside the ring, whose operations `drop` cancels first.
        let (datagrams, streams) =
            unsafe { (Datagrams::new(&ring, &attached), Streams::new(&ring)) };
        let devices = attached.device_fds().map(|(number, _)| (Op::DeviceReadable, number));
        Ok(Self {
            ring,
            datagrams: datagrams.map_err(ring::explain)?,
            streams: streams.map_err(ring::explain)?,
            unarmed_polls: devices.chain([(Op::Wake, 0), (Op::Alarm, 0)]).collect(),
            attached,
            waker: waker.clone(),
            alarm: Alarm::new()?,
            completions: Vec::new(),
            arrivals: Arrivals::default(),
            batching: Batching::default(),
            busy_poll: Duration::ZERO,
            last_arrival: Duration::ZERO,
        })
    }

    /// Under load, waits up to this long for a batch instead of waking for each datagram. A turn
    /// costs a write to each backend link however few datagrams it has. The default is not to wait.
    pub fn set_batch_wait(&mut self, wait: Duration) {
        self.batching.wait = wait;
    }

    /// Polls for input instead of sleeping, for this long after the last input. That takes a whole
    /// core, and saves the time to wake up. It is off by default.
    pub fn set_busy_poll(&mut self, time: Duration) {
        self.busy_poll = time;
    }

    /// Each turn looks at the rings of a bypass anyway, so a poll that slows its sends is armed only to
    /// end a sleep.
    fn arm_polls(&mut self, is_for_sleep: bool) -> io::Result<()> {
        for position in (0..self.unarmed_polls.len()).rev() {
            let (op, index) = self.unarmed_polls[position];
            let fd = match op {
                Op::Wake => self.waker.fd(),
                Op::Alarm => Some(self.alarm.fd()),
                _ => self.attached.device_fd(index),
            };
            if let Some(fd) = fd {
                let is_one_shot = self.attached.polls_slow_sends(fd);
                if is_one_shot && !is_for_sleep {
                    continue;
                }
                let poll = opcode::PollAdd::new(Fd(fd), libc::POLLIN as u32).multi(!is_one_shot);
                // SAFETY: the entry points to nothing.
                unsafe { self.ring.push(op, index, poll.build())? };
            }
            self.unarmed_polls.swap_remove(position);
        }
        Ok(())
    }

    fn enter(&mut self, batch_wait: Option<Duration>, wait: Option<Duration>) -> io::Result<()> {
        let wait = self.attached.before_wait(wait);
        let has_work = !self.arrivals.is_empty()
            || self.streams.has_backlog()
            || self.attached.now - self.last_arrival < self.busy_poll
            || wait == Some(Duration::ZERO);
        self.arm_polls(!has_work && batch_wait.is_none())?;
        if has_work {
            self.ring.enter(0, None)
        } else if let Some(batch_wait) = batch_wait {
            let wait = wait.map_or(batch_wait, |wait| wait.min(batch_wait));
            self.ring.enter(FULL_BATCH as u32, Some(wait))
        } else {
            self.ring.enter(1, self.alarm.timeout(wait, self.attached.now))
        }
    }

    fn complete(&mut self, outbox: &mut Outbox) -> io::Result<()> {
        self.completions.clear();
        self.ring.reap(&mut self.completions);
        let Self { ring, attached, arrivals, .. } = self;
        let mut turn = Turn { ring, attached, outbox, arrivals };
        for completion in &self.completions {
            match completion.op {
                Op::ReceiveTrain => {
                    self.datagrams.received(completion, turn.attached, turn.arrivals)?
                }
                Op::SendTrain => self.datagrams.send_failed(completion, turn.attached, turn.outbox),
                Op::Connect | Op::Accept | Op::Read | Op::Write => {
                    self.streams.complete(completion, &mut turn)?
                }
                Op::Wake | Op::Alarm | Op::DeviceReadable => {
                    if completion.op == Op::DeviceReadable {
                        turn.attached.note_readable(completion.index);
                    }
                    if !completion.has_more() {
                        self.unarmed_polls.push((completion.op, completion.index));
                    }
                }
                Op::Cancel => {}
            }
        }
        Ok(())
    }
}

impl Io for Uring {
    fn turn(&mut self, outbox: &mut Outbox, wait: Option<Duration>) -> io::Result<()> {
        let trains = self.arrivals.trains() + self.attached.bypassed();
        let batch_wait = self.batching.wait_after(trains, self.attached.now);
        self.arrivals.clear();
        self.attached.begin_turn(|watch| match watch {
            Watch::Start(number, _) => {
                self.unarmed_polls.push((Op::DeviceReadable, number));
                Ok(())
            }
            Watch::Stop(number, _) => self.ring.cancel(Op::DeviceReadable, number),
        })?;
        let Self { ring, attached, arrivals, .. } = self;
        let mut turn = Turn { ring, attached, outbox, arrivals };
        // Streams first, so that a backend can work while the datagrams go out.
        while let Some((id, command)) = turn.outbox.next_command() {
            self.streams.execute(id, command, &mut turn)?;
        }
        self.streams.arm(&mut self.ring)?;
        self.datagrams.arm(&mut self.ring, &self.attached)?;
        // SAFETY: the datagrams are cleared only after the ring has been entered. After an error the
        // back end is broken, and nothing enters it again but `drop`, which submits nothing.
        unsafe { self.datagrams.send(&mut self.ring, &mut self.attached, outbox)? };
        self.enter(batch_wait, wait)?;
        self.complete(outbox)?;
        outbox.clear_transmits();
        self.attached.after_wait()?;
        if self.attached.bypassed() > 0 || self.completions.iter().any(|it| it.op != Op::Alarm) {
            self.last_arrival = self.attached.now;
        }
        Ok(())
    }

    fn now(&self) -> Duration {
        self.attached.now
    }

    fn datagrams(&self) -> impl Iterator<Item = Datagram<'_>> {
        self.datagrams_with_senders().map(|(datagram, _)| datagram)
    }

    fn datagrams_with_senders(&self) -> impl Iterator<Item = (Datagram<'_>, NextHop)> {
        // SAFETY: the buffers go back to the kernel in `turn`, which this borrow keeps out.
        unsafe { self.arrivals.datagrams() }
            .map(|datagram| (datagram, NextHop::UNKNOWN))
            .chain(self.attached.device_datagrams())
    }

    fn stream_events(&self) -> impl Iterator<Item = (StreamId, StreamEvent<'_>)> {
        // SAFETY: as for the datagrams.
        unsafe { self.arrivals.stream_events(&self.streams.buffers.memory) }
    }

    fn attach(&mut self, socket: SocketId, attachment: Option<Attachment>) -> io::Result<()> {
        let number = socket.0.into();
        self.set_reading(socket, false);
        // A poll that ends is armed again, if there is a device by then.
        let was_polled = self.attached.device_fd(number).is_some();
        if was_polled {
            self.ring.cancel(Op::DeviceReadable, number)?;
        }
        self.attached.set(socket, attachment)?;
        if !was_polled {
            self.unarmed_polls.push((Op::DeviceReadable, number));
        }
        self.datagrams.set_reading(socket, true);
        Ok(())
    }

    fn set_reading(&mut self, socket: SocketId, reading: bool) {
        self.attached.set_reading(socket, reading);
        self.datagrams.set_reading(socket, reading);
    }

    fn is_overloaded(&self, socket: SocketId) -> bool {
        self.attached.is_overloaded(socket)
    }

    fn counters(&self) -> IoCounters {
        self.attached.counters()
    }
}

impl Drop for Uring {
    fn drop(&mut self) {
        self.ring.cancel_all();
    }
}
