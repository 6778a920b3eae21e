//! The events that a flow has for its upper layer, merged until they are polled.

use crate::{Ending, Event};

#[derive(Clone, Copy, Debug, Default)]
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

    pub(crate) fn poll(&mut self) -> Option<Event> {
        if std::mem::take(&mut self.opened) {
            Some(Event::Opened)
        } else if self.bytes > 0 || self.sdus > 0 {
            Some(Event::Acknowledged {
                sdus: std::mem::take(&mut self.sdus),
                bytes: std::mem::take(&mut self.bytes),
            })
        } else {
            self.ending.take().map(|ending| Event::Ended { ending, undelivered: self.undelivered })
        }
    }
}
