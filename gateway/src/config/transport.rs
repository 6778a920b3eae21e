//! The keys that `[[listener]]` and `[[outbound]]` have alike: protocol, carrier and socket.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;

use tpgate_io::UdpOptions;
use tpgate_shard::{Carrier, ProtocolSettings};

use super::error::Problem;
use super::table::Table;
use super::value::{Value, is_spelling_of};
use super::{cattp, schema, scps};

/// The kernel doubles the value, in an `int`.
const SOCKET_BUFFER: RangeInclusive<usize> = 4096..=512 << 20;
const LONGEST_DEVICE_NAME: usize = 15;
/// A shard's half for one direction holds the largest SDU several times, whatever its segments cost.
const SDUS_IN_BUFFER: usize = 16;

/// What the runtime opens for one listener.
#[derive(Clone, Debug, Default)]
pub(crate) struct Socket {
    pub(crate) udp: UdpOptions,
    /// The TUN device in place of a UDP socket, or the device for AF_XDP beside one.
    pub(crate) device: Option<String>,
    /// Where an outbound listener takes TCP connections.
    pub(crate) accept: Option<SocketAddr>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Transport {
    is_scps: bool,
    pub(super) carrier: Carrier,
}

impl Transport {
    pub(super) fn read(table: &Table<'_>) -> Result<Self, Problem> {
        let protocol = table.require("protocol", r#""cattp""#)?;
        let is_scps = if protocol.as_text().is_some_and(|text| is_spelling_of(text, "scps-tp")) {
            true
        } else {
            choose(protocol, &[("cattp", false), ("scps", true)], &["cotp", "efcp"])?
        };
        let mut carrier = Carrier::Udp;
        table.set("carrier", &mut carrier, |value| {
            choose(
                value,
                &[("udp", Carrier::Udp), ("tun", Carrier::Tun), ("xdp", Carrier::Xdp)],
                &["tpkt", "ip"],
            )
        })?;
        let transport = Self { is_scps, carrier };
        if carrier == Carrier::Tun && !is_scps {
            return Err(table.problem_at(
                &["carrier"],
                "CAT_TP does not travel on a TUN device",
                r#"use carrier = "udp""#,
            ));
        }
        let (of_protocol, of_carrier): (&[_], &[_]) = (
            if is_scps { &["cattp"] } else { &["scps", "records"] },
            match carrier {
                Carrier::Tun => &["receive_buffer", "send_buffer"],
                Carrier::Xdp => &[],
                _ => &["device"],
            },
        );
        table.refuse(of_protocol, &format!("for the protocol {}", transport.protocol_name()))?;
        table.refuse(of_carrier, "on this carrier")?;
        Ok(transport)
    }

    pub(super) fn protocol_name(self) -> &'static str {
        if self.is_scps { "scps" } else { "cattp" }
    }

    /// On a TUN device the gateway answers for every port of the address.
    pub(super) fn read_bind(self, value: Value<'_>) -> Result<SocketAddr, Problem> {
        if self.carrier != Carrier::Tun {
            let bind = value.local_address("127.0.0.1:6001")?;
            if self.carrier == Carrier::Xdp && bind.ip().is_unspecified() {
                let cause = "with a wildcard address XDP would take other hosts' packets too";
                return Err(value.problem(
                    cause,
                    "write one of this host's addresses, with a listener for each",
                ));
            }
            return Ok(bind);
        }
        let bare =
            value.as_text().and_then(|text| text.trim_matches(['[', ']']).parse::<IpAddr>().ok());
        let bind = bare.map_or_else(
            || value.local_address("192.0.2.2:5001"),
            |address| Ok((address, 0).into()),
        )?;
        if bind.ip().is_unspecified() || bind.ip().is_multicast() || bind.ip().is_loopback() {
            let remedy = r#"write an address that no interface has, as in "192.0.2.2""#;
            return Err(
                value.problem(format!("{} cannot be routed to a TUN device", bind.ip()), remedy)
            );
        }
        Ok(bind)
    }

    /// `memory` is one shard's.
    pub(super) fn read_protocol(
        self,
        table: &Table<'_>,
        name: &str,
        bind: SocketAddr,
        memory: usize,
    ) -> Result<ProtocolSettings, Problem> {
        if !self.is_scps {
            return cattp::read(&table.section(&schema::CATTP)?).map(ProtocolSettings::Cattp);
        }
        let mut around =
            scps::Surroundings { name, carrier: self.carrier, address: bind.ip(), records: false };
        table.set("records", &mut around.records, Value::boolean)?;
        let section = table.section(&schema::SCPS)?;
        let settings = scps::read(&section, &around)?;
        let needed = SDUS_IN_BUFFER * settings.max_sdu as usize;
        if needed > memory {
            let remedy = format!(
                "lower it, or raise `buffer_memory` to {} MiB for each shard",
                needed.div_ceil(1 << 20)
            );
            return Err(section.problem_at(
                &["max_sdu"],
                "`max_sdu` is too large for `buffer_memory`",
                remedy,
            ));
        }
        Ok(ProtocolSettings::Scps(settings))
    }

    pub(super) fn read_socket(
        self,
        table: &Table<'_>,
        earlier: &[Socket],
        gso: bool,
    ) -> Result<Socket, Problem> {
        let mut socket = Socket::default();
        socket.udp.gso = gso;
        table.set("receive_buffer", &mut socket.udp.receive_buffer, |value| {
            value.bytes(SOCKET_BUFFER)
        })?;
        table
            .set("send_buffer", &mut socket.udp.send_buffer, |value| value.bytes(SOCKET_BUFFER))?;
        if self.carrier == Carrier::Xdp {
            socket.device = Some(read_device(table.require("device", r#""eth0""#)?)?);
        } else if self.carrier == Carrier::Tun {
            let mut device = format!(
                "tpg{}",
                earlier
                    .iter()
                    .flat_map(|other| &other.device)
                    .filter(|name| name.starts_with("tpg"))
                    .count()
            );
            table.set("device", &mut device, read_device)?;
            if earlier.iter().any(|other| other.device.as_ref() == Some(&device)) {
                return Err(table.problem_at(
                    &["device"],
                    format!("two listeners use the device {device}"),
                    "give each its own `device`",
                ));
            }
            socket.device = Some(device);
        }
        Ok(socket)
    }
}

fn read_device(value: Value<'_>) -> Result<String, Problem> {
    let name = value.text("tpg0")?;
    if (1..=LONGEST_DEVICE_NAME).contains(&name.len())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
    {
        return Ok(name.to_owned());
    }
    Err(value.problem(
        format!("{name:?} cannot be a device's name"),
        format!("use 1 to {LONGEST_DEVICE_NAME} letters, digits, `-`, `_` or `.`"),
    ))
}

/// For a key whose `lacking` values deserve better than "unknown".
fn choose<T: Copy>(
    value: Value<'_>,
    choices: &[(&str, T)],
    lacking: &[&str],
) -> Result<T, Problem> {
    let (key, text) = (value.key(), value.text(choices[0].0)?);
    if lacking.iter().any(|name| is_spelling_of(text, name)) {
        let choices: Vec<_> =
            choices.iter().map(|(name, _)| format!("{key} = \"{name}\"")).collect();
        return Err(value.problem(
            format!("the {key} {text:?} is not supported by this version"),
            format!("use {}", choices.join(" or ")),
        ));
    }
    value.choice(choices)
}
