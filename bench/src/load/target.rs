//! The server under test: its URL, and the flags that only some protocols have.

use std::net::SocketAddr;

use anyhow::{Context, bail, ensure};
use tpgate_text::{self as text, Url};
use tpgate_transport::cotp::Class;
use tpgate_transport::efcp;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Scheme {
    Cattp,
    Scps,
    Cotp,
    Efcp,
    /// `udp://` and `tcp://`.
    Plain,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Carrier {
    Tpkt,
    Udp,
}

#[derive(Clone, Debug, Default, clap::Args)]
#[command(next_help_heading = "The protocol")]
pub(super) struct Dialect {
    /// COTP: the class to propose [default: 0, or 4 over UDP]
    #[arg(long, value_name = "0-4", value_parser = parse_class)]
    class: Option<Class>,
    /// COTP: TPKT over TCP, or UDP [default: udp for class 4, otherwise tpkt]
    #[arg(long)]
    carrier: Option<Carrier>,
    /// COTP: the cards' own TSAP
    #[arg(long, value_name = "TSAP")]
    calling_tsap: Option<String>,
    /// EFCP: whose syntax and QoS ids to use, tpgate or irati [default: tpgate]
    #[arg(long, value_name = "NAME")]
    profile: Option<efcp::Profile>,
    /// EFCP: the QoS id [default: the profile's reliable one]
    #[arg(long, value_name = "ID")]
    qos: Option<u16>,
    /// EFCP: whether that QoS cube sends lost PDUs again [default: as in the profile, or true]
    #[arg(long, value_name = "BOOL")]
    retransmission: Option<bool>,
}

#[derive(Clone, Debug)]
pub(super) struct Target {
    pub(super) url: String,
    pub(super) scheme: Scheme,
    pub(super) address: SocketAddr,
    pub(super) carrier: Carrier,
    /// The transport's port or CEP-id, which by default has the UDP port's number.
    pub(super) port: u16,
    pub(super) class: Class,
    pub(super) called_tsap: Vec<u8>,
    pub(super) calling_tsap: Vec<u8>,
    pub(super) efcp_profile: efcp::Profile,
    pub(super) qos: Option<u16>,
    pub(super) retransmission: Option<bool>,
}

impl Target {
    pub(super) fn resolve(url: &str, dialect: Dialect) -> anyhow::Result<Self> {
        let parsed = Url::parse_load_target(url).with_context(|| format!("cannot load {url:?}"))?;
        let (scheme, carrier) = match parsed.scheme {
            text::Scheme::Cattp => (Scheme::Cattp, Carrier::Udp),
            text::Scheme::Scps => (Scheme::Scps, Carrier::Udp),
            text::Scheme::Cotp => (Scheme::Cotp, dialect.cotp_carrier()?),
            text::Scheme::Efcp => (Scheme::Efcp, Carrier::Udp),
            text::Scheme::Udp => (Scheme::Plain, Carrier::Udp),
            text::Scheme::Tcp => (Scheme::Plain, Carrier::Tpkt),
            other => bail!("the load tester does not speak {other:?}"),
        };
        dialect.check(scheme)?;
        // Nothing tells which family a UDP server listens on, and IPv4 is the likelier.
        let mut address = parsed.address.resolve_one()?;
        address.set_ip(address.ip().to_canonical());
        ensure!(
            address.port() != 0 && !address.ip().is_unspecified() && !address.ip().is_multicast(),
            "{address} is not one server's address: give one such as 127.0.0.1:6001"
        );
        let usual_class = if carrier == Carrier::Udp { Class::Four } else { Class::Zero };
        Ok(Self {
            url: url.to_owned(),
            scheme,
            address,
            carrier,
            port: parsed.transport_port,
            class: dialect.class.unwrap_or(usual_class),
            called_tsap: parsed.tsap,
            calling_tsap: text::parse_octets(&dialect.calling_tsap.unwrap_or_default())?,
            efcp_profile: dialect.profile.unwrap_or_default(),
            qos: dialect.qos,
            retransmission: dialect.retransmission,
        })
    }

    pub(super) fn is_on_tcp(&self) -> bool {
        self.carrier == Carrier::Tpkt
    }

    /// The settings that the URL does not show, for the report.
    pub(super) fn describe(&self) -> Vec<(&'static str, String)> {
        let calling = Some(&self.calling_tsap).filter(|tsap| !tsap.is_empty());
        let rows = [
            ("class", (self.scheme == Scheme::Cotp).then(|| self.class.number().to_string())),
            ("calling_tsap", calling.map(hex::encode)),
            ("qos", self.qos.map(|id| id.to_string())),
            ("retransmission", self.retransmission.map(|is_on| is_on.to_string())),
        ];
        rows.into_iter().filter_map(|(key, value)| Some((key, value?))).collect()
    }
}

impl Dialect {
    fn cotp_carrier(&self) -> anyhow::Result<Carrier> {
        let of_class = |class| if class == Class::Four { Carrier::Udp } else { Carrier::Tpkt };
        let needed = self.class.map(of_class);
        ensure!(
            needed.zip(self.carrier).is_none_or(|(needed, given)| needed == given),
            "class 4 goes with --carrier udp, and the other classes with tpkt"
        );
        Ok(needed.or(self.carrier).unwrap_or(Carrier::Tpkt))
    }

    fn check(&self, scheme: Scheme) -> anyhow::Result<()> {
        let of_cotp = self.class.is_some() || self.carrier.is_some() || self.calling_tsap.is_some();
        let of_efcp = self.qos.is_some() || self.retransmission.is_some();
        ensure!(
            !of_cotp || scheme == Scheme::Cotp,
            "--class, --carrier and --calling-tsap are for cotp:// only"
        );
        ensure!(self.profile.is_none() || scheme == Scheme::Efcp, "--profile is for efcp:// only");
        ensure!(
            !of_efcp || scheme == Scheme::Efcp,
            "--qos and --retransmission are for efcp:// only"
        );
        Ok(())
    }
}

fn parse_class(text: &str) -> Result<Class, &'static str> {
    text.parse().ok().and_then(Class::from_number).ok_or("the classes are 0 to 4")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn resolve(url: &str) -> Option<Target> {
        Target::resolve(url, Dialect::default()).ok()
    }

    #[test]
    fn the_transport_port_defaults_to_the_udp_port() {
        let port = |url| resolve(url).map(|target| target.port);
        assert_eq!(port("cattp://127.0.0.1:6001"), Some(6001));
        assert_eq!(port("CAT_TP://[::1]:6001/7"), Some(7));
        for url in ["127.0.0.1:1", "http://127.0.0.1:1", "cattp://127.0.0.1", "udp://127.0.0.1:1/2"]
        {
            assert_eq!(port(url), None, "{url}");
        }
    }

    #[test]
    fn the_path_of_cotp_is_a_tsap() {
        let tsap = |path| Some(resolve(&format!("cotp://127.0.0.1:102{path}"))?.called_tsap);
        assert_eq!(tsap(""), Some(vec![]));
        assert_eq!(tsap("/01.02"), Some(vec![1, 2]));
        assert_eq!(tsap("/text:a/b"), Some(b"a/b".to_vec()));
        assert_eq!(tsap("/102"), None);
    }
}
