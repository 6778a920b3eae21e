//! The identities of the cards: a range of ICCIDs, or a list in a file.

use std::fmt::{self, Display};
use std::path::Path;

use anyhow::{Context, ensure};
use tpgate_transport::Identity;

use crate::card_list::cell::SPREADSHEET_DIGITS;
use crate::card_list::{self, AS_TEXT, Wanted};

const MAX_FILE_MIB: u32 = 1024;

#[derive(Clone, Debug)]
pub enum Iccids {
    Range {
        first: u128,
        count: u128,
    },
    /// Never empty.
    List(Vec<Identity>),
}

impl Iccids {
    /// `source` is `FIRST..LAST`, one ICCID, or a file's path from `folder`.
    pub(super) fn load(source: &str, column: Option<&str>, folder: &Path) -> anyhow::Result<Self> {
        let (first, last) = source.split_once("..").unwrap_or((source, source));
        let (Ok(start), Ok(end)) = (first.trim().parse::<u128>(), last.trim().parse::<u128>())
        else {
            let path = folder.join(source);
            let bytes = tpgate_text::file::read(&path, MAX_FILE_MIB)
                .with_context(|| format!("cannot read {}", path.display()))?;
            return from_list(&bytes, column).map(Self::List).context(path.display().to_string());
        };
        ensure!(column.is_none(), "a range has no columns: leave out the ICCID column");
        let (low, high) = (start.to_string(), end.to_string());
        ensure!(
            [&low, &high].iter().all(|digits| Identity::from_iccid(digits).is_some())
                && low.len() == high.len()
                && start <= end,
            "{source:?} is not a range of ICCIDs: write the first and the last, both of the same \
             17 to 20 digits and starting with 89"
        );
        Ok(Self::Range { first: start, count: end - start + 1 })
    }

    /// The identity of card `n`. With more cards than ICCIDs, the list wraps around.
    pub fn nth(&self, n: u64) -> Identity {
        match self {
            Self::Range { first, count } => {
                Identity::from_iccid(&(first + u128::from(n) % count).to_string())
                    .unwrap_or_default()
            }
            Self::List(list) => list[(n % list.len() as u64) as usize].clone(),
        }
    }
}

impl Display for Iccids {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let count = match self {
            Self::Range { count, .. } => *count as u64,
            Self::List(list) => list.len() as u64,
        };
        write!(f, "{count}, from {} to {}", self.nth(0), self.nth(count - 1))
    }
}

fn from_list(bytes: &[u8], column: Option<&str>) -> anyhow::Result<Vec<Identity>> {
    let wanted =
        Wanted { names: [column.unwrap_or("iccid")], required: 1, is_chosen: column.is_some() };
    let mut list = Vec::new();
    card_list::read(bytes, wanted, |iccid, _| {
        list.push(iccid);
        Ok(())
    })?;
    let is_rounded = |iccid: &Identity| {
        iccid.to_string().bytes().skip(SPREADSHEET_DIGITS).all(|digit| digit == b'0')
    };
    ensure!(!list.is_empty(), "it holds no ICCID: they have 17 to 20 digits and start with 89");
    ensure!(
        list.len() == 1 || !list.iter().all(is_rounded),
        "every ICCID has only zeros after its 15th digit, so a spreadsheet has rounded them: \
         {AS_TEXT}"
    );
    Ok(list)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_empty_or_rounded_list_is_refused() {
        for (text, expected) in [
            ("8949012345678900000\n8949012345678910000\n", "has rounded them"),
            ("iccid\n", "holds no ICCID"),
        ] {
            let error = from_list(text.as_bytes(), None).unwrap_err().to_string();
            assert!(error.contains(expected), "{error}");
        }
    }

    #[test]
    fn a_range_begins_again_after_its_last() {
        let range = Iccids::load("89490000000000009..89490000000000010", None, Path::new(""));
        let iccids = [0, 1, 2].map(|n| range.as_ref().unwrap().nth(n).to_string());
        assert_eq!(iccids, ["89490000000000009", "89490000000000010", "89490000000000009"]);
    }
}
