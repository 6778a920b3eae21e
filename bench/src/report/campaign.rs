//! The parts of the report that only secure cards have.

use std::collections::BTreeMap;

use tpgate_ota::Status;

use super::tables::{self, Row};
use super::text::grouped;
use crate::result::{Funnel, Latency, RunResult};

/// For a run without secure cards.
static NO_COUNTS: BTreeMap<String, u64> = BTreeMap::new();

/// From 0 to 100. It is rounded down, so that 100 means every card.
fn percent(cards: u64, funnel: &Funnel) -> f64 {
    (1000.0 * cards as f64 / funnel.cards.max(1) as f64).floor().min(1000.0) / 10.0
}

/// Such as `950 (95%)`.
pub(crate) fn cards_and_share(cards: u64, funnel: &Funnel) -> String {
    format!("{} ({}%)", grouped(cards as f64), percent(cards, funnel))
}

/// A status code of a result, with its meaning.
pub(crate) fn status_name(code: &str) -> String {
    u8::from_str_radix(code, 16).map_or_else(|_| code.to_owned(), |code| Status(code).to_string())
}

/// The markup of a bar for each step. It holds no text from the result.
pub(super) fn funnel(funnel: &Funnel) -> String {
    let row = |(name, cards)| {
        format!(
            "<tr><th scope=\"row\">{name}</th><td class=\"bar\"><div style=\"width:{}%\"></div></td>\
             <td>{}</td></tr>\n",
            percent(cards, funnel),
            cards_and_share(cards, funnel)
        )
    };
    format!("<table class=\"funnel\">\n{}</table>", funnel.steps().map(row).collect::<String>())
}

pub(super) fn statuses(runs: &[RunResult]) -> Vec<Row> {
    let codes = tables::counts(runs, "", |run| {
        run.campaign.as_ref().map_or(&NO_COUNTS, |it| &it.status_codes)
    });
    let words = tables::counts(runs, "Status word ", |run| {
        run.campaign.as_ref().map_or(&NO_COUNTS, |it| &it.status_words)
    });
    let named = codes.into_iter().map(|row| Row { name: status_name(&row.name), ..row });
    named.chain(words).collect()
}

pub(super) fn events(runs: &[RunResult]) -> Vec<Row> {
    tables::counts(runs, "", |run| run.campaign.as_ref().map_or(&NO_COUNTS, |it| &it.events))
}

pub(super) fn push_to_connection(runs: &[RunResult]) -> Vec<Row> {
    tables::distribution(runs, |run| {
        run.campaign.as_ref().map_or_else(Latency::default, |it| it.push_to_connection_us)
    })
}
