//! What a user can say about the load. Each flag is also a key of a scenario file.

use std::str::FromStr;

use clap::ValueEnum;
use serde::Deserialize;
use toml::Spanned;
use tpgate_text::is_keyword;
use tpgate_transport::scps::Preset;

use super::bearer::Bearer;
use super::script::{Message, Repeat, Step};
use super::settings::{MetricsAddress, Seed, Switch};
use super::threshold::Threshold;
use super::values::{
    BitRate, Count, Pause, Rate, Share, Sizes, Stage, Time, deserialize_from_text,
};

deserialize_from_text!(Pacing, Link);

/// A kind of space link.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Link(pub(crate) Preset);

impl FromStr for Link {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let links = [("leo", Preset::Leo), ("geo", Preset::Geo), ("lunar", Preset::Lunar)];
        let found = links.into_iter().find(|(name, _)| is_keyword(text, name));
        found
            .map(|(_, preset)| Self(preset))
            .ok_or_else(|| format!("{text:?} is not a link: write \"leo\", \"geo\" or \"lunar\""))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum)]
pub(crate) enum Pacing {
    #[default]
    Constant,
    Poisson,
}

impl FromStr for Pacing {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let pacings = [("constant", Self::Constant), ("poisson", Self::Poisson)];
        let found = pacings.into_iter().find(|(name, _)| is_keyword(text, name));
        found
            .map(|(_, pacing)| pacing)
            .ok_or_else(|| format!("{text:?} is not a pacing: write \"constant\" or \"poisson\""))
    }
}

#[derive(Clone, Debug, Default, Deserialize, clap::Args)]
#[serde(default, deny_unknown_fields)]
#[command(next_help_heading = "The load (each is also a key of a scenario file)")]
pub struct Options {
    /// The name of the run in reports
    #[arg(long)]
    pub(super) name: Option<String>,
    /// Cards that are connected at once; with --arrival-rate, the most [default: 100]
    #[arg(long, value_name = "N")]
    pub(super) flows: Option<Count>,
    /// Open loop: exchanges a second, of all flows together. Without it the loop is closed
    #[arg(long, value_name = "R")]
    pub(super) rate: Option<Rate>,
    /// Open loop: new sessions a second
    #[arg(long, value_name = "R")]
    pub(super) arrival_rate: Option<Rate>,
    /// Closed loop: exchanges under way at once, each on a flow drawn at random [default: all flows]
    #[arg(long, value_name = "N")]
    pub(super) concurrency: Option<Count>,
    /// How either rate is spread over time [default: constant]
    #[arg(long, ignore_case = true)]
    pub(super) pacing: Option<Pacing>,
    /// Stages that move the load from nothing to shares of the whole: 10s:100%,1m:100%,10s:0%
    #[arg(long, value_name = "STAGES", value_delimiter = ',')]
    pub(super) ramp: Option<Vec<Stage>>,
    /// How long to measure [default: that of the ramp, or 10s]
    #[arg(long, value_name = "TIME")]
    pub(super) duration: Option<Time>,
    /// End the run after this many sessions in all. The duration is then only a limit [default: none]
    #[arg(long, value_name = "N")]
    pub(super) sessions: Option<Count>,
    /// Load before the measurement [default: 0s]
    #[arg(long, value_name = "TIME")]
    pub(super) warmup: Option<Time>,
    /// Bytes in a request: 128, 64..512, or with weights 64:7,512:3 [default: 128]
    #[arg(long, value_name = "SIZES")]
    pub(super) size: Option<Sizes>,
    /// The reply: echo, nothing, a size, hex:DIGITS or text:TEXT [default: echo]
    #[arg(long, value_name = "MESSAGE")]
    pub(super) expect: Option<Message>,
    /// Exchanges in a session, after which the card connects anew [default: forever]
    #[arg(long, value_name = "N")]
    pub(super) repeat: Option<Repeat>,
    /// A card's wait before each request: 100ms, 50ms..150ms or exp:100ms [default: 0s]
    #[arg(long, value_name = "TIMES")]
    pub(super) think: Option<Pause>,
    /// How long a handshake or an exchange may take [default: 10s, or more with a bearer]
    #[arg(long, value_name = "TIME")]
    pub(super) timeout: Option<Time>,
    /// Give up if no flow at all has opened after this long [default: 5s, or more with a bearer]
    #[arg(long, value_name = "TIME")]
    pub(super) connect_timeout: Option<Time>,
    /// Handshakes that may be under way at once, without --arrival-rate [default: 256]
    #[arg(long, value_name = "N")]
    pub(super) handshakes: Option<Count>,
    /// The most handshakes a second, without --arrival-rate [default: as fast as they complete]
    #[arg(long, value_name = "N")]
    pub(super) connect_rate: Option<Count>,
    /// The cards' identities: FIRST..LAST, or a file such as CSV, .xlsx or a vendor's output file
    #[arg(long, value_name = "RANGE|FILE")]
    pub(super) iccids: Option<String>,
    /// The heading of that file's column, if it has several with ICCIDs
    #[arg(long, value_name = "HEADING")]
    pub(super) iccid_column: Option<String>,
    /// Packets to lose in each direction, such as 1%
    #[arg(long, value_name = "SHARE")]
    pub(super) loss: Option<Share>,
    /// Packets to deliver twice in each direction
    #[arg(long, value_name = "SHARE")]
    pub(super) duplicate: Option<Share>,
    /// Packets to hold back for 5 ms in each direction, so that others overtake them
    #[arg(long, value_name = "SHARE")]
    pub(super) reorder: Option<Share>,
    /// The delay of each packet in each direction: 300ms, 20ms..80ms or exp:50ms
    #[arg(long, value_name = "TIMES")]
    pub(super) delay: Option<Pause>,
    /// The cards' mobile network: 2g, lte or nb-iot, then any changes, as in 2g,round_trip=5s,loss=5%
    ///
    /// The keys are downlink_rate, uplink_rate, queue, round_trip, jitter, modem_buffer, fetch_time,
    /// loss, fade, awake, asleep, nat_timeout, nat_ports, restart_interval, initial_number and
    /// reconnections. --check shows their values
    #[arg(long, value_name = "NAME[,KEY=VALUE...]")]
    pub(super) bearer: Option<Bearer>,
    /// For impairments, bearers, sizes, think times and Poisson pacing [default: 1]
    #[arg(long, value_name = "N")]
    pub(super) seed: Option<Seed>,
    /// A goal that decides the exit status, such as 'p99<5ms' or 'errors<0.1%'. May be repeated
    #[arg(long = "threshold", value_name = "GOAL", value_delimiter = ',')]
    pub(super) thresholds: Option<Vec<Threshold>>,
    /// End the run as soon as a threshold is lost
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    pub(super) abort: Option<Switch>,
    /// How long --abort measures before it judges percentiles, means, shares and rates [default: 10s]
    #[arg(long, value_name = "TIME")]
    pub(super) abort_grace: Option<Time>,
    /// Serve Prometheus metrics during the run, at a port of 127.0.0.1 or at HOST:PORT [default: 9465]
    #[arg(long, value_name = "ADDRESS", num_args = 0..=1, default_missing_value = "9465")]
    pub(super) metrics: Option<MetricsAddress>,

