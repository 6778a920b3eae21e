//! The application at either end of a flow: it follows its script and checks what arrives.

use std::sync::LazyLock;
use std::time::Duration;

use fastrand::Rng;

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
    /// The SDUs that arrived whole.
    pub received: usize,
    /// Whether that is all of the script's.
    pub has_all: bool,
    /// When the last data arrived.
    pub received_at: Duration,
    /// Its own SDUs that it was told have arrived.
    pub confirmed: usize,
}

pub(crate) struct Party<'a> {
    pub(crate) script: &'a Script,
    pub(crate) side: Side,
    pub(crate) sent: usize,
    /// Whether SDUs keep their boundaries on the way here.
    pub(crate) has_bounds: bool,
    flow: usize,
    role: Role,
    /// The SDU that is arriving, and how much of it has.
    expected: Vec<u8>,
    matched: usize,
}

fn lengths(script: &Script, sender: Role) -> &[usize] {
    if sender == Role::Peer { &script.up } else { &script.down }
}

impl<'a> Party<'a> {
    pub(crate) fn new(flow: usize, role: Role, script: &'a Script) -> Self {
        let mut party = Self {
            script,
            side: Side::default(),
            sent: 0,
            has_bounds: true,
            flow,
            role,
            expected: Vec::new(),
            matched: 0,
        };
        party.expect_next();
        party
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

    fn expect_next(&mut self) {
        let sender = if self.role == Role::Peer { Role::Backend } else { Role::Peer };
        self.expected = self.sdu(sender, self.side.received).unwrap_or_default();
        (self.matched, self.side.has_all) = (0, self.expected.is_empty());
    }

    /// The SDU to send now. The caller counts it in `sent`.
    pub(crate) fn next_sdu(&self) -> Option<Vec<u8>> {
        let has_heard = self.side.has_all || self.side.received > 0;
        (has_heard || self.script.listener != Some(self.role))
            .then(|| self.sdu(self.role, self.sent))?
    }

    pub(crate) fn unsent(&self) -> usize {
        lengths(self.script, self.role).len() - self.sent
    }

    pub(crate) fn wants_to_close(&self) -> bool {
        self.script.closer == self.role && self.side.has_all && self.unsent() == 0
    }

    /// Takes an SDU, or without bounds, any piece of the stream.
    pub(crate) fn receive(&mut self, mut bytes: &[u8], now: Duration) {
        let who = (self.role, self.flow);
        assert!(
            !self.has_bounds || bytes.len() == self.expected.len(),
            "{who:?}: wrong SDU length"
        );
        while !bytes.is_empty() {
            let rest = &self.expected[self.matched..];
            let len = rest.len().min(bytes.len());
            assert!(len > 0 && rest[..len] == bytes[..len], "{who:?}: wrong or surplus data");
            (bytes, self.matched) = (&bytes[len..], self.matched + len);
            if self.matched == self.expected.len() {
                self.side.received += 1;
                self.expect_next();
            }
        }
        self.side.received_at = now;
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
