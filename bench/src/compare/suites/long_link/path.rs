//! The links of the matrix.

use std::time::Duration;

/// The lowest rate of a link that swings, in Mbit/s.
const LOWEST: u32 = 5;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Path {
    /// The highest rate, if it swings.
    pub(super) mbit_per_s: u32,
    pub(super) round_trip_ms: u32,
    pub(super) loss_percent: f64,
    pub(super) trouble: Option<Trouble>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Trouble {
    /// The delay varies by this many milliseconds each way, and the order stays.
    Jitter(u32),
    /// The same, but packets overtake each other.
    Reorder(u32),
    Swing,
    Steps,
}

pub(super) fn matrix() -> impl Iterator<Item = Path> {
    let plain = |mbit_per_s, round_trip_ms, loss_percent| Path {
        mbit_per_s,
        round_trip_ms,
        loss_percent,
        trouble: None,
    };
    let grid = [20, 2, 100].into_iter().flat_map(move |rate| {
        [600, 40].into_iter().flat_map(move |ms| [0.0, 1.0, 5.0].map(|loss| plain(rate, ms, loss)))
    });
    let troubled = [
        (20, 600, Trouble::Jitter(20)),
        (20, 40, Trouble::Jitter(5)),
        (20, 600, Trouble::Reorder(5)),
        (20, 66, Trouble::Reorder(2)),
        (25, 600, Trouble::Swing),
        (25, 40, Trouble::Swing),
        (25, 600, Trouble::Steps),
    ];
    let troubled =
        troubled.map(|(rate, ms, trouble)| Path { trouble: Some(trouble), ..plain(rate, ms, 0.0) });
    let mut paths: Vec<_> = grid.chain(troubled).collect();
    // The plot has a further point, between the first two.
    paths.insert(1, plain(20, 600, 0.1));
    paths.into_iter()
}

impl Path {
    pub(super) const GEO: Self =
        Self { mbit_per_s: 20, round_trip_ms: 600, loss_percent: 0.0, trouble: None };

    /// Whether it is [`GEO`](Self::GEO) but for its loss.
    pub(super) fn is_geo(self) -> bool {
        Self { loss_percent: 0.0, ..self } == Self::GEO
    }

    pub(super) fn swings(self) -> bool {
        matches!(self.trouble, Some(Trouble::Swing | Trouble::Steps))
    }

    pub(super) fn mean_mbit_per_s(self) -> f64 {
        let highest = f64::from(self.mbit_per_s);
        if self.swings() { highest.midpoint(LOWEST.into()) } else { highest }
    }

    pub(super) fn round_trip(self) -> Duration {
        Duration::from_millis(self.round_trip_ms.into())
    }

    /// All that describes it but the loss.
    pub(super) fn tags(self) -> Vec<String> {
        let trouble = self.trouble.map(|trouble| match trouble {
            Trouble::Jitter(_) => "jitter",
            Trouble::Reorder(_) => "reorder",
            Trouble::Swing => "swing",
            Trouble::Steps => "steps",
        });
        let always = [self.rate(), format!("{}ms", self.round_trip_ms)];
        always.into_iter().chain(trouble.map(str::to_owned)).collect()
    }

    /// The options of `tpgate-bench link`.
    pub(super) fn arguments(self, period: Duration, seed: u64) -> String {
        let (delay, loss, period) = (self.round_trip_ms / 2, self.loss_percent, period.as_millis());
        let trouble = match self.trouble {
            None => String::new(),
            Some(Trouble::Jitter(ms)) => format!("--jitter {ms}ms"),
            Some(Trouble::Reorder(ms)) => format!("--jitter {ms}ms --reorder"),
            Some(Trouble::Swing) => format!("--period {period}ms"),
            Some(Trouble::Steps) => format!("--period {period}ms --abrupt"),
        };
        format!("--rate {} --delay {delay}ms --loss {loss}% --seed {seed} {trouble}", self.rate())
    }

    fn rate(self) -> String {
        let lowest = if self.swings() { format!("{LOWEST}Mbit..") } else { String::new() };
        format!("{lowest}{}Mbit", self.mbit_per_s)
    }
}
