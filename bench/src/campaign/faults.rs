//! Failures that a share of the cards is made to have.

use std::fmt::{self, Display};
use std::str::FromStr;

use anyhow::ensure;
use fastrand::Rng;

use crate::scenario::{Share, deserialize_from_text};

deserialize_from_text!(Injection);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fault {
    SwitchedOff,
    /// The card's KID is not the one in the file.
    WrongKey,
    /// The card's counter is ahead of the one in the file.
    Counter,
    /// The card falls silent at its first command on a link.
    Vanish,
    StatusWord(u16),
    Status(u8),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Injection {
    pub(super) fault: Fault,
    pub(super) share: Share,
}

impl FromStr for Injection {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let unknown = || "write wrong-key, counter, vanish, sw-XXXX or status-XX, and a share as in vanish=1%";
        let (name, share) = text.split_once('=').ok_or_else(unknown)?;
        let name = name.trim().to_lowercase().replace('_', "-");
        let (kind, code) = name.split_once('-').unwrap_or((&name, ""));
        let fault = match (kind, code, &tpgate_text::parse_hex(code).unwrap_or_default()[..]) {
            ("wrong", "key", _) => Fault::WrongKey,
            ("counter", "", _) => Fault::Counter,
            ("vanish", "", _) => Fault::Vanish,
            ("sw", _, &[high, low]) => Fault::StatusWord(u16::from_be_bytes([high, low])),
            ("status", _, &[status]) if status != 0 => Fault::Status(status),
            _ => return Err(unknown().to_owned()),
        };
        Ok(Self { fault, share: share.parse()? })
    }
}

impl Display for Injection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.fault {
            Fault::SwitchedOff => f.write_str("switched-off"),
            Fault::WrongKey => f.write_str("wrong-key"),
            Fault::Counter => f.write_str("counter"),
            Fault::Vanish => f.write_str("vanish"),
            Fault::StatusWord(word) => write!(f, "sw-{word:04X}"),
            Fault::Status(status) => write!(f, "status-{status:02X}"),
        }?;
        write!(f, "={}", self.share)
    }
}

/// Returns each card's fault. Each share is met to the nearest card.
pub(super) fn assign(
    injections: &[Injection],
    cards: usize,
    seed: u64,
) -> anyhow::Result<Vec<Option<Fault>>> {
    let sum: f64 = injections.iter().map(|injection| injection.share.0).sum();
    ensure!(
        sum <= 1.0 + 1e-9,
        "--inject and --switched-off add up to more than 100%: lower a share"
    );
    let faults = injections.iter().flat_map(|&Injection { fault, share }| {
        std::iter::repeat_n(Some(fault), (share.0 * cards as f64).round() as usize)
    });
    let mut faults: Vec<_> = faults.chain(std::iter::repeat(None)).take(cards).collect();
    Rng::with_seed(seed).shuffle(&mut faults);
    Ok(faults)
}
