//! What secure cards change in a scenario.

use std::time::Duration;

use super::source::Source;
use super::{
    Count, FunnelStep, Message, Metric, OPEN_END, Options, Script, Sizes, Step, Time, Timing,
};

/// Leaves a card the time to find out that it has missed the server's close.
pub(super) const LEAST_DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
const DEFAULT_FLOWS: u64 = 100;
const DEFAULT_PUSHED_FLOWS: u64 = 100_000;
/// The keys of a scenario file that the cards read for themselves.
pub(super) const KEYS: [&str; 14] = [
    "cards",
    "key_seed",
    "card_count",
    "counters",
    "smsc",
    "until_unbind",
    "sms_delay",
    "sms_rate",
    "switched_off",
    "inject",
    "tar",
    "minimum_security",
    "management_time",
    "save_files",
];

#[derive(Clone, Copy, Debug)]
pub struct SecureFleet {
    pub(crate) cards: usize,
    pub(crate) is_pushed: bool,
    pub(crate) ends_with_unbind: bool,
}

impl SecureFleet {
    /// Refuses what such cards have no use for, fills in their defaults, and returns their script.
    pub(super) fn adapt(self, options: &mut Options, source: &Source) -> anyhow::Result<Script> {
        let scripted = "secure cards answer what the platform sends: drop this";
        let pushed = "with --smsc the pushes decide when cards connect: drop this";
        for (key, is_given, fault) in [
            ("step", !options.step.is_empty(), scripted),
            ("size", options.size.is_some(), scripted),
            ("expect", options.expect.is_some(), scripted),
            ("repeat", options.repeat.is_some(), scripted),
            ("rate", options.rate.is_some(), scripted),
            ("concurrency", options.concurrency.is_some(), scripted),
            ("iccids", options.iccids.is_some(), "secure cards have their own: drop this"),
            ("arrival_rate", self.is_pushed && options.arrival_rate.is_some(), pushed),
        ] {
            if is_given {
                return Err(source.error(key, fault));
            }
        }
        let default = if self.is_pushed { DEFAULT_PUSHED_FLOWS } else { DEFAULT_FLOWS };
        let flows = Count(options.flows.map_or(default, |flows| flows.0).min(self.cards as u64));
        options.flows = Some(flows);
        if self.is_pushed {
            options.handshakes.get_or_insert(flows);
        }
        if self.ends_with_unbind {
            options.duration.get_or_insert(Time(OPEN_END));
        }
        // To the load, such a card is one that waits for the server to speak, and then to close.
        let command = Step { expect: Message::Sized(Sizes::exactly(1)), ..Step::default() };
        Ok(Script { steps: vec![command], server_closes: true })
    }
}

/// Refuses a threshold on something that the run cannot measure.
pub(super) fn check_thresholds(
    options: &Options,
    secure: Option<SecureFleet>,
    source: &Source,
) -> anyhow::Result<()> {
    use FunnelStep::{Delivered, Pushed};
    for goal in options.thresholds.iter().flatten() {
        let (is_measured, flag) = match goal.metric {
            Metric::Quantile(Timing::Push, _)
            | Metric::Mean(Timing::Push)
            | Metric::Cards(Pushed | Delivered)
            | Metric::CardShare(Pushed | Delivered) => {
                (secure.is_some_and(|fleet| fleet.is_pushed), "--smsc")
            }
            Metric::Cards(_)
            | Metric::CardShare(_)
            | Metric::Status(_)
            | Metric::StatusShare(_) => (secure.is_some(), "--cards or --key-seed"),
            _ => continue,
        };
        if !is_measured {
            return Err(source.error("thresholds", format!("{} needs {flag}", goal.text)));
        }
    }
    Ok(())
}
