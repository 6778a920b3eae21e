//! IP, TCP and its options, compressed headers, UDP and ICMP, into a live pair of SCPS-TP flows.

#![no_main]

use std::net::IpAddr;
use std::sync::Arc;

use libfuzzer_sys::fuzz_target;
use tpgate_fuzz::pair::{self, Bits, Subject};
use tpgate_fuzz::{set_checksum, sow};
use tpgate_transport::scps::{
    BestEffort, Compression, Congestion, Connection, Route, RouteSettings, Service, Settings, Snack,
};

const BEST_EFFORT: u32 = 15;
const SERVICE: u32 = 18;
const IPV6: u32 = 20;
const BBR: u32 = 21;

struct Scps;

fn service(bits: Bits) -> Service {
    bits.pick(SERVICE, [Service::Tcp, Service::Scps, Service::Udp, Service::Tcp])
}

impl Subject for Scps {
    type Flow = Connection;

    const PRESETS: &[u32] = &[
        0,
        0x0000_0043,
        0x0000_1056,
        0x0010_4889,
        0x0004_9104,
        0x0008_0000,
        0x0020_0803,
        0x0020_9046,
        0x2000_0003,
        0x4000_1043,
    ];

    fn settings(bits: Bits) -> Settings {
        let mut route = RouteSettings::default();
        (route.sack, route.timestamps, route.ecn) = (bits.has(0), bits.has(1), bits.has(11));
        route.snack = bits.pick(2, [Snack::Off, Snack::Short, Snack::Long, Snack::Long]);
        route.compression = if bits.has(4) { Compression::Offer } else { Compression::Accept };
        route.compressed_snack = bits.has(5);
        route.mtu = if bits.has(6) { 256 } else { 1500 };
        route.congestion = match (bits.has(BBR), bits.has(7)) {
            (true, _) => Congestion::Bbr,
            (false, true) => Congestion::Vegas,
            (false, false) => Congestion::VanJacobson,
        };
        if bits.has(8) {
            (route.congestion, route.rate) = (Congestion::Rate, Some(100_000_000));
            route.transmissions = 1 + u8::from(bits.has(7));
        }
        route.receive_pipe = bits.pick(9, [None, Some(2048), Some(20_000), Some(300_000)]);
        let mut best_effort = BestEffort::default();
        best_effort.r2 = bits.pick(16, [3, 2, 0, 2 - u8::from(bits.has(8))]);
        let mut settings = Settings::default();
        (settings.records, settings.nagle) = (bits.has(12), bits.has(13));
        settings.transactions = bits.has(14);
        settings.best_effort = bits.has(BEST_EFFORT).then_some(best_effort);
        (settings.opens, settings.datagrams) = (service(bits), true);
        settings.default_route = Arc::new(Route::new(route));
        settings
    }

    fn repair(_bits: Bits, packet: &mut [u8]) {
        let len = packet.len();
        let (header_len, protocol, [source, destination]) = match *packet {
            [first @ 0x45..=0x4F, ..] if len >= usize::from(first & 15) * 4 => {
                let header_len = usize::from(first & 15) * 4;
                packet[2..4].copy_from_slice(&(len as u16).to_be_bytes());
                set_checksum(&mut packet[..header_len], 10, 0);
                (header_len, packet[9], addresses::<4>(&packet[12..]))
            }
            [0x60..=0x6F, ..] if len >= 40 => {
                packet[4..6].copy_from_slice(&(len as u16 - 40).to_be_bytes());
                (40, packet[6], addresses::<16>(&packet[8..]))
            }
            _ => return,
        };
        let payload = &mut packet[header_len..];
        let pseudo_header =
            tpgate_checksum::pseudo_header(source, destination, protocol, payload.len());
        match protocol {
            1 => set_checksum(payload, 2, 0),
            58 => set_checksum(payload, 2, pseudo_header),
            17 => set_checksum(payload, 6, pseudo_header),
            // A compressed header has its checksum last. If data follows, that makes up the sum.
            105 => set_checksum(payload, payload.len().saturating_sub(2) & !1, pseudo_header),
            _ => set_checksum(payload, 16, pseudo_header),
        }
    }

    fn is_reliable(bits: [Bits; 2]) -> bool {
        bits.into_iter().all(|bits| !bits.has(BEST_EFFORT) && service(bits) != Service::Udp)
    }

    fn is_ipv6(bits: Bits) -> bool {
        bits.has(IPV6)
    }
}

fn addresses<const N: usize>(bytes: &[u8]) -> [IpAddr; 2]
where
    IpAddr: From<[u8; N]>,
{
    [0, 1].map(|index| bytes.as_chunks::<N>().0[index].into())
}

/// tpgate sends no ICMP, so this seed has a router's error about the opener's first packet.
fn icmp_seed(bits: u32) -> Vec<u8> {
    pair::answer_to_opener::<Scps>(bits, |syn| {
        let (header_len, protocol_at, protocol, error) = match syn[0] >> 4 {
            4 => (20, 9, 1, [3, 4, 0, 0, 0, 0, 2, 0]),
            _ => (40, 6, 58, [2, 0, 0, 0, 0, 0, 5, 0]),
        };
        let mut header = syn[..header_len].to_vec();
        header[protocol_at] = protocol;
        let address_len = if header_len == 20 { 4 } else { 16 };
        header[header_len - 2 * address_len..].rotate_left(address_len);
        [&header[..], &error, syn].concat()
    })
}

fn seeds() -> Vec<Vec<u8>> {
    [pair::seeds::<Scps>(), vec![icmp_seed(0), icmp_seed(1 << IPV6)]].concat()
}

fuzz_target!(init: sow(seeds), |input: &[u8]| pair::run::<Scps>(input));
