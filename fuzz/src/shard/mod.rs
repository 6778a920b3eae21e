//! A live shard, and the steps that an input takes with it.

pub mod world;

use std::fs::File;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use tpgate_io::Waker;
use tpgate_shard::{Command, Group, Settings, Shard};

use crate::{Input, push_chunk};
use world::{Event, World};

const MAX_STEPS: usize = 100;
/// Enough for a handshake, or for an SDU and its acknowledgement.
const TURNS: usize = 4;

pub struct Rig {
    group: Arc<Group>,
    shard: Shard,
    pub world: World,
}

/// The world plays the other process, and never uses the descriptor.
fn unused_socket() -> OwnedFd {
    File::open("/dev/null").unwrap().into()
}

/// The step in which these bytes arrive on a stream.
pub fn arrival(stream: usize, bytes: &[u8]) -> Vec<u8> {
    let mut step = vec![(stream as u8) << 3 | 3, 5];
    push_chunk(bytes, &mut step);
    step
}

impl Rig {
    pub fn new(settings: &Settings) -> Self {
        Self::start(settings, |_| {})
    }

    /// The new process of an upgrade. Its first stream is the link to the old one.
    pub fn successor(settings: &Settings) -> Self {
        let listeners = (0..settings.listeners.len()).map(Some).collect();
        Self::start(settings, |rig| rig.shard.succeed(unused_socket(), listeners, &mut rig.world))
    }

    /// The old process. Its only stream is the link to the new one.
    pub fn predecessor(settings: &Settings) -> Self {
        Self::start(settings, |rig| rig.group.send(0, Command::HandOver(unused_socket())).unwrap())
    }

    fn start(settings: &Settings, prepare: impl FnOnce(&mut Self)) -> Self {
        let group = Arc::new(Group::new([Waker::none()]));
        let shard = Shard::new(settings, group.clone(), 0, [0; 16]);
        let mut rig = Self { group, shard, world: World::default() };
        prepare(&mut rig);
        rig.run(Duration::ZERO);
        rig
    }

    pub fn run(&mut self, pause: Duration) {
        self.world.now += pause;
        for _ in 0..TURNS {
            self.shard.turn(&mut self.world).unwrap();
        }
    }

    pub fn step(&mut self, input: &mut Input<'_>) {
        let (kind, pause) = (input.u8(), u64::from(input.u8()));
        let stream = usize::from(kind >> 3);
        match kind & 7 {
            0 => self.world.add_peer(),
            1 => self.world.tell(stream, Event::Eof),
            2 => self.world.tell(stream, Event::Reset),
            _ => self.world.tell(stream, Event::Data(input.chunk().to_vec())),
        }
        self.run(Duration::from_millis(pause * pause));
    }

    /// Takes the input's steps, and shows `inspect` the rest of the input before each. Whatever
    /// came, the shard then ends and holds nothing.
    pub fn play(mut self, mut input: Input<'_>, inspect: impl Fn(&[u8])) {
        for _ in 0..MAX_STEPS {
            if input.is_empty() {
                break;
            }
            inspect(input.0);
            self.step(&mut input);
        }
        self.group.send(0, Command::Abort).unwrap();
        for _ in 0..10 {
            if !self.shard.is_finished() {
                self.run(Duration::from_secs(10));
            }
        }
        let report = self.shard.report(&self.world);
        assert!(self.shard.is_finished(), "{report:?}");
        assert_eq!(report.inbound_bytes + report.outbound_bytes + report.gateway_flows, 0);
    }
}
