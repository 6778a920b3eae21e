//! The neighbours that we have asked for, by ARP or ND. Only a flow that we open needs one, since a
//! reply goes to the neighbour that its request came from.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use crate::NextHop;

const CAPACITY: usize = 4096;
/// A neighbour is asked again after this long, and used for `ANSWER_TIMEOUT` more.
const LIFETIME: Duration = Duration::from_secs(30);
const ASK_INTERVAL: Duration = Duration::from_secs(1);
pub(super) const ANSWER_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Debug, Default)]
struct Neighbour {
    /// With the time of the answer.
    hop: Option<(NextHop, Duration)>,
    /// When we last asked, while no answer has come.
    asked_at: Option<Duration>,
}

impl Neighbour {
    fn hop_within(&self, age: Duration, now: Duration) -> Option<NextHop> {
        self.hop.filter(|&(_, at)| now < at + age).map(|(hop, _)| hop)
    }

    fn was_asked_within(&self, age: Duration, now: Duration) -> bool {
        self.asked_at.is_some_and(|at| now < at + age)
    }
}

#[derive(Debug, Default)]
struct Table {
    neighbours: HashMap<IpAddr, Neighbour>,
    next_sweep: Duration,
}

/// All shards share it, since an answer may arrive on any ring.
#[derive(Debug, Default)]
pub(super) struct Neighbours {
    table: Mutex<Table>,
    answers: AtomicU64,
}

impl Neighbours {
    fn table(&self) -> MutexGuard<'_, Table> {
        self.table.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The neighbour with this address if it is known, and whether the caller is to ask for it now.
    pub(super) fn find(&self, address: IpAddr, now: Duration) -> (Option<NextHop>, bool) {
        let Table { neighbours, next_sweep } = &mut *self.table();
        if *next_sweep <= now {
            *next_sweep = now + ASK_INTERVAL;
            neighbours.retain(|_, it| {
                it.hop_within(LIFETIME + ANSWER_TIMEOUT, now).is_some()
                    || it.was_asked_within(ANSWER_TIMEOUT, now)
            });
        }
        if neighbours.len() == CAPACITY && !neighbours.contains_key(&address) {
            return (None, false);
        }
        let neighbour = neighbours.entry(address).or_default();
        let must_ask = neighbour.hop_within(LIFETIME, now).is_none()
            && !neighbour.was_asked_within(ASK_INTERVAL, now);
        if must_ask {
            neighbour.asked_at = Some(now);
        }
        (neighbour.hop_within(LIFETIME + ANSWER_TIMEOUT, now), must_ask)
    }

    /// Takes an answer, but only to a question that is open.
    pub(super) fn learn(&self, address: IpAddr, hop: NextHop, now: Duration) {
        let neighbours = &mut self.table().neighbours;
        if let Some(neighbour) = neighbours.get_mut(&address).filter(|it| it.asked_at.is_some()) {
            *neighbour = Neighbour { hop: Some((hop, now)), asked_at: None };
            self.answers.fetch_add(1, Ordering::Release);
        }
    }

    /// How many answers have been taken.
    pub(super) fn answers(&self) -> u64 {
        self.answers.load(Ordering::Acquire)
    }

    pub(super) fn clear(&self) {
        self.table().neighbours.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_answer_to_our_question_counts_and_only_for_a_while() {
        let (neighbours, at) = (Neighbours::default(), Duration::from_millis);
        let address = IpAddr::from([192, 0, 2, 1]);
        let [true_hop, forged] = [1, 2].map(|last| NextHop::new([2, 0, 0, 0, 0, last], &[]));
        neighbours.learn(address, forged, at(0));
        assert_eq!(neighbours.find(address, at(0)), (None, true));
        assert_eq!(neighbours.find(address, at(999)), (None, false));
        assert_eq!(neighbours.find(address, at(1000)), (None, true));
        neighbours.learn(address, true_hop, at(1000));
        neighbours.learn(address, forged, at(1001));
        assert_eq!(neighbours.find(address, at(30_999)), (Some(true_hop), false));
        assert_eq!(neighbours.find(address, at(31_000)), (Some(true_hop), true));
        assert_eq!(neighbours.find(address, at(34_000)), (None, true));
    }

    #[test]
    fn unanswered_questions_fill_the_table_only_until_they_expire() {
        let (neighbours, address) = (Neighbours::default(), |n: u32| IpAddr::V4(n.into()));
        let asked = (0..5000).filter(|&n| neighbours.find(address(n), Duration::ZERO).1);
        assert_eq!(asked.count(), CAPACITY);
        assert!(neighbours.find(address(5000), ANSWER_TIMEOUT).1);
    }
}
