//! What the network and the applications can do, and its form in an input.

use strum::VariantArray;

use crate::{Input, push_chunk};

/// Each happens at one end.
#[derive(Clone, Copy)]
pub(super) enum Step<'a> {
    /// So many of the packets on their way arrive.
    Deliver(u8),
    Lose,
    /// A copy of one of them arrives ahead of its turn.
    Repeat(u8),
    /// A damaged copy of the next one arrives.
    Damage {
        at: u8,
        mask: u8,
    },
    /// These bytes arrive in place of the next one.
    Replace(&'a [u8]),
    Insert(&'a [u8]),
    /// Milliseconds pass.
    Wait(u16),
    /// The time until the end's deadline passes.
    Expire,
    Act(Action, u16),
}

#[derive(Clone, Copy, VariantArray)]
pub(super) enum Action {
    Send,
    SendExpedited,
    Read,
    Confirm,
    Close,
    Abort,
    StopReceiving,
    ChangeNetwork,
}

impl<'a> Step<'a> {
    /// Returns the side too.
    pub(super) fn read(input: &mut Input<'a>) -> (usize, Self) {
        let first = input.u8();
        let step = match first >> 1 & 15 {
            0 => Self::Deliver(input.u8()),
            1 => Self::Lose,
            2 => Self::Repeat(input.u8()),
            3 => Self::Damage { at: input.u8(), mask: input.u8() },
            4 => Self::Replace(input.chunk()),
            5 => Self::Insert(input.chunk()),
            6 => Self::Wait(input.u16()),
            7 => Self::Expire,
            code => Self::Act(Action::VARIANTS[usize::from(code - 8)], input.u16()),
        };
        (usize::from(first & 1), step)
    }

    pub(super) fn write(self, side: usize, out: &mut Vec<u8>) {
        let chunk = |bytes| {
            let mut chunk = Vec::new();
            push_chunk(bytes, &mut chunk);
            chunk
        };
        let (code, arguments) = match self {
            Self::Deliver(count) => (0, vec![count]),
            Self::Lose => (1, vec![]),
            Self::Repeat(index) => (2, vec![index]),
            Self::Damage { at, mask } => (3, vec![at, mask]),
            Self::Replace(packet) => (4, chunk(packet)),
            Self::Insert(packet) => (5, chunk(packet)),
            Self::Wait(millis) => (6, millis.to_be_bytes().into()),
            Self::Expire => (7, vec![]),
            Self::Act(action, argument) => (8 + action as u8, argument.to_be_bytes().into()),
        };
        out.push(code << 1 | side as u8);
        out.extend(arguments);
    }
}
