//! Seeds: a conversation between the two ends, recorded with the packets that they sent.

use super::step::{Action, Step};
use super::{Bits, Pair, Subject};

const ROUNDS: usize = 4;

struct Recorder<S: Subject> {
    pair: Pair<S>,
    /// Whether the packets' bytes go into the seed. Without them it survives other changes.
    quotes: bool,
    seed: Vec<u8>,
}

pub fn seeds<S: Subject>() -> Vec<Vec<u8>> {
    let record = |bits, quotes| {
        let mut recorder = Recorder::<S>::new(bits, quotes);
        recorder.converse();
        recorder.seed
    };
    S::PRESETS.iter().flat_map(|&bits| [record(bits, true), record(bits, false)]).collect()
}

/// A seed in which a third party answers the opener's first packet.
pub fn answer_to_opener<S: Subject>(bits: u32, answer: impl FnOnce(&[u8]) -> Vec<u8>) -> Vec<u8> {
    let mut recorder = Recorder::<S>::new(bits, false);
    let answer = answer(&recorder.pair.ends[1].waiting(0).expect("the opener speaks first"));
    recorder.take(0, Step::Insert(&answer));
    recorder.settle();
    recorder.seed
}

impl<S: Subject> Recorder<S> {
    fn new(bits: u32, quotes: bool) -> Self {
        Self {
            pair: Pair::new([Bits(bits); 2]),
            quotes,
            seed: [bits.to_be_bytes(), [0; 4]].concat(),
        }
    }

    fn converse(&mut self) {
        self.settle();
        self.take(0, Step::Act(Action::Send, 20));
        self.take(0, Step::Act(Action::SendExpedited, 8));
        self.settle();
        self.take(1, Step::Act(Action::Send, 20));
        self.settle();
        for _ in 0..3 {
            self.take(1, Step::Act(Action::Send, 300));
        }
        self.take(0, Step::Lose);
        self.settle();
        self.take(1, Step::Expire);
        self.settle();
        assert!(self.pair.ends.iter().all(|end| end.bytes_read > 0), "the seed carries no data");
        for side in 0..2 {
            self.take(side, Step::Act(Action::Close, 0));
            self.settle();
        }
    }

    /// Lets all packets arrive, and both applications read.
    fn settle(&mut self) {
        for side in [1, 0].repeat(ROUNDS) {
            while let Some(packet) = self.pair.ends[side].waiting(0) {
                self.take(
                    side,
                    if self.quotes { Step::Replace(&packet) } else { Step::Deliver(1) },
                );
            }
            while self.pair.ends[side].has_sdu() {
                self.take(side, Step::Act(Action::Read, u16::MAX));
                self.take(side, Step::Act(Action::Confirm, 1));
            }
        }
        self.take(0, Step::Wait(250));
    }

    fn take(&mut self, side: usize, step: Step<'_>) {
        step.write(side, &mut self.seed);
        self.pair.take(side, step);
    }
}
