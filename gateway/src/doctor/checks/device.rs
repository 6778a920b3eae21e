//! The device of an xdp listener.

use crate::doctor::fact::Fact;
use crate::doctor::finding::{Outcome, Verdict, failure, ok, quoted, warning};
use crate::doctor::needs::Needs;
use crate::doctor::tools::{Channels, Device, Link, Queues};

const MAX_MTU: u64 = 3498;
/// These drivers take half of their channels for XDP's own sending.
const KEEP_HALF: [&str; 2] = ["ena", "gve"];

pub(super) fn judge(needs: &Needs, name: &str, device: &Device) -> Vec<(&'static str, Outcome)> {
    let name = &quoted(name);
    let mut outcomes = match &device.link {
        Ok(None) => {
            let remedy = "ip link  # and set `device` to one of these";
            return vec![("device", Ok(Some(failure(format!("{name} does not exist"), remedy))))];
        }
        // The frames arrive on the members' queues, which a socket on the bond does not get.
        Ok(Some(link)) if link.is_bond => {
            let remedy = format!("ip link show master {name}  # and set `device` to one of these");
            let reason = format!("{name} is a bond, and AF_XDP works only on its members");
            return vec![("device", Ok(Some(failure(reason, remedy))))];
        }
        Ok(Some(link)) => vec![
            ("device", Ok(Some(state(name, link)))),
            ("device_mtu", Ok(Some(mtu(name, link.mtu)))),
        ],
        Err(why) => vec![("device", Err(format!("{name}: {why}")))],
    };
    outcomes.extend([
        ("device_queues", given(name, &device.queues, |it| queues(name, it, needs.shards))),
        ("device_vlan", given(name, &device.strips_vlan_tags, |&strips| vlan(name, strips))),
    ]);
    outcomes
}

fn given<T>(name: &str, fact: &Fact<T>, judge: impl FnOnce(&T) -> Verdict) -> Outcome {
    fact.as_ref().map(judge).map(Some).map_err(|why| format!("{name}: {why}"))
}

fn state(name: &str, link: &Link) -> Verdict {
    if !link.is_up {
        failure(format!("{name} is down"), format!("ip link set {name} up"))
    } else if link.has_xdp_program {
        warning(
            format!("{name} has an XDP program, which must go unless it is this gateway's"),
            format!("ip link show {name}  # and stop the owner of the program that it names"),
        )
    } else if let Some(bond) = &link.bond {
        ok(format!(
            "{name} is up; what the other members of {bond} receive goes through the kernel"
        ))
    } else {
        ok(format!("{name} is up"))
    }
}

fn mtu(name: &str, mtu: u64) -> Verdict {
    let reason = format!("{name} has an MTU of {mtu}, and AF_XDP takes up to {MAX_MTU}");
    if mtu > MAX_MTU { failure(reason, format!("ip link set {name} mtu 1500")) } else { ok(reason) }
}

fn queues(name: &str, queues: &Queues, shards: u64) -> Verdict {
    let Queues { receive, transmit, driver, .. } = queues;
    let keeps_half = KEEP_HALF.contains(&driver.as_str());
    let max = if keeps_half { queues.max / 2 } else { queues.max };
    let count = shards.min(max);
    let command = match queues.channels {
        Channels::Combined => format!("ethtool -L {name} combined {count}"),
        Channels::Separate => format!("ethtool -L {name} rx {count} tx {count}"),
        Channels::Mixed => format!("ethtool -L {name} combined {count} rx 0 tx 0"),
    };
    let fewer_shards = format!("# the device can use at most {max}; in [runtime]: shards = {max}");
    let remedy = match max {
        0 => "# use carrier = \"udp\"".to_owned(),
        _ if shards <= max => command,
        _ if [*receive, *transmit] == [max; 2] => fewer_shards,
        _ => format!("{command}  {fewer_shards}"),
    };
    let state = format!("{name} has {receive} receive and {transmit} transmit queues");
    if keeps_half && (*receive > max || receive != transmit) {
        let need = format!("{driver} takes XDP only with as many of each, and at most {max}");
        failure(format!("{state}, and {need}"), remedy)
    } else if receive > transmit {
        warning(format!("{state}, and a queue bypasses the kernel only as one of a pair"), remedy)
    } else if receive.is_multiple_of(shards) {
        ok(format!("shards = {shards}, and {state}"))
    } else {
        let effect =
            if *receive < shards { "some shards get none" } else { "the shares are unequal" };
        warning(format!("shards = {shards}, and {state}, so {effect}"), remedy)
    }
}

fn vlan(name: &str, strips_tags: bool) -> Verdict {
    if strips_tags {
        warning(
            format!("{name} strips VLAN tags, so answers to peers in a VLAN would lack theirs"),
            format!("ethtool -K {name} rxvlan off"),
        )
    } else {
        ok(format!("{name} leaves VLAN tags in the frames"))
    }
}
