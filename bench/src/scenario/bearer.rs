//! The `bearer` key and flag: a named mobile network, and changes to its parameters.

use std::fmt::{self, Display};
use std::str::FromStr;
use std::time::Duration;

use serde::de::value::{MapAccessDeserializer, MapDeserializer};
use serde::de::{self, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use tpgate_sim::mobile::{self, Nat, Sleep};
use tpgate_text::is_keyword;

use super::source::with_remedy;
use super::values::{BitRate, Count, Share, Sizes, Time, deserialize_from_text};

const MAX_DELAY: Duration = Duration::from_secs(60);
const MAX_QUEUE: u32 = 16 << 20;
/// Each takes a socket for every address of the cards.
const MAX_NAT_PORTS: u64 = 64;
const MIN_RESTART_INTERVAL: Duration = Duration::from_millis(100);
const DEFAULT_AWAKE: Duration = Duration::from_secs(20);
const DEFAULT_RECONNECTIONS: u8 = 3;

/// The mobile network that a card is in.
#[derive(Clone, Debug)]
pub(crate) struct Bearer {
    name: &'static str,
    pub(crate) network: mobile::Bearer,
    reconnections: Option<u8>,
}

impl Bearer {
    /// The times that a session which has an end may begin again before it fails.
    pub(crate) fn reconnections(&self) -> u8 {
        self.reconnections.unwrap_or(DEFAULT_RECONNECTIONS)
    }

    pub(super) fn limits_reconnections(&self) -> bool {
        self.reconnections.is_some()
    }

    pub(crate) fn longest_round_trip(&self) -> Duration {
        self.network.round_trip + self.network.jitter
    }

    pub(crate) fn nat_ports(&self) -> usize {
        self.network.nat.map_or(1, |nat| nat.ports.into())
    }
}

/// A whole number from 0 to 65,535, or `random`.
#[derive(Clone, Copy, Debug)]
struct Number(Option<u16>);

impl FromStr for Number {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if is_keyword(text, "random") {
            return Ok(Self(None));
        }
        let number = tpgate_text::parse_count(text).ok().and_then(|it| it.try_into().ok());
        let number = number.ok_or(format!("{text:?} is not a whole number from 0 to 65535"))?;
        Ok(Self(Some(number)))
    }
}

deserialize_from_text!(Number);

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Keys {
    name: Option<String>,
    downlink_rate: Option<BitRate>,
    uplink_rate: Option<BitRate>,
    queue: Option<Sizes>,
    round_trip: Option<Time>,
    jitter: Option<Time>,
    modem_buffer: Option<Count>,
    fetch_time: Option<Time>,
    loss: Option<Share>,
    fade: Option<Time>,
    awake: Option<Time>,
    asleep: Option<Time>,
    nat_timeout: Option<Time>,
    nat_ports: Option<Count>,
    restart_interval: Option<Time>,
    initial_number: Option<Number>,
    reconnections: Option<Number>,
}

/// A time of zero turns its feature off.
fn unless_zero(given: Option<Time>, named: Option<Duration>) -> Option<Duration> {
    given.map(|time| time.0).or(named).filter(|time| !time.is_zero())
}

impl Keys {
    fn bearer(&self) -> Result<Bearer, String> {
        let (name, mut network) = self.named()?;
        self.set_radio(&mut network)?;
        (network.sleep, network.nat) = (self.sleep(network.sleep)?, self.nat(network.nat)?);
        network.restart_interval = unless_zero(self.restart_interval, network.restart_interval);
        if network.restart_interval.is_some_and(|time| time < MIN_RESTART_INTERVAL) {
            return Err("restart_interval is too short: give at least 100ms, or 0s".into());
        }
        network.initial_number = self.initial_number.map_or(network.initial_number, |it| it.0);
        let reconnections = self.reconnections.map(|Number(count)| {
            count.and_then(|it| it.try_into().ok()).ok_or("reconnections: give from 0 to 255")
        });
        Ok(Bearer { name, network, reconnections: reconnections.transpose()? })
    }

