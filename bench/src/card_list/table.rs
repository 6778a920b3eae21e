//! Tells the cards among a file's rows from its titles, its order block, its header and its footer.

use anyhow::{Context, anyhow, bail, ensure};
use tpgate_transport::Identity;

use super::cell::{self, is_iccid, is_or_was_iccid, resembles_iccid};
use super::columns::{Columns, Wanted};
use super::{Kind, Row, words};

/// More rows that start with `ICCID:` than this are a list, and no order block.
const MAX_LABELLED_ROWS: usize = 16;
/// A footer's counts and dates have fewer digits in a row. An IMSI or a key has more.
const LONG_NUMBER: usize = 10;
const RANGE: &str = "this is a range of ICCIDs, which may or may not end in check digits: list \
                     each card, or give iccids as FIRST..LAST";

pub(super) struct Table<'a, const N: usize> {
    wanted: Wanted<'a, N>,
    take: &'a mut dyn FnMut(Identity, [&str; N]) -> anyhow::Result<()>,
    header: Option<Row>,
    /// The last row above the cards. It may be a header in words that are not known here.
    above: Row,
    /// They are found at the first card below each header.
    columns: Option<Columns<N>>,
    /// Rows such as `ICCID: 89…`. They are an order block if a header follows, and otherwise cards.
    labelled: Vec<Row>,
    /// The first row that describes a range. Only a list of cards further down makes it harmless.
    range: Option<u64>,
    /// The only row with a label such as "Max". It is a card if the next one is laid out like it.
    lone_bound: Option<Row>,
    /// Lone ICCIDs under a title such as "ICCID range". A range has two ends, so a third makes a list.
    range_ends: Vec<Row>,
    is_in_ranges: bool,
    has_quantity: bool,
    /// Why a row was no card. It was a title or a footer, unless a card follows without a header.
    doubt: Option<anyhow::Error>,
    /// A row has been taken for a whole list, which is clear only if it is the only one.
    list_row: Option<u64>,
    cards: u64,
}

impl<'a, const N: usize> Table<'a, N> {
    pub(super) fn new(
        wanted: Wanted<'a, N>,
        take: &'a mut dyn FnMut(Identity, [&str; N]) -> anyhow::Result<()>,
    ) -> Self {
        Self {
            wanted,
            take,
            header: None,
            above: Row::default(),
            columns: None,
            labelled: Vec::new(),
            range: None,
            lone_bound: None,
            range_ends: Vec::new(),
            is_in_ranges: false,
            has_quantity: false,
            doubt: None,
            list_row: None,
            cards: 0,
        }
    }

    pub(super) fn has_met_cards(&self) -> bool {
        self.cards > 0
    }

    pub(super) fn push(&mut self, row: &Row) -> anyhow::Result<()> {
        let is_rule = |cell: &str| cell.chars().all(|c| "-=_+*|: ".contains(c));
        match row.kind {
            Kind::Header => self.begin_below(row),
            Kind::Card if self.is_range(row) => bail!("row {}: {RANGE}", row.number),
            Kind::Card => self.take_card(row)?,
            _ if row.filled().all(is_rule) => {}
            _ if self.header.as_ref().is_some_and(|it| it.cells == row.cells) => self.doubt = None,
            _ if self.columns.is_some() => self.push_below_cards(row)?,
            _ if row.cells.iter().any(resembles_iccid) => self.push_first_iccid(row)?,
            _ => self.push_above_cards(row),
        }
        Ok(())
    }

    /// Returns the number of cards.
    pub(super) fn finish(mut self) -> anyhow::Result<u64> {
        self.take_labelled()?;
        match (self.cards, self.range, self.doubt) {
            (0, Some(row), _) => bail!("row {row}: {RANGE}"),
            (0, None, Some(doubt)) => Err(doubt),
            (cards, ..) => Ok(cards),
        }
    }

    fn begin_below(&mut self, header: &Row) {
        self.header = Some(header.clone()).filter(|header| !header.cells.is_empty());
        (self.above, self.columns, self.doubt) = (header.clone(), None, None);
        (self.is_in_ranges, self.lone_bound) = (false, None);
        self.labelled.clear();
        self.range_ends.clear();
    }

    fn push_above_cards(&mut self, row: &Row) {
        self.range_ends.clear();
        self.has_quantity |= row.cells.iter().any(words::names_quantity);
        if self.wanted.is_header(row) {
            return self.begin_below(row);
        }
        let is_number = |cell| cell::ungrouped(cell).parse::<u128>().is_ok();
        let is_title = self.header.is_none()
            && !(is_number(row.cell(0)) && (row.kind != Kind::Spaced || row.cells.len() == 1));
        if is_title {
            self.above = row.clone();
        } else {
            let column = self
                .header
                .as_ref()
                .map(|_| Columns::find(&self.wanted, self.header.as_ref(), row));
            let iccid = column.and_then(Result::ok).map_or(row.cell(0), |it| it.iccid(row));
            self.doubt_row(row, iccid);
        }
    }

    fn doubt_row(&mut self, row: &Row, iccid: &str) {
        let fault = cell::parse(iccid).err().unwrap_or_else(|| anyhow!(RANGE));
        self.doubt.get_or_insert(fault.context(format!("row {}", row.number)));
    }

