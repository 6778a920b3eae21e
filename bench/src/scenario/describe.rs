//! A scenario in words, for reports and for `--check`.

use std::collections::BTreeMap;

use super::{Drive, Impairments, Pacing, Pause, Profile, Scenario, Time};

impl Scenario {
    pub fn describe(&self) -> BTreeMap<String, String> {
        let pacing = if self.pacing == Pacing::Poisson { "Poisson" } else { "constant" };
        let load = match self.drive {
            Drive::Closed => match self.concurrency {
                Some(most) => format!("closed loop, {most} at once"),
                None => "closed loop".to_owned(),
            },
            Drive::Requests(rate) => format!("{rate} exchanges a second, {pacing}"),
            Drive::Arrivals(rate) => format!("{rate} sessions a second, {pacing}"),
        };
        let Impairments { loss, duplicate, reorder, delay } = self.impairments;
        let impairments = (self.impairments != Impairments::NONE).then(|| {
            format!("loss {loss}, duplicate {duplicate}, reorder {reorder}, delay {delay}")
        });
        let ramp = self.ramp.iter().map(|stage| format!("{}:{}", stage.time, stage.level));
        let closer = self.script.server_closes.then(|| "the server closes".to_owned());
        let abort = self.abort_grace.map(|it| format!("on a lost threshold, grace {}", Time(it)));
        let entries = [
            ("name", self.name.clone().unwrap_or_default()),
            ("flows", self.flows.to_string()),
            ("load", load),
            (
                "connecting",
                self.connect_rate.map(|rate| format!("{rate} a second")).unwrap_or_default(),
            ),
            ("sessions", self.sessions.map(|count| count.to_string()).unwrap_or_default()),
            ("abort", abort.unwrap_or_default()),
            ("ramp", joined(ramp, ", ")),
            ("warmup", Time(self.warmup).to_string()),
            ("duration", Time(self.duration).to_string()),
            (
                "think",
                if self.think == Pause::NONE { String::new() } else { self.think.to_string() },
            ),
            ("timeout", Time(self.timeout).to_string()),
            (
                "script",
                joined(self.script.steps.iter().map(ToString::to_string).chain(closer), "; "),
            ),
            ("profiles", joined(self.profiles.iter().map(profile), "; ")),
            ("iccids", self.iccids.as_ref().map(ToString::to_string).unwrap_or_default()),
            ("impairments", impairments.unwrap_or_default()),
            ("seed", self.seed.to_string()),
            ("thresholds", joined(self.thresholds.iter().map(|goal| goal.text.clone()), ", ")),
        ];
        let given = entries.into_iter().filter(|(_, value)| !value.is_empty());
        given.map(|(key, value)| (key.to_owned(), value)).collect()
    }
}

fn joined(parts: impl Iterator<Item = String>, separator: &str) -> String {
    parts.collect::<Vec<_>>().join(separator)
}

fn profile(profile: &Profile) -> String {
    let text = joined(profile.given().map(|(key, value)| format!("{key} {value}")), ", ");
    if text.is_empty() { "default".to_owned() } else { text }
}

impl Profile {
    /// The keys that are not at their default, with their values.
    pub(crate) fn given(&self) -> impl Iterator<Item = (&'static str, String)> {
        fn text(value: Option<impl ToString>) -> Option<String> {
            value.map(|value| value.to_string())
        }
        let entries = [
            ("weight", text(Some(self.weight).filter(|&weight| weight != 1))),
            ("window", text(self.window)),
            ("max_pdu", text(self.max_pdu)),
            ("max_sdu", text(self.max_sdu)),
            ("delay", text(Some(self.delay).filter(|&delay| delay != Pause::NONE))),
            ("retransmit_timeout", text(self.retransmit_timeout.map(Time))),
            ("retries", text(self.retries)),
            ("keepalive", text(self.keepalive.map(Time))),
            ("link", self.link.map(|link| format!("{:?}", link.0).to_lowercase())),
            ("link_rate", text(self.link_rate)),
            ("bearer", self.bearer.as_ref().map(|bearer| format!("({bearer})"))),
        ];
        entries.into_iter().filter_map(|(key, value)| Some((key, value?)))
    }
}
