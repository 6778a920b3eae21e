//! The judging: needs against facts, with no I/O.

mod cpu;
mod device;
mod kernel;
mod limits;
mod network;

#[cfg(test)]
mod tests;

use bytesize::ByteSize;

use super::Fact;
use super::finding::{Finding, Verdict, unknown};
use super::host::{Host, UNLIMITED};
use super::needs::Needs;

/// `None` if the configuration gives the check nothing to do. An error is an unreadable fact.
type Outcome = Fact<Option<Verdict>>;
type Check = fn(&Needs, &Host) -> Outcome;

const CHECKS: [(&str, Check); 18] = [
    ("kernel", kernel::version),
    ("io_uring", kernel::io_uring),
    ("af_xdp", kernel::af_xdp),
    ("tun", kernel::tun),
    ("capabilities", kernel::capabilities),
    ("descriptors", limits::descriptors),
    ("locked_memory", limits::locked_memory),
    ("memory", limits::memory),
    ("cgroup_memory", limits::cgroup_memory),
    ("receive_buffer", network::receive_buffer),
    ("send_buffer", network::send_buffer),
    ("backlog", network::backlog),
    ("local_ports", network::local_ports),
    ("conntrack", network::conntrack),
    ("shards", cpu::shards),
    ("huge_pages", cpu::huge_pages),
    ("governor", cpu::governor),
    ("irqbalance", cpu::irqbalance),
];

pub(super) fn judge(needs: &Needs, host: &Host) -> Vec<Finding> {
    let of_host = CHECKS.iter().map(|(name, check)| (*name, check(needs, host)));
    let of_devices = host.devices.iter().flat_map(|(name, it)| device::judge(needs, name, it));
    let finding = |(name, outcome): (_, Outcome)| {
        Some(outcome.unwrap_or_else(|why| Some(unknown(&why)))?.named(name))
    };
    of_host.chain(of_devices).filter_map(finding).collect()
}

fn size(bytes: u64) -> String {
    if bytes == UNLIMITED { "unlimited".to_owned() } else { ByteSize(bytes).to_string() }
}