    fn push_first_iccid(&mut self, row: &Row) -> anyhow::Result<()> {
        let (label, is_headed) = (label(row), self.stands_under_its_heading(row));
        let is_bound = !is_headed && (words::names_start(&label) || words::names_end(&label));
        self.is_in_ranges |= self.is_range(row);
        if self.is_in_ranges && row.filled().count() == 1 && self.above.filled().count() == 1 {
            self.range_ends.push(row.clone());
            if self.range_ends.len() > 2 {
                return std::mem::take(&mut self.range_ends)
                    .iter()
                    .try_for_each(|it| self.take_card(it));
            }
        }
        if is_bound || self.is_in_ranges {
            let may_be_card = self.range.is_none()
                && !self.is_in_ranges
                && !words::letters(&label).contains("iccid");
            self.lone_bound = may_be_card.then(|| row.clone());
            self.range.get_or_insert(row.number);
            return Ok(());
        }
        if !is_headed && words::names_iccid(&label) && self.labelled.len() < MAX_LABELLED_ROWS {
            self.labelled.push(row.clone());
            return Ok(());
        }
        let place = |row: &Row| row.cells.iter().position(resembles_iccid);
        if let Some(first) = self.lone_bound.take().filter(|first| place(first) == place(row)) {
            self.take_card(&first)?;
        }
        self.take_labelled()?;
        self.take_card(row)
    }

    fn stands_under_its_heading(&self, row: &Row) -> bool {
        let columns = self.header.as_ref().map(|it| Columns::find(&self.wanted, Some(it), row));
        row.kind != Kind::Spaced
            && columns.and_then(Result::ok).is_some_and(|it| is_iccid(it.iccid(row)))
    }

    /// Whether the headings above make this row a range, by its two ends or by its start and size.
    fn is_range(&self, row: &Row) -> bool {
        if self.wanted.is_chosen || self.columns.is_some() {
            return false;
        }
        let iccids = || row.cells.iter().enumerate().filter(|(_, cell)| is_or_was_iccid(cell));
        let is_headed = |test: fn(&str) -> bool| match row.kind {
            // A heading of two words is two cells here, so its place means nothing.
            Kind::Spaced if row.cells.len() != self.above.cells.len() => {
                self.above.cells.iter().any(|it| test(it) && self.header.is_some())
            }
            _ => iccids().any(|(at, _)| test(self.above.cell(at))),
        };
        is_headed(words::names_start) || (is_headed(words::names_end) && iccids().count() > 1)
    }

    fn take_labelled(&mut self) -> anyhow::Result<()> {
        let rows = std::mem::take(&mut self.labelled);
        if let ([row], true) = (&rows[..], self.has_quantity) {
            self.range.get_or_insert(row.number);
            return Ok(());
        }
        rows.iter().try_for_each(|row| self.take_card(row))
    }

    fn push_below_cards(&mut self, row: &Row) -> anyhow::Result<()> {
        let iccid = self.columns.as_ref().map_or("", |columns| columns.iccid(row));
        let label = label(row);
        let is_summary = words::letters(&label).contains("iccid")
            && (words::names_start(&label) || words::names_end(&label));
        if is_summary || (!is_iccid(iccid) && is_footer(row)) {
            self.doubt_row(row, iccid);
            return Ok(());
        }
        self.take_card(row)
    }

    fn take_card(&mut self, row: &Row) -> anyhow::Result<()> {
        if let Some(doubt) = self.doubt.take() {
            return Err(doubt);
        }
        if let Some(first) = self.list_row {
            bail!(
                "row {first}: it holds several ICCIDs, and more follow: give each a row of its own"
            );
        }
        self.take_cells(row).with_context(|| format!("row {}", row.number))
    }

    fn take_cells(&mut self, row: &Row) -> anyhow::Result<()> {
        let columns = match &mut self.columns {
            Some(columns) => columns,
            none => {
                // Keys under headings that are not known here may be any of a card's keys.
                let width = row.filled().count();
                let is_unknown_header = self.above.filled().count() == width
                    && (N > 1 || (width > 1 && row.kind == Kind::Delimited));
                let header = self.header.as_ref().or(is_unknown_header.then_some(&self.above));
                none.insert(Columns::find(&self.wanted, header, row)?)
            }
        };
        // Two ICCIDs may be the ends of a range. More of them, with nothing else, are a list.
        let may_be_list = N == 1 && self.cards == 0 && self.above.filled().count() <= 1;
        if may_be_list && row.filled().count() > 2 && row.filled().all(is_iccid) {
            ensure!(row.kind != Kind::Card, "it is a list within a list: give each card an item");
            self.list_row = Some(row.number);
            return row.filled().try_for_each(|iccid| {
                self.cards += 1;
                (self.take)(cell::parse(iccid)?, [iccid; N])
            });
        }
        let iccid = cell::parse(columns.iccid(row))?;
        self.cards += 1;
        (self.take)(iccid, columns.cells(row)?)
    }
}

/// The text before the row's first ICCID.
fn label(row: &Row) -> String {
    row.cells.iter().take_while(|cell| !resembles_iccid(cell)).collect()
}

/// Whether the row is a remark or a total, and not a card that lacks its ICCID.
fn is_footer(row: &Row) -> bool {
    let has_long_number = |cell: &str| {
        cell.split(|c: char| !c.is_ascii_hexdigit()).any(|run| run.len() >= LONG_NUMBER)
    };
    let first = row.cell(0).trim();
    let is_remark = (row.kind == Kind::Spaced || row.filled().count() == 1)
        && first.contains(char::is_alphabetic)
        && !first.starts_with(|c: char| c == '#' || c.is_ascii_digit());
    !row.cells.iter().any(|cell| has_long_number(cell) || resembles_iccid(cell))
        && (is_remark || row.cells.iter().any(words::has_footer_word))
}
