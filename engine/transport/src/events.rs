//! The events that a flow has for its upper layer, merged until they are polled.

use crate::{Ending, Event};

/// It is packed, since its one byte of padding would cost each CAT_TP flow eight.
#[derive(Clone, Copy, Debug, Default)]
#[repr(C, packed)]
pub(crate) struct PendingEvents {
    pub(crate) opened: bool,
    sdus: u32,
    bytes: u32,
    ending: Option<Ending>,
    undelivered: u32,
}

impl PendingEvents {
    pub(crate) fn acknowledge(&mut self, sdus: u32, bytes: u32) {
        (self.sdus, self.bytes) =
            (self.sdus.saturating_add(sdus), self.bytes.saturating_add(bytes));
    }

    pub(crate) fn end(&mut self, ending: Ending, undelivered: u32) {
        (self.ending, self.undelivered) = (Some(ending), undelivered);
    }

    pub(crate) fn is_empty(&self) -> bool {
        !self.opened && self.bytes == 0 && self.sdus == 0 && self.ending.is_none()
    }

    #[inline]
    pub(crate) fn poll(&mut self) -> Option<Event> {
        if self.opened {
            self.opened = false;
            Some(Event::Opened)
        } else if self.bytes | self.sdus != 0 {
            let event = Event::Acknowledged { sdus: self.sdus, bytes: self.bytes };
            (self.sdus, self.bytes) = (0, 0);
            Some(event)
        } else {
            let ending = self.ending?;
            self.ending = None;
            Some(Event::Ended { ending, undelivered: self.undelivered })
        }
    }
}
