//! `tpgate connect`: a netcat for the four protocols.

pub(crate) mod input;
mod stdio;

use std::fmt::Display;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Result, ensure};
use tpgate_client::{Connection, ErrorKind};
use tpgate_text::{Scheme, Url, parse_duration_or_seconds, parse_octets};
use tpgate_transport::cotp::Class;
use tpgate_transport::{Identity, cotp, efcp};

/// clap would take a field of the type `Vec<u8>` for a list of values.
type Octets = Vec<u8>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
enum Carrier {
    Tpkt,
    Udp,
    Ip,
}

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
    /// COTP: the largest TPDU to propose, in octets [default: 2048 in class 0, 1408 in class 4,
    /// otherwise 65531]
    #[arg(long, value_name = "128-65531")]
    tpdu_size: Option<u16>,
    /// EFCP: whose syntax and QoS ids to use, tpgate or irati [default: tpgate]
    #[arg(long, value_name = "NAME")]
    profile: Option<efcp::Profile>,
    /// EFCP: the QoS id [default: the profile's reliable one]
    #[arg(long, value_name = "ID")]
    qos: Option<u16>,
    /// EFCP: whether that QoS cube sends lost PDUs again [default: as in the profile, or true]
    #[arg(long, value_name = "BOOL")]
    retransmission: Option<bool>,
    /// One SDU a line, in hexadecimal, both ways
    #[arg(long)]
    hex: bool,
    /// Give up when the peer is silent for this long
    #[arg(long, value_name = "DURATION", default_value = "5s", value_parser = parse_timeout)]
    timeout: Duration,
    /// Once the input has ended and is acknowledged, stay for replies until this long after the last data
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = parse_time)]
    wait: Duration,
}

fn parse_iccid(text: &str) -> Result<Identity, &'static str> {
    let digits = text.trim_end_matches(['f', 'F']).replace([' ', '-'], "");
    Identity::from_iccid(&digits).ok_or("an ICCID has 17 to 20 digits and starts with 89")
}

fn parse_time(text: &str) -> Result<Duration, &'static str> {
    parse_duration_or_seconds(text).or(Err("write seconds, or a duration such as 500ms or 2m"))
}

fn parse_timeout(text: &str) -> Result<Duration, &'static str> {
    let timeout = parse_time(text)?;
    if timeout.as_millis() >= 10 { Ok(timeout) } else { Err("the least timeout is 10ms") }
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
            ("tpdu-size", self.tpdu_size.is_some(), Scheme::Cotp),
            ("profile", self.profile.is_some(), Scheme::Efcp),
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
        Ok(())
    }

    fn for_client(&self) -> tpgate_client::Options {
        let mut options = tpgate_client::Options::default();
        let tpgate_client::Options { cattp, scps, cotp, efcp, .. } = &mut options;
        cattp.identification = self.iccid.clone().unwrap_or_default();
        scps.records = self.records;

        if self.class() == Class::Four {
            *cotp = cotp::Settings::connectionless();
        }
        cotp.preferred_class = self.class();
        cotp.tpdu_size = self.tpdu_size.unwrap_or(cotp.tpdu_size);
        cotp.calling_tsap = self.calling_tsap.clone().unwrap_or_default();
        cotp.connect_data = self.connect_data.clone().unwrap_or_default();

        *efcp = efcp::Settings::of(self.profile.unwrap_or_default());
        let id = self.qos.unwrap_or(efcp.qos_id);
        let usual = efcp.cubes.iter().find(|cube| cube.id == id);
        let mut cube = usual.copied().unwrap_or(efcp::Cube::reliable(id));
        cube.retransmission = self.retransmission.unwrap_or(cube.retransmission);
        (efcp.qos_id, efcp.cubes) = (id, vec![cube]);

        options.give_up_after(self.timeout);
        options
    }
}

pub(crate) fn run(options: &Options) -> Result<ExitCode> {
    options.check().unwrap_or_else(|error| exit_with_usage(error));
    match Connection::start(&options.url, &options.for_client()) {
        Err(error) if error.kind() == ErrorKind::Invalid => exit_with_usage(error),
        flow => Ok(stdio::copy(flow?, options.hex, options.wait)?.into()),
    }
}

fn exit_with_usage(error: impl Display) -> ! {
    clap::Error::raw(clap::error::ErrorKind::ArgumentConflict, format!("{error}\n")).exit()
}