    fn named(&self) -> Result<(&'static str, mobile::Bearer), String> {
        let known = mobile::Bearer::NAMES;
        let found = self.name.as_deref().and_then(|given| {
            let name = known.into_iter().find(|name| is_keyword(given, name))?;
            Some((name, mobile::Bearer::named(name)?))
        });
        found.ok_or_else(|| match &self.name {
            Some(name) => format!("{name:?} is not a bearer: write one of {}", known.join(", ")),
            None => format!("the bearer has no name: give it one of {}", known.join(", ")),
        })
    }

    fn set_radio(&self, network: &mut mobile::Bearer) -> Result<(), String> {
        network.downlink_rate = self.downlink_rate.map_or(network.downlink_rate, |rate| rate.0);
        network.uplink_rate = self.uplink_rate.map_or(network.uplink_rate, |rate| rate.0);
        network.loss = self.loss.map_or(network.loss, |share| share.0);
        if let Some(queue) = &self.queue {
            let bytes = queue.fixed().filter(|&bytes| bytes <= MAX_QUEUE);
            network.queue = bytes.ok_or("queue: give one size, up to 16MiB")? as usize;
        }
        if let Some(Count(datagrams)) = self.modem_buffer {
            network.modem_buffer =
                datagrams.try_into().map_err(|_| "modem_buffer: give from 1 to 255 datagrams")?;
        }
        for (key, given, time) in [
            ("round_trip", self.round_trip, &mut network.round_trip),
            ("jitter", self.jitter, &mut network.jitter),
            ("fetch_time", self.fetch_time, &mut network.fetch_time),
            ("fade", self.fade, &mut network.fade),
        ] {
            *time = given.map_or(*time, |given| given.0);
            if *time > MAX_DELAY {
                return Err(format!("{key} is too long: the most is 1m"));
            }
        }
        Ok(())
    }

    fn sleep(&self, named: Option<Sleep>) -> Result<Option<Sleep>, String> {
        let awake = self.awake.map(|time| time.0);
        match (unless_zero(self.asleep, named.map(|sleep| sleep.asleep)), awake) {
            (_, Some(Duration::ZERO)) => {
                Err("awake cannot be zero: give a time such as 20s".into())
            }
            (None, Some(_)) => Err("the modem never sleeps: give asleep, or drop awake".into()),
            (asleep, _) => {
                let awake = awake.or(named.map(|sleep| sleep.awake)).unwrap_or(DEFAULT_AWAKE);
                Ok(asleep.map(|asleep| Sleep { awake, asleep }))
            }
        }
    }

    fn nat(&self, named: Option<Nat>) -> Result<Option<Nat>, String> {
        match (unless_zero(self.nat_timeout, named.map(|nat| nat.timeout)), self.nat_ports) {
            (None, Some(_)) => Err("there is no NAT: give nat_timeout, or drop nat_ports".into()),
            (_, Some(Count(ports))) if ports > MAX_NAT_PORTS => {
                Err(format!("nat_ports: give from 1 to {MAX_NAT_PORTS}"))
            }
            (timeout, ports) => {
                let ports = ports.map(|it| it.0 as u16).or(named.map(|nat| nat.ports)).unwrap_or(1);
                Ok(timeout.map(|timeout| Nat { timeout, ports }))
            }
        }
    }
}

/// A name, and then any keys: `2g,round_trip=5s,loss=5%`.
impl FromStr for Bearer {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let pair = |(index, part): (usize, &str)| match part.split_once('=') {
            Some((key, value)) => Ok((key.trim().replace('-', "_"), value.trim().to_owned())),
            None if index == 0 => Ok(("name".to_owned(), part.trim().to_owned())),
            None => Err(format!("{part:?} is not KEY=VALUE: write as in 2g,round_trip=5s,loss=5%")),
        };
        let pairs = text.split(',').enumerate().map(pair).collect::<Result<Vec<_>, _>>()?;
        let values = pairs.into_iter().map(|(key, value)| (key, serde_json::Value::from(value)));
        let keys = Keys::deserialize(MapDeserializer::new(values));
        keys.map_err(|error| with_remedy(&error.to_string()))?.bearer()
    }
}

/// A file may have the flag's text, or a table.
impl<'de> Deserialize<'de> for Bearer {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(TextOrTable)
    }
}

struct TextOrTable;

