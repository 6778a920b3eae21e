//! Two SCPS-TP ends with random settings, whose packets are lost, reordered, repeated, and damaged
//! in ways that the checksum misses. Neither may panic, send without end, or keep a buffer.

#![cfg(test)]

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tpgate_transport::scps::{
    BestEffort, Compression, Congestion, Connection, Route, RouteSettings, Settings, Snack,
};
use tpgate_transport::{Buffers, Cause, Flow, Instant, Ports, Protocol, Stranger};

/// Far more than one instant has cause for.
const MAX_BURST: usize = 20_000;
const IP_LEN: usize = 20;

fn settings(bits: u16, pipe: u32) -> Arc<Settings> {
    let has = |bit: u16| bits >> bit & 1 == 1;
    let mut route = RouteSettings::default();
    (route.receive_pipe, route.sack, route.timestamps) = (Some(pipe), has(0), has(1));
    route.snack = [Snack::Off, Snack::Short, Snack::Long, Snack::Long][usize::from(bits >> 2 & 3)];
    route.compression = if has(4) && has(5) { Compression::Offer } else { Compression::Off };
    route.mtu = if has(6) { 256 } else { 1500 };
    route.congestion = match (has(13), has(7)) {
        (true, _) => Congestion::Bbr,
        (false, true) => Congestion::Vegas,
        (false, false) => Congestion::VanJacobson,
    };
    if has(8) {
        (route.congestion, route.rate) = (Congestion::Rate, Some(100_000_000));
        route.transmissions = 1 + u8::from(has(7));
    }
    let mut limits = BestEffort::default();
    limits.r2 = (bits >> 14) as u8;
    let mut settings = Settings::default();
    (settings.records, settings.nagle, settings.transactions) = (has(9), has(10), has(11));
    settings.best_effort = has(12).then_some(limits);
    settings.default_route = Arc::new(Route::new(route));
    Arc::new(settings)
}

struct End {
    settings: Arc<Settings>,
    flow: Option<Connection>,
    buffers: Buffers,
    arriving: Vec<Vec<u8>>,
}

impl End {
    fn receive(&mut self, bytes: &[u8], now: Instant) {
        let Ok(packet) = Connection::parse(&self.settings, bytes, true) else { return };
        if let Some(flow) = &mut self.flow {
            flow.handle_packet(&packet, now, &mut self.buffers).ok();
        } else if Connection::stranger(&packet) == Stranger::Opens {
            let flow = Connection::accept(self.settings.clone(), &packet, 7 << 60, now);
            self.flow.insert(flow).accept_data(&packet, now, &mut self.buffers).ok();
        }
    }

    fn act(&mut self, action: u8, size: usize, value: u8, now: Instant) {
        let (waiting, buffers) = (self.arriving.len(), &mut self.buffers);
        match (action, &mut self.flow) {
            (0..80, _) => {
                let batch: Vec<_> = self.arriving.drain(..waiting.min(size % 40)).collect();
                batch.iter().for_each(|bytes| self.receive(bytes, now));
            }
            (80..95, _) if waiting > 0 => drop(self.arriving.remove(size % waiting)),
            (95..105, _) if waiting > 0 => {
                self.receive(&self.arriving[size % waiting].clone(), now)
            }
            (105..130, _) if waiting > 0 => {
                let mut bytes = self.arriving[size % waiting].clone();
                let place = IP_LEN + size / 64 % (bytes.len() - IP_LEN).min(44);
                bytes[place] ^= if value < 192 { 1 << (value % 8) } else { value };
                self.receive(&bytes, now);
            }
            (130..160, Some(flow)) => drop(flow.send(&vec![0; size >> (value % 12)], buffers)),
            (160..185, Some(flow)) => {
                flow.take_gap(buffers);
                flow.read_part(size >> (value % 8), buffers, &mut Vec::new());
            }
            (185, Some(flow)) if value < 128 => flow.close(Cause::Normal),
            (186, Some(flow)) if value < 32 => drop(flow.stop_receiving(buffers)),
            (187, _) => self.settings.default_route.set_available(value > 64),
            (188, _) => self.settings.default_route.mark_corrupted(),
            _ => {}
        }
    }

    fn serve(&mut self, now: Instant) -> Vec<Vec<u8>> {
        let (mut sent, buffers) = (Vec::new(), &mut self.buffers);
        let Some(flow) = &mut self.flow else { return sent };
        flow.handle_timeout(now, buffers);
        while flow.poll_transmit(now, buffers, sent.push_mut(Vec::new())).is_some() {
            assert!(sent.len() < MAX_BURST, "it never comes to rest");
        }
        sent.pop();
        let mtu = self.settings.default_route.settings().mtu.into();
        assert!(sent.iter().all(|packet| packet.len() <= mtu));
        sent
    }

    /// Returns the bytes that it still holds.
    fn finish(&mut self, now: Instant) -> usize {
        if let Some(flow) = &mut self.flow {
            flow.abort(Cause::Fault, &mut self.buffers);
            flow.stop_receiving(&mut self.buffers);
        }
        self.serve(now);
        self.buffers.inbound_bytes() + self.buffers.outbound_bytes()
    }
}

/// The seed is 1 unless `PROPTEST_RNG_SEED` gives another. A failure prints its input.
fn seeded() -> ProptestConfig {
    let mut config = ProptestConfig { failure_persistence: None, ..Default::default() };
    if config.rng_seed == RngSeed::Random {
        config.rng_seed = RngSeed::Fixed(1);
    }
    config
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn damaged_packets_never_cause_a_panic_a_flood_or_a_leak(
        bits: u16,
        pipe in prop_oneof![2048..20_000u32, 2048..300_000u32],
        memory in prop_oneof![Just(1usize << 22), 20_000..300_000usize],
        steps in prop::collection::vec((0..2usize, 0..200u8, any::<u16>(), any::<u8>()), 0..600),
    ) {
        let mut ends = [(); 2].map(|()| End {
            settings: settings(bits, pipe),
            flow: None,
            buffers: Buffers::new(memory),
            arriving: Vec::new(),
        });
        let [local, peer] = [1, 2].map(|host| Ipv4Addr::new(192, 0, 2, host).into());
        let (settings, mut now) = (ends[0].settings.clone(), Instant::ZERO);
        let name = Connection::name_for(&settings, Ports { local: 1, peer: 2 }, local, peer);
        ends[0].flow = Some(Connection::connect(settings, name, u64::MAX, now));
        for (side, action, size, value) in steps {
            let pace = if action >= 190 { 40 } else { 1 };
            now = now + Duration::from_micros(u64::from(size) * pace / 8);
            ends[side].act(action, size.into(), value, now);
            let sent = ends[side].serve(now);
            ends[1 - side].arriving.extend(sent);
        }
        prop_assert_eq!(ends.each_mut().map(|end| end.finish(now)), [0, 0]);
    }
}
