//! The checks, which compare a configuration's needs with facts about the host. They do no I/O.

mod cpu;
mod device;
mod kernel;
mod limits;
mod network;

#[cfg(test)]
mod tests;

use super::finding::{Finding, Outcome, unknown};
use super::host::Host;
use super::needs::Needs;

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
