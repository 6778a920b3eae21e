//! What one thread has seen of the cards' packets.

use std::collections::BTreeMap;

use tpgate_ota::{Outcome, Status};

#[derive(Clone, Debug, Default)]
pub(crate) struct Counts {
    /// Of every command packet, on either bearer.
    pub(crate) statuses: BTreeMap<Status, u64>,
    /// Of each packet's last command.
    pub(crate) status_words: BTreeMap<u16, u64>,
    pub(crate) events: BTreeMap<&'static str, u64>,
    /// Packets by SMS that a healthy card refused with this status, or found malformed.
    pub(crate) refused_sms: BTreeMap<Option<Status>, u64>,
}

impl Counts {
    pub(super) fn count_packet(&mut self, outcome: &Outcome) {
        *self.statuses.entry(outcome.status).or_default() += 1;
        if let Some(word) = outcome.status_word {
            *self.status_words.entry(word).or_default() += 1;
        }
    }

    pub(crate) fn count(&mut self, event: &'static str) {
        *self.events.entry(event).or_default() += 1;
    }

    pub(crate) fn merge(&mut self, other: Self) {
        fn add<K: Ord>(sum: &mut BTreeMap<K, u64>, other: BTreeMap<K, u64>) {
            other.into_iter().for_each(|(key, count)| *sum.entry(key).or_default() += count);
        }
        add(&mut self.statuses, other.statuses);
        add(&mut self.status_words, other.status_words);
        add(&mut self.events, other.events);
        add(&mut self.refused_sms, other.refused_sms);
    }
}
