//! What comes over TCP, into the codecs and into a live shard: a backend's mux frames or framed
//! SDUs, and a peer's TPKTs.
//!
//! An input is a setup and then steps. Each is an event on one of the shard's
//! connections, such as a chunk of bytes, and a pause.

#![no_main]

mod seeds;

use std::sync::LazyLock;

use libfuzzer_sys::fuzz_target;
use tpgate::internals::Config;
use tpgate_fuzz::shard::{Rig, world};
use tpgate_fuzz::{Input, sow};
use tpgate_relay::Framing;
use tpgate_relay::mux::Frame;
use tpgate_shard::Settings;

const CATTP: &str = "protocol = 'cattp'";
const TPKT: &str = "protocol = 'cotp'\ncotp.classes = [0, 1, 2, 3]";
const MUX: &str = "mode = 'mux'\nlinks = 1";
/// The listener, the backend, and its framing.
const SETUPS: [(&str, &str, Framing); 7] = [
    (CATTP, MUX, Framing::Raw),
    (CATTP, "framing = 'u32'", Framing::U32),
    (CATTP, "framing = 'u16'", Framing::U16),
    (CATTP, "framing = 'ber-tlv'", Framing::BerTlv),
    (CATTP, "framing = 'raw'", Framing::Raw),
    (TPKT, "framing = 'u32'", Framing::U32),
    (TPKT, MUX, Framing::Raw),
];

static SETTINGS: LazyLock<[Settings; SETUPS.len()]> = LazyLock::new(|| {
    SETUPS.map(|(listener, backend, _)| {
        let text = format!(
            "[runtime]\nshards = 1\nbuffer_memory = '4 MiB'\n\
             [[listener]]\nname = 'cards'\nbind = '{}'\nbackend = 'b'\n{listener}\n\
             [backend.b]\nservers = '127.0.0.1:7000'\n{backend}",
            world::GATEWAY
        );
        Config::parse("fuzz", &text).unwrap().settings
    })
});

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
    let setup = usize::from(input.u8()) % SETUPS.len();
    let check = |rest: &[u8]| check_codecs(SETUPS[setup].2, rest.get(4..).unwrap_or_default());
    Rig::new(&SETTINGS[setup]).play(input, check);
}

fuzz_target!(init: sow(seeds::all), |input: &[u8]| run(input));
