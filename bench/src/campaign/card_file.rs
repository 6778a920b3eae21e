//! Files of secure cards and of counters.
//!
//! No error quotes a cell, because in a damaged row any cell may be a key.

use std::collections::{HashMap, HashSet};

use anyhow::{Context, ensure};
use tpgate_ota::{Header, Key, Keys};
use tpgate_transport::Identity;

use crate::card_list::cell::ungrouped;
use crate::card_list::{self, AS_TEXT, Wanted};

pub(super) const MAX_CARDS: usize = 10_000_000;
/// In the order of a file without a header.
pub(super) const COLUMNS: [&str; 6] = ["iccid", "kic", "kid", "msisdn", "counter", "key_version"];

#[derive(Clone, Debug)]
pub struct Record {
    pub(super) iccid: Identity,
    pub(super) keys: Keys,
    pub(super) msisdn: Option<u64>,
    /// The last one that was used.
    pub(super) counter: u64,
    pub(super) key_version: u8,
}

impl Record {
    /// The number to which its SMS are sent. A card without an MSISDN goes by its ICCID.
    pub(super) fn number(&self) -> u128 {
        self.msisdn.map_or_else(|| self.iccid.to_string().parse().unwrap_or(0), u128::from)
    }
}

pub fn cards(file: impl AsRef<[u8]>) -> anyhow::Result<Vec<Record>> {
    let (mut records, mut seen) = (Vec::new(), HashSet::new());
    let wanted = Wanted { names: COLUMNS, required: 3, is_chosen: false };
    card_list::read(
        file.as_ref(),
        wanted,
        |iccid, [_, kic, kid, msisdn, counter, key_version]| {
            ensure!(records.len() < MAX_CARDS, "there are too many cards: the most is 10M");
            ensure!(
                seen.insert(iccid.clone()),
                "an earlier row has this ICCID too: delete one, or if a spreadsheet has rounded them, {AS_TEXT}"
            );
            let key_version = optional(key_version, parse_number).map(|it| it.unwrap_or(1));
            records.push(Record {
                iccid,
                keys: Keys { kic: parse_key("kic", kic)?, kid: parse_key("kid", kid)? },
                msisdn: optional(msisdn, parse_msisdn).with_context(|| {
                    format!("the msisdn is not a number of up to 15 digits: mend it, or {AS_TEXT}")
                })?,
                counter: parse_counter(counter)?,
                key_version: key_version
                    .filter(|version| (1..=15).contains(version))
                    .context("the key_version is wrong: write a number from 1 to 15")?
                    as u8,
            });
            Ok(())
        },
    )?;
    ensure!(!records.is_empty(), "it holds no card: give it the columns iccid, kic and kid");
    Ok(records)
}

pub fn counters(file: impl AsRef<[u8]>) -> anyhow::Result<HashMap<Identity, u64>> {
    let mut counters = HashMap::new();
    let wanted = Wanted { names: ["iccid", "counter"], required: 2, is_chosen: false };
    card_list::read(file.as_ref(), wanted, |iccid, [_, counter]| {
        ensure!(counters.len() < MAX_CARDS, "there are too many cards: the most is 10M");
        counters.insert(iccid, parse_counter(counter)?);
        Ok(())
    })?;
    // The file is written over after the run, so it must not be one that holds anything else.
    let text = tpgate_text::file::decode_lossy(file.as_ref());
    let mut rows = text.lines().filter(|line| !line.trim().is_empty());
    let is_plain = |row: &str| {
        !row.contains(['{', '[', '\0'])
            && row.split([',', ';', '\t', '|', ' ']).filter(|it| !it.is_empty()).count() <= 2
    };
    ensure!(
        rows.all(is_plain) && (!counters.is_empty() || text.trim().is_empty()),
        "this is not a file of counters, which has only the columns iccid and counter: name a new file"
    );
    Ok(counters)
}

/// The cell without spaces, and without the marks that make a spreadsheet keep it as text.
fn unmarked(cell: &str) -> String {
    cell.chars().filter(|c| !c.is_whitespace() && !"'\"=\u{200B}\u{FEFF}".contains(*c)).collect()
}

/// `Some(None)` for an empty cell, and `None` for a wrong one.
fn optional(cell: &str, parse: fn(&str) -> Option<u64>) -> Option<Option<u64>> {
    let text = unmarked(cell);
    if text.is_empty() { Some(None) } else { parse(&text).map(Some) }
}

fn parse_key(name: &str, cell: &str) -> anyhow::Result<Key> {
    let bytes = tpgate_text::parse_hex(&unmarked(cell).to_lowercase().replace('-', "")).ok();
    bytes.and_then(|bytes| Key::new(&bytes).ok()).with_context(|| {
        format!("the {name} is not 32, 48 or 64 hexadecimal digits: mend it, or {AS_TEXT}")
    })
}

fn parse_msisdn(text: &str) -> Option<u64> {
    let digits = ungrouped(&text.replace(['+', '(', ')', '/'], ""));
    digits.parse().ok().filter(|&number| number < 10u64.pow(15))
}

/// Decimal, or hexadecimal after `0x`.
fn parse_number(text: &str) -> Option<u64> {
    match text.to_lowercase().strip_prefix("0x") {
        Some(digits) => u64::from_str_radix(digits, 16).ok(),
        None if text.contains(['-', 'f', 'F']) => None,
        // With leading zeros it may well be hexadecimal, which matters from 10.
        None => ungrouped(text).parse().ok().filter(|&n| n < 10 || !text.starts_with('0')),
    }
}

