//! The Internet checksum, against the textbook loop and a well-known crate.

use std::hint::black_box;

use criterion::{BenchmarkId, Criterion, Throughput};

use crate::random_bytes;

/// A bare acknowledgement, a 128-byte SDU, a full PDU and a TUN segment.
const SIZES: [usize; 4] = [18, 146, 1232, 65_535];

/// One 16-bit word at a time. The compiler is free to vectorise it.
fn word_loop(bytes: &[u8]) -> u16 {
    let (words, odd) = bytes.as_chunks();
    let mut sum = odd.first().map_or(0, |&byte| u32::from(byte) << 8);
    for &word in words {
        sum += u32::from(u16::from_be_bytes(word));
    }
    while sum > 0xFFFF {
        sum = (sum & 0xFFFF) + (sum >> 16);
    }
    !(sum as u16)
}

fn other_crate(bytes: &[u8]) -> u16 {
    u16::from_be_bytes(internet_checksum::checksum(bytes))
}

pub(crate) fn single(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("checksum");
    for size in SIZES {
        let bytes = random_bytes(size);
        group.throughput(Throughput::Bytes(size as u64));
        for (name, checksum) in [
            ("tpgate", tpgate_checksum::internet as fn(&[u8]) -> u16),
            ("tpgate-portable", tpgate_checksum::internet_portable),
            ("16-bit-loop", word_loop),
            ("internet-checksum", other_crate),
        ] {
            assert_eq!(checksum(&bytes), word_loop(&bytes), "{name} computes something else");
            group.bench_function(BenchmarkId::new(name, size), |bencher| {
                bencher.iter(|| checksum(black_box(&bytes)));
            });
        }
    }
}

pub(crate) fn batch(criterion: &mut Criterion) {
    const PACKETS: usize = 64;
    let bytes = random_bytes(PACKETS * 146);
    let packets: Vec<_> = bytes.chunks(146).collect();
    let mut intact = [false; PACKETS];
    let mut group = criterion.benchmark_group("checksum-batch");
    group.throughput(Throughput::Elements(PACKETS as u64));
    group.bench_function("64x146", |bencher| {
        bencher.iter(|| tpgate_checksum::verify_batch(black_box(&packets), black_box(&mut intact)));
    });
}
