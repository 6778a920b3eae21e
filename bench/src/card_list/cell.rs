//! An ICCID in one cell, as people and spreadsheets write it.

use anyhow::{anyhow, ensure};
use tpgate_transport::Identity;

use super::AS_TEXT;

const FEWEST_DIGITS: usize = 17;
/// A spreadsheet keeps this many digits of a number, and turns the others into zeros.
pub(crate) const SPREADSHEET_DIGITS: usize = 15;

/// The cell with ASCII digits, and without spaces, the filler F or the marks that keep it as text.
fn bare(cell: &str) -> String {
    let is_mark = |c: &char| c.is_whitespace() || "'\"=-\u{200B}\u{FEFF}".contains(*c);
    let narrow = |c| match c {
        '０'..='９' => char::from(b'0' + (u32::from(c) - u32::from('０')) as u8),
        _ => c,
    };
    let text: String = cell.chars().filter(|c| !is_mark(c)).map(narrow).collect();
    text.trim_end_matches(['F', 'f']).to_owned()
}

/// As [`bare`], and also without thousands separators or a fraction that is zero.
pub(crate) fn ungrouped(cell: &str) -> String {
    let text = bare(cell).replace(',', ".");
    let whole = text.strip_suffix(".0").or(text.strip_suffix(".00")).unwrap_or(&text);
    let is_grouped = whole.split('.').skip(1).all(|group| group.len() == 3);
    if is_grouped { whole.replace('.', "") } else { text }
}

/// Whether it is a number of an ICCID's size with an exponent, such as `8.9E+18`.
fn is_scientific(cell: &str) -> bool {
    let number = bare(cell).replace(',', ".");
    number.find(['E', 'e']).is_some_and(|at| at == 1 || number[..at].contains('.'))
        && number.parse::<f64>().is_ok_and(|number| (1e16..1e21).contains(&number))
}

/// Whether the last digit is the Luhn digit of the others (ITU-T E.118).
pub(super) fn has_check_digit(digits: &str) -> bool {
    let weighted = digits.chars().rev().filter_map(|c| c.to_digit(10)).zip([1, 2].iter().cycle());
    let sum: u32 = weighted.map(|(digit, weight)| digit * weight).map(|n| n / 10 + n % 10).sum();
    sum.is_multiple_of(10)
}

/// Whether what follows the last space could be a further column, and not the ICCID's last group.
fn has_loose_end(cell: &str) -> bool {
    let groups = cell.split_whitespace().map(|group| bare(group).len()).filter(|&len| len > 0);
    let groups: Vec<_> = groups.collect();
    let [first, inner @ .., last] = &groups[..] else { return false };
    let is_regular = inner
        .first()
        .is_some_and(|size| inner.iter().all(|len| len == size) && first.max(last) == size);
    !is_regular && first + inner.iter().sum::<usize>() >= FEWEST_DIGITS
}

pub(super) fn parse(cell: &str) -> anyhow::Result<Identity> {
    let digits = ungrouped(cell);
    let Some(iccid) = Identity::from_iccid(&digits) else {
        return Err(if is_scientific(cell) {
            anyhow!("a spreadsheet has rounded the ICCID, and digits are lost: {AS_TEXT}")
        } else if digits.is_empty() {
            anyhow!("the ICCID is missing: add it, or delete the row")
        } else {
            anyhow!("the ICCID is not 17 to 20 digits that start with 89: mend or delete the row")
        });
    };
    ensure!(
        !has_loose_end(cell) || has_check_digit(&digits),
        "the digits after the ICCID's last space may be another column: remove the space, or put \
         a comma there"
    );
    Ok(iccid)
}

pub(super) fn is_iccid(cell: &str) -> bool {
    cell.len() >= FEWEST_DIGITS && Identity::from_iccid(&ungrouped(cell)).is_some()
}

/// Whether it is as long as an ICCID but is none, as a serial number or a key may be.
pub(super) fn is_other_long_number(cell: &str) -> bool {
    let text = ungrouped(cell);
    text.len() >= FEWEST_DIGITS
        && !text.starts_with("89")
        && text.bytes().all(|it| it.is_ascii_hexdigit())
}

/// Whether it is an ICCID or a damaged one. A row that has such a cell is never passed over.
pub(super) fn resembles_iccid(cell: &str) -> bool {
    let text = ungrouped(cell);
    let digits = text.bytes().filter(u8::is_ascii_digit).count();
    let has_stray_mark = text.len() <= digits + 2
        && text.trim_start_matches(|c: char| !c.is_ascii_digit()).starts_with("89")
        && !text.starts_with('#');
    is_scientific(cell)
        || (digits > SPREADSHEET_DIGITS && (text.starts_with("89") || has_stray_mark))
}

/// Whether it is an ICCID, also one that a spreadsheet has rounded.
pub(super) fn is_or_was_iccid(cell: &str) -> bool {
    is_iccid(cell) || is_scientific(cell)
}

/// Some lists give each ICCID twice, with and without its check digit.
pub(super) fn are_one_card(a: &str, b: &str) -> bool {
    let (a, b) = (ungrouped(a), ungrouped(b));
    a.starts_with(&b) || b.starts_with(&a)
}
