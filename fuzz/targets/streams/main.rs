//! What a backend sends, in mux frames or any framing: into the codecs, and into a live shard.
//!
//! An input is the backend's mode and then steps. Each is an event on one of the shard's
//! connections, such as a chunk of bytes, and a pause.

#![no_main]
#![allow(dead_code, unused_imports, reason = "the gateway uses more of its modules")]

#[path = "../../../gateway/src/address.rs"]
mod address;
#[path = "../../../gateway/src/config/mod.rs"]
mod config;
mod world;

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use libfuzzer_sys::fuzz_target;
use tpgate_fuzz::{Input, push_chunk, sow};
use tpgate_io::Waker;
use tpgate_relay::Framing;
use tpgate_relay::mux::{Dial, Frame, Hello, Reason};
use tpgate_shard::{Command, Group, Settings, Shard};
use world::{Event, World};

const MODES: [(&str, Framing); 5] = [
    ("mode = 'mux'\nlinks = 1", Framing::Raw),
    ("framing = 'u32'", Framing::U32),
    ("framing = 'u16'", Framing::U16),
    ("framing = 'ber-tlv'", Framing::BerTlv),
    ("framing = 'raw'", Framing::Raw),
];
const MAX_STEPS: usize = 100;
/// Enough for a handshake, or for an SDU and its acknowledgement.
const TURNS: usize = 4;

static SETTINGS: LazyLock<[Settings; MODES.len()]> = LazyLock::new(|| {
    MODES.map(|(mode, _)| {
        let text = format!(
            "[runtime]\nshards = 1\nbuffer_memory = '4 MiB'\n\
             [[listener]]\nname = 'cards'\nprotocol = 'cattp'\nbind = '{}'\nbackend = 'b'\n\
             [backend.b]\nservers = '127.0.0.1:7000'\n{mode}",
            world::GATEWAY
        );
        config::Config::parse("fuzz", &text).unwrap().settings
    })
});

struct Rig {
    group: Arc<Group>,
    shard: Shard,
    world: World,
}

impl Rig {
    fn new(mode: usize) -> Self {
        let group = Arc::new(Group::new([Waker::none()]));
        let shard = Shard::new(&SETTINGS[mode], group.clone(), 0, [0; 16]);
        let mut rig = Self { group, shard, world: World::default() };
        rig.run(Duration::ZERO);
        rig
    }

    fn run(&mut self, pause: Duration) {
        self.world.now += pause;
        for _ in 0..TURNS {
            self.shard.turn(&mut self.world).unwrap();
        }
    }

    fn step(&mut self, input: &mut Input<'_>) {
        let (kind, pause) = (input.u8(), u64::from(input.u8()));
        let stream = usize::from(kind >> 3);
        match kind & 7 {
            0 => self.world.add_card(),
            1 => self.world.tell(stream, Event::Eof),
            2 => self.world.tell(stream, Event::Reset),
            _ => self.world.tell(stream, Event::Data(input.chunk().to_vec())),
        }
        self.run(Duration::from_millis(pause * pause));
    }

    /// Whatever the backend did, the shard ends, and holds nothing then.
    fn finish(mut self) {
        self.group.send(0, Command::Abort).unwrap();
        for _ in 0..10 {
            if !self.shard.is_finished() {
                self.run(Duration::from_secs(10));
            }
        }
        let report = self.shard.report(&self.world);
        assert!(self.shard.is_finished(), "{report:?}");
        assert_eq!(report.inbound_bytes + report.outbound_bytes + report.gateway_flows, 0);
    }
}

/// What parses is written and parsed again to the same.
fn check_codecs(framing: Framing, bytes: &[u8]) {
    let mut again = Vec::new();
    if let Ok(Some((flow, frame, len))) = Frame::split(bytes) {
        assert!(len <= bytes.len());
        frame.write(flow, &mut again);
        assert_eq!(Frame::split(&again), Ok(Some((flow, frame, again.len()))));
    }
    if let Ok(Some((sdu, len))) = framing.split(bytes, 1000) {
        assert!(sdu.len() <= 1000 && framed(framing, sdu) == bytes[..len]);
    }
}

fn framed(framing: Framing, sdu: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    framing.write_prefix(sdu.len(), &mut bytes);
    bytes.extend(sdu);
    bytes
}

fn run(bytes: &[u8]) {
    let mut input = Input(bytes);
    let mode = usize::from(input.u8()) % MODES.len();
    let mut rig = Rig::new(mode);
    for _ in 0..MAX_STEPS {
        if input.is_empty() {
            break;
        }
        check_codecs(MODES[mode].1, input.0.get(4..).unwrap_or_default());
        rig.step(&mut input);
    }
    rig.finish();
}

const ADD_CARD: [u8; 2] = [0, 1];

fn data_step(bytes: &[u8]) -> Vec<u8> {
    let mut step = vec![3, 5];
    push_chunk(bytes, &mut step);
    step
}

fn mux_seed(hello: Hello) -> Vec<u8> {
    let step = |flow, frame: Frame<'_>| {
        let mut bytes = Vec::new();
        frame.write(flow, &mut bytes);
        data_step(&bytes)
    };
    let opening = [&step(0, Frame::Hello(hello))[..], &ADD_CARD, &ADD_CARD].concat();
    let (mut rig, mut input) = (Rig::new(0), Input(&opening));
    while !input.is_empty() {
        rig.step(&mut input);
    }
    let (mut written, mut opens) = (&rig.world.written[..], Vec::new());
    while let Some((flow, frame, len)) = Frame::split(written).unwrap() {
        opens.extend(matches!(frame, Frame::Open(_)).then_some((flow, frame)));
        written = &written[len..];
    }
    let [(first, open), (second, _)] = opens[..] else { panic!("the cards did not get through") };
    let mut dial = Dial::default();
    (dial.listener, dial.peer) = (Some("cards"), "192.0.2.200:1".parse().ok());
    let frames = [
        (first, Frame::Data { sdu: b"first", more: true }),
        (second, Frame::Data { sdu: b"whole", more: false }),
        (first, Frame::Data { sdu: b"last", more: false }),
        (first, Frame::Credit(100)),
        (0, Frame::Ping(b"ping")),
        (0, Frame::Dial(dial)),
        (0, Frame::Unknown(99)),
        (second, Frame::End),
        (first, Frame::Close { reason: Reason(0), text: b"bye" }),
        (first, open),
    ];
    [vec![0], opening, frames.map(|(flow, frame)| step(flow, frame)).concat()].concat()
}

fn seeds() -> Vec<Vec<u8>> {
    let mut demanding = Hello::default();
    (demanding.credit, demanding.receipts, demanding.half_close) = (Some(4), true, true);
    let connection = |mode: usize| {
        let sdu = data_step(&framed(MODES[mode].1, b"\x01\x81\x04data"));
        [&[mode as u8][..], &ADD_CARD, &sdu, &sdu, &[1, 5]].concat()
    };
    (1..MODES.len()).map(connection).chain([Hello::default(), demanding].map(mux_seed)).collect()
}

fuzz_target!(init: sow(seeds), |input: &[u8]| run(input));
