//! The values of flags and of scenario keys, which are written the same way.

use std::fmt::{self, Display};
use std::marker::PhantomData;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use fastrand::Rng;
use serde::de::{self, Visitor};
use tpgate_text::{
    parse_bit_rate, parse_count, parse_duration, parse_rate, parse_share, parse_size,
};

/// Keeps every sum of times far from overflow in 64 bits of nanoseconds.
const MAX_TIME: Duration = Duration::from_secs(366 * 86_400);
const MAX_SIZE: f64 = (1 << 30) as f64;

/// Lets types be read from TOML strings and numbers through their `FromStr`.
macro_rules! deserialize_from_text {
    ($($name:ty),*) => {$(
        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                input.deserialize_any($crate::scenario::ViaFromStr(std::marker::PhantomData))
            }
        }
    )*};
}
pub(crate) use deserialize_from_text;
deserialize_from_text!(Count, Rate, BitRate, Time, Share, Sizes, Pause, Stage);

/// Hands a TOML string or number to `T::from_str`.
pub(crate) struct ViaFromStr<T>(pub(crate) PhantomData<T>);

impl<T: FromStr<Err = String>> Visitor<'_> for ViaFromStr<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a number or a text in quotes")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        text.trim().parse().map_err(E::custom)
    }

    fn visit_bool<E: de::Error>(self, value: bool) -> Result<T, E> {
        self.visit_str(&value.to_string())
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_f64<E: de::Error>(self, number: f64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }
}

/// A number of events a second.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Rate(pub(crate) f64);

impl FromStr for Rate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Ok(Self(parse_rate(text)?))
    }
}

/// A whole number from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Count(pub(crate) u64);

impl FromStr for Count {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        parse_count(text)
            .ok()
            .filter(|&count| count > 0)
            .map(Self)
            .ok_or_else(|| format!("{text:?} is not a whole number from 1: write 500, 10k or 1M"))
    }
}

/// Bits a second, from 1 to 10¹². The unit is optional, since the key says what the number is.
#[derive(Clone, Copy, Debug)]
pub(crate) struct BitRate(pub(crate) u64);

impl FromStr for BitRate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let Count(rate) = match parse_bit_rate(text) {
            Ok(rate) => rate.round().to_string().parse()?,
            Err(error) => text.parse().map_err(|_| error)?,
        };
        Ok(Self(rate))
    }
}

/// A duration of up to 366 days.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Time(pub(crate) Duration);

impl FromStr for Time {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match parse_duration(text)? {
            time if time <= MAX_TIME => Ok(Self(time)),
            _ => Err(format!("{text:?} is too long: the most is 366 days")),
        }
    }
}

impl Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        humantime::format_duration(self.0).fmt(f)
    }
}

/// A part of the whole, from 0 to 1. It is written as a percentage.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Share(pub(crate) f64);

impl FromStr for Share {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Ok(Self(parse_share(text)?))
    }
}

impl Display for Share {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}%", (self.0 * 100.0) as f32)
    }
}

/// One leg of a ramp: the load moves evenly to `level` within `time`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Stage {
    pub(crate) time: Time,
    pub(crate) level: Share,
}

impl FromStr for Stage {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (time, level) = text.split_once(':').ok_or_else(|| {
            format!("{text:?} is not a stage: write a time and a share of the load, as in 10s:50%")
        })?;
        Ok(Self { time: time.parse()?, level: level.parse()? })
    }
}

/// A distribution of message sizes: `128`, `64..512`, or with weights `64:7,512..1024:3`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Sizes {
    choices: Vec<(RangeInclusive<u32>, u64)>,
    total_weight: u64,
}

impl Sizes {
    pub(crate) fn exactly(size: u32) -> Self {
        Self { choices: vec![(size..=size, 1)], total_weight: 1 }
    }

    pub(crate) fn fixed(&self) -> Option<u32> {
        match &self.choices[..] {
            [(range, _)] if range.start() == range.end() => Some(*range.start()),
            _ => None,
        }
    }

    pub(crate) fn largest(&self) -> u32 {
        self.choices.iter().map(|(range, _)| *range.end()).max().unwrap_or(0)
    }

    pub(crate) fn allows(&self, size: usize) -> bool {
        self.choices.iter().any(|(range, _)| u32::try_from(size).is_ok_and(|n| range.contains(&n)))
    }

    pub(crate) fn draw(&self, rng: &mut Rng) -> u32 {
        self.fixed().unwrap_or_else(|| {
            let weights = self.choices.iter().map(|&(_, weight)| weight);
            let (range, _) = &self.choices[pick(weights, rng.u64(..self.total_weight))];
            rng.u32(range.clone())
        })
    }
}

/// The index of the choice that `draw` falls on. It is a number below the sum of the weights.
pub(crate) fn pick(weights: impl Iterator<Item = u64>, draw: u64) -> usize {
    let mut sum = 0;
    let ends = weights.map(|weight| {
        sum += weight;
        sum
    });
    ends.take_while(|&end| end <= draw).count()
}

