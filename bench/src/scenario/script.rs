//! The dialogue of one session. `load` plays the card's part, and `backend` the server's.

use std::fmt::{self, Display};
use std::str::FromStr;

use serde::Deserialize;
use tpgate_text::is_keyword;

use super::values::{Count, Pause, Sizes, deserialize_from_text};
use crate::result::Timings;

deserialize_from_text!(Message, Repeat);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) enum Message {
    #[default]
    Nothing,
    /// The request, returned.
    Echo,
    Literal(Vec<u8>),
    /// Bytes that the sender generates. The receiver checks only their number.
    Sized(Sizes),
}

impl Message {
    /// The length, if it is always the same.
    pub(crate) fn fixed_len(&self) -> Option<u32> {
        match self {
            Self::Nothing => Some(0),
            Self::Echo => None,
            Self::Literal(bytes) => Some(bytes.len() as u32),
            Self::Sized(sizes) => sizes.fixed(),
        }
    }

    /// The greatest length, where an echo counts as 0.
    pub(crate) fn largest(&self) -> u32 {
        match self {
            Self::Sized(sizes) => sizes.largest(),
            _ => self.fixed_len().unwrap_or(0),
        }
    }

    /// Takes the next SDU of this message, of which `offset` bytes came before. Returns whether
    /// the message is complete now, or `None` if the SDU is wrong.
    pub(crate) fn accepts(&self, offset: usize, sdu: &[u8]) -> Option<bool> {
        let end = offset + sdu.len();
        match (self, self.fixed_len().map(|len| len as usize)) {
            (Self::Literal(bytes), _) if bytes.get(offset..end) != Some(sdu) => None,
            (_, Some(len)) => (end <= len).then_some(end == len),
            (Self::Sized(sizes), None) => sizes.allows(sdu.len()).then_some(true),
            (_, None) => None,
        }
    }
}

impl FromStr for Message {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let bytes = match text.split_once(':') {
            Some(("text", text)) => text.as_bytes().to_vec(),
            Some(("hex", digits)) => tpgate_text::parse_hex(digits)
                .map_err(|_| "after \"hex:\" write pairs of the digits 0 to 9 and A to F")?,
            _ if is_keyword(text, "echo") => return Ok(Self::Echo),
            _ if is_keyword(text, "nothing") => return Ok(Self::Nothing),
            _ => {
                // Leading zeros are the mark of hexadecimal without its prefix.
                let sizes = text.parse().ok().filter(|_| !text.starts_with('0'));
                return sizes.map(Self::Sized).ok_or_else(|| {
                    format!(
                        "{text:?} is not a message: write a size such as 128 or \"64..512\", \
                         \"hex:01 02\", \"text:hello\", \"echo\" or \"nothing\""
                    )
                });
            }
        };
        if bytes.is_empty() {
            return Err("a message cannot be empty: write \"nothing\"".into());
        }
        Ok(Self::Literal(bytes))
    }
}

impl Display for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Nothing => f.write_str("nothing"),
            Self::Echo => f.write_str("echo"),
            Self::Literal(bytes) => write!(f, "{} given bytes", bytes.len()),
            Self::Sized(sizes) => write!(f, "{sizes} bytes"),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Repeat(pub(crate) u64);

impl Repeat {
    pub(crate) const FOREVER: Self = Self(u64::MAX);
}

impl Default for Repeat {
    fn default() -> Self {
        Self(1)
    }
}

impl FromStr for Repeat {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if is_keyword(text, "forever") {
            return Ok(Self::FOREVER);
        }
        text.parse().map(|Count(count)| Self(count)).map_err(|error| error + ", or \"forever\"")
    }
}

/// One exchange, or several alike.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Step {
    /// For results.
    pub(crate) name: Option<String>,
    pub(crate) send: Message,
    pub(crate) expect: Message,
    pub(crate) repeat: Repeat,
    /// The wait before sending, in place of the scenario's.
    pub(crate) think: Option<Pause>,
}

impl Step {
    pub(crate) fn sends(&self) -> bool {
        !matches!(self.send, Message::Nothing)
    }

    pub(super) fn fault(&self) -> Option<&'static str> {
        match (&self.send, &self.expect) {
            (Message::Echo, _) => Some("a card cannot send \"echo\": give a size, hex or text"),
            (Message::Nothing, Message::Nothing) => Some("this step is empty: add send or expect"),
            (Message::Nothing, Message::Echo) => Some("there is nothing to echo: add send"),
            (Message::Nothing, _) if self.think.is_some() => {
                Some("think is the wait before sending: move it to a step that sends")
            }
            _ => None,
        }
    }
}

impl Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "send {}, expect {}", self.send, self.expect)?;
        if let Some(think) = self.think {
            write!(f, ", think {think}")?;
        }
        match self.repeat {
            Repeat(1) => Ok(()),
            Repeat::FOREVER => f.write_str(", forever"),
            Repeat(count) => write!(f, ", {count} times"),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Script {
    /// Never empty.
    pub(crate) steps: Vec<Step>,
    pub(crate) server_closes: bool,
}

/// A place in a script: the step, and how often it has been repeated.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Cursor {
    step: u32,
    done: u64,
}

impl Cursor {
    pub(crate) fn step_index(self) -> usize {
        self.step as usize
    }
}

impl Script {
    /// The steps whose latency is measured apart. A lone step's latency is that of the whole run.
    pub(crate) fn timed_steps(&self) -> &[Step] {
        let count = if self.steps.len() > 1 { self.steps.len() } else { 0 };
        &self.steps[..count.min(Timings::MAX_STEPS)]
    }

    pub(crate) fn is_endless(&self) -> bool {
        self.steps.iter().any(|step| step.repeat == Repeat::FOREVER)
    }

    /// The step at `cursor`, or `None` once the script has ended.
    pub(crate) fn step(&self, cursor: Cursor) -> Option<&Step> {
        self.steps.get(cursor.step as usize)
    }

    pub(crate) fn advance(&self, cursor: &mut Cursor) {
        cursor.done += 1;
        if self.step(*cursor).is_some_and(|step| cursor.done == step.repeat.0) {
            *cursor = Cursor { step: cursor.step + 1, done: 0 };
        }
    }
}
