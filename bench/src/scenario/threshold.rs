//! Goals such as `p99<5ms`.

use std::str::FromStr;

use super::values::{Rate, Share, Time, deserialize_from_text, nanos};

deserialize_from_text!(Threshold);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Timing {
    Exchange,
    Handshake,
    Session,
    /// From a push to the card's connection.
    Push,
    /// The exchanges of the script's step with this index.
    Step(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FunnelStep {
    Pushed,
    Delivered,
    Connected,
    Verified,
    Completed,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Metric {
    /// From 0 to 1. The bound is in nanoseconds, as for the mean.
    Quantile(Timing, f64),
    Mean(Timing),
    /// Exchanges a second.
    Rate,
    Errors,
    ErrorShare,
    Retransmissions,
    RetransmissionShare,
    /// The secure cards that came this far.
    Cards(FunnelStep),
    CardShare(FunnelStep),
    /// The command packets that got this status code.
    Status(u8),
    StatusShare(u8),
}

impl Metric {
    /// What is timed, if this is a time.
    pub(crate) fn timing(self) -> Option<Timing> {
        match self {
            Self::Quantile(timing, _) | Self::Mean(timing) => Some(timing),
            _ => None,
        }
    }

    pub(crate) fn is_share(self) -> bool {
        use Metric::{CardShare, ErrorShare, RetransmissionShare, StatusShare};
        matches!(self, ErrorShare | RetransmissionShare | CardShare(_) | StatusShare(_))
    }

    /// Whether a threshold on this says how many failures a run may have.
    pub(crate) fn allows_errors(self) -> bool {
        matches!(self, Self::Errors | Self::ErrorShare)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Threshold {
    pub(crate) text: String,
    pub(crate) metric: Metric,
    pub(crate) bound: f64,
    below: bool,
    or_equal: bool,
}

impl Threshold {
    pub(crate) fn is_upper_bound(&self) -> bool {
        self.below
    }

    pub(crate) fn holds(&self, value: f64) -> bool {
        if value == self.bound { self.or_equal } else { (value < self.bound) == self.below }
    }
}

fn timing_metric(name: &str) -> Option<Metric> {
    let (timing, statistic) = match name.split_once('.') {
        Some(("handshake", rest)) => (Timing::Handshake, rest),
        Some(("session", rest)) => (Timing::Session, rest),
        Some(("push", rest)) => (Timing::Push, rest),
        Some((step, rest)) if let Some(number) = step.strip_prefix("step") => {
            (Timing::Step(number.parse::<usize>().ok()?.checked_sub(1)?), rest)
        }
        _ => (Timing::Exchange, name),
    };
    let percentile = match statistic {
        "mean" => return Some(Metric::Mean(timing)),
        "max" => 100.0,
        "p999" => 99.9,
        "p9999" => 99.99,
        _ => statistic.strip_prefix('p')?.parse().ok().filter(|p| (0.0..=100.0).contains(p))?,
    };
    Some(Metric::Quantile(timing, percentile / 100.0))
}

/// The metrics for the count and for the share.
fn campaign_metrics(name: &str) -> Option<(Metric, Metric)> {
    let step = match name {
        "pushed" => FunnelStep::Pushed,
        "delivered" => FunnelStep::Delivered,
        "connected" => FunnelStep::Connected,
        "verified" => FunnelStep::Verified,
        "completed" => FunnelStep::Completed,
        _ => {
            let [code] = hex::decode(name.strip_prefix("status_")?).ok()?.try_into().ok()?;
            return Some((Metric::Status(code), Metric::StatusShare(code)));
        }
    };
    Some((Metric::Cards(step), Metric::CardShare(step)))
}

impl FromStr for Threshold {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let unknown = || {
            format!(
                "{text:?} is not a threshold: write one such as \"p99<5ms\", \
                 \"handshake.max<1s\", \"errors<0.1%\" or \"rate>10k\""
            )
        };
        let compact: String = text.split_whitespace().collect();
        let (name, bound) = compact.split_once(['<', '>']).ok_or_else(unknown)?;
        let (or_equal, bound) = bound.strip_prefix('=').map_or((false, bound), |rest| (true, rest));
        let (number, share) =
            (|| bound.parse().map(|Rate(n)| n), || bound.parse().map(|Share(n)| n));
        let (metric, bound) = match (name.to_ascii_lowercase().as_str(), bound.ends_with('%')) {
            ("rate", _) => (Metric::Rate, number()?),
            ("errors", false) => (Metric::Errors, number()?),
            ("errors", true) => (Metric::ErrorShare, share()?),
            ("retransmissions", false) => (Metric::Retransmissions, number()?),
            ("retransmissions", true) => (Metric::RetransmissionShare, share()?),
            (name, false) if let Some((metric, _)) = campaign_metrics(name) => (metric, number()?),
            (name, true) if let Some((_, metric)) = campaign_metrics(name) => (metric, share()?),
            (name, _) => {
                (timing_metric(name).ok_or_else(unknown)?, nanos(bound.parse::<Time>()?.0) as f64)
            }
        };
        Ok(Self { below: compact.contains('<'), text: compact, metric, bound, or_equal })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bounds_are_strict_unless_they_say_otherwise() {
        let holds = |text: &str, value| text.parse::<Threshold>().unwrap().holds(value);
        assert!(holds("p99 < 5ms", 4_999_999.0) && !holds("p99<5ms", 5e6));
        assert!(holds("errors<=0", 0.0) && !holds("errors<=0", 1.0));
        assert!(holds("rate>10k", 10_001.0) && !holds("rate>10k", 9999.0));
        assert!(holds("errors<1%", 0.009) && !holds("errors<1%", 0.011));
    }

    #[test]
    fn percentiles_have_both_spellings() {
        let metric = |text: &str| text.parse::<Threshold>().map(|threshold| threshold.metric);
        assert_eq!(metric("p999<1s"), metric("p99.9<1s"));
        assert_eq!(metric("session.max<1s"), Ok(Metric::Quantile(Timing::Session, 1.0)));
        assert_eq!(metric("step2.p50<1s"), Ok(Metric::Quantile(Timing::Step(1), 0.5)));
        for text in ["step0.max<1s", "p99", "p101<1s", "p99<5", "speed>1"] {
            assert!(metric(text).is_err(), "{text}");
        }
    }
}
