//! Each TSDU arrives once and in order, whatever the network does that the class is made for.

use super::host::settings;
use super::pair::{Faults, Pair, Random, Seed};

fn random_pair(seed: u64, class: u8, faults: impl FnOnce(&mut Random) -> Faults) -> Pair {
    let mut random = Random(seed);
    let settings = [random.settings(class), random.settings(class)];
    let counts = [random.within(0..80), random.within(0..80)];
    let sdus = counts.map(|count| random.sdus(count, 1500));
    Pair::new(settings, sdus, faults(&mut random), seed)
}

#[test]
fn every_class_carries_tsdus_with_random_settings() {
    for seed in 0..100 {
        let _seed = Seed(seed);
        random_pair(seed, (seed % 5) as u8, |_| Faults::default()).run();
    }
}

#[test]
fn classes_1_and_3_survive_a_cut_at_any_byte() {
    for seed in 0..8 {
        let _seed = Seed(seed);
        let (class, is_noticed) = (if seed % 2 == 0 { 1 } else { 3 }, seed % 4 < 2);
        let run = |cuts: &[usize]| {
            let sdus = ["a", "!b", &"c".repeat(130), "d", "!e", "f"].map(String::from).to_vec();
            let faults = Faults { cuts: cuts.to_vec().into(), is_noticed, ..Faults::default() };
            let mut pair =
                Pair::new([settings(class), settings(class)], [sdus.clone(), sdus], faults, seed);
            pair.run();
            pair.carried.iter().map(|nsdu| 4 + nsdu.len()).sum::<usize>()
        };
        (0..run(&[])).for_each(|byte| _ = run(&[byte]));
    }
}

#[test]
fn classes_1_and_3_survive_many_cuts_with_random_settings() {
    for seed in 0..300 {
        let _seed = Seed(seed);
        let faults = |random: &mut Random| {
            let mut cut = |_| {
                let longest = if random.percent(40) { 60 } else { 8000 };
                random.within(0..longest)
            };
            let cuts = (0..20).map(&mut cut).collect();
            Faults { cuts, is_noticed: random.percent(50), ..Faults::default() }
        };
        random_pair(seed, if seed % 2 == 0 { 1 } else { 3 }, faults).run();
    }
}

#[test]
fn class_4_survives_loss_duplication_reordering_and_corruption() {
    for seed in 0..300 {
        let _seed = Seed(seed);
        random_pair(seed, 4, |random| Faults {
            datagrams: random.within(1..20),
            ..Faults::default()
        })
        .run();
    }
}
