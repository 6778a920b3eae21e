//! The report's markup. All text enters it through [`escape`].

use std::fmt::{self, Display, Formatter};

use super::chart::{COLOURS, Chart};
use super::tables::{self, Row};
use super::text::{escape, grouped};
use super::{campaign, load_model, plots, search};
use crate::result::RunResult;

const STYLE: &str = include_str!("style.css");
/// Even if some text got through unescaped, it could neither run nor fetch anything.
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'";

pub(super) struct Page<'a>(pub(super) &'a [RunResult]);

impl Display for Page<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let names: Vec<_> = self.0.iter().map(|run| escape(&run.name)).collect();
        writeln!(
            f,
            "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <meta http-equiv=\"Content-Security-Policy\" content=\"{POLICY}\">\n\
             <title>Load test: {}</title>\n<style>\n{STYLE}</style>\n\
             <main>\n<h1>Load test <span>tpgate-bench</span></h1>",
            names.join(" and ")
        )?;
        (0..self.0.len()).try_for_each(|index| self.summary(f, index))?;
        self.charts(f)?;
        self.tables(f)?;
        writeln!(f, "</main>\n</html>")
    }
}

impl Page<'_> {
    /// A run's letter on the colour of its lines. A single run needs none.
    fn badge(&self, index: usize) -> String {
        if self.0.len() == 1 {
            return String::new();
        }
        let colour = COLOURS[index % COLOURS.len()];
        let (letter, (r, g, b)) =
            ((b'A' + (index % 26) as u8) as char, (colour.0, colour.1, colour.2));
        format!("<span class=\"badge\" style=\"background:rgb({r},{g},{b})\">{letter}</span>")
    }

    fn summary(&self, f: &mut Formatter<'_>, index: usize) -> fmt::Result {
        let run = &self.0[index];
        let length = format!("{} s measured", grouped(run.duration_s));
        let machines = run.machines.map(|count| format!("{count} machines")).unwrap_or_default();
        let load = run.settings.get("load").cloned().unwrap_or_default();
        let facts = [&run.target, &machines, &load, &run.started_at, &length].into_iter();
        let facts: Vec<_> = facts
            .filter(|fact| !fact.is_empty() && **fact != run.name)
            .map(|f| escape(f))
            .collect();
        writeln!(f, "<section>\n<h2>{} {}</h2>", self.badge(index), escape(&run.name))?;
        writeln!(f, "<p>{}</p>\n<dl>", facts.join(" · "))?;
        for row in tables::headline(self.0) {
            let (value, change) = cell(&row, index);
            writeln!(f, "<div><dt>{}</dt><dd>{value}{change}</dd></div>", escape(&row.name))?;
        }
        writeln!(f, "</dl>")?;
        if let Some(campaign) = &run.campaign {
            writeln!(f, "{}", campaign::funnel(&campaign.funnel))?;
        }
        for (class, notice) in notices(run) {
            writeln!(f, "<p class=\"notice {class}\">{}</p>", escape(&notice))?;
        }
        writeln!(f, "</section>")
    }

    fn charts(&self, f: &mut Formatter<'_>) -> fmt::Result {
        if let Some(chart) = plots::percentiles(self.0) {
            let mixed = "The runs were driven in different ways, so their clocks start at different points.";
            let note = load_model::common(self.0, load_model::latency).unwrap_or(mixed);
            self.heading(f, "Latency by percentile", note)?;
            writeln!(f, "{}</section>", figure("", &chart))?;
        }
        let charts = plots::over_time(self.0);
        if !charts.is_empty() {
            let note = plots::warmup(self.0).map_or("", |_| "The warm-up is shaded. ");
            let is_merged = self.0.iter().any(|run| run.machines.is_some());
            let merged =
                if is_merged { " A merged run shows its slowest machine's latency." } else { "" };
            let note = format!(
                "{note}An exchange counts in the interval in which it ended. Rates leave out what came after the end.{merged}"
            );
            self.heading(f, "Over time", &note)?;
            let figures: String =
                charts.iter().map(|(title, chart)| figure(title, chart)).collect();
            writeln!(f, "<div class=\"grid\">\n{figures}</div>\n</section>")?;
        }
        if let Some((note, chart)) = search::chart(self.0) {
            self.heading(f, "Search for the highest rate", &escape(&note))?;
            writeln!(f, "{}</section>", figure("", &chart))?;
        }
        Ok(())
    }

    /// Opens a section of charts.
    fn heading(&self, f: &mut Formatter<'_>, title: &str, note: &str) -> fmt::Result {
        let legend: String = (0..self.0.len()).map(|index| self.badge(index)).collect();
        writeln!(
            f,
            "<section>\n<h2>{title} <span class=\"legend\">{legend}</span></h2>\n<p>{note}</p>"
        )
    }

    fn tables(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let runs = self.0;
        writeln!(f, "<div class=\"{}\">", if runs.len() <= 2 { "columns" } else { "stack" })?;
        let is_campaign = runs.iter().all(|run| run.campaign.is_some());
        let exchanges = if is_campaign { "The platform's answers" } else { "Exchanges" };
        for (title, rows) in [
            ("Errors", tables::errors(runs)),
            ("Status codes", campaign::statuses(runs)),
            ("SMS and cards", campaign::events(runs)),
            ("From push to connection", campaign::push_to_connection(runs)),
            (exchanges, tables::distribution(runs, |run| run.latency_us)),
            ("Steps", tables::steps(runs)),
            ("Handshakes", tables::distribution(runs, |run| run.handshake_us)),
            ("Sessions", tables::distribution(runs, |run| run.session_us)),
            ("Trials", tables::trials(runs)),
            ("Traffic", tables::traffic(runs)),
            ("Load generator", tables::generator(runs)),
            ("Generator host", tables::hardware(runs)),
        ] {
            if !rows.is_empty() {
                self.table(f, title, &rows)?;
            }
        }
        writeln!(f, "</div>")?;
        // Settings are long texts, so they get the page's whole width.
        let settings = tables::settings(runs);
        if settings.is_empty() { Ok(()) } else { self.table(f, "Settings", &settings) }
    }

    fn table(&self, f: &mut Formatter<'_>, title: &str, rows: &[Row]) -> fmt::Result {
        write!(f, "<section>\n<table>\n<tr><th><h2>{title}</h2></th>")?;
        (0..self.0.len()).try_for_each(|index| write!(f, "<th>{}</th>", self.badge(index)))?;
        writeln!(f, "</tr>")?;
        for row @ Row { name, cells, .. } in rows {
            // Between runs, the settings that differ are what the reader looks for.
            let differs = title == "Settings" && cells.iter().any(|cell| *cell != cells[0]);
            let class = if differs { " class=\"differs\"" } else { "" };
            write!(f, "<tr{class}><th scope=\"row\">{}</th>", escape(name))?;
            for (value, change) in (0..cells.len()).map(|index| cell(row, index)) {
                write!(f, "<td>{change}{value}</td>")?;
            }
            writeln!(f, "</tr>")?;
        }
        writeln!(f, "</table>\n</section>")
    }
}

