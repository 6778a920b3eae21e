//! A connected memif client that writes anything into its rings and buffers.

#![no_main]

use std::os::unix::fs::FileExt;

use libfuzzer_sys::fuzz_target;
use tpgate_fuzz::memif::{Client, REGION_LEN, RINGS, receive, send};
use tpgate_fuzz::{Input, push_chunk, sow};
use tpgate_io::internals::memif::message::Message;
use tpgate_io::internals::memif::ring::{DESCRIPTORS, HEAD};
use tpgate_io::internals::memif::server::Handshake;

const WRITE: u8 = 0;
const RECEIVE: u8 = 1;
const SEND: u8 = 2;

fn run(input: &[u8]) {
    let (client, mut handshake, mut input) = (Client::new(), Handshake::default(), Input(input));
    let say = |message| {
        let fd = client.descriptor(matches!(message, Message::AddRegion { .. }));
        handshake.handle(message, Some(fd)).unwrap()
    };
    let mut connection = Client::messages().into_iter().find_map(say).unwrap();
    while !input.is_empty() {
        match (input.u8() % 3, input.u16()) {
            (WRITE, at) => client.0.write_all_at(input.chunk(), at.into()).unwrap(),
            (RECEIVE, limit) => receive(&mut connection.receiving[0], limit.into()),
            (_, len) => send(&mut connection.sending[0], len.into()),
        }
    }
    let mut beyond = [0; 4096];
    client.0.read_exact_at(&mut beyond, REGION_LEN as u64).unwrap();
    assert_eq!(beyond, [0; 4096]);
}

/// In each ring a chain of two buffers, of which the second ends with the region.
fn seeds() -> Vec<Vec<u8>> {
    let descriptor = |flags: u16, len: u32, offset: u32| {
        [[flags, 0].map(u16::to_ne_bytes).concat(), [len, offset, 0].map(u32::to_ne_bytes).concat()]
    };
    let chain = [descriptor(1, 64, 1024), descriptor(0, 64, REGION_LEN as u32 - 64)];
    let mut seed = Vec::new();
    for ring in RINGS.map(|offset| offset as usize) {
        let head = 2u16.to_ne_bytes().to_vec();
        for (at, bytes) in [(DESCRIPTORS, chain.concat().concat()), (HEAD, head)] {
            seed.push(WRITE);
            seed.extend(((ring + at) as u16).to_be_bytes());
            push_chunk(&bytes, &mut seed);
        }
    }
    seed.extend([RECEIVE, 0, 8, SEND, 0, 124]);
    vec![seed]
}

fuzz_target!(init: sow(seeds), |input: &[u8]| run(input));
