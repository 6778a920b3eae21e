//! The flags for secure cards.

use std::collections::BTreeMap;
use std::path::PathBuf;

use tpgate_ota::Profile;

use super::card_file::Record;
use super::faults::{Fault, Injection};
use super::roster::{self, Roster};
use crate::scenario::{Count, Pause, SecureFleet, Share};

#[derive(Debug, clap::Args)]
#[group(id = "secure_cards")]
#[command(next_help_heading = "Secure cards")]
pub(crate) struct Options {
    #[command(flatten)]
    pub(super) roster: Roster,
    /// Listen for SMPP here. A card then connects only when a push has woken it
    #[arg(long, value_name = "ADDRESS", requires = roster::SOURCE)]
    pub(super) smsc: Option<String>,
    /// End the run when the platform has unbound its last SMPP session
    #[arg(long, requires = "smsc")]
    pub(super) until_unbind: bool,
    /// How long an SMS takes in each direction: 2s, 1s..5s or exp:3s [default: 0s]
    #[arg(long, value_name = "TIMES", requires = "smsc")]
    pub(super) sms_delay: Option<Pause>,
    /// The most messages that the SMSC takes in a second. It throttles the others
    #[arg(long, value_name = "N", requires = "smsc")]
    pub(super) sms_rate: Option<Count>,
    /// Cards that no SMS reaches, such as 5%
    #[arg(long, value_name = "SHARE", requires = "smsc")]
    switched_off: Option<Share>,
    /// Cards that fail: wrong-key=1%, counter=1%, vanish=1%, sw-6A82=1% or status-07=1%
    #[arg(long, value_name = "FAULT=SHARE", value_delimiter = ',', requires = roster::SOURCE)]
    inject: Vec<Injection>,
    /// The cards' applications, in hexadecimal [default: B00000,B00120]
    #[arg(long, value_name = "TAR", value_delimiter = ',', value_parser = octets::<3>, requires = roster::SOURCE)]
    tar: Vec<[u8; 3]>,
    /// The least that a packet's first SPI byte has to ask for, such as 16 [default: 00]
    #[arg(long, value_name = "HEX", value_parser = octets::<1>, requires = roster::SOURCE)]
    minimum_security: Option<[u8; 1]>,
    /// How long a card takes for each INSTALL, LOAD, DELETE and STORE DATA [default: 0s]
    #[arg(long, value_name = "TIMES", requires = roster::SOURCE)]
    pub(super) management_time: Option<Pause>,
    /// After the run, write the files that commands have changed to this CSV file
    #[arg(long, value_name = "FILE", requires = roster::SOURCE)]
    pub(super) save_files: Option<PathBuf>,
}

fn octets<const N: usize>(text: &str) -> Result<[u8; N], String> {
    let bytes = tpgate_text::parse_hex(text).ok().and_then(|bytes| bytes.try_into().ok());
    bytes.ok_or_else(|| format!("write {} hexadecimal digits", 2 * N))
}

impl Options {
    /// `None` if no flag names any cards.
    pub(crate) fn read_cards(&self) -> anyhow::Result<Option<Vec<Record>>> {
        self.roster.read()
    }

    /// What the cards need of the scenario.
    pub(crate) fn fleet(&self, cards: usize) -> SecureFleet {
        SecureFleet { cards, is_pushed: self.smsc.is_some(), ends_with_unbind: self.until_unbind }
    }

    pub(super) fn profile(&self) -> Profile {
        let mut profile = Profile::default();
        if !self.tar.is_empty() {
            profile.tars.clone_from(&self.tar);
        }
        profile.minimum_security = self.minimum_security.map_or(0, |[level]| level);
        profile
    }

    pub(super) fn faults(&self) -> Vec<Injection> {
        let off = self.switched_off.map(|share| Injection { fault: Fault::SwitchedOff, share });
        self.inject.iter().copied().chain(off).collect()
    }

    /// It leaves out the key seed, from which every key follows.
    pub(super) fn describe(&self, cards: usize, profile: &Profile) -> BTreeMap<String, String> {
        let path = |path: &Option<PathBuf>| path.as_ref().map(|path| path.display().to_string());
        let source = path(&self.roster.cards).unwrap_or_else(|| "a seed".to_owned());
        let tars: Vec<_> = profile.tars.iter().map(hex::encode_upper).collect();
        let faults: Vec<_> = self.faults().iter().map(Injection::to_string).collect();
        let load = if self.until_unbind {
            "woken by SMS, until the platform unbinds"
        } else {
            "woken by SMS"
        };
        let entries = [
            ("cards", Some(format!("{cards}, from {source}"))),
            ("script", Some("the platform's secured commands".to_owned())),
            ("load", self.smsc.as_ref().map(|_| load.to_owned())),
            ("tars", Some(tars.join(", "))),
            ("security", self.minimum_security.map(|[level]| format!("at least {level:02X}"))),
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
