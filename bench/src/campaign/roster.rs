//! Where the cards come from: a file or a seed, and the counters of an earlier run.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use serde::Deserialize;
use tpgate_ota::{Key, Keys};
use tpgate_transport::Identity;

use super::card_file::{self, MAX_CARDS, Record};
use crate::scenario::{Count, Source};

/// The group of the flags that each name a source of cards.
const SOURCE: &str = "card_source";
const MAX_FILE_MIB: u32 = 2048;
const DEFAULT_COUNT: u64 = 1000;
/// Country code 999 is not assigned, so no real card or phone has these numbers.
const FIRST_ICCID: u64 = 899_990_000_000_000_000;
const FIRST_MSISDN: u64 = 999_000_000_000;

#[derive(Debug, Default, Deserialize, clap::Args)]
#[serde(default)]
#[group(skip)]
pub(super) struct Roster {
    /// A list of cards: iccid, kic and kid, and optionally msisdn, counter and key_version
    #[arg(long, value_name = "FILE", group = SOURCE)]
    pub(super) cards: Option<PathBuf>,
    /// Make up cards, with keys that follow from this text
    #[arg(long, value_name = "TEXT", group = SOURCE)]
    #[serde(deserialize_with = "key_seed")]
    key_seed: Option<String>,
    /// How many cards to make up [default: 1000]
    #[arg(long, value_name = "N", conflicts_with = "cards")]
    card_count: Option<Count>,
    /// The cards' counters between runs. It is read if it exists, and `load` writes it at the end
    #[arg(long, value_name = "FILE")]
    pub(super) counters: Option<PathBuf>,
}

/// Serde's own message would quote the seed.
fn key_seed<'de, D: serde::Deserializer<'de>>(input: D) -> Result<Option<String>, D::Error> {
    String::deserialize(input)
        .map(Some)
        .map_err(|_| serde::de::Error::custom("put the seed in quotes"))
}

impl Roster {
    /// Fills in what the flags leave open from the scenario file.
    pub(super) fn over(self, source: &mut Source) -> anyhow::Result<Self> {
        let mut file: Self = source.secure_keys()?;
        if self.is_given() {
            (file.cards, file.key_seed) = (None, None);
            file.card_count.take_if(|_| self.cards.is_some());
        }
        if file.cards.is_some() && file.key_seed.is_some() {
            return Err(source.error("cards", "there is a key_seed too: keep one of them"));
        }
        let flags =
            [("card_count", self.card_count.is_some()), ("counters", self.counters.is_some())];
        flags
            .into_iter()
            .filter(|(_, is_given)| *is_given)
            .for_each(|(key, _)| source.overrule(key));
        let beside = |key, path: Option<PathBuf>| path.map(|path| source.folder_of(key).join(path));
        let roster = Self {
            cards: self.cards.or(beside("cards", file.cards)),
            key_seed: self.key_seed.or(file.key_seed),
            card_count: self.card_count.or(file.card_count),
            counters: self.counters.or(beside("counters", file.counters)),
        };
        if roster.card_count.is_some() && roster.key_seed.is_none() {
            return Err(source.error("card_count", "this needs --key-seed, or its key"));
        }
        Ok(roster)
    }

    pub(super) fn is_given(&self) -> bool {
        self.cards.is_some() || self.key_seed.is_some()
    }

    /// `None` if nothing names any cards.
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

fn read_file<T>(path: &Path, parse: fn(Vec<u8>) -> anyhow::Result<T>) -> anyhow::Result<T> {
    let bytes = tpgate_text::file::read(path, MAX_FILE_MIB)
        .with_context(|| format!("cannot read {}", path.display()))?;
    parse(bytes).with_context(|| path.display().to_string())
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
