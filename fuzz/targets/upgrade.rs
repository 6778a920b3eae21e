//! What the old process of an upgrade sends: its messages, and the packets that it passes on. So
//! this also brings any packet of any protocol, from any address, into a live shard.
//!
//! An input is one message, and also the steps of the `streams` target.

#![no_main]

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use libfuzzer_sys::fuzz_target;
use tpgate::internals::{Config, Message, Offer, OfferedListener};
use tpgate_client::Driver;
use tpgate_fuzz::shard::world::{GATEWAY, GUEST};
use tpgate_fuzz::shard::{Rig, arrival};
use tpgate_fuzz::{Input, reread, sow};
use tpgate_io::SocketId;
use tpgate_relay::mux::{Frame, Hello};
use tpgate_shard::Settings;
use tpgate_transport::{Cause, Instant, Ports, Protocol, cattp, cotp, efcp, scps};

const PROTOCOLS: [&str; 4] = ["cattp", "scps", "cotp", "efcp"];
const OLD_PROCESS: usize = 0;
const BACKEND: usize = 1;

/// The limits are low, so that an input can reach them.
static SETTINGS: LazyLock<Settings> = LazyLock::new(|| {
    let mut text = "[runtime]\nshards = 1\nbuffer_memory = '4 MiB'\nmax_flows = 8\n\
                    max_half_open = 2\n[backend.b]\nservers = '127.0.0.1:7000'\nmode = 'mux'\n\
                    links = 1\n"
        .to_owned();
    for (port, protocol) in (GATEWAY.port()..).zip(PROTOCOLS) {
        text += &format!(
            "[[listener]]\nname = '{protocol}'\nprotocol = '{protocol}'\ncarrier = 'udp'\n\
             bind = '127.0.0.1:{port}'\nbackend = 'b'\n"
        );
    }
    Config::parse("fuzz", &text).unwrap().settings
});

fn run(bytes: &[u8]) {
    reread::<Message>(bytes);
    Rig::successor(&SETTINGS).play(Input(bytes), |_| {});
}

/// A flow's whole life through both processes, with a backend that echoes.
fn conversation<P: Protocol>(settings: P::Settings) -> Vec<u8> {
    let socket = SocketId(PROTOCOLS.iter().position(|&name| name == P::NAME).unwrap() as u16);
    let (mut old, mut new) = (Rig::predecessor(&SETTINGS), Rig::successor(&SETTINGS));
    let mut seed = Vec::new();
    let mut send = |new: &mut Rig, stream, bytes: &[u8]| {
        let step = arrival(stream, bytes);
        new.step(&mut Input(&step));
        seed.extend(step);
    };
    let (mut frames, mut echo) = (Vec::new(), Vec::new());
    Frame::Hello(Hello::default()).write(0, &mut frames);
    let (ports, addresses) = (Ports { local: 1024, peer: 1 }, [GUEST.ip(), GATEWAY.ip()]);
    let mut peer = Driver::<P>::connect(Arc::new(settings), ports, addresses, 0, Instant::ZERO);
    let mut has_sent = false;
    for _ in 0..6 {
        send(&mut new, BACKEND, &std::mem::take(&mut frames));
        let now = Instant::ZERO + new.world.now;
        new.world.to_guest.drain(..).for_each(|datagram| peer.handle_datagram(&datagram, now));
        has_sent = has_sent || peer.send(b"data").is_ok();
        if let Some(sdu) = peer.receive() {
            echo.extend(sdu);
            peer.flow.close(Cause::Normal);
        }
        peer.handle_timeout(now);
        old.world.from_guest.extend(peer.transmits(now).map(|packet| (socket, packet)));
        old.run(Duration::ZERO);
        send(&mut new, OLD_PROCESS, &old.world.take_written(0));
        let written = new.world.take_written(BACKEND);
        let mut written = &written[..];
        while let Some((flow, frame, len)) = Frame::split(written).unwrap() {
            if matches!(frame, Frame::Data { .. }) {
                frame.write(flow, &mut frames);
            }
            written = &written[len..];
        }
    }
    assert_eq!(echo, b"data", "{} did not get through", P::NAME);
    seed
}

fn seeds() -> Vec<Vec<u8>> {
    let listener = OfferedListener {
        key: "udp 127.0.0.1:6001".into(),
        address: GATEWAY,
        is_tun: false,
        has_carrier: true,
        has_acceptor: false,
    };
    let offer = Offer {
        shards: 2,
        is_ready: true,
        admin: Some(GATEWAY),
        listeners: vec![listener],
        draining: vec![("b".into(), "127.0.0.1:7000".into())],
        routes_out: vec!["geo".into()],
        answers_requests: true,
        route_rates: Vec::new(),
        xdp_devices: vec!["eth0".into()],
    };
    let messages = [Message::Offer(offer), Message::Descriptor, Message::Superseded(true)];
    let mut seeds = Vec::from(messages.map(|message| serde_json::to_vec(&message).unwrap()));
    seeds.extend([
        conversation::<cattp::Connection>(Default::default()),
        conversation::<scps::Connection>(Default::default()),
        conversation::<cotp::Connection>(cotp::Settings::connectionless()),
        conversation::<efcp::Connection>(Default::default()),
    ]);
    seeds
}

fuzz_target!(init: sow(seeds), |input: &[u8]| run(input));
