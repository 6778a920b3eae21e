//! Whatever comes, nothing panics, loops, leaks or changes data. The host checks most of that.

use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::host::{Host, settings, settings_on};
use super::icmp;
use super::notation::pattern;
use super::packet::{ACK, COMPRESSED, FIN, Packet, SYN};
use crate::scps::{BestEffort, Compression, Congestion, Loss, RouteSettings, Settings, Snack};
use crate::{Buffers, Cause, Event, Flow};

const STEPS: usize = 150;

/// All choices of one case, from its seed.
struct Dice(u64);

impl Dice {
    /// SplitMix64.
    fn next(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9E37_79B9_7F4A_7C15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xBF58_476D_1CE4_E5B9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94D0_49BB_1331_11EB);
        mixed ^ mixed >> 31
    }

    fn below(&mut self, limit: u64) -> u64 {
        self.next() % limit
    }

    fn one_in(&mut self, count: u64) -> bool {
        self.below(count) == 0
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len() as u64) as usize]
    }

    fn millis(&mut self, choices: &[u64]) -> Duration {
        Duration::from_millis(self.pick(choices))
    }

    /// Mostly `base` itself or close to it, and now and then anything.
    fn near(&mut self, base: i64) -> i64 {
        let reach = self.pick(&[0, 0, 0, 0, 0, 1, 2, 30, 3000, 3000, 100_000, 1 << 31]);
        base + self.below(2 * reach + 1) as i64 - reach as i64
    }
}

fn any_route(dice: &mut Dice) -> RouteSettings {
    let congestion = dice.pick(&[
        Congestion::VanJacobson,
        Congestion::Vegas,
        Congestion::Rate,
        Congestion::Bbr,
        Congestion::Bbr,
    ]);
    let paced = congestion == Congestion::Rate;
    let pipes = [None, Some(2048), Some(9000), Some(100_000), Some(u32::MAX)];
    RouteSettings {
        mtu: dice.pick(&[256, 576, 1500, 1500, 65_507]),
        rate: (paced || dice.one_in(4)).then(|| dice.pick(&[10_000, 1_000_000, 1 << 40])),
        congestion,
        loss: dice.pick(&[Loss::Congestion, Loss::Corruption]),
        receive_pipe: dice.pick(&pipes),
        send_pipe: dice.pick(&pipes),
        ssthresh: dice.pick(&[None, None, Some(0), Some(5000)]),
        rtt: dice.millis(&[0, 200, 2700]),
        min_timeout: dice.millis(&[50, 200]),
        ack_every: dice.pick(&[1, 2, 16]),
        ack_delay: dice.millis(&[0, 20]),
        snack: dice.pick(&[Snack::Off, Snack::Short, Snack::Long]),
        snack_delay: dice.millis(&[0, 50]),
        sack: dice.one_in(2),
        timestamps: dice.one_in(2),
        compression: dice.pick(&[Compression::Off, Compression::Accept, Compression::Offer]),
        compressed_snack: dice.one_in(2),
        transmissions: if paced { dice.pick(&[1, 1, 3]) } else { 1 },
        ..RouteSettings::default()
    }
}

fn any_settings(dice: &mut Dice) -> Settings {
    let best_effort = BestEffort {
        r2: dice.pick(&[0, 1, 2, 3]),
        be1: dice.pick(&[1, 50, 100]),
        be2: dice.millis(&[0, 100, 5000]),
    };
    let settings = Settings {
        records: dice.one_in(3),
        max_sdu: dice.pick(&[3000, 65_535]),
        nagle: dice.one_in(2),
        best_effort: dice.one_in(3).then_some(best_effort),
        transactions: dice.one_in(4),
        keepalive: dice.one_in(2).then(|| dice.millis(&[500, 10_000])),
        idle_timeout: dice.one_in(5).then(|| dice.millis(&[5000])),
        time_wait: dice.millis(&[0, 2000]),
        ..settings_on(any_route(dice))
    };
    if settings.check().is_ok() { settings } else { any_settings(dice) }
}

/// A peer that remembers roughly where the connection is, and so gets past the first checks.
struct Peer {
    dice: Dice,
    host: Host,
    /// What the host has acknowledged, what we have, and the end of what the host has sent.
    received: i64,
    acked: i64,
    sent: i64,
    stamp: i64,
    count: u64,
    has_spoken: bool,
}

