//! Holds back the acknowledgement of data until the backend has confirmed that it has it.

use super::Tcp;
use crate::Buffers;

impl Tcp {
    /// What the peer may be told has arrived: all, or up to the oldest unconfirmed SDU. Part of
    /// that may have been acknowledged before it was whole.
    pub(super) fn acknowledgeable(&self) -> u64 {
        let start = match self.unconfirmed.oldest() {
            Some(start) => self.received - u64::from((self.received as u32).wrapping_sub(start)),
            None if self.unconfirmed.is_required() && self.inbox.readable() > 0 => {
                self.inbox.offset()
            }
            None => return self.received,
        };
        start.max(self.last_ack)
    }

    pub(super) fn withheld(&self) -> u64 {
        self.received - self.acknowledgeable()
    }

    /// Keeps the next SDU from being acknowledged once it has left the inbox.
    pub(super) fn withhold_next(&mut self) {
        if self.inbox.readable() > 0 {
            self.unconfirmed.push(self.inbox.offset() as u32);
        }
    }

    pub(in crate::scps) fn read(&mut self, len: usize, buffers: &mut Buffers, out: &mut Vec<u8>) {
        self.withhold_next();
        self.unconfirmed.note_read();
        self.inbox.read(&mut buffers.inbound, len, out);
    }

    pub(in crate::scps) fn confirm(&mut self, count: u32) {
        if self.unconfirmed.confirm(count) && self.is_live() {
            self.owe_ack();
            self.end_if_done();
        }
    }

    pub(in crate::scps) fn inbound_memory(&self) -> usize {
        self.inbox.cost() + self.early.as_ref().map_or(0, |early| early.cost)
    }

    pub(in crate::scps) fn early_bytes(&self) -> usize {
        self.early.as_ref().map_or(0, |early| early.bytes)
    }
}
