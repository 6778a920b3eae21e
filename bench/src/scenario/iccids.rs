//! The identities of the cards: a range of ICCIDs, or a column of a CSV file.

use std::fmt::{self, Display};
use std::path::Path;

use anyhow::{Context, anyhow, bail, ensure};
use csv::StringRecord;
use tpgate_transport::Identity;

const MAX_FILE_MIB: u32 = 1024;
/// A spreadsheet keeps this many digits of a number, and turns the others into zeros.
const SPREADSHEET_DIGITS: usize = 15;
pub(crate) const AS_TEXT: &str = "import the original again with that column formatted as text";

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
            let text = tpgate_text::file::read_lossy(&path, MAX_FILE_MIB)
                .with_context(|| format!("cannot read {}", path.display()))?;
            return from_csv(&text, column).map(Self::List).context(path.display().to_string());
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

fn from_csv(text: &str, name: Option<&str>) -> anyhow::Result<Vec<Identity>> {
    let mut reader = reader(text);
    let (mut list, mut column, mut header) = (Vec::new(), None, None);
    let (mut record, mut all_rounded) = (StringRecord::new(), true);
    while reader.read_record(&mut record)? {
        let row = row_of(&record, text);
        if is_blank_or_comment(&record) || header.as_ref() == Some(&record) {
            continue;
        }
        let holds_iccid = record.iter().position(resembles_iccid);
        if list.is_empty() && holds_iccid.is_none() {
            if let Some(found) = heading(&record, name) {
                (column, header) = (Some(found), Some(record.clone()));
                continue;
            }
            // A title, or a header that names no ICCID. Below a header all rows are cards.
            if header.is_none() && bare(&record[0]).parse::<u128>().is_err() {
                continue;
            }
        }
        if let (Some(name), None) = (name, column) {
            bail!("no column is headed {name:?} above row {row}: give the heading as it is there");
        }
        let cell = record.get(*column.get_or_insert(holds_iccid.unwrap_or(0))).unwrap_or_default();
        let digits = ungrouped(cell);
        list.push(Identity::from_iccid(&digits).ok_or_else(|| not_an_iccid(row, cell))?);
        all_rounded &= digits.bytes().skip(SPREADSHEET_DIGITS).all(|digit| digit == b'0');
    }
    ensure!(!list.is_empty(), "it holds no ICCID: they have 17 to 20 digits and start with 89");
    ensure!(
        !(all_rounded && list.len() > 1),
        "every ICCID has only zeros after its 15th digit, so a spreadsheet has rounded them: \
         {AS_TEXT}"
    );
    Ok(list)
}

pub(crate) fn reader(text: &str) -> csv::Reader<&[u8]> {
    csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(delimiter(text))
        .from_reader(text.as_bytes())
}

pub(crate) fn is_blank_or_comment(record: &StringRecord) -> bool {
    filled_cells(record) == 0 || record[0].starts_with("# ")
}

/// A heading in the form in which headings are compared.
pub(crate) fn letters(text: &str) -> String {
    text.to_lowercase().replace(|c: char| !c.is_alphanumeric(), "")
}

pub(crate) fn filled_cells(record: &StringRecord) -> usize {
    record.iter().filter(|cell| !cell.trim().is_empty()).count()
}

/// The record's row in the file. The reader's own position lies before any empty lines that it skipped.
pub(crate) fn row_of(record: &StringRecord, text: &str) -> u64 {
    record.position().map_or(0, |position| {
        let rest = &text.as_bytes()[position.byte() as usize..];
        position.line() + rest.iter().take_while(|&&byte| byte == b'\n').count() as u64
    })
}

/// Guesses the delimiter that most rows have. A comma loses a tie, since it may be a decimal mark.
fn delimiter(text: &str) -> u8 {
    let rows_with = |&delimiter: &u8| {
        let has = |line: &&str| {
            let line = line.replace("8,9", "");
            line.split('"').step_by(2).any(|unquoted| unquoted.contains(char::from(delimiter)))
        };
        text.lines().take(100).filter(has).count()
    };
    [b',', b'|', b';', b'\t'].into_iter().max_by_key(rows_with).unwrap_or(b',')
}