impl Peer {
    fn new(seed: u64) -> Self {
        let mut dice = Dice(seed);
        let mut host = Host::listening(any_settings(&mut dice));
        host = if dice.one_in(4) { host.over_ipv6() } else { host };
        host.buffers = Buffers::new(dice.pick(&[10_000, 100_000, 1 << 30]));
        (host.entropy, host.notation.theirs) = (dice.next(), dice.near(-2000) as u32);
        Self { dice, host, received: 1, acked: 1, sent: 1, stamp: 0, count: 1, has_spoken: false }
    }

    fn syn(&mut self) -> String {
        let dice = &mut self.dice;
        self.count += dice.below(2);
        let answers = self.host.connection.is_some() && !dice.one_in(4);
        let flags = dice.pick(&["S", "S", "SE", "SEC", "SF"]);
        let (dot, ack) = if answers { (".", " ack=1") } else { ("", "") };
        let mut text = format!("{flags}{dot} 0+{}{ack}", dice.pick(&[0, 0, 0, 50]));
        for option in [
            format!("mss={}", dice.pick(&[0, 100, 1000, 1000, 65_535])),
            format!("ws={}", dice.pick(&[0, 3, 14, 255])),
            format!("ts={}/0", self.stamp),
            format!(
                "scps={}{}",
                dice.pick(&["f0", "e0", "e0", "c0", "00"]),
                dice.pick(&["00", "21"])
            ),
            format!("{}={}", dice.pick(&["cc", "cc", "ccnew"]), self.count),
            "sackok".into(),
        ] {
            text += &if dice.one_in(5) { String::new() } else { format!(" {option}") };
        }
        text
    }

    fn segment(&mut self) -> String {
        let dice = &mut self.dice;
        let flags = if dice.one_in(12) { dice.pick(&["F", "F", "R", "E", "C", "U"]) } else { "" };
        let flight = (self.sent - self.acked).max(0) as u64 + 1;
        let [part, from, until] = [(); 3].map(|()| self.acked + dice.below(flight) as i64);
        let ack = dice.pick(&[self.acked, self.acked, part, self.sent]);
        self.acked = ack;
        self.stamp += dice.below(3) as i64;
        let mut text = format!(
            "{flags}. {}+{} ack={} win={} cc={}",
            dice.near(self.received),
            dice.pick(&[0, 0, 0, 1, 10, 988, 1000, 5000]),
            if dice.one_in(8) { dice.near(ack) } else { ack },
            dice.pick(&[0, 1, 700, 5000, 65_535, 65_535, 65_535]),
            self.count,
        );
        for option in [
            format!("ts={}/{}", self.stamp, dice.near(0)),
            format!("sack={from}-{}", dice.near(until) as u32),
            format!(
                "snack={}/{}/{:02x}",
                dice.near(1) as u16,
                dice.near(1) as u16,
                dice.below(256)
            ),
            dice.pick(&["rec", "rec", "rec", "corrupt", "class=03"]).into(),
        ] {
            text += &if dice.one_in(2) { String::new() } else { format!(" {option}") };
        }
        text
    }

    /// A sequence number, and perhaps a record boundary and an acknowledgement.
    fn compressed(&mut self) -> Vec<u8> {
        let packet = self.segment();
        let packet = Packet { protocol: COMPRESSED, ..self.host.notation.read(&packet) };
        let bits = self.dice.pick(&[0x02, 0x03, 0x12, 0x13]);
        let ack = [&packet.window.to_be_bytes()[..], &packet.ack.to_be_bytes()].concat();
        let header = [&[0x21, bits], &ack[..usize::from(bits & 1) * 6], &packet.seq.to_be_bytes()];
        let header = header.concat();
        packet.seal([&header, &[0, 0][..], &packet.data].concat(), header.len())
    }

    fn send(&mut self) {
        let bytes = match self.dice.below(20) {
            _ if !std::mem::replace(&mut self.has_spoken, true) => {
                let syn = self.syn();
                self.host.notation.read(&syn).encode()
            }
            0 => {
                let kind = self.dice.pick(&[[3, 4], [3, 4], [2, 0], [3, 3], [4, 0]]);
                let mtu = self.dice.near(1000) as u32;
                icmp::error(&self.host.notation, kind, mtu, self.acked as u32)
            }
            1 | 2 => self.compressed(),
            _ => {
                let segment = self.segment();
                self.host.notation.read(&segment).encode()
            }
        };
        let _ = self.host.receive_bytes(&bytes);
    }

