//! The checks on EFCP's settings: their ranges, and whether the field widths suit the rates and times.

use std::time::Duration;

use super::pdu::{Kind, control_len};
use super::syntax::highest;
use super::{Cube, Settings};
use crate::SettingsError;
use crate::check::{Checked, require, within};

const MAX_UDP_PAYLOAD: u64 = 65_507;
const MAX_CUBES: usize = 64;

impl Settings {
    /// Checks each field, and that they fit together.
    ///
    /// # Errors
    /// The first field that cannot work.
    pub fn check(&self) -> Result<(), SettingsError> {
        self.check_sizes()?;
        self.check_times()?;
        let remedy = format_args!("define 1 to {MAX_CUBES}");
        let count = self.cubes.len();
        require(
            (1..=MAX_CUBES).contains(&count),
            "cubes",
            format_args!("there are {count}"),
            remedy,
        )?;
        for cube in &self.cubes {
            self.check_cube(cube)
                .map_err(|error| SettingsError { cube: Some(cube.id), ..error })?;
        }
        // The cube that needs most, so that the width in the error is enough for all.
        if let Some(cube) = self.cubes.iter().max_by_key(|cube| self.numbers_needed(cube).0) {
            self.check_space(cube)
                .map_err(|error| SettingsError { cube: Some(cube.id), ..error })?;
        }
        require(
            self.cubes.iter().any(|cube| cube.id == self.qos_id),
            "qos_id",
            format_args!("no cube has the id {}", self.qos_id),
            "use the id of a cube",
        )
    }

    fn check_sizes(&self) -> Checked {
        let syntax = &self.syntax;
        for (key, width, range) in syntax.widths() {
            within(key, width, range)?;
        }
        within("address", self.address, 0..=highest(syntax.address))?;
        within("peer_address", self.peer_address, 0..=highest(syntax.address))?;
        let control = [None, Some(Kind::Ack), Some(Kind::SelectiveAck)];
        let longest = control.into_iter().map(|kind| control_len(syntax, kind, 1)).max();
        let least = syntax.header_len() + longest.unwrap_or(0) + self.protection.len();
        let most = (highest(syntax.length) + self.protection.len() as u64).min(MAX_UDP_PAYLOAD);
        within("max_pdu", self.max_pdu.into(), least as u64..=most)?;
        within("max_sdu", self.max_sdu, Self::MAX_SDU)?;
        within("peak_rate", self.peak_rate, 1..=u32::MAX)
    }

    fn check_times(&self) -> Checked {
        within("max_retries", self.max_retries, 1..=u8::MAX)?;
        for (key, time) in [
            ("pdu_lifetime", self.pdu_lifetime),
            ("retry_time", self.retry_time),
            ("initial_timeout", self.initial_timeout),
            ("min_timeout", self.min_timeout),
        ] {
            require(time >= Duration::from_millis(1), key, "it is too short", "use 1ms or more")?;
        }
        for (key, time, bound_key, bound) in [
            ("min_timeout", self.min_timeout, "max_timeout", self.max_timeout),
            ("initial_timeout", self.initial_timeout, "max_timeout", self.max_timeout),
            ("max_timeout", self.max_timeout, "retry_time", self.retry_time),
            ("ack_delay", self.ack_delay, "retry_time", self.retry_time),
        ] {
            let cause = format_args!("it is above `{bound_key}`");
            require(time <= bound, key, cause, format_args!("use {bound:?} or less"))?;
        }
        let least = self.delta_t().saturating_mul(3);
        require(
            self.idle_timeout >= least,
            "idle_timeout",
            "it is shorter than the sender's inactivity time of 3Δt",
            format_args!("use {least:?} or more, or shorten `pdu_lifetime` or `retry_time`"),
        )
    }

    fn check_cube(&self, cube: &Cube) -> Checked {
        within("cubes.id", cube.id, 0..=self.syntax.connection_bit() - 1)?;
        let is_unique = self.cubes.iter().filter(|other| other.id == cube.id).count() == 1;
        require(is_unique, "cubes.id", "two cubes have it", "give each its own")?;
        let most = highest(self.syntax.control);
        if let Some(window) = cube.window {
            within("cubes.window", window.into(), 1..=most.min((*Cube::WINDOW.end()).into()))?;
        }
        if let Some(rate) = cube.rate {
            within("cubes.rate", rate.pdus.into(), 1..=most)?;
            let longest = self.retry_time.as_millis().min(most.into());
            require(
                (1..=longest).contains(&rate.time_unit.as_millis())
                    && rate.time_unit.subsec_nanos().is_multiple_of(1_000_000),
                "cubes.time_unit",
                format_args!("{:?} is out of range", rate.time_unit),
                format_args!("use whole milliseconds from 1 to {longest}"),
            )?;
        }
        for (key, is_set) in [
            ("cubes.concatenation", cube.concatenation),
            ("cubes.partial_delivery", cube.partial_delivery),
            ("cubes.incomplete_delivery", cube.incomplete_delivery),
        ] {
            let (cause, remedy) = ("each PDU is one SDU", "switch it off, or `delimiting` on");
            require(self.syntax.delimiting || !is_set, key, cause, remedy)?;
        }
        require(
            !cube.retransmission || cube.window.is_some() || cube.rate.is_some(),
            "cubes.window",
            "retransmission needs flow control",
            "give the cube a window or a rate",
        )?;
        require(
            !(cube.retransmission && cube.incomplete_delivery),
            "cubes.incomplete_delivery",
            "with retransmission no SDU is incomplete",
            "switch one of them off",
        )?;
        require(
            cube.retransmission || cube.incomplete_delivery || !cube.partial_delivery,
            "cubes.partial_delivery",
            "without retransmission an SDU may stay incomplete after a part was delivered",
            "switch `incomplete_delivery` on as well",
        )
    }

    /// 7.2. A connection has half of the numbers at least, and they have to last for 2Δt (5.2).
    fn numbers_needed(&self, cube: &Cube) -> (u128, String) {
        let (pdus, unit) = match cube.rate {
            Some(rate) => (rate.pdus, rate.time_unit),
            None => (self.peak_rate, Duration::from_secs(1)),
        };
        let delta_t = self.delta_t();
        let by_rate = (4 * u128::from(pdus) * delta_t.as_millis()).div_ceil(unit.as_millis());
        let window = cube.window.unwrap_or(0);
        let fragments = self.largest_sdu().div_ceil(self.max_fragment());
        let needs = [
            (by_rate, format!("{pdus} PDUs in {unit:?} with a Δt of {delta_t:?}")),
            (8 * u128::from(window), format!("a window of {window}")),
            (8 * fragments as u128, format!("SDUs of {fragments} fragments")),
        ];
        needs.into_iter().max().unwrap_or_default()
    }

    fn check_space(&self, cube: &Cube) -> Checked {
        let (numbers, purpose) = self.numbers_needed(cube);
        let bits = numbers.next_power_of_two().ilog2();
        let (width, needed) = (self.syntax.sequence, bits.div_ceil(8));
        require(
            u32::from(width) >= needed,
            "syntax.sequence",
            format_args!("{} bits are too few for {purpose}", 8 * width),
            format_args!("it needs {bits} bits, so use a width of {needed} octets"),
        )
    }
}
