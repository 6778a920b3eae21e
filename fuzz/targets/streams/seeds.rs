//! Seeds: conversations with a live shard, so that they have its flow numbers and references.

use std::sync::Arc;

use tpgate_client::Driver;
use tpgate_fuzz::Input;
use tpgate_fuzz::shard::{Rig, arrival, world};
use tpgate_relay::mux::{Dial, Flags, Frame, Hello, Reason};
use tpgate_transport::cotp::{Class, Connection, Settings};
use tpgate_transport::{Cause, Flow, Instant, Ports, tpkt};

use crate::{MUX, SETTINGS, SETUPS, TPKT, framed};

const ADD_PEER: [u8; 2] = [0, 1];
const END_OF_FIRST_STREAM: [u8; 2] = [1, 5];

struct Recorder {
    rig: Rig,
    seed: Vec<u8>,
}

impl Recorder {
    fn new(setup: usize) -> Self {
        Self { rig: Rig::new(&SETTINGS[setup]), seed: vec![setup as u8] }
    }

    fn step(&mut self, step: &[u8]) {
        self.seed.extend(step);
        self.rig.step(&mut Input(step));
    }

    fn send(&mut self, stream: usize, bytes: &[u8]) {
        self.step(&arrival(stream, bytes));
    }

    fn send_frame(&mut self, flow: u64, frame: Frame<'_>) {
        let mut bytes = Vec::new();
        frame.write(flow, &mut bytes);
        self.send(0, &bytes);
    }

    fn play_mux_backend(mut self, hello: Hello) -> Vec<u8> {
        self.send_frame(0, Frame::Hello(hello));
        self.step(&ADD_PEER);
        self.step(&ADD_PEER);
        let written = self.rig.world.take_written(0);
        let (mut written, mut opens) = (&written[..], Vec::new());
        while let Some((flow, frame, len)) = Frame::split(written).unwrap() {
            opens.extend(matches!(frame, Frame::Open(_)).then_some((flow, frame)));
            written = &written[len..];
        }
        let [(first, open), (second, _)] = opens[..] else { panic!("no card got through") };
        let mut dial = Dial::default();
        (dial.listener, dial.peer) = (Some("cards"), "192.0.2.200:1".parse().ok());
        for (flow, frame) in [
            (first, Frame::Data { sdu: b"first", flags: Flags::MORE }),
            (second, Frame::data(b"whole")),
            (first, Frame::data(b"last")),
            (second, Frame::Data { sdu: b"confirming", flags: Flags::CONFIRMS }),
            (first, Frame::Credit(100)),
            (first, Frame::Confirm(1)),
            (0, Frame::Ping(b"ping")),
            (0, Frame::Dial(dial)),
            (0, Frame::Unknown(99)),
            (second, Frame::End),
            (first, Frame::Close { reason: Reason(0), text: b"bye" }),
            (first, open),
        ] {
            self.send_frame(flow, frame);
        }
        self.seed
    }

    fn play_framed_backend(mut self, sdu: &[u8]) -> Vec<u8> {
        self.step(&ADD_PEER);
        self.send(0, sdu);
        self.send(0, sdu);
        self.step(&END_OF_FIRST_STREAM);
        self.seed
    }

    fn play_tpkt_peer(mut self, class: Class, has_link: bool) -> Vec<u8> {
        if has_link {
            self.send_frame(0, Frame::Hello(Hello::default()));
        }
        self.step(&ADD_PEER);
        let mut settings = Settings::connection_oriented();
        (settings.classes, settings.preferred_class) = (vec![class], class);
        let (stream, ip, now) = (usize::from(has_link), world::GATEWAY.ip(), Instant::ZERO);
        let ports = Ports { local: 1, peer: 0 };
        let mut peer = Driver::<Connection>::connect(Arc::new(settings), ports, [ip; 2], 0, now);
        for round in 0..4 {
            let written = self.rig.world.take_written(stream);
            let mut written = &written[..];
            while let Some((nsdu, len)) = tpkt::split(written).unwrap() {
                peer.handle_datagram(nsdu, now);
                written = &written[len..];
            }
            match round {
                0 => {}
                1 | 2 => peer.send(b"data").expect("the peer got through"),
                _ => peer.flow.close(Cause::Normal),
            }
            let mut bytes = Vec::new();
            for packet in peer.transmits(now) {
                tpkt::frame(&mut bytes, |out| out.extend(packet));
            }
            self.send(stream, &bytes);
        }
        self.seed
    }
}

pub fn all() -> Vec<Vec<u8>> {
    let mut demanding = Hello::default();
    (demanding.credit, demanding.receipts) = (Some(4), true);
    (demanding.half_close, demanding.confirm) = (true, true);
    let seeds_of = |setup| match SETUPS[setup] {
        (TPKT, backend, _) => (0..4)
            .filter_map(Class::from_number)
            .map(|class| Recorder::new(setup).play_tpkt_peer(class, backend == MUX))
            .collect(),
        (_, MUX, _) => [Hello::default(), demanding]
            .map(|hello| Recorder::new(setup).play_mux_backend(hello))
            .into(),
        (_, _, framing) => {
            vec![Recorder::new(setup).play_framed_backend(&framed(framing, b"\x01\x81\x04data"))]
        }
    };
    (0..SETUPS.len()).flat_map(seeds_of).collect()
}
