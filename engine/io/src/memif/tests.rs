//! The server against a client that is played by writing into the region's file.

use std::fs::File;
use std::io::Write;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::FileExt;

use super::message::{ETHERNET, Message, RingPlace, VERSION};
use super::region::{Interrupt, create_file};
use super::ring::{COOKIE, DESCRIPTOR_LEN, DESCRIPTORS, Frames, HEAD, MAX_FRAME_LEN};
use super::server::Handshake;
use super::*;

const REGION_LEN: u32 = 1 << 17;
/// The offsets of two rings of eight slots, and of the buffers.
const TO_SERVER: u32 = 0;
const TO_CLIENT: u32 = 256;
const BUFFERS: u32 = 512;

type Script = Vec<(Message, Option<OwnedFd>)>;

fn copy(fd: impl AsFd) -> Option<OwnedFd> {
    Some(fd.as_fd().try_clone_to_owned().unwrap())
}

fn add_ring(offset: u32, log2_len: u8) -> (Message, Option<OwnedFd>) {
    let (to_server, place) = (offset == TO_SERVER, RingPlace { region: 0, offset, log2_len });
    let message = Message::AddRing { to_server, index: 0, place, private_header_len: 0 };
    (message, copy(Interrupt::new().unwrap()))
}

fn init(interface: u32) -> (Message, Option<OwnedFd>) {
    (Message::Init { version: VERSION, interface, mode: ETHERNET, name: "test".into() }, None)
}

fn add_region(len: u64, file: impl AsFd) -> (Message, Option<OwnedFd>) {
    (Message::AddRegion { index: 0, len }, copy(file))
}

struct Client(File);

impl Client {
    fn new() -> Self {
        let client = Self(create_file(REGION_LEN as usize).unwrap());
        [TO_SERVER, TO_CLIENT].iter().for_each(|&ring| client.write(ring, &COOKIE.to_ne_bytes()));
        client
    }

    fn script(&self) -> Script {
        let region = add_region(REGION_LEN.into(), &self.0);
        vec![
            init(0),
            region,
            add_ring(TO_SERVER, 3),
            add_ring(TO_CLIENT, 3),
            (Message::Connect, None),
        ]
    }

    fn write(&self, at: u32, bytes: &[u8]) {
        self.0.write_all_at(bytes, at.into()).unwrap();
    }

    fn read(&self, at: u32, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.0.read_exact_at(&mut bytes, at.into()).unwrap();
        bytes
    }

    /// Fills the first slots with flags, region, length and offset, and moves `head` past them.
    fn offer(&self, ring: u32, slots: &[(u16, u16, u32, u32)]) {
        for (slot, &(flags, region, len, offset)) in slots.iter().enumerate() {
            let small = [flags, region].map(u16::to_ne_bytes).concat();
            let bytes = [small, [len, offset].map(u32::to_ne_bytes).concat()].concat();
            self.write(ring + (DESCRIPTORS + slot * DESCRIPTOR_LEN) as u32, &bytes);
        }
        self.write(ring + HEAD as u32, &(slots.len() as u16).to_ne_bytes());
    }
}

fn play(script: Script) -> io::Result<Connection> {
    let mut handshake = Handshake::default();
    let mut step = |(message, fd): (Message, _)| {
        handshake.handle(Message::parse(&message.to_bytes()).unwrap(), fd).transpose()
    };
    script.into_iter().find_map(&mut step).unwrap()
}

#[test]
fn each_flaw_of_a_handshake_is_named() {
    let (client, pipe) = (Client::new(), io::pipe().unwrap().1);
    let on_disk = File::open(std::env::current_exe().unwrap()).unwrap();
    let flaws = [
        (0, init(1), "interface id 0"),
        (0, add_ring(TO_SERVER, 3), "out of turn"),
        (1, add_region(u64::from(REGION_LEN) + 1, &client.0), "longer than its file"),
        (1, add_region(u64::MAX, &client.0), "more than 4 GiB"),
        (1, add_region(4096, &on_disk), "F_SEAL_SHRINK"),
        (1, (Message::AddRegion { index: 0, len: 1 }, None), "did not arrive"),
        (2, (add_ring(TO_SERVER, 3).0, copy(&pipe)), "no eventfd"),
        (2, add_ring(TO_SERVER, 13), "outside its region"),
        (2, add_ring(TO_SERVER, 200), "too long"),
        (3, add_ring(TO_CLIENT + 2, 3), "not aligned"),
        (3, add_ring(BUFFERS, 3), "no cookie"),
        (3, add_ring(TO_SERVER, 3), "out of order"),
        (3, (Message::Connect, None), "each direction"),
    ];
    for (step, flaw, reason) in flaws {
        let mut script = client.script();
        script[step] = flaw;
        let error = play(script).unwrap_err().to_string();
        assert!(error.contains(reason), "{error:?} lacks {reason:?}");
    }
}

