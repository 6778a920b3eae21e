//! The flags for secure cards. Each is also a key of a scenario file.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::str::FromStr;

use serde::Deserialize;
use tpgate_ota::Profile;

use super::card_file::Record;
use super::faults::{Fault, Injection};
use super::roster::Roster;
use crate::scenario::{Count, Pause, SecureFleet, Share, Source, Switch};

#[derive(Debug, Default, Deserialize, clap::Args)]
#[serde(default)]
#[group(id = "secure_cards")]
#[command(next_help_heading = "Secure cards (each is also a key of a scenario file)")]
pub(crate) struct Options {
    #[command(flatten)]
    #[serde(skip)]
    pub(super) roster: Roster,
    /// Listen for SMPP here. A card then connects only when a push has woken it
    #[arg(long, value_name = "ADDRESS")]
    pub(super) smsc: Option<String>,
    /// End the run when the platform has unbound its last SMPP session
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    until_unbind: Option<Switch>,
    /// How long an SMS takes in each direction: 2s, 1s..5s or exp:3s [default: 0s]
    #[arg(long, value_name = "TIMES")]
    pub(super) sms_delay: Option<Pause>,
    /// The most messages that the SMSC takes in a second. It throttles the others
    #[arg(long, value_name = "N")]
    pub(super) sms_rate: Option<Count>,
    /// Cards that no SMS reaches, such as 5%
    #[arg(long, value_name = "SHARE")]
    switched_off: Option<Share>,
    /// Cards that fail: wrong-key=1%, counter=1%, vanish=1%, sw-6A82=1% or status-07=1%
    #[arg(long, value_name = "FAULT=SHARE", value_delimiter = ',')]
    inject: Option<Vec<Injection>>,
    /// The cards' applications, in hexadecimal [default: B00000,B00120]
    #[arg(long, value_name = "TAR", value_delimiter = ',')]
    tar: Option<Vec<Octets<3>>>,
    /// The least that a packet's first SPI byte has to ask for, such as 16 [default: 00]
    #[arg(long, value_name = "HEX")]
    minimum_security: Option<Octets<1>>,
    /// How long a card takes for each INSTALL, LOAD, DELETE and STORE DATA [default: 0s]
    #[arg(long, value_name = "TIMES")]
    pub(super) management_time: Option<Pause>,
    /// After the run, write the files that commands have changed to this CSV file
    #[arg(long, value_name = "FILE")]
    pub(super) save_files: Option<PathBuf>,
}

/// This many octets, in hexadecimal.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "String")]
struct Octets<const N: usize>([u8; N]);

impl<const N: usize> FromStr for Octets<N> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let bytes = tpgate_text::parse_hex(text).ok().and_then(|bytes| bytes.try_into().ok());
        bytes.map(Self).ok_or_else(|| format!("write {} hexadecimal digits", 2 * N))
    }
}

impl<const N: usize> TryFrom<String> for Octets<N> {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl Options {
    /// Fills in what the flags leave open from the scenario file, and refuses what has no effect.
    pub(crate) fn over(mut self, source: &mut Source) -> anyhow::Result<Self> {
        let mut file: Self = source.secure_keys()?;
        file.save_files = file.save_files.map(|path| source.folder_of("save_files").join(path));
        self.roster = self.roster.over(source)?;
        let (has_cards, has_smsc) =
            (self.roster.is_given(), self.smsc.is_some() || file.smsc.is_some());
        let cards = (has_cards, "this needs --cards or --key-seed, or their keys");
        let smsc = (has_smsc, "this needs --smsc, or its key");
        macro_rules! take {
            ($needs:ident: $($key:ident)*) => {$(
                if self.$key.is_some() {
                    source.overrule(stringify!($key));
                }
                self.$key = self.$key.or(file.$key);
                if let (Some(_), (false, fault)) = (&self.$key, $needs) {
                    return Err(source.error(stringify!($key), fault));
                }
            )*};
        }
        take!(cards: smsc inject tar minimum_security management_time save_files);
        take!(smsc: until_unbind sms_delay sms_rate switched_off);
        if self.roster.counters.is_some() && !has_cards {
            return Err(source.error("counters", cards.1));
        }
        Ok(self)
    }

    pub(super) fn ends_with_unbind(&self) -> bool {
        self.until_unbind.is_some_and(|switch| switch.0)
    }

    /// `None` if nothing names any cards.
    pub(crate) fn read_cards(&self) -> anyhow::Result<Option<Vec<Record>>> {
        self.roster.read()
    }

    /// What the cards need of the scenario.
    pub(crate) fn fleet(&self, cards: usize) -> SecureFleet {
        SecureFleet {
            cards,
            is_pushed: self.smsc.is_some(),
            ends_with_unbind: self.ends_with_unbind(),
        }
    }

    pub(super) fn profile(&self) -> Profile {
        let mut profile = Profile::default();
        if let Some(tars) = self.tar.as_ref().filter(|tars| !tars.is_empty()) {
            profile.tars = tars.iter().map(|tar| tar.0).collect();
        }
        profile.minimum_security = self.minimum_security.map_or(0, |Octets([level])| level);
        profile
    }

    pub(super) fn faults(&self) -> Vec<Injection> {
        let off = self.switched_off.map(|share| Injection { fault: Fault::SwitchedOff, share });
        self.inject.iter().flatten().copied().chain(off).collect()
    }

    /// It leaves out the key seed, from which every key follows.
    pub(super) fn describe(&self, cards: usize, profile: &Profile) -> BTreeMap<String, String> {
        let path = |path: &Option<PathBuf>| path.as_ref().map(|path| path.display().to_string());
        let source = path(&self.roster.cards).unwrap_or_else(|| "a seed".to_owned());
        let tars: Vec<_> = profile.tars.iter().map(hex::encode_upper).collect();
        let faults: Vec<_> = self.faults().iter().map(Injection::to_string).collect();
        let load = if self.ends_with_unbind() {
            "woken by SMS, until the platform unbinds"
        } else {
            "woken by SMS"
        };
        let entries = [
            ("cards", Some(format!("{cards}, from {source}"))),
            ("script", Some("the platform's secured commands".to_owned())),
            ("load", self.smsc.as_ref().map(|_| load.to_owned())),
            ("tars", Some(tars.join(", "))),
            (
                "security",
                self.minimum_security.map(|Octets([level])| format!("at least {level:02X}")),
            ),
            ("management", self.management_time.map(|time| format!("{time} a command"))),
            ("faults", Some(faults.join(", ")).filter(|text| !text.is_empty())),
            ("counters", path(&self.roster.counters)),
            ("save_files", path(&self.save_files)),
            ("smsc", self.smsc.clone()),
            ("sms_delay", self.sms_delay.map(|delay| delay.to_string())),
            ("sms_rate", self.sms_rate.map(|rate| format!("{} a second", rate.0))),
        ];
        entries.into_iter().filter_map(|(key, value)| Some((key.to_owned(), value?))).collect()
    }
}
