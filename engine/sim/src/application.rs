//! The application at either end of a flow: it follows its script and checks what arrives.

use std::sync::LazyLock;
use std::time::Duration;

use fastrand::Rng;
use tpgate_transport::Gap;

use crate::{Pace, Role, Script};

const MAX_SDU: usize = 1 << 16;

/// Each SDU is a piece of this.
static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut noise = vec![0; 2 * MAX_SDU];
    Rng::with_seed(0).fill(&mut noise);
    noise
});

/// How a flow ended for one side.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum End {
    /// It never heard of the flow.
    #[default]
    Unaware,
    /// It still waits.
    Open,
    /// It was told that all is well.
    Clean,
    /// It was told of this failure.
    Failed(String),
}

/// What one side saw of a flow.
#[derive(Clone, Debug, Default)]
pub struct Side {
    /// How it ended.
    pub end: End,
    /// The SDUs that have arrived, whole but for the gaps.
    pub received: usize,
    /// Whether that is all of the script's.
    pub has_all: bool,
    /// When the last data arrived.
    pub received_at: Duration,
    /// Its own SDUs that it was told have arrived.
    pub confirmed: usize,
    /// What it was told is missing from the other side's data.
    pub gaps: Vec<Gap>,
    /// Its own data that it was told has been given up.
    pub abandoned: Vec<Gap>,
}

pub(crate) struct Application<'a> {
    pub(crate) script: &'a Script,
    pub(crate) side: Side,
    pub(crate) sent: usize,
    /// Whether SDUs keep their boundaries on the way here.
    pub(crate) keeps_boundaries: bool,
    /// Whether they may be lost, repeated and reordered.
    pub(crate) takes_datagrams: bool,
    /// Whether the script's silence is over.
    pub(crate) has_resumed: bool,
    flow: usize,
    role: Role,
    /// The parts of an SDU that is delivered in parts.
    parts: Vec<u8>,
    /// The SDU that is arriving, and how much of it has.
    expected: Vec<u8>,
    matched: usize,
    /// The bytes that have arrived or were skipped.
    position: u64,
    /// An SDU stopped short, which only a gap explains.
    is_cut: bool,
}

fn lengths(script: &Script, sender: Role) -> &[usize] {
    if sender == Role::Peer { &script.up } else { &script.down }
}

impl<'a> Application<'a> {
    pub(crate) fn new(flow: usize, role: Role, script: &'a Script) -> Self {
        let mut application = Self {
            script,
            side: Side::default(),
            sent: 0,
            keeps_boundaries: true,
            takes_datagrams: false,
            has_resumed: false,
            parts: Vec::new(),
            flow,
            role,
            expected: Vec::new(),
            matched: 0,
            position: 0,
            is_cut: false,
        };
        application.expect_next();
        application
    }

    fn sdu(&self, sender: Role, number: usize) -> Option<Vec<u8>> {
        let len = *lengths(self.script, sender).get(number)?;
        let seed = (self.flow as u64) << 33 | (number as u64) << 1 | sender as u64;
        let mut sdu = NOISE[Rng::with_seed(seed).usize(..MAX_SDU)..][..len].to_vec();
        if let [_tag, header @ ..] = &mut sdu[..len.min(4)]
            && header.len() == 3
        {
            let [high, low] = ((len - 4) as u16).to_be_bytes();
            header.copy_from_slice(&[0x82, high, low]);
        }
        Some(sdu)
    }

    fn other(&self) -> Role {
        if self.role == Role::Peer { Role::Backend } else { Role::Peer }
    }

    fn expect_next(&mut self) {
        let next = self.sdu(self.other(), self.side.received);
        (self.matched, self.side.has_all) = (0, next.is_none());
        self.expected = next.unwrap_or_default();
    }

    /// The SDU to send now. The caller counts it in `sent`.
    pub(crate) fn next_sdu(&self) -> Option<Vec<u8>> {
        let has_heard = self.side.has_all || self.side.received > 0;
        let is_silent = self.script.silence.is_some_and(|silence| match self.role {
            Role::Peer => self.sent >= silence.up && !self.has_resumed,
            Role::Backend => self.sent >= silence.down && self.side.received <= silence.up,
        });
        (!is_silent && (has_heard || self.script.listener != Some(self.role)))
            .then(|| self.sdu(self.role, self.sent))?
    }

