//! One TOML value, read as the type that its key calls for.

use std::fmt::Display;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;

use humantime::format_duration;
use ipnet::IpNet;
use toml::Spanned;
use toml::de::DeValue;
use tpgate_text::{
    Address, is_keyword, parse_boolean, parse_count, parse_duration, parse_octets, parse_size,
};

use super::error::{Problem, suggest};
use super::schema::Section;

pub(super) const MILLISECOND: Duration = Duration::from_millis(1);
const LONGEST_DURATION: Duration = Duration::from_secs(30 * 86_400);
const LONGEST_NAME: usize = 64;
/// The longest path that `sockaddr_un` holds.
const LONGEST_SOCKET_PATH: usize = 107;

#[derive(Clone, Copy)]
pub(super) struct Value<'a> {
    key: &'a str,
    pub(super) value: &'a DeValue<'a>,
    pub(super) offset: usize,
}

impl<'a> Value<'a> {
    pub(super) fn new(key: &'a str, value: &'a Spanned<DeValue<'a>>) -> Self {
        Self { key, value: value.get_ref(), offset: value.span().start }
    }

    pub(super) fn key(self) -> &'a str {
        self.key
    }

    pub(super) fn problem(self, cause: impl Into<String>, remedy: impl Into<String>) -> Problem {
        Problem::at(self.offset, cause, remedy)
    }

    pub(super) fn wrong_type(self, wanted: &str, remedy: impl Into<String>) -> Problem {
        let found = self.value.type_str();
        let article = if found.starts_with(['a', 'i']) { "an" } else { "a" };
        self.problem(format!("`{}` must be {wanted}, but is {article} {found}", self.key), remedy)
    }

    fn out_of_range(self, found: impl Display, least: impl Display, most: impl Display) -> Problem {
        self.problem(
            format!("`{}` is out of range: {found}", self.key),
            format!("use a value from {least} to {most}"),
        )
    }

    /// The entries of a table whose keys are the user's own, in the order of the file.
    pub(super) fn entries(self, section: &Section) -> Result<Vec<Self>, Problem> {
        let remedy = format!("start each with a header {}", section.header);
        let table =
            self.value.as_table().ok_or_else(|| self.wrong_type("named sections", remedy))?;
        let mut entries: Vec<_> =
            table.iter().map(|(key, value)| Self::new(key.get_ref(), value)).collect();
        entries.sort_by_key(|entry| entry.offset);
        Ok(entries)
    }

    /// The items of a list. A single value counts as a list of one.
    pub(super) fn items(self) -> Vec<Self> {
        match self.value.as_array() {
            Some(array) => array.iter().map(|item| Self::new(self.key, item)).collect(),
            None => vec![self],
        }
    }

    pub(super) fn as_text(self) -> Option<&'a str> {
        self.value.as_str().map(str::trim)
    }

    pub(super) fn text(self, example: &str) -> Result<&'a str, Problem> {
        self.as_text().ok_or_else(|| {
            self.wrong_type("text", format!("write it in quotes, as in \"{example}\""))
        })
    }

    /// A name appears in logs, metric labels and mux frames, so it must need no escaping.
    pub(super) fn check_name(self, name: &str) -> Result<String, Problem> {
        if (1..=LONGEST_NAME).contains(&name.len())
            && !name.contains(|c: char| c.is_control() || "\"\\".contains(c))
        {
            return Ok(name.to_owned());
        }
        let remedy = format!(
            "use 1 to {LONGEST_NAME} bytes without quotes, backslashes or control characters"
        );
        Err(self.problem(format!("{name:?} cannot be a name"), remedy))
    }

    pub(super) fn boolean(self) -> Result<bool, Problem> {
        let quoted = || parse_boolean(self.as_text()?).ok();
        (self.value.as_bool().or_else(quoted))
            .ok_or_else(|| self.wrong_type("a boolean", "write true or false"))
    }

    pub(super) fn integer<T>(self, range: RangeInclusive<T>) -> Result<T, Problem>
    where
        T: TryFrom<i128> + PartialOrd + Display,
    {
        // In "1.000" the point may be a decimal mark or group the digits, so it needs a factor.
        let is_clear = |text: &&str| {
            text.ends_with(['k', 'K', 'M']) || text.bytes().all(|it| b"0123456789_".contains(&it))
        };
        if let Some(text) = self.as_text().filter(is_clear)
            && let Ok(count) = parse_count(text)
        {
            return self.within(&range, Some(count.into()), text);
        }
        let (least, most) = (range.start(), range.end());
        let remedy = format!("write a number from {least} to {most}");
        let integer =
            self.value.as_integer().ok_or_else(|| self.wrong_type("an integer", remedy))?;
        self.within(&range, i128::from_str_radix(integer.as_str(), integer.radix()).ok(), integer)
    }

    /// `number` is `None` if it has overflowed, and `found` is how an error shows it.
    fn within<T: TryFrom<i128> + PartialOrd + Display>(
        self,
        range: &RangeInclusive<T>,
        number: Option<i128>,
        found: impl Display,
    ) -> Result<T, Problem> {
        let number = number.and_then(|number| T::try_from(number).ok());
        number
            .filter(|number| range.contains(number))
            .ok_or_else(|| self.out_of_range(found, range.start(), range.end()))
    }

    pub(super) fn bytes<T>(self, range: RangeInclusive<T>) -> Result<T, Problem>
    where
        T: TryFrom<i128> + PartialOrd + Display,
    {
        const REMEDY: &str = r#"write a number of bytes, or a size in quotes such as "256 KiB""#;
        if self.value.is_integer() {
            return self.integer(range);
        }
        let text = self.as_text().ok_or_else(|| self.wrong_type("a size", REMEDY))?;
        // A fraction of a byte is dropped.
        let size = parse_size(text).map_err(|error| self.problem(error.cause, REMEDY))? as u64;
        self.within(&range, Some(size.into()), format!("{text} is {size} bytes"))
    }

    pub(super) fn duration(self, least: Duration) -> Result<Duration, Problem> {
        self.duration_within(least..=LONGEST_DURATION)
    }

    pub(super) fn duration_within(
        self,
        range: RangeInclusive<Duration>,
    ) -> Result<Duration, Problem> {
        const REMEDY: &str =
            r#"write a number with its unit in quotes, such as "250ms", "30s" or "1h 30m""#;
        let text = self.as_text().ok_or_else(|| self.wrong_type("a duration", REMEDY))?;
        let duration = parse_duration(text).map_err(|error| {
            self.problem(format!("{text:?} is not a duration: {}", error.remedy), REMEDY)
        })?;
        if !range.contains(&duration) {
            let [least, most] = [*range.start(), *range.end()].map(format_duration);
            return Err(self.out_of_range(text, least, most));
        }
        Ok(duration)
    }

    /// `None` for `"off"`, and otherwise what `read` makes of the value.
    pub(super) fn or_off<T>(
        self,
        read: impl FnOnce(Self) -> Result<T, Problem>,
    ) -> Result<Option<T>, Problem> {
        let is_off = self.as_text().is_some_and(|text| is_keyword(text, "off"));
        (!is_off).then(|| read(self)).transpose()
    }

    /// An address alone is a network of one.
    pub(super) fn network(self) -> Result<IpNet, Problem> {
        let text = self.text("192.0.2.0/24")?;
        let remedy = r#"write an IP address, or one with a length as in "192.0.2.0/24""#;
        (text.parse().or_else(|_| text.parse::<IpAddr>().map(|it| it.to_canonical().into())))
            .map_err(|_| self.problem(format!("{text:?} is not a prefix"), remedy))
    }

    pub(super) fn networks(self) -> Result<Vec<IpNet>, Problem> {
        self.items().into_iter().map(Self::network).collect()
    }

    pub(super) fn octets(self) -> Result<Vec<u8>, Problem> {
        parse_octets(self.text("0102")?).map_err(|error| self.problem(error.cause, error.remedy))
    }

    pub(super) fn duration_or_off(self) -> Result<Option<Duration>, Problem> {
        let remedy = r#"write a duration of 1ms to 30days in quotes, such as "30s", or "off""#;
        let cause = format!("`{}` is neither a duration in range nor \"off\"", self.key);
        self.or_off(|value| value.duration(MILLISECOND)).map_err(|_| self.problem(cause, remedy))
    }

    /// One of `choices`, in any case and with or without `-` and `_`.
    pub(super) fn choice<T: Copy>(self, choices: &[(&str, T)]) -> Result<T, Problem> {
        let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
        let text = self.text(names[0])?;
        let found = choices.iter().find(|(name, _)| is_keyword(text, name));
        let cause = format!("unknown value {text:?} for `{}`", self.key);
        found.map(|(_, choice)| *choice).ok_or_else(|| self.problem(cause, suggest(text, &names)))
    }

    pub(super) fn address(self, example: &str) -> Result<Address, Problem> {
        self.address_by(Address::parse, example)
    }

    fn address_by(
        self,
        parse: fn(&str) -> Result<Address, tpgate_text::Error>,
        example: &str,
    ) -> Result<Address, Problem> {
        let text = self.text(example)?;
        let remedy =
            format!("write host and port, as in \"{example}\", with an IPv6 address in brackets");
        parse(text).map_err(|error| {
            self.problem(format!("{text:?} is not an address: {}", error.cause), remedy)
        })
    }

    /// The path of a Unix socket, from `text` in this value. A relative one starts at `folder`.
    pub(super) fn socket_path(self, text: &str, folder: &Path) -> Result<PathBuf, Problem> {
        let path = folder.join(text);
        if text.is_empty() || text.contains('\0') || path.as_os_str().len() > LONGEST_SOCKET_PATH {
            let remedy = format!("write a path of 1 to {LONGEST_SOCKET_PATH} bytes");
            return Err(self.problem(format!("`{}` cannot be a socket's path", self.key), remedy));
        }
        Ok(path)
    }

    /// As [`local_address`](Self::local_address), but the port may be left out, and is then 0.
    pub(super) fn host_address(self, example: &str) -> Result<SocketAddr, Problem> {
        let bare =
            self.as_text().and_then(|text| text.trim_matches(['[', ']']).parse::<IpAddr>().ok());
        bare.map_or_else(|| self.local_address(example), |address| Ok((address, 0).into()))
    }

    /// An address to listen on. A host name is resolved now, to IPv4 if it has both kinds.
    pub(super) fn local_address(self, example: &str) -> Result<SocketAddr, Problem> {
        let remedy = format!("write one of this host's IP addresses, as in \"{example}\"");
        self.address_by(Address::parse_local, example)?
            .resolve_one()
            .map_err(|error| self.problem(error.to_string(), remedy))
    }
}
