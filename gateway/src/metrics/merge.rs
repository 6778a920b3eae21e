//! Adds an older process's metrics to ours. It works on their text, so that the two releases need not
//! have the same metrics.

use std::collections::{BTreeMap, HashSet};
use std::fmt::Write;

/// One metric: its comment lines, and each sample's series and value.
#[derive(Default)]
struct Family<'a> {
    name: &'a str,
    is_gauge: bool,
    comments: Vec<&'a str>,
    samples: Vec<(&'a str, &'a str)>,
}

/// How two processes' values of a series become one.
#[derive(Clone, Copy, PartialEq)]
enum Rule {
    Sum,
    Highest,
    /// The series is a state of the process that takes the new flows.
    Newest,
}

impl Rule {
    fn of(name: &str) -> Self {
        match name.trim_start_matches("tpgate_") {
            "shard_longest_turn_microseconds" | "process_open_fds" => Self::Highest,
            "backend_server_up"
            | "backend_server_draining"
            | "carrier_up"
            | "scps_route_up"
            | "scps_route_estimate_bits_per_second"
            | "scps_route_rate_bits_per_second"
            | "shard_up"
            | "draining"
            | "last_change_failed"
            | "process_max_fds"
            | "build_info" => Self::Newest,
            _ => Self::Sum,
        }
    }

    fn apply(self, ours: &str, theirs: &str) -> String {
        // Counts stay whole numbers, which are exact. Only a histogram's sum has a fraction.
        match (self, ours.parse::<u64>(), theirs.parse::<u64>()) {
            (Self::Sum, Ok(ours), Ok(theirs)) => ours.saturating_add(theirs).to_string(),
            (Self::Highest, Ok(ours), Ok(theirs)) => ours.max(theirs).to_string(),
            (Self::Sum, ..) => {
                let number = |text: &str| text.parse::<f64>().unwrap_or_default();
                format!("{:?}", number(ours) + number(theirs))
            }
            _ => ours.to_owned(),
        }
    }
}

/// Of a process that has gone, only the counters and histograms that we have too are kept.
pub(super) fn merge(ours: &str, older: &str, is_gone: bool) -> String {
    let counts = |it: &Family<'_>| Rule::of(it.name) != Rule::Newest && !(is_gone && it.is_gauge);
    let mut older: BTreeMap<_, _> =
        families(older).into_iter().filter(counts).map(|it| (it.name, it)).collect();
    let mut text = String::new();
    for family in families(ours) {
        let theirs = older.remove(family.name).unwrap_or_default().samples;
        let (values, rule) = (BTreeMap::from_iter(theirs.iter().copied()), Rule::of(family.name));
        let merged = family.samples.iter().map(|&(series, ours)| {
            (series, values.get(series).map_or(ours.to_owned(), |theirs| rule.apply(ours, theirs)))
        });
        // The older process may have a listener or a server that the new configuration lacks.
        let known: HashSet<_> = family.samples.iter().map(|&(series, _)| series).collect();
        let further = theirs.iter().filter(|(series, _)| !is_gone && !known.contains(series));
        let further = further.map(|&(series, value)| (series, value.to_owned()));
        write(&family.comments, merged.chain(further), &mut text);
    }
    for family in older.values().filter(|_| !is_gone) {
        let samples = family.samples.iter().map(|&(series, value)| (series, value.to_owned()));
        write(&family.comments, samples, &mut text);
    }
    text + "# EOF\n"
}

fn write<'a>(
    comments: &[&str],
    samples: impl Iterator<Item = (&'a str, String)>,
    text: &mut String,
) {
    // Writing to a string cannot fail.
    let _ = comments.iter().try_for_each(|line| writeln!(text, "{line}"));
    text.extend(samples.map(|(series, value)| format!("{series} {value}\n")));
}

fn families(text: &str) -> Vec<Family<'_>> {
    let mut all: Vec<Family<'_>> = Vec::new();
    for line in text.lines().filter(|&line| line != "# EOF") {
        if let Some(rest) = line.strip_prefix("# HELP ") {
            let name = rest.split(' ').next().unwrap_or_default();
            all.push(Family { name, ..Family::default() });
        }
        let Some(family) = all.last_mut() else { continue };
        if line.starts_with('#') {
            family.is_gauge |= line.starts_with("# TYPE") && line.ends_with(" gauge");
            family.comments.push(line);
        } else {
            family.samples.extend(line.rsplit_once(' '));
        }
    }
    all
}

#[cfg(test)]
mod tests {
    use super::*;

    fn text(families: &[(&str, &str, &str)]) -> String {
        let family = |(name, kind, samples): &(&str, &str, &str)| {
            format!("# HELP {name} Help.\n# TYPE {name} {kind}\n{samples}\n")
        };
        families.iter().map(family).collect::<String>() + "# EOF\n"
    }

    #[test]
    fn totals_outlast_the_older_process_and_its_gauges_do_not() {
        let with = |flows, sent, sum, draining| {
            vec![
                ("flows", "gauge", flows),
                ("sent", "counter", sent),
                ("time", "histogram", sum),
                ("draining", "gauge", draining),
            ]
        };
        let ours = with("flows{l=\"a b\"} 1", "sent_total 2", "time_sum 0.5", "draining 0");
        let mut older = with(
            "flows{l=\"a b\"} 10\nflows{l=\"c\"} 3",
            "sent_total 5",
            "time_sum 1.5",
            "draining 1",
        );
        let mut both = with(
            "flows{l=\"a b\"} 11\nflows{l=\"c\"} 3",
            "sent_total 7",
            "time_sum 2.0",
            "draining 0",
        );
        older.push(("own", "counter", "own_total 1"));
        both.push(("own", "counter", "own_total 1"));
        assert_eq!(merge(&text(&ours), &text(&older), false), text(&both));
        let left = with("flows{l=\"a b\"} 1", "sent_total 7", "time_sum 2.0", "draining 0");
        assert_eq!(merge(&text(&ours), &text(&older), true), text(&left));
    }
}
