//! Passing a shard its queues from another thread.

use std::io;
use std::os::fd::RawFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::Waker;

/// Holds the newest queues for one shard until it takes them. `None` tells it to give its own up.
#[derive(Debug)]
pub(crate) struct Handover<T> {
    next: Mutex<Option<T>>,
    has_news: AtomicBool,
    is_claimed: AtomicBool,
    waker: Waker,
}

impl<T> Handover<T> {
    pub(crate) fn new() -> io::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            next: Mutex::new(None),
            has_news: AtomicBool::new(true),
            is_claimed: AtomicBool::new(false),
            waker: Waker::new()?,
        }))
    }

    fn next(&self) -> MutexGuard<'_, Option<T>> {
        self.next.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn give(&self, queues: Option<T>) {
        let mut next = self.next();
        *next = queues;
        self.has_news.store(true, Ordering::Release);
        self.waker.wake();
    }

    /// Only one back end at a time can have the queues, since each ring has one user.
    pub(crate) fn claim(self: &Arc<Self>) -> io::Result<Claim<T>> {
        if self.is_claimed.swap(true, Ordering::AcqRel) {
            return Err(io::Error::other("another back end has these queues"));
        }
        Ok(Claim { handover: self.clone(), current: None })
    }
}

/// A back end's hold on its queues. Dropping it leaves them for the next back end.
#[derive(Debug)]
pub(crate) struct Claim<T> {
    handover: Arc<Handover<T>>,
    pub(crate) current: Option<T>,
}

impl<T> Claim<T> {
    pub(crate) fn is_of(&self, handover: &Arc<Handover<T>>) -> bool {
        Arc::ptr_eq(&self.handover, handover)
    }

    #[inline]
    pub(crate) fn has_news(&self) -> bool {
        self.handover.has_news.load(Ordering::Acquire)
    }

    /// Becomes readable when there is news.
    pub(crate) fn fd(&self) -> Option<RawFd> {
        self.handover.waker.fd()
    }

    /// Takes the newest queues, and returns the former ones. Call it only when there is news.
    pub(crate) fn renew(&mut self) -> Option<T> {
        let mut next = self.handover.next();
        self.handover.has_news.store(false, Ordering::Release);
        std::mem::replace(&mut self.current, next.take())
    }
}

impl<T> Drop for Claim<T> {
    fn drop(&mut self) {
        let mut next = self.handover.next();
        if !self.handover.has_news.swap(true, Ordering::AcqRel) {
            *next = self.current.take();
        }
        self.handover.is_claimed.store(false, Ordering::Release);
    }
}
