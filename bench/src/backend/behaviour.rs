//! What the backend says, whatever carries it.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::ensure;
use fastrand::Rng;

use crate::scenario::{Cursor, Message, Payload, Script};

/// The most that a script may say without being asked again.
const MAX_SPEECH: u64 = 64 << 20;
/// What a waiting reply costs beside its bytes.
const OVERHEAD: usize = 64;

#[derive(Debug)]
pub(super) enum Behaviour {
    Echo,
    Sink,
    Scripted(Script),
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Reply<B> {
    Sdu(B),
    Close,
    /// The peer has left the script.
    Fail,
}

impl Reply<&[u8]> {
    pub(super) fn keep(self) -> Reply<Vec<u8>> {
        match self {
            Self::Sdu(sdu) => Reply::Sdu(sdu.to_vec()),
            Self::Close => Reply::Close,
            Self::Fail => Reply::Fail,
        }
    }
}

impl Reply<Vec<u8>> {
    pub(super) fn view(&self) -> Reply<&[u8]> {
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
pub(super) struct Dialogue {
    cursor: Cursor,
    received: usize,
}

impl Behaviour {
    pub(super) fn scripted(script: Script) -> anyhow::Result<Self> {
        let mut speech = 0u64;
        for step in &script.steps {
            let reply = u64::from(step.expect.largest()) + OVERHEAD as u64;
            let unasked = speech.saturating_add(reply.saturating_mul(step.repeat.0));
            speech = if step.sends() { reply } else { unasked };
            ensure!(
                speech <= MAX_SPEECH,
                "the server would say more than 64 MiB at once: put steps that send in between"
            );
        }
        Ok(Self::Scripted(script))
    }

    pub(super) fn open(&self, rng: &mut Rng, mut say: impl FnMut(Reply<&[u8]>)) -> Dialogue {
        let mut dialogue = Dialogue::default();
        if let Self::Scripted(script) = self {
            dialogue.speak_unasked(script, rng, &mut say);
        }
        dialogue
    }

    #[inline]
    pub(super) fn hear(
        &self,
        dialogue: &mut Dialogue,
        sdu: &[u8],
        rng: &mut Rng,
        mut say: impl FnMut(Reply<&[u8]>),
    ) {
        match self {
            Self::Echo => say(Reply::Sdu(sdu)),
            Self::Sink => {}
            Self::Scripted(script) => {
                // On a stream, one SDU may hold the end of a request and the start of the next.
                let mut rest = sdu;
                while let Some(part) = rest
                    .split_off(..dialogue.wanted(script).min(rest.len()))
                    .filter(|part| !part.is_empty())
                {
                    dialogue.hear(script, part, rng, &mut say);
                }
            }
        }
    }
}

impl Dialogue {
    /// The bytes that the request still lacks, as far as that is known. At least 1.
    fn wanted(&self, script: &Script) -> usize {
        let len = script.step(self.cursor).and_then(|step| step.send.fixed_len());
        len.map_or(usize::MAX, |len| (len as usize).saturating_sub(self.received).max(1))
    }

    fn hear(
        &mut self,
        script: &Script,
        sdu: &[u8],
        rng: &mut Rng,
        say: &mut impl FnMut(Reply<&[u8]>),
    ) {
        let step = script.step(self.cursor);
        let Some((step, complete)) =
            step.and_then(|step| Some((step, step.send.accepts(self.received, sdu)?)))
        else {
            return say(Reply::Fail);
        };
        if step.expect == Message::Echo {
            say(Reply::Sdu(sdu));
        }
        self.received = if complete { 0 } else { self.received + sdu.len() };
        if complete {
            speak(&step.expect, rng, say);
            script.advance(&mut self.cursor);
            self.speak_unasked(script, rng, say);
        }
    }

    fn speak_unasked(
        &mut self,
        script: &Script,
        rng: &mut Rng,
        say: &mut impl FnMut(Reply<&[u8]>),
    ) {
        while let Some(step) = script.step(self.cursor) {
            if step.sends() {
                return;
            }
            speak(&step.expect, rng, say);
            script.advance(&mut self.cursor);
        }
        if script.server_closes {
            say(Reply::Close);
        }
    }
}

fn speak(message: &Message, rng: &mut Rng, say: &mut impl FnMut(Reply<&[u8]>)) {
    match message {
        Message::Nothing | Message::Echo => {}
        Message::Literal(bytes) => say(Reply::Sdu(bytes)),
        Message::Sized(sizes) => {
            let payload = Payload { len: sizes.draw(rng), serial: rng.u64(..) };
            let mut bytes = Vec::with_capacity(payload.len as usize);
            payload.write(0..payload.len as usize, &mut bytes);
            say(Reply::Sdu(&bytes));
        }
    }
}

/// The replies of one connection that wait for the delay, oldest first.
#[derive(Debug, Default)]
pub(super) struct Delayed {
    replies: VecDeque<(Instant, u64, Reply<Vec<u8>>)>,
    pub(super) bytes: usize,
}

impl Delayed {
    pub(super) fn push(&mut self, due: Instant, flow: u64, reply: Reply<&[u8]>) {
        let reply = reply.keep();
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
pub(super) struct Service {
    pub(super) behaviour: Behaviour,
    pub(super) delay: Duration,
    pub(super) rng: Rng,
}

impl Service {
    /// When the replies to what has just been read are due, unless that is at once.
    pub(super) fn due(&self) -> Option<Instant> {
        (!self.delay.is_zero()).then(|| Instant::now() + self.delay)
    }
}
