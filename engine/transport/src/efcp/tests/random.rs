//! Seeded runs with random widths and policies, and delays up to the PDU lifetime.
//! `TPGATE_SIM_SEED=n` replays a seed, and `TPGATE_SIM_SEEDS=n` runs more.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use super::dice::Dice;
use super::pair::Pair;
use crate::efcp::{Protection, Settings};
use crate::{Cause, Ending, Flow};

const LONG: Duration = Duration::from_secs(50_000);

/// Returns the sum of what the runs return, unless only one seed is replayed.
fn for_seeds(count: u64, run: impl Fn(Dice) -> u64) -> Option<u64> {
    let number = |name| std::env::var(name).ok().map(|value| value.parse::<u64>().unwrap());
    let replay = number("TPGATE_SIM_SEED");
    let seeds =
        replay.map_or(0..number("TPGATE_SIM_SEEDS").unwrap_or(count), |seed| seed..seed + 1);
    let run = |seed| {
        catch_unwind(AssertUnwindSafe(|| run(Dice::new(seed))))
            .unwrap_or_else(|_| panic!("seed {seed}"))
    };
    Some(seeds.map(run).sum()).filter(|_| replay.is_none())
}

/// Queues SDUs at one end, and adds them to `sent`. Each pair of bytes in one is its number.
fn write(pair: &mut Pair, side: usize, sizes: &[usize], sent: &mut Vec<Option<Vec<u8>>>) {
    for _ in 0..1 + pair.dice.below(120) {
        let number = (sent.len() as u16).to_be_bytes();
        let sdu: Vec<u8> = number.into_iter().cycle().take(pair.dice.pick(sizes)).collect();
        pair.ends[side].to_send.push_back(sdu.clone());
        sent.push(Some(sdu));
    }
}

/// Both sides of 2Δt and of 3Δt.
fn keep_silent(pair: &mut Pair) {
    let tenths = pair.dice.pick(&[0, 0, 0, 19, 20, 25, 30, 31, 50]);
    let jitter = pair.settings.pdu_lifetime * pair.dice.below(5) as u32 / 2;
    let time = pair.settings.delta_t() * tenths / 10 + jitter;
    pair.run(time.saturating_sub(pair.settings.pdu_lifetime), |_| false);
}

/// Runs until each end has had all of `sent` acknowledged, and read by the other.
fn deliver(pair: &mut Pair, sent: &[Vec<Option<Vec<u8>>>; 2]) {
    let is_done = |pair: &Pair, side: usize| {
        pair.ends[side].acknowledged.0 >= sent[side].len()
            && pair.ends[1 - side].read.len() >= sent[side].len()
    };
    pair.run(LONG, |pair| is_done(pair, 0) && is_done(pair, 1));
    for (side, sent) in sent.iter().enumerate() {
        let endings = pair.ends.each_ref().map(|end| &end.endings);
        assert!(pair.ends[1 - side].read == *sent, "from {side}: {endings:?}, {:?}", pair.settings);
        let bytes = sent.iter().flatten().map(Vec::len).sum();
        assert_eq!(pair.ends[side].acknowledged, (sent.len(), bytes));
    }
}

#[test]
fn a_reliable_flow_delivers_each_sdu_once_and_in_order() {
    let rollovers = for_seeds(80, |dice| {
        let settings = dice.settings(true);
        let (mut pair, mut sent) = (Pair::new(dice, settings), [Vec::new(), Vec::new()]);
        pair.ends[1].confirms = pair.dice.percent(25);
        for _ in 0..6 {
            // The first PDUs of a run, or the first acks.
            pair.doomed = [(); 2].map(|()| pair.dice.pick(&[0, 1, 3]));
            for (side, sent) in sent.iter_mut().enumerate() {
                write(&mut pair, side, &[0, 2, 10, 10, 40, 100, 600], sent);
            }
            let side = pair.dice.below(2) as usize;
            if !pair.ends[side].confirms && pair.dice.percent(40) {
                // A reader stalls, and the update that opens its window is lost.
                let stall = pair.settings.delta_t() * pair.dice.pick(&[1, 25, 40]) / 10;
                pair.ends[side].reads_from = pair.now + stall;
                pair.run(stall - Duration::from_micros(1), |_| false);
                pair.doomed[side] = 2;
            }
            deliver(&mut pair, &sent);
            keep_silent(&mut pair);
        }
        deliver(&mut pair, &sent);
        assert!(pair.ends.iter().all(|end| end.endings.is_empty()));
        pair.finish();
        pair.ends[0].counted("rollovers")
    });
    assert!(rollovers.is_none_or(|rollovers| rollovers > 40));
}

