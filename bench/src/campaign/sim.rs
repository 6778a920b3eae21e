//! One secure card, as it lasts through a run.

use std::time::Duration;

use tpgate_ota::{Card, Keys, Push, Status};
use tpgate_transport::Identity;

use super::card_file::Record;
use super::faults::Fault;
use crate::smsc::Route;

/// How far a counter that is out of step is ahead.
const COUNTER_LEAD: u64 = 1000;

/// The steps of the funnel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stage {
    Untouched,
    Pushed,
    Delivered,
    Connected,
    Verified,
    Completed,
}

/// A push that a card has accepted.
#[derive(Debug)]
pub(super) struct Wake {
    pub(super) push: Push,
    pub(super) route: Route,
    /// The proof of receipt for a link that has opened. It is empty if none was asked for.
    pub(super) success: Vec<u8>,
    /// The same for a link that has not.
    pub(super) failure: Vec<u8>,
    /// How long the push's other commands take.
    pub(super) delay: Duration,
}

#[derive(Debug)]
pub(super) struct Sim {
    pub(super) iccid: Identity,
    pub(super) card: Card,
    /// The furthest that it has come.
    pub(super) stage: Stage,
    pub(super) fault: Option<Fault>,
    /// It has a session, or waits for one.
    pub(super) is_busy: bool,
    pub(super) has_vanished: bool,
    pub(super) wake: Option<Box<Wake>>,
}

impl Sim {
    pub(super) fn new(record: Record, fault: Option<Fault>) -> Self {
        let Record { iccid, mut keys, mut counter, key_version, .. } = record;
        let mut contents = [0xFF; 10];
        contents.iter_mut().zip(iccid.as_bytes()).for_each(|(to, from)| *to = *from);
        match fault {
            Some(Fault::WrongKey) => keys = with_wrong_kid(keys),
            Some(Fault::Counter) => {
                counter = (counter + COUNTER_LEAD).min(tpgate_ota::Header::MAX_COUNTER)
            }
            _ => {}
        }
        let mut card = Card::new(contents, keys, key_version, counter);
        match fault {
            Some(Fault::StatusWord(word)) => card.inject(tpgate_ota::Fault::StatusWord(word)),
            Some(Fault::Status(status)) => card.inject(tpgate_ota::Fault::Status(Status(status))),
            _ => {}
        }
        let stage = Stage::Untouched;
        Self { iccid, card, stage, fault, is_busy: false, has_vanished: false, wake: None }
    }

    pub(super) fn reach(&mut self, stage: Stage) {
        self.stage = self.stage.max(stage);
    }
}

fn with_wrong_kid(keys: Keys) -> Keys {
    let inverted: Vec<_> = keys.kid.expose().iter().map(|byte| !byte).collect();
    Keys { kid: tpgate_ota::Key::new(&inverted).expect("the length is the same"), ..keys }
}
