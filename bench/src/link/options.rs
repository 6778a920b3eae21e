//! The flags that describe the emulated link.

use std::time::Duration;

use anyhow::ensure;
use tpgate_text::{parse_bit_rate, parse_duration, parse_share, parse_size};

use super::model::{Outage, Profile};
use super::rate::{Rate, Swing};

const MIN_DEFAULT_QUEUE: u64 = 64 << 10;
const DEFAULT_PERIOD: Duration = Duration::from_secs(20);
const MAX_TIME: Duration = Duration::from_hours(24 * 365);
const MAX_QUANTITY: f64 = 1e12;

/// A value for the forward direction, and one for the way back.
type EachWay<T> = [T; 2];

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Link (one value for both directions, or FORWARD,BACK)")]
pub(super) struct Properties {
    /// Bits a second, IP headers included, such as 20Mbit or 20Mbit,200kbit. 5Mbit..25Mbit swings
    /// between the two [default: no limit]
    #[arg(long, value_parser = each_way(rate_range))]
    rate: Option<EachWay<(u64, u64)>>,
    /// How long a rate takes to swing down and up again [default: 20s]
    #[arg(long, value_name = "TIME", value_parser = time)]
    period: Option<Duration>,
    /// Let a rate that swings jump between its two values
    #[arg(long)]
    abrupt: bool,
    /// Bytes that may wait to be sent, such as 750kB [default: rate × round trip, at least 64KiB]
    #[arg(long, value_name = "SIZE", requires = "rate", value_parser = each_way(size))]
    queue: Option<EachWay<u64>>,
    /// One-way delay: half of the round trip
    #[arg(long, value_name = "TIME", default_value = "0", value_parser = each_way(time))]
    delay: EachWay<Duration>,
    /// The delay varies evenly by up to this much, up and down
    #[arg(long, value_name = "TIME", default_value = "0", value_parser = each_way(time))]
    jitter: EachWay<Duration>,
    /// Let jitter change the order of packets
    #[arg(long, requires = "jitter")]
    reorder: bool,
    /// The share of packets that is lost, such as 1%
    #[arg(long, value_name = "PERCENT", default_value = "0", value_parser = each_way(parse_share))]
    loss: EachWay<f64>,
    /// Bit error rate, such as 1e-7. A packet with a wrong bit is lost
    #[arg(long, value_name = "RATIO", default_value = "0", value_parser = each_way(ratio))]
    ber: EachWay<f64>,
    /// Lose everything, both ways: 10s+30s once, 10s+2s/1min every minute. May be repeated
    #[arg(long, value_name = "START+LENGTH[/PERIOD]", value_parser = outage)]
    outage: Vec<Outage>,
}

impl Properties {
    pub(super) fn profiles(&self) -> anyhow::Result<EachWay<Profile>> {
        ensure!(
            (0..2).all(|way| self.jitter[way] <= self.delay[way]),
            "--jitter is above --delay, so a packet could arrive before it is sent: raise --delay"
        );
        let swings = self.rate.iter().flatten().any(|(low, high)| low < high);
        ensure!(
            swings || (self.period.is_none() && !self.abrupt),
            "--period and --abrupt need a rate that swings, such as --rate 5Mbit..25Mbit"
        );
        let (period, abrupt) = (self.period.unwrap_or(DEFAULT_PERIOD), self.abrupt);
        ensure!(!period.is_zero(), "--period must be above zero");
        let round_trip = (self.delay[0] + self.delay[1]).as_secs_f64();
        Ok([0, 1].map(|way| {
            let range = self.rate.map(|rate| rate[way]);
            let rate = range.map(|(low, high)| {
                if low < high {
                    Rate::Swinging(Swing { low, high, period, abrupt })
                } else {
                    Rate::Fixed(high)
                }
            });
            let pipe = (range.map_or(0, |(_, high)| high) as f64 / 8.0 * round_trip).round() as u64;
            Profile {
                rate,
                queue: self.queue.map_or(pipe.max(MIN_DEFAULT_QUEUE), |queue| queue[way]),
                delay: self.delay[way],
                jitter: self.jitter[way],
                reorder: self.reorder,
                loss: self.loss[way],
                bit_error_rate: self.ber[way],
                outages: self.outage.clone(),
            }
        }))
    }
}

fn each_way<T, E>(
    parse: fn(&str) -> Result<T, E>,
) -> impl Fn(&str) -> Result<EachWay<T>, E> + Clone {
    move |text| {
        let (forward, back) = text.split_once(',').unwrap_or((text, text));
        Ok([parse(forward.trim())?, parse(back.trim())?])
    }
}

/// The lowest and the highest rate.
fn rate_range(text: &str) -> Result<(u64, u64), String> {
    let (low, high) = text.split_once("..").unwrap_or((text, text));
    let (low, high) = (rate(low.trim())?, rate(high.trim())?);
    if low <= high { Ok((low, high)) } else { Err("give the lower rate first".into()) }
}

