//! The suites. Each is a function in one of these files, and one entry here.

mod bulk;
mod checksum;
mod exchanges;
mod generator;
mod http;
mod idle;
mod instructions;
mod latency;
mod long_link;
mod longest_turn;
mod many_flows;
mod memif;
mod overload;
mod protocols;
mod scps_idle;
mod secure_cards;
mod sessions;
mod tun_bulk;
mod two_shards;
mod xdp;

use super::suite::Suite;

pub(super) fn all() -> Vec<Suite> {
    vec![
        exchanges::suite(),
        instructions::suite(),
        sessions::suite(),
        protocols::suite(),
        http::requests(),
        http::memory(),
        memif::suite(),
        xdp::suite(),
        xdp::floor(),
        xdp::addresses(),
        bulk::suite(),
        latency::suite(),
        latency::median_suite(),
        idle::memory(),
        many_flows::suite(),
        longest_turn::suite(),
        checksum::suite(),
        two_shards::suite(),
        overload::suite(),
        idle::cpu(),
        generator::suite(),
        secure_cards::suite(),
        tun_bulk::suite(),
        scps_idle::suite(),
        long_link::suite(),
    ]
}
