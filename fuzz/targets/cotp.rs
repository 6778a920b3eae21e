//! ISO 8073 TPDUs of all classes, into a live pair of flows.

#![no_main]

use libfuzzer_sys::fuzz_target;
use tpgate_fuzz::pair::{self, Bits, Subject};
use tpgate_fuzz::sow;
use tpgate_transport::Protocol;
use tpgate_transport::cotp::{Class, Connection, Need, Settings};

const CONNECTIONLESS: u32 = 3;
const CHECKSUM_PARAMETER: [u8; 2] = [0xC3, 2];

struct Cotp;

impl Subject for Cotp {
    type Flow = Connection;

    const PRESETS: &[u32] = &[0, 0x1, 0x2, 0x102, 0x413, 0x44, 0x8, 0x1_4418, 0x4000_0008];

    fn settings(bits: Bits) -> Settings {
        let mut settings = Settings::connectionless();
        if !bits.has(CONNECTIONLESS) {
            settings = Settings::connection_oriented();
            settings.classes = (0..5).filter_map(Class::from_number).collect();
            let class = if bits.has(2) { 4 } else { bits.pick(0, [0, 1, 2, 3]) };
            settings.preferred_class = settings.classes[class];
            if bits.has(17) && class > 0 {
                settings.alternative_classes = vec![Class::Zero];
            }
        }
        let needs = [Need::Preferred, Need::Waived, Need::Required, Need::Preferred];
        (settings.extended_format, settings.expedited) = (bits.has(4), !bits.has(5));
        (settings.checksum, settings.flow_control) = (bits.pick(6, needs), bits.pick(8, needs));
        settings.tpdu_size = bits.pick(10, [1408, 128, 8192, 65_531]);
        settings.max_sdu = bits.pick(12, [65_535, 1000, 300, 1]);
        settings.credit = bits.pick(14, [16, 4, 1024, 1]);
        if bits.has(16) {
            (settings.calling_tsap, settings.called_tsap) = (vec![1, 0], vec![1, 2]);
            if settings.preferred_class != Class::Zero {
                settings.connect_data = b"hello".into();
            }
        }
        settings.check().unwrap();
        settings
    }

    fn repair(_bits: Bits, mut nsdu: &mut [u8]) {
        while let Some(&indicator) = nsdu.first() {
            let (tpdu, rest) = nsdu.split_at_mut(Connection::separate(nsdu));
            let header = &tpdu[..tpdu.len().min(usize::from(indicator) + 1)];
            if let Some(at) = header.windows(4).rposition(|it| it[..2] == CHECKSUM_PARAMETER) {
                tpgate_checksum::set_fletcher(tpdu, at + 2);
            }
            nsdu = rest;
        }
    }

    /// The other classes count on a network that loses nothing.
    fn is_reliable(bits: [Bits; 2]) -> bool {
        bits.iter().any(|bits| bits.has(CONNECTIONLESS))
    }
}

fuzz_target!(init: sow(pair::seeds::<Cotp>), |input: &[u8]| pair::run::<Cotp>(input));