    pub(crate) fn unsent(&self) -> usize {
        lengths(self.script, self.role).len() - self.sent
    }

    pub(crate) fn wants_to_close(&self) -> bool {
        self.script.closer == self.role
            && (self.side.has_all || self.script.half_close)
            && self.unsent() == 0
            && !self.takes_datagrams
    }

    /// Takes an SDU, or a part of one that `continues`.
    pub(crate) fn receive_part(&mut self, bytes: &[u8], continues: bool, now: Duration) {
        if !continues && self.parts.is_empty() {
            return self.receive(bytes, now);
        }
        self.parts.extend_from_slice(bytes);
        if !continues {
            let sdu = std::mem::take(&mut self.parts);
            self.receive(&sdu, now);
        }
    }

    /// Takes an SDU, or without bounds, any piece of the stream.
    pub(crate) fn receive(&mut self, mut bytes: &[u8], now: Duration) {
        let who = (self.role, self.flow);
        self.side.received_at = now;
        if self.takes_datagrams {
            return self.receive_datagram(bytes);
        }
        if self.keeps_boundaries {
            let rest = self.expected.len() - self.matched;
            assert!(!self.is_cut && bytes.len() <= rest, "{who:?}: wrong SDU length");
            self.is_cut = bytes.len() < rest;
            if rest == 0 {
                assert!(!self.side.has_all, "{who:?}: a surplus empty SDU");
                self.advance(0);
            }
        }
        while !bytes.is_empty() {
            let rest = &self.expected[self.matched..];
            let len = rest.len().min(bytes.len());
            assert!(len > 0 && rest[..len] == bytes[..len], "{who:?}: wrong or surplus data");
            bytes = &bytes[len..];
            self.advance(len);
        }
    }

    fn receive_datagram(&mut self, bytes: &[u8]) {
        let mut sdus = (0..).map_while(|number| self.sdu(self.other(), number));
        assert!(sdus.any(|sdu| sdu == bytes), "flow {}: a datagram was never sent", self.flow);
        self.side.received += 1;
    }

    pub(crate) fn skip(&mut self, gap: Gap) {
        let who = (self.role, self.flow);
        if self.takes_datagrams {
            return self.side.gaps.push(gap);
        }
        assert!(gap.offset == self.position && gap.len > 0, "{who:?}: {gap:?} is misplaced");
        while self.position < gap.offset + gap.len {
            assert!(!self.side.has_all, "{who:?}: {gap:?} reaches beyond the data");
            let left = (gap.offset + gap.len - self.position) as usize;
            self.advance(left.min(self.expected.len() - self.matched));
        }
        self.is_cut = false;
        self.side.gaps.push(gap);
    }

    fn advance(&mut self, len: usize) {
        (self.matched, self.position) = (self.matched + len, self.position + len as u64);
        if self.matched == self.expected.len() {
            self.side.received += 1;
            self.expect_next();
        }
    }

    /// To be called when nothing more will arrive.
    pub(crate) fn finish(&self) -> Side {
        assert!(!self.is_cut, "{:?}: an SDU was cut short", (self.role, self.flow));
        self.side.clone()
    }

    pub(crate) fn begin(&mut self) {
        assert_eq!(self.side.end, End::Unaware, "flow {} opens twice", self.flow);
        self.side.end = End::Open;
    }
}

/// Holds a reader to its [`Pace`].
pub(crate) struct Reader {
    pace: Pace,
    ready_at: Duration,
}

impl Reader {
    pub(crate) fn new(pace: Pace) -> Self {
        Self { pace, ready_at: Duration::ZERO }
    }

    /// Whether it may read now, which it then has to.
    pub(crate) fn takes_turn(&mut self, now: Duration) -> bool {
        let is_ready = self.ready_at <= now;
        if is_ready {
            self.ready_at = now + self.pace.pause + std::mem::take(&mut self.pace.stall);
        }
        is_ready
    }

    pub(crate) fn deadline(&self, now: Duration) -> Option<Duration> {
        Some(self.ready_at).filter(|&at| at > now)
    }
}