/// The markup of a run's value, and of its change from the first run.
fn cell(row: &Row, index: usize) -> (String, String) {
    let change = match escape(&row.changes[index]) {
        change if change.is_empty() => change,
        change => format!("<small title=\"Change from A\">{change}</small>"),
    };
    (escape(&row.cells[index]), change)
}

fn figure(title: &str, chart: &Chart) -> String {
    format!("<figure><figcaption>{title}</figcaption>\n{}</figure>\n", chart.svg())
}

/// What a reader must know before trusting the figures, each with its style class.
fn notices(run: &RunResult) -> Vec<(&'static str, String)> {
    let mut notices = Vec::new();
    if run.generator.was_the_limit {
        let evidence = run.generator.limits.join(" ");
        notices.push(("warn", format!("The generator was the limit, not the server. {evidence}")));
    }
    if run.interrupted {
        notices.push(("warn", "The run was interrupted.".to_owned()));
    }
    notices.extend(run.warnings.iter().map(|warning| ("warn", warning.clone())));
    notices.extend(run.aborted.iter().map(|reason| ("fail", format!("Aborted: {reason}"))));
    if run.failures > 0 {
        notices.push(("fail", "There were failures: see Errors.".to_owned()));
    }
    notices.extend(run.search.as_ref().map(|search| match search.highest_rate {
        Some(rate) => (
            "pass",
            format!("Highest rate that passed: {} {}", grouped(rate), load_model::rate_unit(run)),
        ),
        None => ("fail", "No rate passed.".to_owned()),
    }));
    for verdict in &run.thresholds {
        let (class, word) = if verdict.passed { ("pass", "Passed") } else { ("fail", "Failed") };
        notices.push((class, format!("{word} {}, with {}", verdict.threshold, verdict.measured)));
    }
    notices
}
