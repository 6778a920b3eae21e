//! The backend's replies, apart from the mode that carries them.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::ensure;
use fastrand::Rng;

use crate::scenario::{Cursor, Message, Payload, Script};

/// The most bytes that a script may send between two requests.
const MAX_BURST: u64 = 64 << 20;
/// The memory that a queued reply takes beside its bytes.
const OVERHEAD: usize = 64;

#[derive(Debug)]
pub enum Behaviour {
    Echo,
    Sink,
    Scripted(Script),
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Reply<B> {
    Sdu(B),
    Close,
    /// Resets the flow, because the peer has sent something that the script does not have.
    Fail,
}

impl Reply<&[u8]> {
    pub(super) fn into_owned(self) -> Reply<Vec<u8>> {
        match self {
            Self::Sdu(sdu) => Reply::Sdu(sdu.to_vec()),
            Self::Close => Reply::Close,
            Self::Fail => Reply::Fail,
        }
    }
}

impl Reply<Vec<u8>> {
    pub(super) fn as_borrowed(&self) -> Reply<&[u8]> {
        match self {
            Self::Sdu(sdu) => Reply::Sdu(sdu),
            Self::Close => Reply::Close,
            Self::Fail => Reply::Fail,
        }
    }

    pub(super) fn cost(&self) -> usize {
        OVERHEAD + if let Self::Sdu(sdu) = self { sdu.len() } else { 0 }
    }
}

/// How far one flow has come in the script.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Progress {
    cursor: Cursor,
    received: usize,
}

impl Behaviour {
    pub fn scripted(script: Script) -> anyhow::Result<Self> {
        let mut burst = 0u64;
        for step in &script.steps {
            let reply = u64::from(step.expect.largest()) + OVERHEAD as u64;
            let unprompted = burst.saturating_add(reply.saturating_mul(step.repeat.0));
            burst = if step.sends() { reply } else { unprompted };
            ensure!(
                burst <= MAX_BURST,
                "the server would say more than 64 MiB at once: put steps that send in between"
            );
        }
        Ok(Self::Scripted(script))
    }

    pub(super) fn open(&self, rng: &mut Rng, mut send: impl FnMut(Reply<&[u8]>)) -> Progress {
        let mut progress = Progress::default();
        if let Self::Scripted(script) = self {
            progress.send_unprompted(script, rng, &mut send);
        }
        progress
    }

    #[inline]
    pub(super) fn receive(
        &self,
        progress: &mut Progress,
        sdu: &[u8],
        rng: &mut Rng,
        mut send: impl FnMut(Reply<&[u8]>),
    ) {
        match self {
            Self::Echo => send(Reply::Sdu(sdu)),
            Self::Sink => {}
            Self::Scripted(script) => {
                // On a stream, one SDU may hold the end of a request and the start of the next.
                let mut rest = sdu;
                while let Some(part) = rest
                    .split_off(..progress.missing_bytes(script).min(rest.len()))
                    .filter(|part| !part.is_empty())
                {
                    progress.receive(script, part, rng, &mut send);
                }
            }
        }
    }
}

impl Progress {
    /// The bytes that the request still lacks: at least 1, and `usize::MAX` if its size varies.
    fn missing_bytes(&self, script: &Script) -> usize {
        let len = script.step(self.cursor).and_then(|step| step.send.fixed_len());
        len.map_or(usize::MAX, |len| (len as usize).saturating_sub(self.received).max(1))
    }

    fn receive(
        &mut self,
        script: &Script,
        sdu: &[u8],
        rng: &mut Rng,
        send: &mut impl FnMut(Reply<&[u8]>),
    ) {
        let step = script.step(self.cursor);
        let Some((step, complete)) =
            step.and_then(|step| Some((step, step.send.accepts(self.received, sdu)?)))
        else {
            return send(Reply::Fail);
        };
        if step.expect == Message::Echo {
            send(Reply::Sdu(sdu));
        }
        self.received = if complete { 0 } else { self.received + sdu.len() };
        if complete {
            send_message(&step.expect, rng, send);
            script.advance(&mut self.cursor);
            self.send_unprompted(script, rng, send);
        }
    }

    fn send_unprompted(
        &mut self,
        script: &Script,
        rng: &mut Rng,
        send: &mut impl FnMut(Reply<&[u8]>),
    ) {
        while let Some(step) = script.step(self.cursor) {
            if step.sends() {
                return;
            }
            send_message(&step.expect, rng, send);
            script.advance(&mut self.cursor);
        }
        if script.server_closes {
            send(Reply::Close);
        }
    }
}

fn send_message(message: &Message, rng: &mut Rng, send: &mut impl FnMut(Reply<&[u8]>)) {
    match message {
        Message::Nothing | Message::Echo => {}
        Message::Literal(bytes) => send(Reply::Sdu(bytes)),
        Message::Sized(sizes) => {
            let payload = Payload { len: sizes.draw(rng), serial: rng.u64(..) };
            let mut bytes = Vec::with_capacity(payload.len as usize);
            payload.write(0..payload.len as usize, &mut bytes);
            send(Reply::Sdu(&bytes));
        }
    }
}

/// The replies of one connection that wait for the delay, oldest first.
#[derive(Debug, Default)]
pub struct Delayed {
    replies: VecDeque<(Instant, u64, Reply<Vec<u8>>)>,
    pub(super) bytes: usize,
}

impl Delayed {
    pub(super) fn push(&mut self, due: Instant, flow: u64, reply: Reply<&[u8]>) {
        let reply = reply.into_owned();
        self.bytes += reply.cost();
        self.replies.push_back((due, flow, reply));
    }

    pub(super) fn next_due(&self) -> Option<Instant> {
        self.replies.front().map(|&(due, ..)| due)
    }

    pub(super) fn pop(&mut self, now: Instant) -> Option<(u64, Reply<Vec<u8>>)> {
        let (_, flow, reply) = self.replies.pop_front_if(|(due, ..)| *due <= now)?;
        self.bytes -= reply.cost();
        Some((flow, reply))
    }
}

/// What all connections share.
#[derive(Debug)]
pub struct Service {
    pub behaviour: Behaviour,
    pub delay: Duration,
    pub rng: Rng,
}

impl Service {
    /// When a reply to the present input is due, or `None` if there is no delay.
    pub(super) fn due(&self) -> Option<Instant> {
        (!self.delay.is_zero()).then(|| Instant::now() + self.delay)
    }
}