impl<'de> Visitor<'de> for TextOrTable {
    type Value = Bearer;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a bearer's name in quotes, or a table")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Bearer, E> {
        text.parse().map_err(E::custom)
    }

    fn visit_map<M: MapAccess<'de>>(self, table: M) -> Result<Bearer, M::Error> {
        Keys::deserialize(MapAccessDeserializer::new(table))?.bearer().map_err(de::Error::custom)
    }
}

/// Every parameter, in the flag's spelling, so that a result says exactly what was run.
impl Display for Bearer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let network = &self.network;
        let time = |time| Some(Time(time).to_string());
        let or_zero = |given: Option<Duration>| time(given.unwrap_or_default());
        let number = network.initial_number.map_or("random".into(), |it| it.to_string());
        let entries = [
            ("downlink_rate", Some(network.downlink_rate.to_string())),
            ("uplink_rate", Some(network.uplink_rate.to_string())),
            ("queue", Some(network.queue.to_string())),
            ("round_trip", time(network.round_trip)),
            ("jitter", time(network.jitter)),
            ("modem_buffer", Some(network.modem_buffer.to_string())),
            ("fetch_time", time(network.fetch_time)),
            ("loss", Some(Share(network.loss).to_string())),
            ("fade", time(network.fade)),
            ("awake", network.sleep.and_then(|sleep| time(sleep.awake))),
            ("asleep", or_zero(network.sleep.map(|sleep| sleep.asleep))),
            ("nat_timeout", or_zero(network.nat.map(|nat| nat.timeout))),
            ("nat_ports", network.nat.map(|nat| nat.ports.to_string())),
            ("restart_interval", or_zero(network.restart_interval)),
            ("initial_number", Some(number)),
            ("reconnections", self.reconnections.map(|count| count.to_string())),
        ];
        f.write_str(self.name)?;
        let mut given = entries.into_iter().filter_map(|(key, value)| Some((key, value?)));
        given.try_for_each(|(key, value)| write!(f, ", {key}={value}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_key_is_read_and_described_in_the_same_spelling() {
        let text = "lte, downlink_rate=1, uplink_rate=2, queue=3, round_trip=4s, jitter=5s, \
                    modem_buffer=6, fetch_time=7ms, loss=8%, fade=9s, awake=10s, asleep=11m, \
                    nat_timeout=12s, nat_ports=13, restart_interval=14s, initial_number=15, \
                    reconnections=0";
        assert_eq!(text.parse::<Bearer>().unwrap().to_string(), text);
        for name in mobile::Bearer::NAMES {
            let again: Bearer = name.parse::<Bearer>().unwrap().to_string().parse().unwrap();
            assert_eq!(Some(again.network), mobile::Bearer::named(name));
        }
    }

    #[test]
    fn features_can_be_turned_off() {
        let text = "NB_IoT,asleep=0s,nat-timeout=0s,initial_number=random";
        let network = text.parse::<Bearer>().unwrap().network;
        assert_eq!((network.sleep, network.nat, network.initial_number), (None, None, None));
    }

    #[test]
    fn a_wrong_value_or_one_without_effect_is_named() {
        for (text, complaint) in [
            ("5g", "2g, lte, nb-iot"),
            ("loss=1%", "no name"),
            ("2g,lte", "KEY=VALUE"),
            ("2g,roundtrip=1s", "did you mean \"round_trip\""),
            ("2g,loss=1%,loss=2%", "duplicate"),
            ("2g,jitter=2m", "jitter is too long"),
            ("2g,queue=1..9", "one size"),
            ("2g,modem_buffer=256", "1 to 255"),
            ("2g,awake=1s", "never sleeps"),
            ("nb-iot,awake=0s", "cannot be zero"),
            ("2g,nat_timeout=0s,nat_ports=2", "no NAT"),
            ("2g,nat_ports=65", "1 to 64"),
            ("2g,restart_interval=1ms", "too short"),
            ("2g,initial_number=65536", "0 to 65535"),
            ("2g,reconnections=random", "0 to 255"),
        ] {
            let error = text.parse::<Bearer>().unwrap_err();
            assert!(error.contains(complaint), "{text}: {error}");
        }
    }
}
