//! `tpgate connect`: a netcat for CAT_TP and SCPS-TP.

mod session;
mod stdio;
mod url;

use std::net::SocketAddr;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use tpgate_transport::{Identity, Protocol, cattp, scps};

use crate::client::Client;
use session::{Interrupted, Session, Unreached};
use url::{Scheme, Url};

/// Shells report a death by signal as this plus its number.
const EXIT_SIGNAL: u8 = 128;

#[derive(Debug, clap::Args)]
pub(crate) struct Options {
    /// cattp://HOST:PORT[/PORT] or scps://HOST:PORT[/PORT]; the transport port defaults to the UDP port
    #[arg(value_parser = Url::parse)]
    url: Url,
    /// CAT_TP: identify as the card with this ICCID
    #[arg(long, value_name = "DIGITS", value_parser = parse_iccid)]
    iccid: Option<Identity>,
    /// SCPS-TP: an SDU is a record
    #[arg(long)]
    records: bool,
    /// One SDU a line, in hexadecimal, both ways
    #[arg(long)]
    hex: bool,
    /// Give up when the peer is silent for this long
    #[arg(long, value_name = "DURATION", default_value = "5s", value_parser = parse_timeout)]
    timeout: Duration,
    /// Once the input has ended and is acknowledged, stay for replies until this long after the last data
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = parse_duration)]
    wait: Duration,
}

fn parse_iccid(text: &str) -> Result<Identity, &'static str> {
    let digits = text.trim_end_matches(['f', 'F']).replace([' ', '-'], "");
    Identity::from_iccid(&digits).ok_or("an ICCID has 17 to 20 digits and starts with 89")
}

fn parse_duration(text: &str) -> Result<Duration, &'static str> {
    let seconds = || Duration::try_from_secs_f64(text.parse().ok()?).ok();
    humantime::parse_duration(text)
        .ok()
        .or_else(seconds)
        .ok_or("write seconds, or a duration such as 500ms or 2m")
}

fn parse_timeout(text: &str) -> Result<Duration, &'static str> {
    Some(parse_duration(text)?)
        .filter(|timeout| timeout.as_millis() >= 10)
        .ok_or("the least timeout is 10ms")
}

pub(crate) fn run(options: &Options) -> Result<ExitCode> {
    let is_scps = options.url.scheme == Scheme::Scps;
    ensure!(!is_scps || options.iccid.is_none(), "--iccid is for cattp:// only");
    ensure!(is_scps || !options.records, "--records is for scps:// only");
    let mut failure = anyhow!("the host has no address");
    for peer in options.url.resolve()? {
        failure = match converse(peer, options) {
            Ok(()) => return Ok(ExitCode::SUCCESS),
            Err(error) => error,
        };
        if let Some(Interrupted(signal)) = failure.downcast_ref() {
            return Ok((EXIT_SIGNAL + signal).into());
        }
        // "localhost" may be ::1 first, with the peer on 127.0.0.1.
        if !failure.is::<Unreached>() {
            break;
        }
    }
    Err(failure)
}

fn converse(peer: SocketAddr, options: &Options) -> Result<()> {
    fn with<P: Protocol>(settings: P::Settings, peer: SocketAddr, options: &Options) -> Result<()> {
        let client = Client::<P>::open(peer, options.url.transport_port, settings)
            .context(Unreached(peer))?;
        Session::run(client, peer, options)
    }
    match options.url.scheme {
        Scheme::Cattp => with::<cattp::Connection>(cattp_settings(options), peer, options),
        Scheme::Scps => with::<scps::Connection>(scps_settings(options), peer, options),
    }
}

/// A live peer is made to speak several times within the timeout, so silence alone decides.
fn cattp_settings(options: &Options) -> cattp::Settings {
    let mut settings = cattp::Settings::default();
    settings.identification = options.iccid.clone().unwrap_or_default();
    settings.max_timeout = settings.max_timeout.min(options.timeout / 4);
    settings.min_timeout = settings.min_timeout.min(settings.max_timeout);
    settings.initial_timeout = settings.initial_timeout.min(settings.max_timeout);
    settings.keepalive = settings.keepalive.map(|keepalive| keepalive.min(options.timeout / 4));
    settings.max_retries = u8::MAX;
    settings.handshake_timeout = options.timeout;
    settings.idle_timeout = None;
    settings
}

/// Likewise.
fn scps_settings(options: &Options) -> scps::Settings {
    let (mut settings, mut link) = (scps::Settings::default(), scps::RouteSettings::default());
    link.max_timeout = link.max_timeout.min(options.timeout / 4);
    link.min_timeout = link.min_timeout.min(link.max_timeout);
    settings.default_route = Arc::new(scps::Route::new(link));
    settings.records = options.records;
    settings.keepalive = Some(options.timeout / 4);
    (settings.retry_timeout, settings.handshake_timeout) = (None, options.timeout);
    settings
}
