//! The SDUs that the peer may not hear acknowledged until the backend has confirmed them.

use std::collections::VecDeque;

/// Where each such SDU ends, in whatever the protocol numbers. It is one pointer wide, and takes no
/// more unless confirmation is required. The receive window bounds its length.
#[derive(Debug, Default)]
pub(crate) struct Unconfirmed(Option<Box<Ends>>);

#[derive(Debug, Default)]
struct Ends {
    positions: VecDeque<u32>,
    /// How many of them have been read, and so can be confirmed.
    read: u32,
}

impl Unconfirmed {
    pub(crate) const NOT_REQUIRED: Self = Self(None);

    pub(crate) fn require(&mut self) {
        self.0.get_or_insert_default();
    }

    /// Requires confirmation when `unread` SDUs have already come and none has been acknowledged.
    /// Where they end is no longer known, so all of them wait for the confirmation of the last.
    pub(crate) fn require_with(&mut self, unread: u32) {
        self.0.get_or_insert_with(|| {
            Box::new(Ends { positions: vec![0; unread as usize].into(), read: 0 })
        });
    }

    pub(crate) fn is_required(&self) -> bool {
        self.0.is_some()
    }

    #[inline]
    pub(crate) fn push(&mut self, position: u32) {
        if let Some(ends) = &mut self.0 {
            ends.positions.push_back(position);
        }
    }

    pub(crate) fn note_read(&mut self) {
        if let Some(ends) = &mut self.0 {
            ends.read = (ends.read + 1).min(ends.positions.len() as u32);
        }
    }

    pub(crate) fn oldest(&self) -> Option<u32> {
        self.0.as_ref()?.positions.front().copied()
    }

    /// Returns whether there were any to confirm.
    pub(crate) fn confirm(&mut self, count: u32) -> bool {
        let Some(ends) = &mut self.0 else { return false };
        let count = count.min(ends.read);
        ends.read -= count;
        ends.positions.drain(..count as usize);
        count > 0
    }
}
