//! A timer that stays set from one wait to the next: timerfd_create(2).
//!
//! A wait's own timeout is started and cancelled each time. If it is the CPU's next timer, both steps
//! program the timer hardware, which takes microseconds in a virtual machine. The second does so
//! after a packet has ended the wait, and before anyone has looked at that packet.

use std::io;
use std::ops::RangeInclusive;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::time::Duration;

use crate::{arrivals, sys};

/// The waits for which the alarm is set. A shorter one is likely to run out anyway. A longer one ends
/// after the scheduler's next tick, for which the hardware is programmed already.
const WAITS: RangeInclusive<Duration> = Duration::from_micros(200)..=Duration::from_millis(10);
/// A wait may end this much late, as the kernel allows itself by default.
const SLACK: Duration = Duration::from_micros(50);

#[derive(Debug)]
pub(crate) struct Alarm {
    fd: OwnedFd,
    /// It goes off no sooner than this.
    due: Duration,
}

impl Alarm {
    pub(crate) fn new() -> io::Result<Self> {
        let flags = libc::TFD_CLOEXEC | libc::TFD_NONBLOCK;
        // SAFETY: the call takes no pointers.
        let fd = sys::check(unsafe { libc::timerfd_create(libc::CLOCK_MONOTONIC, flags) })?;
        // SAFETY: the descriptor is new, so nothing else owns it.
        Ok(Self { fd: unsafe { OwnedFd::from_raw_fd(fd) }, due: Duration::ZERO })
    }

    /// Back ends watch this edge-triggered, so nobody has to read it.
    pub(crate) fn fd(&self) -> RawFd {
        self.fd.as_raw_fd()
    }

    /// The timeout for a wait of up to `wait`. There is none if the alarm ends the wait in time. `woke`
    /// is a time after the end of the last wait, so an alarm that is due later has not been noticed yet.
    pub(crate) fn timeout(&mut self, wait: Option<Duration>, woke: Duration) -> Option<Duration> {
        let wait = wait?;
        if wait.is_zero() {
            return Some(wait);
        }
        let end = arrivals::now().saturating_add(wait);
        if woke < self.due && self.due <= end.saturating_add(SLACK) {
            return None;
        }
        if WAITS.contains(&wait) && self.set(wait).is_ok() {
            self.due = end;
            return None;
        }
        Some(wait)
    }

    /// Sleeps for `time`, which unlike `nanosleep` adds no slack to it. A signal may end it early.
    pub(crate) fn sleep(&mut self, time: Duration) -> io::Result<()> {
        if !time.is_zero() {
            self.set(time)?;
            self.due = Duration::ZERO;
            sys::poll([self.fd.as_fd()], libc::POLLIN, Duration::MAX)?;
        }
        Ok(())
    }

    fn set(&self, wait: Duration) -> io::Result<()> {
        // SAFETY: itimerspec is integers, for which zero is valid.
        let mut setting: libc::itimerspec = unsafe { std::mem::zeroed() };
        setting.it_value.tv_sec = wait.as_secs() as _;
        setting.it_value.tv_nsec = wait.subsec_nanos() as _;
        // SAFETY: the kernel reads the setting during the call, and writes nothing.
        let result = unsafe {
            libc::timerfd_settime(self.fd(), 0, &raw const setting, std::ptr::null_mut())
        };
        sys::check(result).map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MILLISECOND: Duration = Duration::from_millis(1);
    const HOUR: Duration = Duration::from_secs(3600);

    #[test]
    fn it_goes_off_in_place_of_a_timeout_and_is_then_not_relied_on() {
        let (mut alarm, start) = (Alarm::new().unwrap(), arrivals::now());
        assert_eq!(alarm.timeout(Some(MILLISECOND), start), None);
        assert_eq!(sys::poll([alarm.fd.as_fd()], libc::POLLIN, HOUR / 60).unwrap(), [true]);
        let woke = arrivals::now();
        assert!(start + MILLISECOND <= alarm.due && alarm.due <= woke);
        assert_eq!(alarm.timeout(Some(HOUR), start), None, "no wait has noticed it yet");
        assert_eq!(alarm.timeout(Some(HOUR), woke), Some(HOUR));
    }

    #[test]
    fn it_is_moved_only_for_a_wait_that_ends_sooner() {
        let now = arrivals::now();
        let mut alarm = Alarm { due: now + HOUR, ..Alarm::new().unwrap() };
        assert_eq!(alarm.timeout(Some(Duration::MAX), now), None);
        for wait in [Duration::ZERO, SLACK, HOUR / 2] {
            assert_eq!(alarm.timeout(Some(wait), now), Some(wait));
        }
        assert_eq!(alarm.due, now + HOUR);
        assert_eq!(alarm.timeout(Some(MILLISECOND), now), None);
        assert!(alarm.due < now + HOUR / 2);
    }
}
