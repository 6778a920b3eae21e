//! `tpgate connect`: a netcat for the four protocols.

mod input;
mod session;
mod settings;
mod stdio;
mod url;
mod verdict;

use std::net::SocketAddr;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use clap::error::ErrorKind;
use tpgate_transport::cotp::Class;
use tpgate_transport::{Identity, Protocol, cattp, cotp, efcp, scps};

use crate::client::{Carrier, Client, Destination};
use session::Session;
use url::{Scheme, Url, parse_octets};
use verdict::{Interrupted, Peer, Unreached};

/// Shells report a death by signal as this plus its number.
const EXIT_SIGNAL: u8 = 128;

/// Under its own name, clap would take it for a list of values.
type Octets = Vec<u8>;

#[derive(Debug, clap::Args)]
pub(crate) struct Options {
    /// cattp://, scps:// or efcp://HOST:PORT[/PORT], where the transport port defaults to the UDP
    /// port, or cotp://HOST:PORT[/TSAP]
    #[arg(value_parser = Url::parse)]
    url: Url,
    /// CAT_TP: identify as the card with this ICCID
    #[arg(long, value_name = "DIGITS", value_parser = parse_iccid)]
    iccid: Option<Identity>,
    /// SCPS-TP: an SDU is a record
    #[arg(long)]
    records: bool,
    /// COTP: the class to propose [default: 0, or 4 over UDP and IP]
    #[arg(long, value_name = "0-4", value_parser = parse_class)]
    class: Option<Class>,
    /// COTP: TPKT over TCP, UDP, or IP protocol 29 [default: udp for class 4, otherwise tpkt]
    #[arg(long)]
    carrier: Option<Carrier>,
    /// COTP: our own TSAP, as in 0100, 01.00 or text:NAME
    #[arg(long, value_name = "TSAP", value_parser = parse_octets)]
    calling_tsap: Option<Octets>,
    /// COTP: the user data of the CR, written like a TSAP
    #[arg(long, value_name = "OCTETS", value_parser = parse_octets)]
    connect_data: Option<Octets>,
    /// EFCP: the QoS id [default: 1]
    #[arg(long, value_name = "ID")]
    qos: Option<u16>,
    /// EFCP: whether that QoS cube sends lost PDUs again [default: true, but for id 2]
    #[arg(long, value_name = "BOOL")]
    retransmission: Option<bool>,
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

fn parse_class(text: &str) -> Result<Class, &'static str> {
    text.parse().ok().and_then(Class::from_number).ok_or("the classes are 0 to 4")
}

impl Options {
    fn carrier(&self) -> Carrier {
        let is_on_tcp = self.url.scheme == Scheme::Cotp && self.class != Some(Class::Four);
        self.carrier.unwrap_or(if is_on_tcp { Carrier::Tpkt } else { Carrier::Udp })
    }

    fn class(&self) -> Class {
        let is_on_tcp = self.carrier() == Carrier::Tpkt;
        self.class.unwrap_or(if is_on_tcp { Class::Zero } else { Class::Four })
    }

    fn check(&self) -> Result<()> {
        for (option, is_given, scheme) in [
            ("iccid", self.iccid.is_some(), Scheme::Cattp),
            ("records", self.records, Scheme::Scps),
            ("class", self.class.is_some(), Scheme::Cotp),
            ("carrier", self.carrier.is_some(), Scheme::Cotp),
            ("calling-tsap", self.calling_tsap.is_some(), Scheme::Cotp),
            ("connect-data", self.connect_data.is_some(), Scheme::Cotp),
            ("qos", self.qos.is_some(), Scheme::Efcp),
            ("retransmission", self.retransmission.is_some(), Scheme::Efcp),
        ] {
            let name = format!("{scheme:?}").to_lowercase();
            ensure!(!is_given || scheme == self.url.scheme, "--{option} is for {name}:// only");
        }
        ensure!(
            (self.class() == Class::Four) != (self.carrier() == Carrier::Tpkt),
            "class 4 goes with --carrier udp or ip, and the other classes with tpkt"
        );
        if self.carrier() == Carrier::Ip {
            ensure!(!self.url.has_port(), "--carrier ip has no port: write cotp://HOST[/TSAP]");
        } else {
            ensure!(self.url.has_port(), "the port is missing: write cotp://HOST:PORT[/TSAP]");
        }
        match self.url.scheme {
            Scheme::Cotp => settings::cotp(self).check()?,
            Scheme::Efcp => settings::efcp(self).check()?,
            Scheme::Cattp | Scheme::Scps => {}
        }
        Ok(())
    }
}

pub(crate) fn run(options: &Options) -> Result<ExitCode> {
    if let Err(error) = options.check() {
        clap::Error::raw(ErrorKind::ArgumentConflict, format!("{error}\n")).exit();
    }
    let mut addresses = options.url.resolve()?;
    // Without a handshake only one address can be tried, and IPv4 is the likelier.
    if options.url.scheme == Scheme::Efcp {
        addresses.sort_by_key(SocketAddr::is_ipv6);
    }
    let mut failure = anyhow!("the host has no address");
    for address in addresses {
        failure = match converse(address, options) {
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

fn converse(address: SocketAddr, options: &Options) -> Result<()> {
    fn with<P: Protocol>(settings: P::Settings, to: Destination, options: &Options) -> Result<()> {
        let peer = Peer(to.address);
        Session::run(Client::<P>::open(to, settings).context(Unreached(peer))?, peer, options)
    }
    let (carrier, port) = (options.carrier(), options.url.transport_port);
    let to = Destination { carrier, address, port, patience: options.timeout };
    match options.url.scheme {
        Scheme::Cattp => with::<cattp::Connection>(settings::cattp(options), to, options),
        Scheme::Scps => with::<scps::Connection>(settings::scps(options), to, options),
        Scheme::Cotp => with::<cotp::Connection>(settings::cotp(options), to, options),
        Scheme::Efcp => with::<efcp::Connection>(settings::efcp(options), to, options),
    }
}