#[test]
fn a_region_cannot_shrink_once_it_is_mapped() {
    let client = Client::new();
    let _connection = play(client.script()).unwrap();
    assert_eq!(client.0.set_len(0).unwrap_err().kind(), ErrorKind::PermissionDenied);
}

#[test]
fn a_handshake_fills_no_hole_of_a_region() {
    let (client, len) = (Client::new(), 16 << 20);
    client.0.set_len(len).unwrap();
    let (mut script, blocks) = (client.script(), client.0.metadata().unwrap().blocks());
    script[1] = add_region(len, &client.0);
    let _connection = play(script).unwrap();
    assert_eq!(client.0.metadata().unwrap().blocks(), blocks);
}

#[test]
fn a_bad_descriptor_costs_only_its_own_frame() {
    let (too_long, end) = (MAX_FRAME_LEN as u32 + 1, REGION_LEN);
    let bad_frames: [&[_]; 6] = [
        &[(0, 1, 1, BUFFERS)],
        &[(0, 0, 2, end - 1)],
        &[(0, 0, u32::MAX, u32::MAX)],
        &[(0, 0, too_long, BUFFERS)],
        &[(1, 0, too_long - 1, BUFFERS), (0, 0, 1, BUFFERS)],
        &[(1, 0, 1, end), (0, 0, 1, BUFFERS)],
    ];
    for bad in bad_frames {
        let (client, mut frames) = (Client::new(), Frames::default());
        let mut connection = play(client.script()).unwrap();
        client.write(BUFFERS, b"abcdef");
        let (chain, unfinished) =
            ([(1, 0, 2, BUFFERS + 4), (0, 0, 3, BUFFERS)], (1, 0, 1, BUFFERS));
        client.offer(TO_SERVER, &[bad, &chain, &[unfinished]].concat());
        assert_eq!(connection.receiving[0].receive(8, &mut frames), Ok(2), "{bad:?}");
        assert_eq!(frames.iter().collect::<Vec<_>>(), [b"efabc"]);
    }
}

#[test]
fn a_frame_is_chained_over_small_buffers_once_there_are_enough() {
    let client = Client::new();
    let ring = &mut play(client.script()).unwrap().sending.remove(0);
    let buffers = [0, 4, 8].map(|offset| (0, 0, 3, BUFFERS + offset));
    client.offer(TO_CLIENT, &buffers[..2]);
    assert_eq!(ring.send(b"head", b"body"), Ok(false));
    client.write(TO_CLIENT + (DESCRIPTORS + 2 * DESCRIPTOR_LEN) as u32 + 4, &3u32.to_ne_bytes());
    client.write(
        TO_CLIENT + (DESCRIPTORS + 2 * DESCRIPTOR_LEN) as u32 + 8,
        &buffers[2].3.to_ne_bytes(),
    );
    client.write(TO_CLIENT + HEAD as u32, &3u16.to_ne_bytes());
    assert_eq!(ring.send(b"head", b"body"), Ok(true));
    assert_eq!(client.read(BUFFERS, 11), b"hea\0dbo\0dy\0");
    let slots = client.read(TO_CLIENT + DESCRIPTORS as u32, 3 * DESCRIPTOR_LEN);
    let sums = slots.chunks(DESCRIPTOR_LEN).map(|it| (it[0] + it[1], it[4..8].iter().sum()));
    assert_eq!(sums.collect::<Vec<(u8, u8)>>(), [(1, 3), (1, 3), (0, 2)]);
}

#[test]
fn an_impossible_index_or_buffer_is_a_fault() {
    let client = Client::new();
    let mut connection = play(client.script()).unwrap();
    client.write(TO_SERVER + HEAD as u32, &9u16.to_ne_bytes());
    assert!(connection.receiving[0].receive(8, &mut Frames::default()).is_err());
    for buffer in [(0, 0, 0, BUFFERS), (0, 1, 9, BUFFERS), (0, 0, 9, REGION_LEN - 1)] {
        client.offer(TO_CLIENT, &[buffer]);
        assert!(connection.sending[0].send(b"a", b"b").is_err(), "{buffer:?}");
    }
}

#[test]
fn a_full_eventfd_is_noticed_and_emptied() {
    let interrupt = Interrupt::new().unwrap();
    interrupt.raise();
    assert!(!interrupt.clear_if_full());
    File::from(copy(&interrupt).unwrap()).write_all(&(u64::MAX - 2).to_ne_bytes()).unwrap();
    assert!(interrupt.clear_if_full() && !interrupt.clear_if_full());
}
