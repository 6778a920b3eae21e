//! EFCP PDUs in several syntaxes, into a live pair of flows.

#![no_main]

use std::time::Duration;

use libfuzzer_sys::fuzz_target;
use tpgate_fuzz::pair::{self, Bits, Subject};
use tpgate_fuzz::sow;
use tpgate_transport::efcp::{
    ByteOrder, Connection, Cube, GapReport, Protection, Rate, Settings, Syntax,
};

const CRC: u32 = 7;
const UNRELIABLE: u32 = 8;
/// The bits below are the syntax and the cube, which both ends have to share.
const OWN: u32 = 17;

struct Efcp;

fn syntax(bits: Bits) -> Syntax {
    let mut syntax = Syntax::default();
    (syntax.address, syntax.qos_id, syntax.cep_id, syntax.length) =
        bits.pick(0, [(2, 2, 2, 2), (0, 1, 2, 2), (8, 2, 4, 4), (1, 1, 3, 3)]);
    syntax.sequence = bits.pick(2, [4, 2, 8, 1]);
    syntax.control = bits.pick(4, [4, 2, 3, 1]);
    syntax.byte_order = if bits.has(6) { ByteOrder::Little } else { ByteOrder::Big };
    syntax
}

fn put(value: usize, order: ByteOrder, field: &mut [u8]) {
    field.copy_from_slice(&value.to_le_bytes()[..field.len()]);
    if order == ByteOrder::Big {
        field.reverse();
    }
}

impl Subject for Efcp {
    type Flow = Connection;

    const PRESETS: &[u32] = &[0, 0xC6, 0x100, 0x2_0A01, 0x2_9408, 0x2_4603, 0x3_0100, 0x4000_0000];
    const PACKET_LIFETIME: Option<Duration> = Some(Duration::from_secs(15));

    fn settings(bits: Bits) -> Settings {
        use GapReport::{Ack, Nack, SelectiveAck, SelectiveNack};

        let mut cube = if bits.has(UNRELIABLE) { Cube::unreliable(1) } else { Cube::reliable(1) };
        cube.gap_report = bits.pick(9, [SelectiveAck, Ack, Nack, SelectiveNack]);
        cube.window = bits.pick(11, [Some(16), Some(4), None, Some(1)]);
        cube.rate =
            bits.has(13).then_some(Rate { pdus: 10, time_unit: Duration::from_millis(200) });
        (cube.concatenation, cube.partial_delivery) = (bits.has(14), bits.has(15));
        cube.incomplete_delivery = bits.has(UNRELIABLE) && (bits.has(15) || bits.has(16));
        let mut settings = Settings::default();
        (settings.syntax, settings.cubes) = (syntax(bits), vec![cube]);
        settings.protection = if bits.has(CRC) { Protection::Crc32 } else { Protection::None };
        settings.max_pdu = if bits.has(OWN) { 200 } else { 1470 };
        settings.max_sdu = bits.pick(18, [65_535, 1000, 300, 1]);
        settings.peak_rate = 100;
        if settings.syntax.address == 0 {
            (settings.address, settings.peer_address) = (0, 0);
        }
        if settings.check().is_err() {
            (settings.syntax.sequence, settings.cubes[0].window) = (4, Some(16));
        }
        settings.check().unwrap();
        settings
    }

    fn repair(bits: Bits, packet: &mut [u8]) {
        let syntax = Self::settings(bits).syntax;
        let len = packet.len().saturating_sub(if bits.has(CRC) { 4 } else { 0 });
        if len >= syntax.header_len() {
            let (pdu, check) = packet.split_at_mut(len);
            let end = syntax.header_len() - usize::from(syntax.sequence);
            put(len, syntax.byte_order, &mut pdu[end - usize::from(syntax.length)..end]);
            put(crc32fast::hash(pdu) as usize, syntax.byte_order, check);
        }
    }

    fn is_reliable([opener, other]: [Bits; 2]) -> bool {
        opener.agree_below(other, OWN) && !opener.has(UNRELIABLE)
    }
}

fuzz_target!(init: sow(pair::seeds::<Efcp>), |input: &[u8]| pair::run::<Efcp>(input));
