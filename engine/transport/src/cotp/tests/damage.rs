//! A connection under damaged TPDUs, random calls and times. `Host` checks for loops and leaks.

use super::host::Host;
use super::notation::nsdu;
use super::pair::{Random, Seed};
use crate::{Assigned, Buffers, Cause, Event, Flow};

/// A TPDU that the connection might take, with numbers near those that it expects.
fn plausible(random: &mut Random, class: u8, is_extended: bool, progress: usize) -> Vec<u8> {
    let (number, credit) = ((progress + random.within(0..3)) % 128, random.within(0..16));
    let marked = |mark: usize| match is_extended {
        true => format!("{:08x}", mark << 31 | number),
        false => format!("{:02x}", mark << 7 | number),
    };
    let window = |code| match is_extended {
        true => format!("{code}0 000a {} {credit:04x}", marked(0)),
        false => format!("{code}{credit:x} 000a {}", marked(0)),
    };
    let options =
        format!("{class}{} c00107 c6010{}", 2 * u8::from(is_extended), random.within(0..2));
    let (checksum, data) = (if class == 4 { "ck" } else { "" }, "x".repeat(random.within(0..20)));
    nsdu(&match random.within(0..40) {
        0..3 => format!("e{credit:x} 0000 000b {options} c10101 {checksum}"),
        3..6 => format!("d{credit:x} 000a 000b {options} {checksum}"),
        6 => format!("80 000a 000b 80 {checksum} | {data}"),
        7 => format!("c0 000a 000b {checksum}"),
        8 => format!("70 000a 00 {checksum}"),
        9..12 => format!("10 000a {} {checksum} | {data}", marked(1)),
        12..14 => format!("20 000a {} {checksum}", marked(0)),
        14..16 => window(5),
        16..22 => format!("{} {checksum}", window(6)),
        22..24 => {
            format!("{} 8a02000{credit:x} 8c08{:016x} {checksum}", window(6), number << 32 | 1)
        }
        _ if class < 2 => format!("f0 {:02x} | {data}", random.within(0..2) << 7 | number),
        _ => format!("f0 000a {} {checksum} | {data}", marked(random.within(0..2))),
    })
}

fn damage(random: &mut Random, bytes: &mut Vec<u8>) {
    let at = random.within(0..bytes.len());
    match random.within(0..4) {
        0 => bytes.truncate(at),
        1 => bytes.insert(at, random.within(0..256) as u8),
        2 => bytes[at] = [0, 1, 0x7F, 0xFF][random.within(0..4)],
        _ => bytes[at] ^= 1 << random.within(0..8),
    }
}

fn call(host: &mut Host, random: &mut Random) {
    let Some(flow) = &mut host.connection else { return };
    match random.within(0..40) {
        0 => flow.close(Cause::Normal),
        1 => flow.abort(Cause::Fault, &mut host.buffers),
        2 => _ = flow.stop_receiving(&mut host.buffers),
        3..5 => host.lose_network(random.percent(50)),
        5..9 if flow.wants_network() => host.reassign(),
        9..14 => flow.confirm(random.within(0..4) as u32),
        14..18 => host.reading = !host.reading,
        18..22 => _ = host.queue("!now"),
        22..32 => _ = host.queue(&"y".repeat(random.within(0..400))),
        _ => _ = host.run(random.within(0..40).pow(2) as u64),
    }
}

#[test]
fn damaged_tpdus_and_random_calls_cause_no_panic_loop_or_leak() {
    for seed in 0..5000 {
        let (_seed, mut random, class) = (Seed(seed), Random(seed), (seed % 5) as u8);
        let mut settings = random.settings(class);
        settings.max_sdu = random.within(30..500) as u32;
        let is_extended = class >= 2 && settings.extended_format;
        let mut host =
            if random.percent(50) { Host::connecting(settings) } else { Host::listening(settings) };
        (host.buffers, host.confirming) =
            (Buffers::new(random.within(500..9000)), random.percent(30));
        for _ in 0..random.within(0..150) {
            let progress = host.sdus.len() * random.within(0..3);
            let mut bytes = plausible(&mut random, class, is_extended, progress);
            if random.percent(15) {
                damage(&mut random, &mut bytes);
            }
            if host.connection.is_none() {
                host.events.clear();
            }
            host.deliver(&bytes).ok();
            call(&mut host, &mut random);
            if random.percent(70) {
                host.output();
            }
        }
        // Whatever state that left, a peer that falls silent is given up.
        host.reading = true;
        host.run(4_000_000);
        assert!(host.connection.is_none());
        assert!(matches!(host.events.last(), None | Some(Event::Ended { .. })));
    }
}
