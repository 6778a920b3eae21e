//! The backend's event loop.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, OwnedFd};
use std::time::{Duration, Instant};

use mio::net::TcpListener;
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};
use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create,
    timerfd_settime,
};
use slab::Slab;

use super::behaviour::{Behaviour, Service};
use super::connection::{Codec, Connection};

const LISTENER: Token = Token(usize::MAX);
const TIMER: Token = Token(usize::MAX - 1);
const READ_SIZE: usize = 256 << 10;
const ACCEPT_RETRY: Duration = Duration::from_millis(100);
const WARNING_INTERVAL: Duration = Duration::from_secs(5);

pub(super) struct Server {
    poll: Poll,
    listener: TcpListener,
    /// The timeout of epoll counts whole milliseconds, which is too coarse for the delay.
    timer: OwnedFd,
    timer_due: Option<Instant>,
    timers: BTreeSet<(Instant, usize)>,
    connections: Slab<Connection>,
    /// The state that each connection starts with.
    codec: Codec,
    service: Service,
    scratch: Vec<u8>,
    last_warning: Option<Instant>,
}

impl Server {
    pub(super) fn new(
        mut listener: TcpListener,
        codec: Codec,
        behaviour: Behaviour,
        delay: Duration,
    ) -> io::Result<Self> {
        let poll = Poll::new()?;
        let flags = TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC;
        let timer = timerfd_create(TimerfdClockId::Monotonic, flags)?;
        poll.registry().register(&mut listener, LISTENER, Interest::READABLE)?;
        poll.registry().register(&mut SourceFd(&timer.as_raw_fd()), TIMER, Interest::READABLE)?;
        Ok(Self {
            poll,
            listener,
            timer,
            timer_due: None,
            timers: BTreeSet::new(),
            connections: Slab::new(),
            codec,
            service: Service { behaviour, delay, rng: fastrand::Rng::with_seed(1) },
            scratch: vec![0; READ_SIZE],
            last_warning: None,
        })
    }

    /// Serves until the process is ended.
    pub(super) fn run(mut self) -> io::Result<()> {
        let (mut events, mut work) = (Events::with_capacity(1024), Vec::new());
        let mut must_accept = false;
        loop {
            let wait = if work.is_empty() {
                must_accept.then_some(ACCEPT_RETRY)
            } else {
                Some(Duration::ZERO)
            };
            match self.poll.poll(&mut events, wait) {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                outcome => outcome?,
            }
            for event in &events {
                must_accept |= event.token() == LISTENER;
                if let Some(connection) = self.connections.get_mut(event.token().0) {
                    connection.fin_is_queued |= event.is_read_closed();
                    connection.readable |= event.is_readable() || event.is_read_closed();
                    work.push(event.token().0);
                }
            }
            if must_accept && let Err(error) = self.accept_all(&mut work) {
                self.warn(format_args!("cannot accept: {error}"));
            } else {
                must_accept = false;
            }
            let now = self.timers.first().map(|_| Instant::now());
            work.extend(self.timers.iter().take_while(|(due, _)| Some(*due) <= now).map(|a| a.1));
            work.sort_unstable();
            work.dedup();
            work.retain(|&key| self.serve(key));
            self.set_timer()?;
        }
    }

    fn accept_all(&mut self, work: &mut Vec<usize>) -> io::Result<()> {
        loop {
            let mut stream = match self.listener.accept() {
                Ok((stream, _)) => stream,
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                Err(error) => return Err(error),
            };
            let (key, interest) =
                (self.connections.vacant_key(), Interest::READABLE | Interest::WRITABLE);
            self.poll.registry().register(&mut stream, Token(key), interest)?;
            self.connections.insert(Connection::new(stream, self.codec.clone(), &mut self.service));
            work.push(key);
        }
    }

    /// Serves one connection, and returns whether it has more to read at once.
    fn serve(&mut self, key: usize) -> bool {
        let connection = &mut self.connections[key];
        let outcome = connection.serve(&mut self.service, &mut self.scratch);
        let goes_on = matches!(outcome, Ok(true));
        let timer = connection.delayed.next_due().filter(|_| goes_on);
        if timer != connection.timer {
            if let Some(old) = std::mem::replace(&mut connection.timer, timer) {
                self.timers.remove(&(old, key));
            }
            self.timers.extend(timer.map(|due| (due, key)));
        }
        if goes_on {
            return connection.wants_to_read();
        }
        self.connections.remove(key);
        if let Err(error) = outcome {
            self.warn(format_args!("closed a connection: {}: {error}", error.root_cause()));
        }
        false
    }

    /// Setting a timerfd also clears it, so it is never read.
    fn set_timer(&mut self) -> io::Result<()> {
        let due = self.timers.first().map(|&(due, _)| due);
        if let Some(due) = due.filter(|_| due != self.timer_due) {
            // Zero would stop the timer.
            let wait = due.saturating_duration_since(Instant::now()).max(Duration::from_nanos(1));
            let it_value = Timespec::try_from(wait).map_err(io::Error::other)?;
            let setting = Itimerspec { it_interval: Timespec::default(), it_value };
            timerfd_settime(&self.timer, TimerfdTimerFlags::empty(), &setting)?;
        }
        self.timer_due = due;
        Ok(())
    }

    fn warn(&mut self, message: std::fmt::Arguments<'_>) {
        if self.last_warning.is_none_or(|last| last.elapsed() >= WARNING_INTERVAL) {
            self.last_warning = Some(Instant::now());
            eprintln!("{message}");
        }
    }
}
