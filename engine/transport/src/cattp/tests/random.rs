//! A connection under random PDUs, calls and times. `Host` checks for leaks when it is dropped.

use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::host::{Host, settings};
use crate::cattp::Settings;
use crate::{Buffers, Cause, Event, Flow};

/// The seed is 1 unless `PROPTEST_RNG_SEED` gives another. A failure prints its input.
pub(super) fn seeded(cases: u32) -> ProptestConfig {
    let mut config = ProptestConfig { cases, failure_persistence: None, ..Default::default() };
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(1);
    }
    config
}

/// What happens, with numbers that are relative to those which the connection expects.
type Step = (u8, i16, i16, u16, usize);

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let near = || prop_oneof![8 => Just(0), 8 => -2..6i16, 1 => any::<i16>()];
    let window = prop_oneof![9 => 0..6u16, 1 => any::<u16>()];
    prop::collection::vec((0..100u8, near(), near(), window, 1..60usize), 0..150)
}

fn play(host: &mut Host, (action, seq, ack, window, len): Step) {
    let Some(connection) = &mut host.connection else { return };
    let seq = (connection.received + 1 + seq as u16).0;
    let ack = connection.acked + ack as u16;
    let numbers = format!("{seq} {}/{window}", ack.0);
    let eacks = format!("ea={},{}", (ack + 2).0, (ack + len as u16 % 8).0);
    let data = "x".repeat(len);
    match action {
        0..15 => _ = host.receive(&format!("DATA {numbers} {data}")),
        15..25 => _ = host.receive(&format!("SEG {numbers} {eacks} {data}")),
        25..40 => _ = host.receive(&format!("ACK {numbers}")),
        40..47 => _ = host.receive(&format!("ACK {numbers} {eacks}")),
        47..54 => _ = host.receive(&format!("NUL {numbers}")),
        54..58 => _ = host.receive(&format!("SYN {numbers} pdu={}", 20 + len)),
        58 => _ = host.receive(&format!("SYN {seq}")),
        59 => _ = host.receive(&format!("RST {numbers} reason={}", len % 2)),
        60 => connection.close(Cause::Normal),
        61 => _ = connection.stop_receiving(&mut host.buffers),
        62..66 => host.reading = !host.reading,
        66..82 => _ = host.queue(&data),
        _ => _ = host.run((len * len) as u64),
    }
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn random_pdus_and_times_cause_no_panic_and_no_leak(
        (active, initial, memory) in (any::<bool>(), 65_500..=65_535u16, 1000..20_000usize),
        (window, max_pdu, max_sdu, ack_delay) in (0..8u16, 60..100u16, 50..300u16, 0..2u64),
        steps in steps(),
    ) {
        let settings = Settings {
            window,
            max_pdu,
            max_sdu,
            ack_delay: Duration::from_millis(20 * ack_delay),
            keepalive: Some(Duration::from_secs(3)),
            ..settings()
        };
        let mut host =
            if active { Host::connecting(settings, initial) } else { Host::listening(settings) };
        (host.initial, host.buffers) = (initial, Buffers::new(memory));
        if !active {
            host.receive("SYN 65530 pdu=30").unwrap();
        }
        for step in steps {
            play(&mut host, step);
            // Some input comes in batches.
            if step.4 % 4 != 0 {
                host.output();
            }
        }
        // Whatever state that left, a peer that falls silent is given up.
        host.output();
        for _ in 0..100 {
            host.run(60_000);
        }
        prop_assert!(host.connection.is_none());
        let ended = matches!(host.events.last(), Some(Event::Ended { .. }));
        prop_assert!(ended);
    }
}
