//! Lists of cards as vendors and spreadsheets deliver them. `--iccids` and `--cards` both read here.
//!
//! [`text`], [`json`] and [`workbook`] cut a file into rows, and a [`table`] finds the cards in them.
//! What could mean two things is refused. No error quotes a cell, because any cell may be a key.

pub(crate) mod cell;
mod columns;
mod json;
mod table;
#[cfg(test)]
mod tests;
mod text;
mod words;
mod workbook;

use anyhow::{Context, bail, ensure};
use csv::StringRecord;
use tpgate_text::file;
use tpgate_transport::Identity;

pub(crate) use columns::Wanted;
use table::Table;
use workbook::Workbook;

pub(crate) const AS_TEXT: &str = "import the original again with that column formatted as text";
/// Bounds the memory for a row's cells.
const MAX_ROW_BYTES: usize = 1 << 20;
const ROW_TOO_LONG: &str = "it is longer than 1 MiB: give each card a row of its own";

#[derive(Clone, Debug, Default)]
struct Row {
    /// From 1, as an editor or a spreadsheet shows it.
    number: u64,
    cells: StringRecord,
    kind: Kind,
}

/// What the file's format tells about a row.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Kind {
    /// It may be a title, a header, a card or a footer.
    #[default]
    Delimited,
    /// The same, but cut at spaces. An empty cell, or a space within one, moves the cells after it.
    Spaced,
    Header,
    Card,
}

impl Row {
    fn filled(&self) -> impl Iterator<Item = &str> + Clone {
        self.cells.iter().filter(|cell| !cell.trim().is_empty())
    }

    fn cell(&self, column: usize) -> &str {
        self.cells.get(column).unwrap_or_default()
    }
}

/// Gives `take` each card's ICCID, and its cells in the order of `wanted`.
pub(crate) fn read<const N: usize>(
    bytes: &[u8],
    wanted: Wanted<'_, N>,
    mut take: impl FnMut(Identity, [&str; N]) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    ensure!(
        !bytes.starts_with(b"\xD0\xCF\x11\xE0"),
        "it is an .xls workbook, or one with a password: save it as .xlsx or CSV, without one"
    );
    if bytes.starts_with(b"PK\x03\x04") {
        return read_workbook(bytes, wanted, &mut take);
    }
    let text = file::without_fence(file::decode_lossy(bytes));
    let mut table = Table::new(wanted, &mut take);
    if json::is_json(&text) {
        json::for_each_row(&text, |row| table.push(row))?;
    } else {
        text::for_each_row(&text, |row| table.push(row))?;
    }
    table.finish().map(drop)
}

/// The cards have to be on one sheet. Others, such as a cover or a summary, are passed over.
fn read_workbook<const N: usize>(
    bytes: &[u8],
    wanted: Wanted<'_, N>,
    take: &mut dyn FnMut(Identity, [&str; N]) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let mut workbook = Workbook::open(bytes)?;
    let (mut sheet_of_cards, mut first_fault) = (None, None);
    for (number, name) in workbook.visible_sheets() {
        let mut take = |iccid, cells: [&str; N]| match sheet_of_cards {
            Some(first) => bail!("sheet {first} holds cards too: hide or delete one of the two"),
            None => take(iccid, cells),
        };
        let mut table = Table::new(wanted, &mut take);
        let outcome = workbook.for_each_row(&name, |row| table.push(row));
        let has_iccids = table.has_met_cards();
        match outcome.map(|()| table.finish()) {
            Ok(Ok(0)) => {}
            Ok(Ok(_)) => sheet_of_cards = Some(number),
            Ok(Err(fault)) if !has_iccids => {
                first_fault.get_or_insert(fault.context(format!("sheet {number}")));
            }
            Ok(Err(fault)) | Err(fault) => return Err(fault).context(format!("sheet {number}")),
        }
    }
    first_fault.filter(|_| sheet_of_cards.is_none()).map_or(Ok(()), Err)
}