#[test]
fn a_listener_that_closes_after_each_exchange_loses_and_repeats_nothing() {
    for_seeds(40, |dice| {
        let settings = dice.settings(true);
        let (mut pair, mut sent) = (Pair::new(dice, settings), [Vec::new(), Vec::new()]);
        for _ in 0..6 {
            write(&mut pair, 0, &[0, 10, 200], &mut sent[0]);
            // The last ack may still be missing when the flow closes.
            assert!(
                pair.run(LONG, |pair| pair.ends[1].read.len() >= sent[0].len()),
                "{:?}",
                pair.ends[0].endings
            );
            write(&mut pair, 1, &[0, 10, 200], &mut sent[1]);
            assert!(pair.run(LONG, |pair| pair.ends[1].to_send.is_empty()));
            pair.ends[1].flow.as_mut().unwrap().close(Cause::Normal);
            deliver(&mut pair, &sent);
            keep_silent(&mut pair);
        }
        assert_eq!(pair.ends[1].endings, [Ending::Closed; 6]);
        pair.finish();
        0
    });
}

#[test]
fn without_retransmission_sdus_come_in_order_and_each_loss_shows_as_a_gap() {
    let gaps = for_seeds(100, |dice| {
        let settings = dice.settings(false);
        let is_whole = !settings.cubes[0].incomplete_delivery;
        let (mut pair, mut sent) = (Pair::new(dice, settings), Vec::new());
        // A loss before the first PDU of a run shows nowhere, and neither does one after its last.
        let faults = (std::mem::take(&mut pair.loss), std::mem::take(&mut pair.delays));
        pair.ends[0].to_send.push_back(vec![0, 0]);
        sent.push(Some(vec![0, 0]));
        assert!(pair.run(LONG, |pair| pair.ends[1].read.len() == 1));
        (pair.loss, pair.delays) = faults;
        (0..4).for_each(|_| write(&mut pair, 0, &[2, 10, 40, 300], &mut sent));
        let bytes: usize = sent.iter().flatten().map(Vec::len).sum();
        assert!(
            pair.run(LONG, |pair| pair.ends[0].acknowledged.1 == bytes),
            "{:?}",
            pair.ends[0].endings
        );
        pair.finish();

        let (read, mut rest) = (&pair.ends[1].read, &sent[..]);
        for (at, sdu) in read.iter().enumerate().filter(|(_, sdu)| sdu.is_some()) {
            let follows_gap = at > 0 && read[at - 1].is_none();
            let meets_gap = follows_gap || read.get(at + 1) == Some(&None);
            match rest.iter().position(|sent| sent == sdu) {
                Some(lost) => {
                    let near_gap = follows_gap || (!is_whole && at > 1 && read[at - 2].is_none());
                    assert!(lost == 0 || near_gap, "{lost} SDUs are missing before {at}");
                    rest = &rest[lost + 1..];
                }
                None => assert!(!is_whole && meets_gap, "SDU {at} is damaged or out of order"),
            }
        }
        pair.ends[1].counted("gaps")
    });
    assert!(gaps.is_none_or(|gaps| gaps > 100));
}

#[test]
fn damaged_pdus_cause_no_panic_no_loop_and_no_leak() {
    for_seeds(100, |dice| {
        let settings = Settings { protection: Protection::None, ..dice.settings(dice.percent(60)) };
        let mut pair = Pair::new(dice, settings);
        pair.damage = pair.dice.pick(&[2, 10, 50]);
        pair.ends[1].confirms = pair.dice.percent(25);
        for _ in 0..4 {
            (0..2).for_each(|side| write(&mut pair, side, &[0, 2, 40, 600], &mut Vec::new()));
            pair.ends[1].reads_from =
                pair.now + pair.settings.pdu_lifetime * pair.dice.below(50) as u32;
            pair.run(pair.settings.delta_t() * pair.dice.pick(&[1, 4]), |_| false);
        }
        pair.finish();
        0
    });
}
