//! Which column holds what.

use anyhow::{bail, ensure};

use super::cell::{are_one_card, is_iccid, is_or_was_iccid, is_other_long_number, resembles_iccid};
use super::words::{letters, names_card};
use super::{Kind, Row};

const SEVERAL: &str = "it holds several ICCIDs, which may be a range, a pair or a list: give each \
                       card a row of its own, or head the column to use with ICCID";

/// The columns to read. The first is the ICCID's. Without a header, the others follow it in order.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Wanted<'a, const N: usize> {
    pub(crate) names: [&'a str; N],
    /// This many of the first have to be there.
    pub(crate) required: usize,
    /// The user has named the ICCID's column, so only that very heading will do.
    pub(crate) is_chosen: bool,
}

impl<const N: usize> Wanted<'_, N> {
    /// The columns that are headed `name`, or else those whose heading contains it.
    fn headed(&self, header: &Row, name: &str) -> Vec<usize> {
        let name = letters(name);
        let headings = header.cells.iter().map(letters).enumerate();
        let (exact, longer): (Vec<_>, _) = headings
            .filter(|(_, heading)| heading.contains(&name))
            .partition(|(_, heading)| *heading == name);
        // A lone cell that only mentions the word is a title.
        let may_be_longer = exact.is_empty() && !self.is_chosen && header.filled().count() > 1;
        if may_be_longer { longer } else { exact }.into_iter().map(|(index, _)| index).collect()
    }

    pub(super) fn is_header(&self, row: &Row) -> bool {
        let is_there = |name: &&&str| !self.headed(row, name).is_empty();
        is_there(&&self.names[0]) || self.names.iter().filter(is_there).count() > 1
    }
}

/// The first column with an ICCID, if it alone is headed as the card's own, as in `SIM,Spare`.
fn own_column(header: &Row, first: &Row) -> Option<usize> {
    let mut places = (0..first.cells.len()).filter(|&at| is_iccid(first.cell(at)));
    let is_own = |at: &usize| names_card(header.cell(*at));
    places.next().filter(is_own).filter(|_| !places.any(|at| is_own(&at)))
}

/// Where the wanted cells are in each row of a table.
#[derive(Debug)]
pub(super) struct Columns<const N: usize> {
    places: [Option<usize>; N],
    /// Whether each column has a heading. An ICCID in a column without one may be a further card.
    is_headed: Vec<bool>,
    /// Whether each column began with a long number of another kind. A later one may start with 89.
    has_other_numbers: Vec<bool>,
    /// Whether the header says which column holds the ICCID.
    names_iccid: bool,
    is_chosen: bool,
}

impl<const N: usize> Columns<N> {
    /// `first` is the first card's row.
    pub(super) fn find(
        wanted: &Wanted<'_, N>,
        header: Option<&Row>,
        first: &Row,
    ) -> anyhow::Result<Self> {
        let name = wanted.names[0];
        let mut named = header.map(|header| wanted.headed(header, name)).unwrap_or_default();
        ensure!(
            !wanted.is_chosen || !named.is_empty(),
            "no column above is headed {name:?}: give the heading as it is there"
        );
        if let Some(at) = header.and_then(|header| own_column(header, first))
            && !wanted.is_chosen
            && (named.is_empty() || named.contains(&at))
        {
            named = vec![at];
        }
        if named.iter().any(|&at| is_or_was_iccid(first.cell(at))) {
            named.retain(|&at| is_or_was_iccid(first.cell(at)));
            ensure!(
                named.iter().all(|&at| are_one_card(first.cell(at), first.cell(named[0]))),
                "several columns could be the ICCID: rename all but one{}",
                if N == 1 { ", or name one with iccid_column" } else { "" }
            );
        }
        let by_content = || {
            let find = |test: fn(&str) -> bool| first.cells.iter().position(test);
            find(is_or_was_iccid).or_else(|| find(resembles_iccid)).unwrap_or(0)
        };
        let iccid = named.first().copied().unwrap_or_else(by_content);
        let mut places = std::array::from_fn(|index| Some(iccid + index));
        if let Some(header) = header {
            for (index, name) in wanted.names.into_iter().enumerate().skip(1) {
                let found = wanted.headed(header, name);
                ensure!(found.len() < 2, "several columns could be the {name}: rename all but one");
                ensure!(
                    index >= wanted.required || !found.is_empty(),
                    "no column is headed {name}: rename or add one"
                );
                places[index] = found.first().copied();
            }
        }
        let headings = header.iter().flat_map(|header| &header.cells);
        Ok(Self {
            places,
            is_headed: headings.map(|heading| !heading.trim().is_empty()).collect(),
            has_other_numbers: first.cells.iter().map(is_other_long_number).collect(),
            names_iccid: !named.is_empty(),
            is_chosen: wanted.is_chosen,
        })
    }

    /// The row's ICCID, whether or not it is a valid one.
    pub(super) fn iccid<'r>(&self, row: &'r Row) -> &'r str {
        let moved = row.cells.iter().find(|cell| self.is_shifted(row) && is_iccid(cell));
        moved.unwrap_or(row.cell(self.places[0].unwrap_or(0)))
    }

    /// Whether the row's cells may stand under other headings than their own.
    fn is_shifted(&self, row: &Row) -> bool {
        let width = self.is_headed.len();
        let is_misplaced = || N == 1 && !is_iccid(row.cell(self.places[0].unwrap_or(0)));
        row.kind == Kind::Spaced && ((width > 0 && row.cells.len() != width) || is_misplaced())
    }

    pub(super) fn cells<'r>(&self, row: &'r Row) -> anyhow::Result<[&'r str; N]> {
        let is_shifted = self.is_shifted(row);
        if is_shifted && (N > 1 || self.is_chosen) {
            bail!(
                "its {} cells do not line up with the header's {}: separate them with commas",
                row.cells.len(),
                self.is_headed.len()
            );
        }
        let iccid = self.iccid(row);
        let is_explained = |at: usize| {
            let is_headed = self.names_iccid && self.is_headed.get(at) == Some(&true);
            !is_shifted
                && (self.is_chosen || is_headed || self.has_other_numbers.get(at) == Some(&true))
        };
        let mut unexplained = row.cells.iter().enumerate().filter(|&(at, _)| !is_explained(at));
        ensure!(!unexplained.any(|(_, it)| is_iccid(it) && !are_one_card(it, iccid)), SEVERAL);
        Ok(self.places.map(|place| place.map_or("", |at| row.cell(at))))
    }
}
