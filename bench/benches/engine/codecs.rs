//! Reading and writing CAT_TP PDUs and mux frames.

use std::hint::black_box;
use std::sync::Arc;

use criterion::{BatchSize, Criterion, Throughput};
use tpgate_relay::mux::Frame;
use tpgate_transport::cattp::{Connection, Pdu, Settings};
use tpgate_transport::{Buffers, Flow, Instant, Ports, Protocol};

use crate::random_bytes;

const SDU: usize = 128;
const NOW: Instant = Instant::ZERO;

fn parse<'a>(settings: &Settings, datagram: &'a [u8]) -> Pdu<'a> {
    let mut intact = [false];
    Connection::verify(&[datagram], &mut intact);
    Connection::parse(settings, datagram, intact[0]).expect("our own PDU is valid")
}

fn transmit(connection: &mut Connection, buffers: &mut Buffers) -> Vec<u8> {
    let mut datagram = Vec::new();
    connection.poll_transmit(NOW, buffers, &mut datagram).expect("a PDU is due");
    datagram
}

/// A connection just after its handshake, with `sdus` SDUs queued.
fn open_connection(settings: &Arc<Settings>, sdus: u16) -> (Connection, Buffers) {
    let mut buffers = Buffers::new(1 << 20);
    let mut card =
        Connection::connect(Arc::clone(settings), Ports { local: 1024, peer: 1 }, 1, NOW);
    let syn = transmit(&mut card, &mut buffers);
    let mut server = Connection::accept(Arc::clone(settings), &parse(settings, &syn), 2, NOW);
    let answer = transmit(&mut server, &mut buffers);
    card.handle_packet(&parse(settings, &answer), NOW, &mut buffers).expect("the SYN is answered");
    transmit(&mut card, &mut buffers);
    for _ in 0..sdus {
        card.send(&random_bytes(SDU), &mut buffers).expect("the connection is open");
    }
    (card, buffers)
}

pub(crate) fn cattp(criterion: &mut Criterion) {
    let settings = Arc::new(Settings::default());
    let (mut card, mut buffers) = open_connection(&settings, 1);
    let datagram = transmit(&mut card, &mut buffers);
    assert!(datagram.len() > SDU);
    let mut group = criterion.benchmark_group("cattp");
    group.throughput(Throughput::Elements(1));
    group.bench_function("verify-and-parse", |bencher| {
        bencher.iter(|| parse(&settings, black_box(&datagram)));
    });

    // PDUs are written only by a connection, so this includes its send queue and timers.
    let mut out = Vec::new();
    group.throughput(Throughput::Elements(settings.window.into()));
    group.bench_function("transmit-window", |bencher| {
        let transmit_all = |(card, buffers): &mut (Connection, Buffers)| {
            out.clear();
            while card.poll_transmit(NOW, buffers, &mut out).is_some() {}
            assert_eq!(out.len(), datagram.len() * usize::from(settings.window));
        };
        let open = || open_connection(&settings, settings.window);
        bencher.iter_batched_ref(open, transmit_all, BatchSize::NumIterations(8));
    });
}

pub(crate) fn mux(criterion: &mut Criterion) {
    const FRAMES: u64 = 64;
    let sdu = random_bytes(SDU);
    let write = |out: &mut Vec<u8>| {
        out.clear();
        (1..=FRAMES).for_each(|flow| Frame::data(black_box(&sdu)).write(flow, out));
    };
    let mut stream = Vec::new();
    write(&mut stream);
    let mut group = criterion.benchmark_group("mux");
    group.throughput(Throughput::Elements(FRAMES));
    group.bench_function("write", |bencher| bencher.iter(|| write(black_box(&mut stream))));
    group.bench_function("split", |bencher| {
        bencher.iter(|| {
            let mut rest = black_box(stream.as_slice());
            while let Some((flow, frame, len)) = Frame::split(rest).expect("the frames are valid") {
                black_box((flow, frame));
                rest = &rest[len..];
            }
        });
    });
}
