//! The parts of the packet path, one by one: `cargo bench -p tpgate-bench`.

mod checksum;
mod codecs;
mod shard;

use criterion::Criterion;

fn main() {
    let mut criterion = Criterion::default().configure_from_args();
    checksum::single(&mut criterion);
    checksum::batch(&mut criterion);
    codecs::cattp(&mut criterion);
    codecs::mux(&mut criterion);
    shard::table(&mut criterion);
    shard::wheel(&mut criterion);
    criterion.final_summary();
}

fn random_bytes(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    bytes
}