/// The column that `record` heads with `name`, or else with ICCID.
fn heading(record: &StringRecord, name: Option<&str>) -> Option<usize> {
    let wanted = letters(name.unwrap_or("iccid"));
    // A lone cell that only mentions the word is a title.
    let may_be_longer = name.is_none() && filled_cells(record) > 1;
    let exact = record.iter().position(|cell| letters(cell) == wanted);
    exact
        .or_else(|| record.iter().position(|cell| may_be_longer && letters(cell).contains(&wanted)))
}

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

pub(crate) fn is_scientific(cell: &str) -> bool {
    let number = bare(cell).replace(',', ".");
    number.contains(['E', 'e']) && number.parse::<f64>().is_ok_and(|number| number >= 1e16)
}

pub(crate) fn resembles_iccid(cell: &str) -> bool {
    let digits = ungrouped(cell);
    is_scientific(cell) || (digits.starts_with("89") && digits.len() > SPREADSHEET_DIGITS)
}

fn not_an_iccid(row: u64, cell: &str) -> anyhow::Error {
    let shown: String = cell.trim().chars().take(40).collect();
    if is_scientific(cell) {
        anyhow!(
            "row {row}: a spreadsheet has turned the ICCID into {shown:?}, and digits are lost: {AS_TEXT}"
        )
    } else {
        anyhow!(
            "row {row}: {shown:?} is not an ICCID of 17 to 20 digits that start with 89: mend or delete the row"
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const A: &str = "8949012345678901234";
    const B: &str = "89490123456789012351";

    fn read(text: &str, column: Option<&str>) -> Result<Vec<String>, String> {
        let list = from_csv(text, column).map_err(|error| error.to_string())?;
        Ok(list.iter().map(Identity::to_string).collect())
    }

    #[test]
    fn layouts_of_spreadsheets_give_the_same_cards() {
        for text in [
            format!("{A}\n{B}"),
            format!("iccid\n\n{A}\n\n{B}\n\n"),
            format!("sep=;\nName;ICC-ID\n\"a;b\";{A}\n;\nc, d;{B}\n"),
            format!("ICCIDs of May\n1,{A}\n2,{B}\n"),
            format!("Export\t\nIMSI\tSIM\n262011234567890\t'{A}F\n262011234567891\t=\"{B}\"\n"),
            format!("#,ICCID\n1,\"8,949,012,345,678,901,234\"\n2,８{}.0\n", &B[1..]),
            "8949 0123 4567 8901 234\n8949-0123-4567-8901-2351\n".to_owned(),
        ] {
            assert_eq!(read(&text, None), Ok(vec![A.to_owned(), B.to_owned()]), "{text}");
        }
        assert_eq!(read(&format!("old,new\n{A},{B}\n"), Some("New")), Ok(vec![B.to_owned()]));
    }

    #[test]
    fn a_damaged_iccid_names_its_row() {
        for (text, expected) in [
            (format!("iccid\n{A}\n\n8.9E+18\n"), "row 4: a spreadsheet"),
            ("8,94901E+18\n8,94901E+18\n".to_owned(), "row 1: a spreadsheet"),
            (format!("iccid;x\n12345;1\n{A};2\n"), "row 2: \"12345\" is not"),
            (format!("iccid,x\n{A},1\n,2\n"), "row 3: \"\" is not"),
            ("8949012345678900000\n8949012345678910000\n".to_owned(), "has rounded them"),
            (format!("iccid\n#N/A\n{A}\n"), "row 2: \"#N/A\" is not"),
            ("iccid\n".to_owned(), "holds no ICCID"),
        ] {
            let error = read(&text, None).unwrap_err();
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
