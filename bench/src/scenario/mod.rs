//! A load test's description, from flags and a scenario file.

mod bearer;
mod describe;
mod iccids;
mod options;
mod payload;
mod script;
mod secure;
mod settings;
mod source;
mod threshold;
mod values;

use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tpgate_transport::cattp;

pub(crate) use bearer::Bearer;
use iccids::Iccids;
use options::ProfileOptions;
pub(crate) use options::{Link, Options, Pacing};
pub(crate) use payload::Payload;
pub(crate) use script::{Cursor, Message, Repeat, Script, Step};
pub(crate) use secure::SecureFleet;
use settings::MetricsAddress;
pub(crate) use settings::Switch;
pub(crate) use source::Source;
pub(crate) use threshold::{FunnelStep, Metric, Threshold, Timing};
pub(crate) use values::{
    Count, Pause, Share, Sizes, Stage, Time, ViaFromStr, deserialize_from_text, exponential, nanos,
    pick,
};

const MAX_FLOWS: u64 = 100_000_000;
const MAX_RATE: f64 = 1e8;
const MAX_PROFILES: usize = 256;
const DEFAULT_ABORT_GRACE: Duration = Duration::from_secs(10);
/// The duration of a run that something else is meant to end.
const OPEN_END: Duration = Duration::from_secs(86_400);

/// The load model: what decides when cards send or connect.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Drive {
    /// A card sends once it has the last reply and its think time has passed.
    Closed,
    /// An open loop, at this many requests a second.
    Requests(f64),
    /// An open loop, at this many new sessions a second.
    Arrivals(f64),
}

/// A kind of card. A field that is `None` takes the protocol's default.
#[derive(Clone, Debug)]
pub(crate) struct Profile {
    pub(crate) weight: u64,
    pub(crate) window: Option<u16>,
    pub(crate) max_pdu: Option<u16>,
    pub(crate) max_sdu: Option<u16>,
    /// An extra wait before each packet that such a card sends.
    pub(crate) delay: Pause,
    pub(crate) retransmit_timeout: Option<Duration>,
    pub(crate) retries: Option<u8>,
    /// Zero turns keepalives off.
    pub(crate) keepalive: Option<Duration>,
    pub(crate) link: Option<Link>,
    /// Bits a second, shared by all cards of this profile.
    pub(crate) link_rate: Option<u64>,
    pub(crate) bearer: Option<Bearer>,
}

/// What happens to packets, in each direction.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Impairments {
    pub(crate) loss: Share,
    pub(crate) duplicate: Share,
    pub(crate) reorder: Share,
    pub(crate) delay: Pause,
}

impl Impairments {
    pub(crate) const NONE: Self =
        Self { loss: Share(0.0), duplicate: Share(0.0), reorder: Share(0.0), delay: Pause::NONE };
}

#[derive(Clone, Debug)]
pub struct Scenario {
    pub(crate) name: Option<String>,
    pub(crate) flows: usize,
    pub(crate) drive: Drive,
    /// The most exchanges that a closed loop has under way.
    pub(crate) concurrency: Option<usize>,
    pub(crate) pacing: Pacing,
    pub(crate) ramp: Vec<Stage>,
    pub(crate) warmup: Duration,
    pub(crate) duration: Duration,
    /// The run ends when this many have ended.
    pub(crate) sessions: Option<u64>,
    pub(crate) think: Pause,
    pub(crate) timeout: Duration,
    pub(crate) connect_timeout: Duration,
    pub(crate) handshakes: usize,
    pub(crate) connect_rate: Option<u64>,
    pub(crate) script: Script,
    /// Never empty.
    pub(crate) profiles: Vec<Profile>,
    pub iccids: Option<Arc<Iccids>>,
    pub(crate) impairments: Impairments,
    pub(crate) seed: u64,
    pub(crate) thresholds: Vec<Threshold>,
    /// With `abort`: how long the run measures before it judges figures that may recover.
    pub(crate) abort_grace: Option<Duration>,
    pub(crate) metrics: Option<MetricsAddress>,
}

impl Scenario {
    /// Reads a file for the fuzz targets, without its secure cards.
    #[cfg(feature = "unstable-internals")]
    pub fn load(file: &Path) -> anyhow::Result<Self> {
        let (mut source, options) = Source::read(Some(file), Options::default())?;
        crate::campaign::Options::default().over(&mut source)?;
        Self::new(&source, options, None)
    }

