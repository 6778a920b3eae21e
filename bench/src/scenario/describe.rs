//! A scenario in words, for reports and for `--check`.

use std::collections::BTreeMap;

use super::{Drive, Impairments, Pacing, Pause, Profile, Scenario, Time};

impl Scenario {
    pub(crate) fn describe(&self) -> BTreeMap<String, String> {
        let pacing = if self.pacing == Pacing::Poisson { "Poisson" } else { "constant" };
        let load = match self.drive {
            Drive::Closed => "closed loop".to_owned(),
            Drive::Requests(rate) => format!("{rate} exchanges a second, {pacing}"),
            Drive::Arrivals(rate) => format!("{rate} sessions a second, {pacing}"),
        };
        let Impairments { loss, duplicate, reorder, delay } = self.impairments;
        let impairments = (self.impairments != Impairments::NONE).then(|| {
            format!("loss {loss}, duplicate {duplicate}, reorder {reorder}, delay {delay}")
        });
        let ramp = self.ramp.iter().map(|stage| format!("{}:{}", stage.time, stage.level));
        let closer = self.script.server_closes.then(|| "the server closes".to_owned());
        let entries = [
            ("name", self.name.clone().unwrap_or_default()),
            ("flows", self.flows.to_string()),
            ("load", load),
            (
                "connecting",
                self.connect_rate.map(|rate| format!("{rate} a second")).unwrap_or_default(),
            ),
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
    let parts = [
        (profile.weight != 1).then(|| format!("weight {}", profile.weight)),
        profile.window.map(|window| format!("window {window}")),
        profile.max_pdu.map(|bytes| format!("max_pdu {bytes}")),
        profile.max_sdu.map(|bytes| format!("max_sdu {bytes}")),
        (profile.delay != Pause::NONE).then(|| format!("delay {}", profile.delay)),
        profile.retransmit_timeout.map(|time| format!("retransmit_timeout {}", Time(time))),
        profile.retries.map(|retries| format!("retries {retries}")),
        profile.keepalive.map(|time| format!("keepalive {}", Time(time))),
    ];
    let text = joined(parts.into_iter().flatten(), ", ");
    if text.is_empty() { "default".to_owned() } else { text }
}
