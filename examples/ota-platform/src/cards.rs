//! The card file, in the form that `tpgate-bench cards` writes.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use tpgate_ota::{Header, Key, Keys};
use tpgate_transport::Identity;

const HEADER: &str = "iccid,kic,kid,msisdn,counter,key_version";

pub(crate) struct Card {
    pub(crate) iccid: Identity,
    pub(crate) keys: Keys,
    /// Where its SMS go.
    pub(crate) number: String,
    /// The last one that was used before this campaign.
    pub(crate) counter: u64,
    pub(crate) key_version: u8,
}

pub(crate) fn read(path: &Path) -> Result<Vec<Card>> {
    const REMEDY: &str = "rewrite the file with `tpgate-bench cards --cards FILE --output NEW`";
    let text = tpgate_text::file::read_lossy(path, 2048)?;
    let mut rows = text.lines().zip(1..).filter(|(row, _)| !row.is_empty());
    ensure!(
        rows.next().is_some_and(|(row, _)| row == HEADER),
        "the header is not {HEADER}: {REMEDY}"
    );
    // The error does not quote the row, which holds keys.
    rows.map(|(row, number)| parse(row).with_context(|| format!("row {number} is wrong: {REMEDY}")))
        .collect()
}

fn parse(row: &str) -> Option<Card> {
    let cells: Vec<_> = row.split(',').collect();
    let [iccid, kic, kid, msisdn, counter, key_version] = cells[..] else { return None };
    let key = |digits| Key::new(&hex::decode(digits).ok()?).ok();
    Some(Card {
        iccid: Identity::from_iccid(iccid)?,
        keys: Keys { kic: key(kic)?, kid: key(kid)? },
        number: if msisdn.is_empty() {
            iccid.to_owned()
        } else {
            msisdn.parse::<u64>().ok()?.to_string()
        },
        counter: counter.parse().ok().filter(|&counter| counter <= Header::MAX_COUNTER)?,
        key_version: key_version.parse().ok().filter(|version| (1..=15).contains(version))?,
    })
}