    /// With `secure`, the cards' script is the platform's.
    pub(crate) fn new(
        source: &Source,
        mut options: Options,
        secure: Option<SecureFleet>,
    ) -> anyhow::Result<Self> {
        secure::check_thresholds(&options, secure, source)?;
        let script = match secure {
            Some(fleet) => fleet.adapt(&mut options, source)?,
            None => script(&options, source)?,
        };
        check_step_thresholds(&options, &script, source)?;
        let time = |key, time: Option<Time>, default| match time.map_or(default, |time| time.0) {
            Duration::ZERO => {
                Err(source.error(key, "this cannot be zero: give a time such as 10s"))
            }
            time => Ok(time),
        };
        let flows = options.flows.map_or(100, |flows| flows.0);
        if flows > MAX_FLOWS {
            return Err(source.error("flows", "too many: the most is 100M"));
        }
        let sessions = sessions(&options, &script, source)?;
        let flows = sessions.map_or(flows, |sessions| sessions.min(flows));
        let ramp = options.ramp.clone().unwrap_or_default();
        let warmup = options.warmup.map_or(Duration::ZERO, |time| time.0);
        let rest_of_ramp =
            ramp.iter().map(|stage| stage.time.0).sum::<Duration>().checked_sub(warmup);
        let duration =
            rest_of_ramp.filter(|time| !time.is_zero()).unwrap_or(Duration::from_secs(10));
        // After a ramp to nothing, the remaining sessions would never begin.
        let goes_on = ramp.last().is_none_or(|stage| stage.level.0 > 0.0);
        let duration = if sessions.is_some() && goes_on { OPEN_END } else { duration };
        let profiles = profiles(&options, &script, source)?;
        let (timeout, connect_timeout) = default_timeouts(&profiles);
        let timeout = secure.map_or(timeout, |_| timeout.max(secure::LEAST_DEFAULT_TIMEOUT));
        Ok(Self {
            flows: flows as usize,
            drive: drive(&options, &script, source)?,
            concurrency: options.concurrency.map(|count| count.0.min(flows) as usize),
            pacing: options.pacing.unwrap_or_default(),
            ramp,
            warmup,
            duration: time("duration", options.duration, duration)?,
            sessions,
            think: options.think.unwrap_or(Pause::NONE),
            timeout: time("timeout", options.timeout, timeout)?,
            connect_timeout: time("connect_timeout", options.connect_timeout, connect_timeout)?,
            handshakes: options.handshakes.map_or(256, |count| count.0 as usize),
            connect_rate: options.connect_rate.map(|rate| rate.0),
            script,
            profiles,
            iccids: iccids(&options, source)?.map(Arc::new),
            impairments: Impairments {
                loss: options.loss.unwrap_or_default(),
                duplicate: options.duplicate.unwrap_or_default(),
                reorder: options.reorder.unwrap_or_default(),
                delay: options.delay.unwrap_or(Pause::NONE),
            },
            seed: options.seed.map_or(1, |seed| seed.0),
            abort_grace: abort_grace(&options, source)?,
            metrics: options.metrics,
            thresholds: options.thresholds.unwrap_or_default(),
            name: options.name.filter(|name| !name.trim().is_empty()),
        })
    }

    /// Loads only the script of a scenario file, so the file's list of cards need not exist.
    pub fn load_script(file: &Path) -> anyhow::Result<Script> {
        let (source, options) = Source::read(Some(file), Options::default())?;
        script(&options, &source)
    }

    pub(crate) fn bearers(&self) -> impl Iterator<Item = &Bearer> {
        self.profiles.iter().flat_map(|profile| &profile.bearer)
    }

    pub(crate) fn thinks(&self) -> bool {
        self.script.steps.iter().any(|step| step.think.unwrap_or(self.think) != Pause::NONE)
    }
}

/// `timeout` and `connect_timeout`. On a bearer they leave time for losses, and for one sleep.
fn default_timeouts(profiles: &[Profile]) -> (Duration, Duration) {
    let seconds = Duration::from_secs;
    let bearers = profiles.iter().flat_map(|profile| &profile.bearer);
    bearers.fold((seconds(10), seconds(5)), |(timeout, connect_timeout), bearer| {
        let round_trips = 10 * bearer.longest_round_trip();
        let sleep = bearer.network.sleep.map_or(Duration::ZERO, |sleep| sleep.asleep);
        (
            timeout.max(seconds(60) + round_trips + sleep),
            connect_timeout.max(seconds(5) + round_trips),
        )
    })
}

