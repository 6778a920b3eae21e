//! Where the cards come from: a file or a seed, and the counters of an earlier run.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use tpgate_ota::{Key, Keys};
use tpgate_transport::Identity;

use super::card_file::{self, MAX_CARDS, Record};
use crate::scenario::Count;

/// The group of the flags that each name a source of cards.
pub(super) const SOURCE: &str = "card_source";
const MAX_FILE_MIB: u32 = 2048;
const DEFAULT_COUNT: u64 = 1000;
/// Country code 999 is not assigned, so no real card or phone has these numbers.
const FIRST_ICCID: u64 = 899_990_000_000_000_000;
const FIRST_MSISDN: u64 = 999_000_000_000;

#[derive(Debug, clap::Args)]
#[group(skip)]
pub(super) struct Roster {
    /// A CSV file of cards: iccid, kic and kid, and optionally msisdn, counter and key_version
    #[arg(long, value_name = "FILE", group = SOURCE)]
    pub(super) cards: Option<PathBuf>,
    /// Make up cards, with keys that follow from this text
    #[arg(long, value_name = "TEXT", group = SOURCE)]
    key_seed: Option<String>,
    /// How many cards to make up [default: 1000]
    #[arg(long, value_name = "N", requires = "key_seed", conflicts_with = "cards")]
    card_count: Option<Count>,
    /// The cards' counters between runs. It is read if it exists, and `load` writes it at the end
    #[arg(long, value_name = "FILE", requires = SOURCE)]
    pub(super) counters: Option<PathBuf>,
}

impl Roster {
    /// `None` if no flag names any cards.
    pub(super) fn read(&self) -> anyhow::Result<Option<Vec<Record>>> {
        let mut records = match (&self.cards, &self.key_seed) {
            (Some(path), _) => read_file(path, card_file::cards)?,
            (None, Some(seed)) => derive(seed, self.card_count.map_or(DEFAULT_COUNT, |it| it.0))?,
            (None, None) => return Ok(None),
        };
        let saved = self.saved_counters()?;
        for record in &mut records {
            record.counter = saved.get(&record.iccid).copied().unwrap_or(record.counter);
        }
        Ok(Some(records))
    }

    pub(super) fn saved_counters(&self) -> anyhow::Result<HashMap<Identity, u64>> {
        let path = self.counters.as_ref().filter(|path| path.exists());
        path.map_or(Ok(HashMap::new()), |path| read_file(path, card_file::counters))
    }
}

fn read_file<T>(path: &Path, parse: fn(&str) -> anyhow::Result<T>) -> anyhow::Result<T> {
    let text = tpgate_text::file::read_lossy(path, MAX_FILE_MIB)
        .with_context(|| format!("cannot read {}", path.display()))?;
    parse(&text).with_context(|| path.display().to_string())
}

/// A card's keys depend only on the seed and its ICCID. Platforms have imported them, so this must
/// not change.
pub(crate) fn seeded_keys(seed: &str, iccid: &Identity) -> Keys {
    let master = Key::new(&[0; 16]).expect("AES takes 16 bytes").derive(seed.as_bytes());
    let key = |name| master.derive(format!("{name} {iccid}").as_bytes());
    Keys { kic: key("kic"), kid: key("kid") }
}

fn derive(seed: &str, count: u64) -> anyhow::Result<Vec<Record>> {
    ensure!(count <= MAX_CARDS as u64, "--card-count: the most is 10M");
    let record = |index| {
        let iccid =
            Identity::from_iccid(&with_check_digit(FIRST_ICCID + index)).unwrap_or_default();
        Record {
            keys: seeded_keys(seed, &iccid),
            iccid,
            msisdn: Some(FIRST_MSISDN + index),
            counter: 0,
            key_version: 1,
        }
    };
    Ok((0..count).map(record).collect())
}

/// Appends the Luhn digit that ends an ICCID (ITU-T E.118).
fn with_check_digit(number: u64) -> String {
    let digits = number.to_string();
    let weighted = digits.bytes().rev().zip([2, 1].into_iter().cycle());
    let sum: u32 = weighted
        .map(|(digit, weight)| u32::from(digit - b'0') * weight)
        .map(|n| n / 10 + n % 10)
        .sum();
    format!("{digits}{}", (10 - sum % 10) % 10)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_seed_gives_the_same_cards_in_every_release() {
        assert_eq!(with_check_digit(7_992_739_871), "79927398713");
        let card = derive("1", 2).unwrap().remove(1);
        assert_eq!(
            (card.iccid.to_string(), card.number()),
            ("8999900000000000014".to_owned(), 999_000_000_001)
        );
        // OpenSSL's CMAC gives these too.
        let keys = [card.keys.kic, card.keys.kid].map(|key| hex::encode(key.expose()));
        assert_eq!(keys, ["bc981c38cc3b30864381748edca3f1dc", "a3277f3d65843a4effad3f421faf0b23"]);
    }
}
