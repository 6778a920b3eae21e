//! The TCP connections that carry a listener's packets, and which flows are on each.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use slab::Slab;
use tpgate_io::Path;
use tpgate_transport::{Instant, Protocol};

use super::send::Way;
use crate::Carrier;
use crate::pipe::Pipe;
use crate::wheel::Wheel;

/// With this much waiting, flows do not send and the connection is not read.
const HIGH_WATER: usize = 64 << 10;
/// The pause before a flow that has lost its connection gets another. It doubles with each
/// connection on which nothing came.
const RECONNECT_WAIT: Duration = Duration::from_millis(100);
const LONGEST_RECONNECT_WAIT: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Phase {
    /// No socket. It connects or accepts when its timer fires.
    Planned,
    /// Connecting, or waiting to accept.
    Opening,
    Up,
    /// It has no flows, and writes what they left.
    Closing,
}

pub(super) struct Network {
    pub(super) phase: Phase,
    /// When it entered its phase, lost its last flow, or with flows last had input.
    pub(super) since: Instant,
    /// Its position among the shard's, while it has a socket.
    pub(super) socket: Option<usize>,
    pub(super) pipe: Pipe,
    pub(super) path: Path,
    pub(super) is_dialled: bool,
    /// The slots of its flows, and of the one that has it to itself.
    pub(super) flows: BTreeSet<u32>,
    pub(super) alone: Option<u32>,
    /// That flow has finished, so the connection ends.
    pub(super) is_done: bool,
    /// The part of the first TPKT's packets that has been handled.
    pub(super) handled: usize,
    /// Its next packet waits for memory.
    pub(super) is_starved: bool,
    is_touched: bool,
}

impl Network {
    pub(super) fn has_room(&self) -> bool {
        self.pipe.waiting_output() < HIGH_WATER
    }

    /// Once a write has failed, all that can still come is in the kernel. It is read whatever
    /// waits, since only its end frees flows that cannot send.
    pub(super) fn can_wait(&self) -> bool {
        !self.pipe.write_failed()
    }

    pub(super) fn is_accepting(&self) -> bool {
        !self.is_dialled && matches!(self.phase, Phase::Planned | Phase::Opening)
    }

    /// The addresses in its flows' keys. A client comes back from another port.
    pub(super) fn key_path(&self) -> Path {
        let mut path = self.path;
        if !self.is_dialled {
            path.peer.set_port(0);
        }
        path
    }

    pub(super) fn note_alone(&mut self, slot: u32, is_alone: bool) {
        if is_alone && self.flows.len() == 1 {
            self.alone = Some(slot);
        } else {
            self.alone.take_if(|&mut alone| alone == slot);
        }
    }
}

#[derive(Clone, Copy, Default)]
struct Home {
    network: Option<u32>,
    /// The peer's port there. A backend or a flow record may need it after the connection has gone.
    port: u16,
}

#[derive(Default)]
pub(super) struct Networks {
    pub(super) all: Slab<Network>,
    /// Each slot's network connection.
    homes: Vec<Home>,
    /// The last pause of each slot that is trying to reconnect.
    pub(super) pauses: HashMap<u32, Duration>,
    pub(super) timers: Wheel,
    /// Those to look at when the turn ends.
    touched: Vec<usize>,
    /// Those whose input may be able to go on.
    pub(super) resumed: Vec<usize>,
    /// Those that have no flow.
    pub(super) vacant: usize,
}

impl Networks {
    /// One that connects along `dial` at that time, or else accepts.
    pub(super) fn plan(&mut self, dial: Option<Path>, at: Instant, now: Instant) -> usize {
        let network = self.all.insert(Network {
            phase: Phase::Planned,
            since: now,
            socket: None,
            pipe: Pipe::default(),
            path: dial.unwrap_or(Path::DEVICE),
            is_dialled: dial.is_some(),
            flows: BTreeSet::new(),
            alone: None,
            is_done: false,
            handled: 0,
            is_starved: false,
            is_touched: false,
        });
        self.vacant += 1;
        self.timers.set(network as u32, Some(at));
        network
    }

    pub(super) fn home(&self, slot: u32) -> Option<usize> {
        self.homes.get(slot as usize)?.network.map(|network| network as usize)
    }

    pub(super) fn last_port(&self, slot: u32) -> u16 {
        self.homes.get(slot as usize).map_or(0, |home| home.port)
    }

    /// Moves a slot to a connection, or to none.
    pub(super) fn settle(&mut self, slot: u32, home: Option<usize>, now: Instant) {
        if let Some(old) = self.home(slot) {
            let network = self.touch(old);
            network.flows.remove(&slot);
            network.is_done |= network.alone.take_if(|&mut alone| alone == slot).is_some();
            if network.flows.is_empty() {
                network.since = now;
                self.vacant += 1;
            }
            self.homes[slot as usize].network = None;
        }
        if let Some(home) = home {
            self.vacant -= usize::from(self.all[home].flows.is_empty());
            self.touch(home).flows.insert(slot);
            self.homes.resize(self.homes.len().max(slot as usize + 1), Home::default());
            self.homes[slot as usize] =
                Home { network: Some(home as u32), port: self.all[home].path.peer.port() };
        }
    }

    /// Acts on what a flow that has just been served needs of its connection.
    pub(super) fn follow<P: Protocol>(
        &mut self,
        slot: u32,
        flow: &mut P,
        path: Path,
        now: Instant,
    ) {
        let Some(flow) = flow.assigned() else { return };
        match self.home(slot) {
            Some(home) => {
                let network = self.touch(home);
                network.note_alone(slot, flow.is_alone());
                if network.pipe.stalled && !network.is_starved && flow.takes_input() {
                    self.resumed.push(home);
                }
                if flow.is_done_with_network() {
                    self.settle(slot, None, now);
                }
            }
            None if flow.wants_network() => {
                let pause = self.pauses.get(&slot).map_or(RECONNECT_WAIT, |&last| 2 * last);
                let pause = pause.min(LONGEST_RECONNECT_WAIT);
                self.pauses.insert(slot, pause);
                let network = self.plan(Some(path), now + pause, now);
                self.settle(slot, Some(network), now);
            }
            None => {}
        }
    }

    pub(super) fn has_room(&self, way: &Way<'_>) -> bool {
        let network = way.network.filter(|_| way.carrier == Carrier::Tpkt);
        network.is_none_or(|network| self.all[network as usize].has_room())
    }

    pub(super) fn touch(&mut self, index: usize) -> &mut Network {
        let network = &mut self.all[index];
        if !std::mem::replace(&mut network.is_touched, true) {
            self.touched.push(index);
        }
        network
    }

    pub(super) fn next_touched(&mut self) -> Option<usize> {
        let mut touched = std::iter::from_fn(|| self.touched.pop());
        touched.find(|&index| {
            self.all.get_mut(index).is_some_and(|it| std::mem::take(&mut it.is_touched))
        })
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        if self.resumed.is_empty() && self.touched.is_empty() {
            self.timers.deadline()
        } else {
            Some(Instant::ZERO)
        }
    }

    pub(super) fn connected(&self) -> usize {
        self.all.iter().filter(|(_, it)| matches!(it.phase, Phase::Up | Phase::Closing)).count()
    }
}
