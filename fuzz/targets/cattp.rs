//! CAT_TP PDUs, into a live pair of flows.

#![no_main]

use libfuzzer_sys::fuzz_target;
use tpgate_fuzz::pair::{self, Bits, Subject};
use tpgate_fuzz::{set_checksum, sow};
use tpgate_transport::Identity;
use tpgate_transport::cattp::{Connection, Settings};

const HEADER_LEN: usize = 18;

struct Cattp;

impl Subject for Cattp {
    type Flow = Connection;

    const PRESETS: &[u32] = &[0, 0x45, 0x4000_0004, 0x8000_0006];

    fn settings(bits: Bits) -> Settings {
        let mut settings = Settings::default();
        settings.window = bits.pick(0, [16, 4, 32_767, 1]);
        settings.max_pdu = bits.pick(2, [1232, 128, 23, 65_507]);
        settings.max_sdu = bits.pick(4, [65_535, 1000, 300, 1]);
        if bits.has(6) && settings.max_pdu > 23 {
            settings.identification = Identity::from_iccid("8900100000000000001").unwrap();
        }
        settings.max_retries = bits.pick(7, [8, 1, 2, 255]);
        settings
    }

    fn repair(_bits: Bits, packet: &mut [u8]) {
        if packet.len() >= HEADER_LEN {
            let data_len = packet.len().saturating_sub(packet[3].into()) as u16;
            packet[8..10].copy_from_slice(&data_len.to_be_bytes());
            set_checksum(packet, 16, 0);
        }
    }
}

fuzz_target!(init: sow(pair::seeds::<Cattp>), |input: &[u8]| pair::run::<Cattp>(input));