impl FromStr for Sizes {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let size = |text| {
            let size = parse_size(text).ok().filter(|size| (1.0..=MAX_SIZE).contains(size))?;
            // `1.024` is more likely a thousand with a separator than one byte.
            ((size - size.round()).abs() < 1e-6).then_some(size.round() as u32)
        };
        // Weights are required in a list, or `1,024` would be two sizes.
        let is_list = text.contains(',');
        let choice = |choice| {
            let (range, weight) =
                str::split_once(choice, ':').or((!is_list).then_some((choice, "1")))?;
            let (least, most) = range.split_once("..").unwrap_or((range, range));
            let range = Some(size(least)?..=size(most)?).filter(|range| !range.is_empty())?;
            Some((range, weight.parse::<Count>().ok()?.0))
        };
        let choices: Vec<_> =
            text.split(',').map(choice).collect::<Option<_>>().ok_or_else(|| {
                format!(
                    "{text:?} is not a size from 1 byte to 1 GiB: write 128, 4KiB, \"64..512\", or \
                 with weights \"64:7,512:3\""
                )
            })?;
        Ok(Self { total_weight: choices.iter().map(|(_, weight)| weight).sum(), choices })
    }
}

impl Display for Sizes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, (range, weight)) in self.choices.iter().enumerate() {
            write!(f, "{}{}", if index > 0 { "," } else { "" }, range.start())?;
            if range.start() != range.end() {
                write!(f, "..{}", range.end())?;
            }
            if self.choices.len() > 1 {
                write!(f, ":{weight}")?;
            }
        }
        Ok(())
    }
}

/// A distribution of waits: `100ms`, `50ms..150ms`, or `exp:100ms` for an exponential one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pause {
    Uniform(Time, Time),
    Exponential(Time),
}

impl Pause {
    pub(crate) const NONE: Self = Self::Uniform(Time(Duration::ZERO), Time(Duration::ZERO));

    pub(crate) fn draw_nanos(self, rng: &mut Rng) -> u64 {
        match self {
            Self::Uniform(least, most) if least == most => nanos(least.0),
            Self::Uniform(least, most) => rng.u64(nanos(least.0)..=nanos(most.0)),
            Self::Exponential(mean) => (nanos(mean.0) as f64 * exponential(rng)) as u64,
        }
    }
}

impl FromStr for Pause {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if let Some(mean) = text.strip_prefix("exp:") {
            return mean.parse().map(Self::Exponential);
        }
        let (least, most) = text.split_once("..").unwrap_or((text, text));
        let (least, most): (Time, Time) = (least.parse()?, most.parse()?);
        if least.0 > most.0 {
            return Err(format!("{text:?} runs backwards: write the shorter time first"));
        }
        Ok(Self::Uniform(least, most))
    }
}

impl Display for Pause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Uniform(least, most) if least == most => least.fmt(f),
            Self::Uniform(least, most) => write!(f, "{least}..{most}"),
            Self::Exponential(mean) => write!(f, "exp:{mean}"),
        }
    }
}

/// A draw from the exponential distribution with a mean of 1.
pub(crate) fn exponential(rng: &mut Rng) -> f64 {
    -(1.0 - rng.f64()).ln()
}

pub(crate) fn nanos(time: Duration) -> u64 {
    time.as_nanos() as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_take_the_usual_spellings() {
        assert_eq!("1_000_000".parse(), Ok(Count(1_000_000)));
        assert_eq!("1.1k".parse(), Ok(Count(1100)));
        assert_eq!("50k/s".parse(), Ok(Rate(50_000.0)));
        assert_eq!("0.5 %".parse(), Ok(Share(0.005)));
        assert_eq!("4 KiB".parse(), Ok(Sizes::exactly(4096)));
        assert_eq!("4kb".parse(), Ok(Sizes::exactly(4000)));
        for text in ["20M", "20_000_000", "20 Mbit/s"] {
            assert_eq!(text.parse().map(|BitRate(rate)| rate), Ok(20_000_000));
        }
    }

    #[test]
    fn doubtful_values_are_errors() {
        for text in ["0", "1.5", "-1", "NaN", "inf", "1,000", ""] {
            assert!(text.parse::<Count>().is_err(), "{text}");
        }
        for text in ["0", "1,024", "1.024", "9..8", "2GiB", "64:0,128:1"] {
            assert!(text.parse::<Sizes>().is_err(), "{text}");
        }
        assert!("1".parse::<Share>().is_err());
        assert!("101%".parse::<Share>().is_err());
        assert!("30".parse::<Time>().is_err());
        assert!("5M".parse::<Time>().is_err());
        assert!("2s..1s".parse::<Pause>().is_err());
    }

    #[test]
    fn sizes_follow_their_weights() {
        let (sizes, mut rng) = ("64:3,100..200:1".parse::<Sizes>().unwrap(), Rng::with_seed(1));
        let drawn: Vec<_> = (0..10_000).map(|_| sizes.draw(&mut rng)).collect();
        assert!(drawn.iter().all(|&size| sizes.allows(size as usize)));
        assert!((7300..7700).contains(&drawn.iter().filter(|&&size| size == 64).count()));
        assert!(drawn.contains(&100) && drawn.contains(&200));
    }
}
