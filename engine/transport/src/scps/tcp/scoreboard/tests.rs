//! The work for a report does not grow with the segments in flight, whatever the peer reports.

use proptest::prelude::*;

use super::*;

const SEGMENTS: u64 = 4096;
const NOW: Instant = Instant::ZERO;

/// So many segments of 10 bytes are in flight.
fn board(segments: u64) -> Scoreboard {
    let mut board = Scoreboard::default();
    for number in 0..segments {
        board.transmit(10 * number, 10 * number + 10, Stamp::default(), NOW);
    }
    board
}

fn sack(board: &mut Scoreboard, block: (u64, u64)) {
    board.take_sack([block].into_iter(), NOW, Duration::ZERO);
}

fn assert_linear(board: &Scoreboard) {
    assert!(board.visits < 64 * SEGMENTS as usize, "{} visits", board.visits);
}

#[test]
fn sack_blocks_that_come_again_cost_little() {
    let orders: [fn(u64) -> u64; 4] = [|_| 0, |n| n, |n| SEGMENTS - 1 - n, |n| n * 1237 % SEGMENTS];
    for first in orders {
        let mut board = board(SEGMENTS);
        for round in 0..SEGMENTS {
            sack(&mut board, (10 * first(round), 10 * SEGMENTS));
            sack(&mut board, (0, 1));
        }
        assert_eq!(board.in_flight(), 0);
        assert_linear(&board);
    }
}

#[test]
fn a_snack_that_comes_again_costs_little() {
    let mut board = board(SEGMENTS);
    for _ in 0..SEGMENTS {
        board.suspect((0, 10 * SEGMENTS), NOW, Duration::MAX);
        board.convict(NOW, Duration::ZERO);
    }
    assert_eq!(board.in_flight(), 0);
    assert_linear(&board);

    // The same hole is still believed when its retransmissions are lost too.
    while let Some(lost) = board.next_lost(|_| 10) {
        board.transmit(lost.start, lost.end, Stamp::default(), NOW);
    }
    board.suspect((0, 10 * SEGMENTS), NOW, Duration::ZERO);
    board.convict(NOW, Duration::ZERO);
    assert_eq!(board.in_flight(), 0);
}

proptest! {
    #[test]
    fn just_the_segments_within_a_block_have_arrived(
        blocks in prop::collection::vec(prop::option::weighted(0.9, (0..400u64, 1..150u64)), 0..60),
    ) {
        let (mut board, mut arrived) = (board(40), [false; 40]);
        for block in blocks {
            if let Some((start, len)) = block {
                sack(&mut board, (start, start + len));
                for (first, arrived) in (0..).step_by(10).zip(&mut arrived) {
                    *arrived |= start <= first && first + 10 <= start + len;
                }
            } else {
                board.lose_all();
                arrived = if arrived[0] { [false; 40] } else { arrived };
            }
            prop_assert!(board.entries.iter().map(|entry| entry.fate == Fate::Arrived).eq(arrived));
        }
    }
}