fn script(options: &Options, source: &Source) -> anyhow::Result<Script> {
    let shorthand = [
        ("size", options.size.is_some()),
        ("expect", options.expect.is_some()),
        ("repeat", options.repeat.is_some()),
    ];
    if let Some((key, _)) = shorthand.iter().find(|(_, given)| *given && !options.step.is_empty()) {
        return Err(source.error(key, "the scenario has steps: set this in each [[step]]"));
    }
    let mut script = Script { steps: Vec::new(), server_closes: options.server_closes.0 };
    for step in &options.step {
        let unreachable = "this step is never reached: the one before repeats forever";
        if let Some(fault) = step.get_ref().fault().or(script.is_endless().then_some(unreachable)) {
            return Err(source.error_at(step.span().start, fault));
        }
        script.steps.push(step.get_ref().clone());
    }
    if script.steps.is_empty() {
        let endless = options.arrival_rate.is_none() && options.sessions.is_none();
        script.steps.push(Step {
            name: None,
            send: Message::Sized(options.size.clone().unwrap_or(Sizes::exactly(128))),
            expect: options.expect.clone().unwrap_or(Message::Echo),
            repeat: options.repeat.unwrap_or(if endless { Repeat::FOREVER } else { Repeat(1) }),
            think: None,
        });
    }
    if script.server_closes && script.is_endless() {
        return Err(source.error("server_closes", "the script never ends: give repeat a number"));
    }
    Ok(script)
}

fn sessions(options: &Options, script: &Script, source: &Source) -> anyhow::Result<Option<u64>> {
    let fault = match options.sessions {
        None => return Ok(None),
        _ if script.is_endless() => "these sessions never end: give repeat a number",
        _ if options.warmup.is_some_and(|time| !time.0.is_zero()) => {
            "every session is measured: drop the warm-up"
        }
        _ if options.rate.is_some_and(|rate| rate.0 == 0.0) => {
            "at a rate of 0 no session ends: raise the rate"
        }
        Some(Count(sessions)) => return Ok(Some(sessions)),
    };
    Err(source.error("sessions", fault))
}

fn abort_grace(options: &Options, source: &Source) -> anyhow::Result<Option<Duration>> {
    if options.abort.is_none() && options.abort_grace.is_some() {
        return Err(source.error("abort_grace", "this has no effect alone: add abort"));
    }
    let grace = options.abort_grace.map_or(DEFAULT_ABORT_GRACE, |time| time.0);
    Ok(options.abort.filter(|abort| abort.0).map(|_| grace))
}

fn check_step_thresholds(
    options: &Options,
    script: &Script,
    source: &Source,
) -> anyhow::Result<()> {
    let steps = script.timed_steps().len();
    for goal in options.thresholds.iter().flatten() {
        if matches!(goal.metric.timing(), Some(Timing::Step(index)) if index >= steps) {
            let remedy = match steps {
                0 => "the script has only one step, so drop the prefix".to_owned(),
                _ => format!("name a step from 1 to {steps}"),
            };
            return Err(source.error("thresholds", format!("{}: {remedy}", goal.text)));
        }
    }
    Ok(())
}

fn drive(options: &Options, script: &Script, source: &Source) -> anyhow::Result<Drive> {
    let thinks = options.think.is_some_and(|think| think != Pause::NONE)
        || script.steps.iter().any(|step| step.think.is_some());
    let (key, fault) = match (options.rate.map(|r| r.0), options.arrival_rate.map(|r| r.0)) {
        (Some(_), Some(_)) => ("rate", "there is an arrival rate too: keep one of them"),
        (rate, arrivals)
            if options.concurrency.is_some() && (thinks || rate.or(arrivals).is_some()) =>
        {
            ("concurrency", "this decides when cards send: drop it, or the rate and think")
        }
        (Some(rate), _) if rate > MAX_RATE => ("rate", "too high: the most is 100M"),
        (_, Some(rate)) if rate > MAX_RATE || rate == 0.0 => {
            ("arrival_rate", "give a rate above 0, up to 100M")
        }
        (Some(_), _) if thinks => ("rate", "a rate decides when cards send: drop it, or think"),
        (Some(_), _) if !script.steps.iter().any(Step::sends) => {
            ("rate", "no step sends anything: use an arrival rate")
        }
        (_, Some(_)) if script.is_endless() => {
            ("arrival_rate", "these sessions never end: give repeat a number")
        }
        (_, Some(_)) if options.handshakes.or(options.connect_rate).is_some() => {
            ("arrival_rate", "this decides when cards connect: drop handshakes and connect_rate")
        }
        (None, None) if options.pacing == Some(Pacing::Poisson) => {
            ("pacing", "there is nothing to pace: add a rate or an arrival rate")
        }
        (Some(rate), None) => return Ok(Drive::Requests(rate)),
        (None, Some(rate)) => return Ok(Drive::Arrivals(rate)),
        (None, None) => return Ok(Drive::Closed),
    };
    Err(source.error(key, fault))
}

