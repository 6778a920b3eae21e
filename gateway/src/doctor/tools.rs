//! Facts that `ip`, `ethtool` and `nft` give. Any of them may be missing.
//!
//! /sys/class/net would not do for devices: it shows the network namespace of whoever mounted it.

use std::collections::BTreeSet;
use std::process::Command;

use serde_json::Value;

use super::fact::{Fact, after, read};

#[derive(Debug)]
pub(super) struct Device {
    /// `None` if there is no such device.
    pub(super) link: Fact<Option<Link>>,
    pub(super) queues: Fact<Queues>,
    pub(super) strips_vlan_tags: Fact<bool>,
}

#[derive(Debug)]
pub(super) struct Link {
    pub(super) is_up: bool,
    pub(super) mtu: u64,
    pub(super) has_xdp_program: bool,
    pub(super) is_bond: bool,
    /// The bond of which it is a member.
    pub(super) bond: Option<String>,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Queues {
    pub(super) receive: u64,
    pub(super) transmit: u64,
    /// The most pairs of a receive and a transmit queue.
    pub(super) max: u64,
    pub(super) channels: Channels,
    pub(super) driver: String,
}

/// The kinds of channel that `ethtool -L` sets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Channels {
    Combined,
    Separate,
    /// The device can combine them, and has some separate ones at present.
    Mixed,
}

/// What the nftables rules say of connection tracking.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Firewall {
    pub(super) tracks: bool,
    /// Listeners' ports with a `notrack` rule for each direction.
    pub(super) exempt: BTreeSet<u16>,
}

pub(super) fn device(name: &str) -> Device {
    let ethtool = |option| output("ethtool", &[option, name]);
    Device {
        link: link(name),
        queues: ethtool("-l").and_then(|channels| {
            let about = ethtool("-i")?;
            let driver = after(&about, "driver:").unwrap_or_default();
            Ok(queues(&channels, driver).ok_or("`ethtool -l` shows no queues")?)
        }),
        strips_vlan_tags: ethtool("-k").and_then(|text| {
            let state = after(&text, "rx-vlan-offload:");
            Ok(state.ok_or("`ethtool -k` shows no rx-vlan-offload")?.starts_with("on"))
        }),
    }
}

pub(super) fn firewall(ports: &BTreeSet<u16>) -> Fact<Firewall> {
    output("nft", &["--terse", "list", "ruleset"]).map(|rules| read_rules(&rules, ports))
}

fn output(program: &str, arguments: &[&str]) -> Fact<String> {
    let output = (Command::new(program).args(arguments).env("LC_ALL", "C").output())
        .map_err(|error| format!("cannot run {program}: {error}"))?;
    if !output.status.success() {
        let errors = String::from_utf8_lossy(&output.stderr);
        let error = errors.lines().next().unwrap_or("no message");
        return Err(format!("`{program} {}` failed: {error}", arguments.join(" ")));
    }
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}

fn link(name: &str) -> Fact<Option<Link>> {
    let text = match output("ip", &["-json", "-details", "link", "show", "dev", name]) {
        Ok(text) => text,
        Err(why) => {
            let is_named = |line: &str| line.trim_start().starts_with(&format!("{name}:"));
            return if read("/proc/net/dev")?.lines().any(is_named) { Err(why) } else { Ok(None) };
        }
    };
    let parse = |link: &Value| {
        Some(Link {
            is_up: link["flags"].as_array()?.iter().any(|flag| flag == "UP"),
            mtu: link["mtu"].as_u64()?,
            has_xdp_program: link.get("xdp").is_some(),
            is_bond: link["linkinfo"]["info_kind"] == "bond",
            bond: (link["master"].as_str().map(str::to_owned))
                .filter(|_| link["linkinfo"]["info_slave_kind"] == "bond"),
        })
    };
    let link = serde_json::from_str(&text).ok().and_then(|links: Value| parse(&links[0]));
    Ok(Some(link.ok_or("`ip -json link` has an unknown format")?))
}

fn queues(channels: &str, driver: &str) -> Option<Queues> {
    let (maxima, counts) = channels.split_once("Current hardware settings:")?;
    // A kind that the driver lacks is "n/a" or 0.
    let value = |text, label| after(text, label).and_then(|it| it.parse().ok()).unwrap_or(0_u64);
    let combined = value(counts, "Combined:");
    let [receive, transmit] = ["RX:", "TX:"].map(|label| value(counts, label) + combined);
    let (channels, max) = match value(maxima, "Combined:") {
        0 => (Channels::Separate, value(maxima, "RX:").min(value(maxima, "TX:"))),
        max if receive.max(transmit) > combined => (Channels::Mixed, max),
        max => (Channels::Combined, max),
    };
    (receive > 0).then(|| Queues { receive, transmit, max, channels, driver: driver.into() })
}

/// Understands single ports and lists of them. A port in a range or a named set is not seen as exempt.
fn read_rules(rules: &str, ports: &BTreeSet<u16>) -> Firewall {
    const TRACKING: [&str; 6] = ["ct", "nat", "snat", "dnat", "masquerade", "\"conntrack\""];
    let exempts = |field: &str, port: u16| {
        let values = (rules.lines().filter(|rule| rule.contains("notrack")))
            .filter_map(|rule| Some(rule.split_once(field)?.1));
        let mut words = values.flat_map(|text| {
            let words = text.split([' ', ',', '{', '}']).filter(|word| !word.is_empty());
            words.take_while(|word| word.starts_with(|it: char| it.is_ascii_digit()))
        });
        words.any(|word| word.parse() == Ok(port))
    };
    let is_exempt = |port: &u16| exempts("udp dport ", *port) && exempts("udp sport ", *port);
    Firewall {
        tracks: rules.split_whitespace().any(|word| TRACKING.contains(&word)),
        exempt: ports.iter().copied().filter(is_exempt).collect(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn queues_are_combined_or_separate() {
        let read = |[a, b, c]: [&str; 3], [d, e, f]: [&str; 3]| {
            let text = format!(
                "RX:\t{a}\nTX:\t{b}\nCombined:\t{c}\nCurrent hardware settings:\n\
                 RX:\t{d}\nTX:\t{e}\nCombined:\t{f}"
            );
            queues(&text, "").map(|it| (it.receive, it.transmit, it.max, it.channels))
        };
        let combined = read(["n/a", "n/a", "63"], ["n/a", "n/a", "4"]);
        assert_eq!(combined, Some((4, 4, 63, Channels::Combined)));
        assert_eq!(read(["4", "3", "0"], ["1", "2", "0"]), Some((1, 2, 3, Channels::Separate)));
        assert_eq!(read(["8", "8", "8"], ["2", "0", "1"]), Some((3, 1, 8, Channels::Mixed)));
        assert_eq!(read(["n/a"; 3], ["n/a"; 3]), None);
    }

    #[test]
    fn a_port_is_exempt_with_a_rule_for_each_direction() {
        let rules = "udp dport { 1, 2, 3 } notrack\nudp sport 1 counter packets 2 notrack\n\
                     udp sport != 2 notrack\nudp sport 3 accept\n";
        let expected = Firewall { tracks: false, exempt: [1].into() };
        assert_eq!(read_rules(rules, &[1, 2, 3].into()), expected);
        assert!(read_rules("ct state established accept", &[].into()).tracks);
    }
}
