//! The device of an xdp listener.

use crate::doctor::fact::Fact;
use crate::doctor::finding::{Outcome, Verdict, failure, ok, quoted, warning};
use crate::doctor::needs::Needs;
use crate::doctor::tools::{Device, Link, Queues};

const MAX_MTU: u64 = 3498;

pub(super) fn judge(needs: &Needs, name: &str, device: &Device) -> Vec<(&'static str, Outcome)> {
    let name = &quoted(name);
    let mut outcomes = match &device.link {
        Ok(None) => {
            let remedy = "ip link  # and set `device` to one of these";
            return vec![("device", Ok(Some(failure(format!("{name} does not exist"), remedy))))];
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
    } else {
        ok(format!("{name} is up"))
    }
}

fn mtu(name: &str, mtu: u64) -> Verdict {
    let reason = format!("{name} has an MTU of {mtu}, and AF_XDP takes up to {MAX_MTU}");
    if mtu > MAX_MTU { failure(reason, format!("ip link set {name} mtu 1500")) } else { ok(reason) }
}

fn queues(name: &str, &Queues { count, max, kind }: &Queues, shards: u64) -> Verdict {
    let state = format!("shards = {shards}, and {name} has receive queues for {count}");
    if count.is_multiple_of(shards) {
        return ok(state);
    }
    let effect = if count < shards { "some shards get none" } else { "the shares are unequal" };
    let remedy = if shards <= max {
        format!("ethtool -L {name} {kind} {shards}")
    } else {
        format!("# the device has at most {max}; in [runtime]: shards = {count}")
    };
    warning(format!("{state}, so {effect}"), remedy)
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
