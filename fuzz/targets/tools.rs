//! What the client tools read: the input of `tpgate connect`, and what a gateway sends to
//! `tpgate-bench backend`.

#![no_main]

use std::cell::RefCell;
use std::path::Path;
use std::time::Duration;

use libfuzzer_sys::fuzz_target;
use tpgate::internals::read_line;
use tpgate_bench::internals::{Behaviour, Delayed, FramedStream, Link, Scenario, Service};
use tpgate_fuzz::sow;
use tpgate_relay::mux::{Frame, Hello, Open, Reason};
use tpgate_relay::{Framing, proxy};

const HEX_LINES: u8 = b'h';
const MUX: u8 = b'm';
const CONNECTION: u8 = b'c';
const FRAMINGS: [Framing; 4] = [Framing::U32, Framing::U16, Framing::BerTlv, Framing::Raw];
/// In the byte after [`CONNECTION`], beside the framing.
const WITH_PROXY_HEADER: u8 = 4;
const MAX_SDU: usize = 100;

thread_local! {
    static SERVICES: RefCell<[Service; 2]> = RefCell::new({
        let file = concat!(env!("CARGO_MANIFEST_DIR"), "/../bench/scenarios/ota-campaign.toml");
        let scripted = Behaviour::scripted(Scenario::load_script(Path::new(file)).unwrap());
        [Behaviour::Echo, scripted.unwrap()]
            .map(|behaviour| Service { behaviour, delay: Duration::ZERO, rng: fastrand::Rng::new() })
    });
}

/// Has the echo and the scripted backend read `bytes` in two parts, and returns what each wrote.
fn serve<W>(
    bytes: &[u8],
    codec: impl Fn() -> W,
    receive: impl Fn(&mut W, &[u8], &mut Service, &mut Delayed, &mut Vec<u8>) -> anyhow::Result<usize>,
) -> [Vec<u8>; 2] {
    SERVICES.with_borrow_mut(|services| {
        services.each_mut().map(|service| {
            let (mut codec, mut used, mut out) = (codec(), 0, Vec::new());
            service.rng.seed(0);
            for end in [bytes.len() / 2, bytes.len()] {
                match receive(
                    &mut codec,
                    &bytes[used..end],
                    service,
                    &mut Delayed::default(),
                    &mut out,
                ) {
                    Ok(len) => used += len,
                    Err(_) => break,
                }
                assert!(used <= end);
            }
            out
        })
    })
}

fn run(bytes: &[u8]) {
    match *bytes {
        [HEX_LINES, ref text @ ..] => {
            let (mut text, mut line) = (text, 0);
            while let Ok(Some(sdu)) = read_line(&mut text, &mut line, MAX_SDU) {
                assert!((1..=MAX_SDU).contains(&sdu.len()));
            }
        }
        [MUX, ref frames @ ..] => {
            for out in serve(frames, Link::default, Link::receive) {
                let mut rest = &out[..];
                while !rest.is_empty() {
                    rest = &rest[Frame::split(rest).unwrap().expect("a whole frame").2..];
                }
            }
        }
        [CONNECTION, setup, ref stream @ ..] => {
            let framing = FRAMINGS[usize::from(setup) % FRAMINGS.len()];
            let codec = || FramedStream::new(framing, setup & WITH_PROXY_HEADER != 0);
            let [echo, _] = serve(stream, codec, FramedStream::receive);
            assert!(echo.len() <= stream.len());
        }
        _ => {}
    }
}

fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = vec![b"h\xef\xbb\xbf64617461\r\n\n01:02 03\n".to_vec()];
    let (mut frames, mut open) = (vec![MUX], Open::default());
    (open.protocol, open.max_sdu, open.credit) = ("cattp", 3, 6);
    Frame::Hello(Hello::default()).write(0, &mut frames);
    let close = Frame::Close { reason: Reason::NORMAL, text: b"bye" };
    for frame in
        [Frame::Open(open), Frame::data(b"a request"), Frame::Credit(9), Frame::Ping(b"?"), close]
    {
        frame.write(1, &mut frames);
    }
    seeds.push(frames);
    for (setup, framing) in (0..).zip(FRAMINGS) {
        let mut stream = vec![CONNECTION, setup | WITH_PROXY_HEADER];
        let address = ([192, 0, 2, 1], 1024).into();
        proxy::write_header(&mut stream, address, address, b"id");
        framing.write_prefix(6, &mut stream);
        stream.extend(b"\x01\x04data");
        seeds.push(stream);
    }
    seeds
}

fuzz_target!(init: sow(seeds), |input: &[u8]| run(input));