    /// `Source` checks the version first, so serde only has to accept the key.
    #[arg(skip)]
    #[serde(rename = "version")]
    _version: Option<Count>,
    #[arg(skip)]
    pub(super) server_closes: Switch,
    #[arg(skip)]
    pub(super) step: Vec<Spanned<Step>>,
    #[arg(skip)]
    pub(super) profile: Vec<Spanned<ProfileOptions>>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct ProfileOptions {
    pub(super) weight: Option<Count>,
    pub(super) window: Option<Count>,
    pub(super) max_pdu: Option<Count>,
    pub(super) max_sdu: Option<Count>,
    pub(super) delay: Option<Pause>,
    pub(super) retransmit_timeout: Option<Time>,
    pub(super) retries: Option<Count>,
    pub(super) keepalive: Option<Time>,
    pub(super) bearer: Option<Bearer>,
    pub(super) link: Option<Link>,
    pub(super) link_rate: Option<BitRate>,
}

impl Options {
    /// Overwrites each option that `flags` has, and returns the keys of those options.
    pub(super) fn overrule(&mut self, flags: Self) -> Vec<&'static str> {
        let mut keys = Vec::new();
        if flags.bearer.is_some() {
            self.profile.iter_mut().for_each(|profile| profile.get_mut().bearer = None);
        }
        macro_rules! take {
            ($($key:ident)*) => {$(
                if flags.$key.is_some() {
                    self.$key = flags.$key;
                    keys.push(stringify!($key));
                }
            )*};
        }
        take!(name flows rate arrival_rate pacing ramp duration warmup size expect repeat think);
        take!(timeout connect_timeout handshakes iccids iccid_column loss duplicate reorder delay);
        take!(concurrency connect_rate seed thresholds bearer sessions abort abort_grace metrics);
        keys
    }
}
