//! A shard's way to the peer: its ring, and the frames that wait for room in it.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use super::ring::{Fault, Ring};
use crate::bypass::Turn;

/// As much as a UDP socket's send buffer holds by default.
const MAX_BACKLOG: usize = 4 << 20;
/// Answers to pings join only a backlog below this, so that the rest is left to the flows.
const MAX_BACKLOG_FOR_ECHOES: usize = MAX_BACKLOG / 16;
/// Frames that a peer leaves waiting for this long are dropped, since their flows have sent them again.
const STALL_TIMEOUT: Duration = Duration::from_secs(1);
const LEN_PREFIX: usize = size_of::<u32>();

#[derive(Debug)]
pub(super) enum Sender {
    Own(Ring),
    /// With fewer rings than shards, each shard holds the lock once a turn to empty its backlog.
    Shared(Arc<Mutex<Ring>>),
}

/// Frames with their lengths before them. Those before `start` have been sent.
#[derive(Debug, Default)]
struct Backlog {
    bytes: Vec<u8>,
    start: usize,
    count: u64,
}

impl Backlog {
    fn len(&self) -> usize {
        self.bytes.len() - self.start
    }

    #[inline(never)]
    fn push(&mut self, head: &[u8], body: &[u8]) -> bool {
        let len = head.len() + body.len();
        if self.len() + LEN_PREFIX + len > MAX_BACKLOG {
            return false;
        }
        [&(len as u32).to_ne_bytes(), head, body].iter().for_each(|it| self.bytes.extend(*it));
        self.count += 1;
        true
    }

    fn send(&mut self, ring: &mut Ring) -> Result<(), Fault> {
        while let Some((len, rest)) = self.bytes[self.start..].split_first_chunk()
            && let frame = &rest[..u32::from_ne_bytes(*len) as usize]
            && ring.send(frame, &[])?
        {
            self.start += LEN_PREFIX + frame.len();
            self.count -= 1;
        }
        if self.start > self.bytes.len() / 2 {
            self.bytes.drain(..std::mem::take(&mut self.start));
        }
        ring.flush();
        Ok(())
    }
}

#[derive(Debug)]
pub(super) struct Output {
    sender: Sender,
    backlog: Backlog,
    /// Since when the backlog has not moved.
    stalled_at: Option<Duration>,
}

impl Output {
    pub(super) fn new(sender: Sender) -> Self {
        Self { sender, backlog: Backlog::default(), stalled_at: None }
    }

    /// Queues one frame, and returns whether there was room.
    #[inline(always)]
    pub(super) fn push(&mut self, head: &[u8], body: &[u8]) -> Result<bool, Fault> {
        let is_sent = match &mut self.sender {
            Sender::Own(ring) if self.backlog.count == 0 => ring.send(head, body)?,
            _ => false,
        };
        Ok(is_sent || self.backlog.push(head, body))
    }

    pub(super) fn flush(&mut self, Turn { now, counters }: Turn<'_>) -> Result<(), Fault> {
        let before = self.backlog.count;
        match &mut self.sender {
            Sender::Own(ring) => self.backlog.send(ring)?,
            Sender::Shared(_) if before == 0 => {}
            Sender::Shared(ring) => {
                self.backlog.send(&mut ring.lock().unwrap_or_else(PoisonError::into_inner))?;
            }
        }
        if before == 0 || self.backlog.count < before {
            self.stalled_at = None;
        } else if now - *self.stalled_at.get_or_insert(now) >= STALL_TIMEOUT {
            counters.send_errors += std::mem::take(&mut self.backlog).count;
            self.stalled_at = None;
        }
        Ok(())
    }

    pub(super) fn has_room_for_echo(&self) -> bool {
        self.backlog.len() < MAX_BACKLOG_FOR_ECHOES
    }

    /// The frames that wait for room.
    pub(super) fn waiting(&self) -> u64 {
        self.backlog.count
    }
}