    fn act_as_upper_layer(&mut self) {
        let (dice, host) = (&mut self.dice, &mut self.host);
        let Some(connection) = &mut host.connection else { return };
        match dice.below(40) {
            0 | 1 => connection.close(dice.pick(&[Cause::Normal, Cause::Normal, Cause::Fault])),
            2 if dice.one_in(3) => connection.abort(Cause::Fault, &mut host.buffers),
            3 if dice.one_in(2) => drop(connection.stop_receiving(&mut host.buffers)),
            2..8 => host.reading = !host.reading,
            8..12 => {
                let mut part = Vec::new();
                connection.read_part(dice.below(2000) as usize + 1, &mut host.buffers, &mut part);
                assert!(part == pattern(host.read, part.len()), "wrong data read");
                host.read += part.len() as u64;
            }
            _ => drop(host.queue(dice.pick(&[1, 64, 1000, 3000, 20_000]))),
        }
    }

    fn listen(&mut self) {
        for packet in self.host.packets().iter().filter(|packet| packet.protocol != COMPRESSED) {
            let relative = |number: u32, base| i64::from(number.wrapping_sub(base).cast_signed());
            let end = relative(packet.seq, self.host.notation.ours) + packet.data.len() as i64;
            self.sent = self.sent.max(end + i64::from(packet.has(SYN | FIN)));
            if packet.has(ACK) {
                self.received = relative(packet.ack, self.host.notation.theirs);
            }
        }
    }

    fn step(&mut self) {
        if self.host.connection.is_none() && self.dice.one_in(2) {
            self.listen();
            (self.received, self.acked, self.sent, self.has_spoken) = (1, 1, 1, false);
            self.host.cookies = self.dice.one_in(8);
            if self.dice.one_in(3) {
                self.host.connect();
                self.listen();
            }
            self.send();
        }
        match self.dice.below(20) {
            0..11 => self.send(),
            11..16 => self.act_as_upper_layer(),
            16 if self.dice.one_in(8) => self.has_spoken = false,
            _ => self.host.advance(self.dice.pick(&[1, 30, 300, 3000, 70_000])),
        }
        // Otherwise the next input is of the same batch.
        if !self.dice.one_in(4) {
            self.listen();
        }
    }
}

/// The same cases in every run, unless `PROPTEST_RNG_SEED` asks for others.
fn seeded() -> ProptestConfig {
    let config = ProptestConfig::default();
    let rng_seed =
        if config.rng_seed == RngSeed::Random { RngSeed::Fixed(1) } else { config.rng_seed };
    ProptestConfig { rng_seed, failure_persistence: None, max_shrink_iters: 0, ..config }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn random_bytes_behind_good_checksums_do_no_harm(
        ipv6: bool,
        mut bytes in prop::collection::vec(prop_oneof![any::<u8>(), 0..24_u8], 0..100),
    ) {
        let host = Host::listening(settings());
        let host = if ipv6 { host.over_ipv6() } else { host };
        let mut host = host.opened_by("S 0 sackok scps=7021", ". 1 ack=1");
        prop_assert!(host.receive_bytes(&bytes).is_err());
        bytes.resize(bytes.len().max(18), 0);
        for (protocol, checksum_at) in [(6, 16), (105, 16), (17, 6), (58, 2), (0, 16), (60, 16)] {
            let packet = Packet { protocol, ..host.notation.read("S 0") };
            let _ = host.receive_bytes(&packet.seal(bytes.clone(), checksum_at));
        }
        for len in (4..=40).step_by(4) {
            let options = bytes.iter().copied().take(len).collect();
            let _ = host.receive_bytes(&Packet { options, ..host.notation.read(". 1 ack=1") }.encode());
        }
    }

    #[test]
    fn any_script_ends_each_connection_once(seed: u64) {
        let mut peer = Peer::new(seed);
        (0..STEPS).for_each(|_| peer.step());
        let mut is_open = false;
        for event in &peer.host.events {
            match event {
                Event::Opened => prop_assert!(!is_open),
                Event::Acknowledged { .. } => prop_assert!(is_open),
                Event::Ended { .. } => {}
            }
            is_open = !matches!(event, Event::Ended { .. });
        }
    }
}
