//! A memif client for the targets that play one.

use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::FileExt;

use tpgate_io::internals::memif::message::{ETHERNET, Message, RingPlace, VERSION};
use tpgate_io::internals::memif::region::{Interrupt, create_file};
use tpgate_io::internals::memif::ring::{COOKIE, Frames, MAX_FRAME_LEN, Ring};

/// The region, which is the first half of its file.
pub const REGION_LEN: usize = 1 << 17;
/// The offsets of the ring towards the server and of that towards the client, of eight slots each.
pub const RINGS: [u32; 2] = [0, 256];

pub struct Client(pub File);

impl Client {
    #[allow(clippy::new_without_default, reason = "it makes a file")]
    pub fn new() -> Self {
        let file = create_file(2 * REGION_LEN).unwrap();
        RINGS.iter().for_each(|&at| file.write_all_at(&COOKIE.to_ne_bytes(), at.into()).unwrap());
        Self(file)
    }

    /// The messages of a good handshake.
    pub fn messages() -> [Message; 5] {
        let ring = |offset| Message::AddRing {
            to_server: offset == RINGS[0],
            index: 0,
            place: RingPlace { region: 0, offset, log2_len: 3 },
            private_header_len: 0,
        };
        [
            Message::Init { version: VERSION, interface: 0, mode: ETHERNET, name: "fuzz".into() },
            Message::AddRegion { index: 0, len: REGION_LEN as u64 },
            ring(RINGS[0]),
            ring(RINGS[1]),
            Message::Connect,
        ]
    }

    /// The region's file if `is_file`, and otherwise a new eventfd.
    pub fn descriptor(&self, is_file: bool) -> OwnedFd {
        if is_file {
            self.0.try_clone().unwrap().into()
        } else {
            Interrupt::new().unwrap().as_fd().try_clone_to_owned().unwrap()
        }
    }
}

pub fn receive(ring: &mut Ring, limit: usize) {
    let mut frames = Frames::default();
    let _ = ring.receive(limit, &mut frames);
    assert!(frames.iter().count() <= limit && frames.iter().all(|it| it.len() <= MAX_FRAME_LEN));
}

pub fn send(ring: &mut Ring, len: usize) {
    let _ = ring.send(b"head", &vec![0xEE; len]);
    ring.flush();
}
