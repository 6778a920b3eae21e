//! The rows of a text file: CSV of any dialect, columns between spaces, and SIM vendors' output files.

use std::io::Read;

use anyhow::{anyhow, ensure};

use super::cell::{has_check_digit, is_iccid, is_or_was_iccid};
use super::{Kind, MAX_ROW_BYTES, ROW_TOO_LONG, Row};

/// A comma loses a tie, since it may be a decimal mark.
const DELIMITERS: [u8; 4] = [b',', b'|', b';', b'\t'];
/// The lines that decide how a file's cells are separated.
const SAMPLE_LINES: usize = 200;
/// With fewer rows, it may be chance that a further digit fits as the check digit of each.
const ROWS_THAT_PROVE_CHECK_DIGITS: usize = 4;
/// A shorter number before a space may well be only the start of an ICCID.
const USUAL_DIGITS: usize = 19;
/// How far the CSV reader reads beyond a record.
const READ_AHEAD: usize = 8 << 10;

pub(super) fn for_each_row(
    text: &str,
    mut take: impl FnMut(&Row) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    if let Some(index) = text.lines().position(|line| line.len() > MAX_ROW_BYTES) {
        return Err(anyhow!("row {}: {ROW_TOO_LONG}", index + 1));
    }
    let mut take = |row: &Row| take(vendor_header(row).as_ref().unwrap_or(row));
    match delimiter(text)? {
        Some(delimiter) => delimited_rows(text, delimiter, &mut take),
        None => {
            let mut row = Row { kind: Kind::Spaced, ..Row::default() };
            for (number, line) in (1..).zip(text.lines()).filter(|(_, it)| !it.starts_with("# ")) {
                row.number = number;
                row.cells.clear();
                row.cells.extend(line.split_whitespace());
                take(&row)?;
            }
            Ok(())
        }
    }
}

fn delimited_rows(
    text: &str,
    delimiter: u8,
    take: &mut impl FnMut(&Row) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    // Quotes let a record run over many lines, so the reader gets an allowance for each record.
    let allowance = (MAX_ROW_BYTES + 2 * READ_AHEAD) as u64;
    let mut reader = csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(delimiter)
        .buffer_capacity(READ_AHEAD)
        .from_reader(text.as_bytes().take(allowance));
    let mut row = Row::default();
    loop {
        // The reader's position lies before any empty lines that it is about to skip.
        let rest = &text.as_bytes()[reader.position().byte() as usize..];
        let empty_lines = rest.iter().take_while(|&&byte| byte == b'\n').count() as u64;
        row.number = reader.position().line() + empty_lines;
        reader.get_mut().set_limit(allowance + empty_lines);
        let outcome = reader.read_record(&mut row.cells);
        // In a table of several columns, an ICCID alone on a line between two quotes is not a row.
        let record = &rest[..reader.position().byte() as usize - (text.len() - rest.len())];
        let is_note =
            || row.cells.len() > 1 && record.iter().filter(|&&byte| byte == b'"').count() % 2 == 0;
        let swallows_cards = |cell: &str| {
            let mut further_lines = cell.split('\n').skip(1);
            further_lines.any(|line| {
                line.split(char::from(delimiter)).any(is_iccid)
                    && (line.contains(char::from(delimiter)) || !is_note())
            })
        };
        ensure!(
            reader.get_ref().limit() > 0 && !row.cells.iter().any(swallows_cards),
            "row {}: a quotation mark takes in the rows below: close or remove it",
            row.number
        );
        if !outcome.map_err(|_| anyhow!("row {}: this is not CSV", row.number))? {
            return Ok(());
        }
        if !row.cell(0).starts_with("# ") {
            take(&row)?;
        }
    }
}

/// A vendor's output file names its columns as in `var_out: ICCID/IMSI/KI`.
fn vendor_header(row: &Row) -> Option<Row> {
    const MARK: &str = "var_out";
    let first = row.cell(0).trim_start();
    let is_marked = first.get(..MARK.len()).is_some_and(|it| it.eq_ignore_ascii_case(MARK));
    // Some vendors put the names on the line below the mark.
    let is_list = || first.contains('/') && first.split('/').any(|it| it == "ICCID");
    if !(is_marked || (row.kind == Kind::Spaced && row.cells.len() == 1 && is_list())) {
        return None;
    }
    let names = row.cells.iter().flat_map(|cell| cell.split(['/', ':', ',', ';', ' ', '\t']));
    let cells = names.filter(|name| !name.is_empty()).skip(is_marked.into()).collect();
    Some(Row { number: row.number, cells, kind: Kind::Header })
}

/// The delimiter that sets the ICCID apart in most lines, or `None` if spaces do.
fn delimiter(text: &str) -> anyhow::Result<Option<u8>> {
    let sample = || text.lines().filter(|line| !line.trim().is_empty()).take(SAMPLE_LINES);
    let sets_apart = |cells: Vec<&str>| cells.len() > 1 && cells.into_iter().any(is_iccid);
    let rank = |&delimiter: &u8| {
        let delimiter = char::from(delimiter);
        let has_it = |line: &&str| {
            let line = line.replace("8,9", "");
            line.split('"').step_by(2).any(|unquoted| unquoted.contains(delimiter))
        };
        let lines = || sample().filter(has_it);
        (lines().filter(|it| sets_apart(it.split(delimiter).collect())).count(), lines().count())
    };
    let best = DELIMITERS.into_iter().max_by_key(rank).unwrap_or(b',');
    let spaced: Vec<_> =
        sample().filter(|it| sets_apart(it.split_whitespace().collect())).collect();
    let alone = sample().filter(|it| it.split_whitespace().count() == 1 && is_or_was_iccid(it));
    let is_spaced = spaced.len() > rank(&best).0
        && spaced.len() >= alone.count()
        && !has_check_digits_apart(&spaced)?;
    Ok(Some(best).filter(|_| !is_spaced))
}

/// Whether each line is one ICCID with a space before its last digits, as it is printed on a card.
fn has_check_digits_apart(lines: &[&str]) -> anyhow::Result<bool> {
    let starts = || lines.iter().filter_map(|line| line.split_whitespace().next());
    let can_join = |line: &&str| {
        line.split_whitespace().count() == 2
            && is_iccid(line)
            && line.trim_end().ends_with(|c: char| c.is_ascii_digit())
    };
    if !lines.iter().all(can_join) || starts().all(has_check_digit) {
        return Ok(false);
    }
    let are_apart = lines.iter().all(|line| has_check_digit(line));
    let is_clear = match are_apart {
        true => lines.len() >= ROWS_THAT_PROVE_CHECK_DIGITS,
        false => starts().all(|start| start.len() >= USUAL_DIGITS),
    };
    ensure!(
        is_clear,
        "what follows each ICCID may be its check digit or another column: remove the space, \
         or put a comma there"
    );
    Ok(are_apart)
}