fn rate(text: &str) -> Result<u64, String> {
    match parse_bit_rate(text)?.round() {
        rate @ 1.0..=MAX_QUANTITY => Ok(rate as u64),
        _ => Err("expected a rate from 1bit to 1000Gbit, such as 64kbit or 20Mbit".into()),
    }
}

fn size(text: &str) -> Result<u64, String> {
    let bytes = parse_size(text)?.round();
    if bytes <= MAX_QUANTITY { Ok(bytes as u64) } else { Err("the largest size is 1TB".into()) }
}

fn time(text: &str) -> Result<Duration, String> {
    let time = parse_duration(text)?;
    if time <= MAX_TIME { Ok(time) } else { Err("the longest time is 365 days".into()) }
}

fn ratio(text: &str) -> Result<f64, String> {
    let ratio = text.parse().ok().filter(|ratio| (0.0..=1.0).contains(ratio));
    ratio.ok_or_else(|| "expected a number from 0 to 1, such as 1e-7".into())
}

fn outage(text: &str) -> Result<Outage, String> {
    let (start, rest) = text.split_once('+').ok_or("expected START+LENGTH, such as 10s+30s")?;
    let (length, period) = match rest.split_once('/') {
        Some((length, period)) => (time(length)?, Some(time(period)?)),
        None => (time(rest)?, None),
    };
    if period.is_some_and(|period| period <= length) {
        return Err("the period must be longer than the outage".into());
    }
    Ok(Outage { start: time(start)?, length, period })
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[derive(Parser)]
    struct Line {
        #[command(flatten)]
        properties: Properties,
    }

    fn profiles(line: &str) -> anyhow::Result<EachWay<Profile>> {
        Line::try_parse_from(["link"].into_iter().chain(line.split(' ')))?.properties.profiles()
    }

    #[test]
    fn each_direction_gets_its_own_values() {
        let [forward, back] =
            profiles("--rate 20Mbit/s,0.2mbit --delay 300ms --loss 1%,0 --ber 0,1e-7").unwrap();
        assert_eq!(
            (forward.rate, back.rate),
            (Some(Rate::Fixed(20_000_000)), Some(Rate::Fixed(200_000)))
        );
        assert_eq!((forward.queue, back.queue), (1_500_000, 65_536));
        assert_eq!((forward.loss, back.loss), (0.01, 0.0));
        assert_eq!((forward.bit_error_rate, back.bit_error_rate), (0.0, 1e-7));
        assert_eq!(back.delay, Duration::from_millis(300));
    }

    #[test]
    fn reads_queues_and_outages() {
        let [forward, back] =
            profiles("--rate 1Gbit --queue 1.5MB,2KiB --outage 10s+2s/1min").unwrap();
        assert_eq!((forward.queue, back.queue), (1_500_000, 2048));
        let [slow, _] = profiles("--rate 9.6kbps --queue 0.7Ki").unwrap();
        assert_eq!((slow.rate, slow.queue), (Some(Rate::Fixed(9600)), 717));
        let [start, length, period] = [10, 2, 60].map(Duration::from_secs);
        assert_eq!(back.outages, [Outage { start, length, period: Some(period) }]);
    }

    #[test]
    fn one_direction_may_swing_and_its_queue_suits_the_highest_rate() {
        let [forward, back] =
            profiles("--rate 5Mbit..25Mbit,1Mbit --delay 300ms --abrupt").unwrap();
        let swing =
            Swing { low: 5_000_000, high: 25_000_000, period: DEFAULT_PERIOD, abrupt: true };
        assert_eq!((forward.rate, forward.queue), (Some(Rate::Swinging(swing)), 1_875_000));
        assert_eq!(back.rate, Some(Rate::Fixed(1_000_000)));
    }

    #[test]
    fn refuses_what_is_ambiguous_or_impossible() {
        for (line, hint) in [
            ("--rate 20", "20Mbit"),
            ("--rate 20MB/s", "20Mbit"),
            ("--rate 0bit", "20Mbit"),
            ("--rate 1Mbit,2Mbit,3Mbit", "20Mbit"),
            ("--rate 2Mbit..1Mbit", "lower rate first"),
            ("--rate 0bit..1Mbit", "20Mbit"),
            ("--rate 1Mbit --abrupt", "swings"),
            ("--period 5s", "swings"),
            ("--rate 1Mbit..2Mbit --period 0", "above zero"),
            ("--loss 0.1", "with its sign"),
            ("--loss 101%", "100%"),
            ("--ber NaN", "0 to 1"),
            ("--queue 1MB", "--rate"),
            ("--reorder", "--jitter"),
            ("--delay 1ms --jitter 2ms", "raise --delay"),
            ("--delay 500years", "365 days"),
            ("--outage 10s", "START+LENGTH"),
            ("--outage 0+0/0", "period"),
        ] {
            let error = profiles(line).unwrap_err().to_string();
            assert!(error.contains(hint), "{line}: {error}");
        }
    }
}
