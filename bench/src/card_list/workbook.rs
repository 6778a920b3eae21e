//! The rows of an .xlsx workbook.

use std::io::{self, Cursor, Read};

use anyhow::{Context, anyhow, ensure};
use calamine::{DataRef, Reader, SheetType, SheetVisible, Xlsx};
use zip::{ZipArchive, ZipWriter};

use super::{MAX_ROW_BYTES, ROW_TOO_LONG, Row};

/// Of the file, and of all its XML once that is unpacked.
const MAX_BYTES: u64 = 256 << 20;
/// Of all cells. Many cells may share one long string, so this does not follow from the XML's size.
const MAX_TEXT_BYTES: usize = 1 << 30;
const MAX_SHEETS: usize = 64;
const TOO_LARGE: &str = "the workbook unpacks to more than 256 MiB: save the sheet as CSV";
/// The libraries' own messages may quote a cell.
const DAMAGED: &str = "it is not an .xlsx workbook, or it is damaged: save the sheet as CSV";

pub(super) struct Workbook {
    xlsx: Xlsx<Cursor<Vec<u8>>>,
    text_bytes: usize,
}

impl Workbook {
    pub(super) fn open(bytes: &[u8]) -> anyhow::Result<Self> {
        let xlsx = Xlsx::new(Cursor::new(repack(bytes)?)).ok().context(DAMAGED)?;
        ensure!(
            xlsx.sheets_metadata().len() <= MAX_SHEETS,
            "the workbook has more than {MAX_SHEETS} sheets: save the one with the cards as CSV"
        );
        Ok(Self { xlsx, text_bytes: 0 })
    }

    /// Each with its number from 1, and its name.
    pub(super) fn visible_sheets(&self) -> Vec<(usize, String)> {
        let sheets = (1..).zip(self.xlsx.sheets_metadata());
        sheets
            .filter(|(_, it)| it.typ == SheetType::WorkSheet && it.visible == SheetVisible::Visible)
            .map(|(number, sheet)| (number, sheet.name.clone()))
            .collect()
    }

    /// Reads cell by cell, because a whole range would take memory for every empty cell too.
    pub(super) fn for_each_row(
        &mut self,
        sheet: &str,
        mut take: impl FnMut(&Row) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let mut cells = self.xlsx.worksheet_cells_reader(sheet).ok().context(DAMAGED)?;
        let mut row = Row::default();
        while let Some(cell) = cells.next_cell().ok().context(DAMAGED)? {
            let (row_index, column) = cell.get_position();
            let (row_number, column) = (u64::from(row_index) + 1, column as usize);
            if row_number != row.number {
                take(&row)?;
                row.number = row_number;
                row.cells.clear();
            }
            let text = match cell.get_value() {
                DataRef::Empty => continue,
                DataRef::String(text) => text.as_str(),
                DataRef::SharedString(text) => text,
                DataRef::Float(value) => &number(*value),
                DataRef::Int(value) => &number(*value as f64),
                _ => "#VALUE",
            };
            let gap = column.checked_sub(row.cells.len()).context(DAMAGED)?;
            ensure!(
                row.cells.as_slice().len() + text.len() + column <= MAX_ROW_BYTES,
                "row {row_number}: {ROW_TOO_LONG}"
            );
            self.text_bytes += gap + text.len();
            ensure!(self.text_bytes <= MAX_TEXT_BYTES, TOO_LARGE);
            row.cells.extend(std::iter::repeat_n("", gap).chain([text]));
        }
        take(&row)
    }
}

/// A number with more than 15 digits has been rounded, so it gets an exponent and is no ICCID.
pub(super) fn number(value: f64) -> String {
    if value.abs() < 1e15 { value.to_string() } else { format!("{value:E}").replace('E', "E+") }
}

/// Copies the parts that hold cells into a new archive, and measures each by unpacking it.
///
/// The sizes that an archive declares may be false. Styles are left out, because a few bytes of them
/// can take much memory.
fn repack(bytes: &[u8]) -> anyhow::Result<Vec<u8>> {
    ensure!(bytes.len() as u64 <= MAX_BYTES, TOO_LARGE);
    let mut archive = ZipArchive::new(Cursor::new(bytes)).ok().context(DAMAGED)?;
    let (mut copy, mut room) = (ZipWriter::new(Cursor::new(Vec::new())), MAX_BYTES);
    let mut unpacked = 0;
    for index in 0..archive.len() {
        let part = archive.by_index(index).ok().context(DAMAGED)?;
        let name = String::from_utf8_lossy(part.name_raw()).to_lowercase();
        let is_xml = name.ends_with(".xml") || name.ends_with(".rels");
        if !is_xml || name.contains("styles") || name.contains("theme") {
            continue;
        }
        // Parts may overlap in the file, so their copies can be larger than it.
        room = room.checked_sub(part.compressed_size()).context(TOO_LARGE)?;
        let size = io::copy(&mut part.take(MAX_BYTES - unpacked + 1), &mut io::sink());
        unpacked += size.ok().context(DAMAGED)?;
        ensure!(unpacked <= MAX_BYTES, TOO_LARGE);
        archive.by_index_raw(index).and_then(|it| copy.raw_copy_file(it)).ok().context(DAMAGED)?;
    }
    copy.finish().map(Cursor::into_inner).map_err(|_| anyhow!(DAMAGED))
}