fn parse_counter(cell: &str) -> anyhow::Result<u64> {
    let counter = optional(cell, parse_number).map(Option::unwrap_or_default);
    counter.filter(|&counter| counter <= Header::MAX_COUNTER).context(
        "the counter is wrong: write up to five bytes, in decimal without leading zeros or as 0x1A",
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    const ICCID: &str = "8949012345678901234";
    const KIC: &str = "c0c1c2c3c4c5c6c7c8c9cacbcccdceff";
    const KID: &str = "D0D1D2D3D4D5D6D7D8D9DADBDCDDDEDF";

    #[test]
    fn layouts_of_spreadsheets_give_the_same_card() {
        for text in [
            format!("iccid,kic,kid,msisdn,counter,key_version\n{ICCID},{KIC},{KID},4917,1026,2\n"),
            format!("{ICCID},{KIC},{KID},004917,0x402,02"),
            format!("{ICCID} {KIC} {KID} 4917 1026 2"),
            format!(
                "Quantity: 1\nICCID: {ICCID}\nvar_out: ICCID/KI/KID/KIC/MSISDN/COUNTER/KEY_VERSION\n\
                 {ICCID}F {KID} {KID} {KIC} 4917 1026 2\nTotal: 1\n"
            ),
            format!(
                r#"[{{"iccid": "{ICCID}", "kid": "{KID}", "kic": "{KIC}", "msisdn": 4917,
                      "counter": 1026, "keyVersion": 2}}]"#
            ),
            format!("7|{ICCID}|{KIC}|{KID}|4917.0|1026|2"),
            format!(
                "ICCIDs with KIc and KID\n\nKey version;KID key;KIc key;ICC-ID;Counter;MSISDN\n;;\n\
                 2;0x{KID};=\"{KIC}\";'{ICCID}F;1.026;+49 (1) 7\n"
            ),
        ] {
            let [card] = &cards(&text).unwrap()[..] else { panic!("{text}") };
            let keys = [&card.keys.kic, &card.keys.kid].map(|key| hex::encode(key.expose()));
            assert_eq!(keys, [KIC.to_owned(), KID.to_lowercase()]);
            let rest = (card.iccid.to_string(), card.msisdn, card.counter, card.key_version);
            assert_eq!(rest, (ICCID.to_owned(), Some(4917), 1026, 2), "{text}");
        }
        let card = cards(format!("iccid,kic,kid\n{ICCID},{KIC},{KID}")).unwrap().remove(0);
        assert_eq!(
            (card.number().to_string(), card.counter, card.key_version),
            (ICCID.into(), 0, 1)
        );
    }

    #[test]
    fn an_error_names_its_row_and_shows_no_key() {
        let row = format!("{ICCID},{KIC},{KID}");
        for (rows, expected) in [
            (format!("{KIC},{ICCID},{KID}"), "row 2: the ICCID is not"),
            (format!("8.9E+18,{KIC},{KID}"), "row 2: a spreadsheet"),
            (format!("{ICCID},{KIC}0,{KID}"), "row 2: the kic is not"),
            (format!("{ICCID},{KIC}"), "row 2: the kid is not"),
            (format!("{row},{KID}"), "row 2: the msisdn"),
            (format!("{row},4.9E+11"), "row 2: the msisdn"),
            (format!("{row},,{KID}"), "row 2: the counter"),
            (format!("{row},,0000000010"), "row 2: the counter"),
            (format!("{row},,1F"), "row 2: the counter"),
            (format!("{row},,,16"), "row 2: the key_version"),
            (format!("{row}\n\n{row}"), "row 4: an earlier row"),
            (String::new(), "holds no card"),
        ] {
            let error = cards(format!("{}\n{rows}\n", COLUMNS.join(","))).unwrap_err();
            let error = format!("{error:#}").to_lowercase();
            assert!(error.contains(&expected.to_lowercase()), "{error}");
            assert!(!error.contains("c0c1") && !error.contains("d0d1"), "{error}");
        }
        for (header, expected) in [
            ("iccid,mac key,cipher key", "no column is headed kic"),
            ("SIM,Ki,OPc", "no column is headed kic"),
            ("iccid,kic,kid,old counter,new counter", "several columns could be the counter"),
        ] {
            let error = format!("{:#}", cards(format!("{header}\n{row}")).unwrap_err());
            assert!(error.contains(expected), "{error}");
        }
    }

    #[test]
    fn keys_between_spaces_are_refused_where_a_cell_is_missing() {
        let error = cards(format!("ICCID KI KIC KID PIN\n{ICCID} {KIC} {KID} {KID}")).unwrap_err();
        assert!(format!("{error:#}").contains("row 2: its 4 cells do not line up"));
    }

    #[test]
    fn a_card_file_is_not_taken_for_counters() {
        assert_eq!(counters(format!("iccid,counter\n{ICCID},7\n")).unwrap().len(), 1);
        assert!(counters(format!("iccid,kic,kid,counter\n{ICCID},{KIC},{KID},7\n")).is_err());
        assert!(counters(format!("iccid kic kid counter\n{ICCID} {KIC} {KID} 7\n")).is_err());
    }
}