fn iccids(options: &Options, source: &Source) -> anyhow::Result<Option<Iccids>> {
    match (&options.iccids, options.iccid_column.as_deref()) {
        (None, None) => Ok(None),
        (None, Some(_)) => Err(source.error("iccid_column", "name the file too, with iccids")),
        (Some(iccids), column) => Iccids::load(iccids.trim(), column, source.folder_of("iccids"))
            .map(Some)
            .map_err(|error| source.error("iccids", format!("{error:#}"))),
    }
}

fn profiles(options: &Options, script: &Script, source: &Source) -> anyhow::Result<Vec<Profile>> {
    if let Some(extra) = options.profile.get(MAX_PROFILES) {
        return Err(source.error_at(extra.span().start, "too many profiles: the most is 256"));
    }
    let default = [toml::Spanned::new(0..0, ProfileOptions::default())];
    let given = if options.profile.is_empty() { &default[..] } else { &options.profile };
    if options.bearer.is_some() && given.iter().all(|it| it.get_ref().bearer.is_some()) {
        return Err(source.error("bearer", "each profile has a bearer of its own: drop this one"));
    }
    let has_idle_limit = |bearer: &Option<Bearer>| {
        script.is_endless() && bearer.as_ref().is_some_and(Bearer::limits_reconnections)
    };
    let idle_limit =
        "an endless script always reconnects: drop reconnections, or give repeat a number";
    if has_idle_limit(&options.bearer) {
        return Err(source.error("bearer", idle_limit));
    }
    let check = |given: &toml::Spanned<ProfileOptions>| {
        let checked = match has_idle_limit(&given.get_ref().bearer) {
            true => Err(idle_limit.to_owned()),
            false => profile(given.get_ref(), options.bearer.as_ref()),
        };
        checked.map_err(|fault| source.error_at(given.span().start, fault))
    };
    given.iter().map(check).collect()
}

/// `bearer` is for a profile that has none of its own.
fn profile(options: &ProfileOptions, bearer: Option<&Bearer>) -> Result<Profile, String> {
    let within = |key, count: Option<Count>, range: RangeInclusive<u16>| {
        let check = |Count(count)| {
            u16::try_from(count).ok().filter(|count| range.contains(count)).ok_or_else(|| {
                format!("{key} is {count}: give from {} to {}", range.start(), range.end())
            })
        };
        count.map(check).transpose()
    };
    if options.retransmit_timeout.is_some_and(|time| time.0 < Duration::from_millis(1)) {
        return Err("retransmit_timeout is too short: give at least 1ms".into());
    }
    if options.link.is_some() && options.link_rate.is_none() {
        return Err("a link needs its bits a second: add one such as link_rate = \"20M\"".into());
    }
    Ok(Profile {
        bearer: options.bearer.as_ref().or(bearer).cloned(),
        link: options.link,
        link_rate: options.link_rate.map(|rate| rate.0),
        weight: options.weight.map_or(1, |weight| weight.0),
        window: within("window", options.window, cattp::Settings::WINDOW)?,
        max_pdu: within("max_pdu", options.max_pdu, cattp::Settings::MAX_PDU)?,
        max_sdu: within("max_sdu", options.max_sdu, 1..=u16::MAX)?,
        delay: options.delay.unwrap_or(Pause::NONE),
        retransmit_timeout: options.retransmit_timeout.map(|time| time.0),
        retries: within("retries", options.retries, 1..=255)?.map(|retries| retries as u8),
        keepalive: options.keepalive.map(|time| time.0),
    })
}
