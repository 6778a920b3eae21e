//! While a listener's receive queue is more than half full, established flows come before new ones.

#![allow(clippy::unwrap_used)]

mod peer;
mod support;

use std::fs;

use peer::card::Card;
use peer::pdu::{ACK, Pdu, SYN};
use support::echo::{config, echo_backend};
use support::{Gateway, Signal, wait_for};

/// More than the 4 MiB of a listener's socket hold.
const NEWCOMERS: u16 = 20_000;
/// Beyond the first turns, after which the shard knows its load, and in the queue's first half.
const AHEAD: u16 = 2000;

fn is_stopped(gateway: &Gateway) -> bool {
    let mut threads = fs::read_dir(format!("/proc/{}/task", gateway.pid())).unwrap();
    threads.all(|thread| {
        fs::read_to_string(thread.unwrap().path().join("status")).unwrap().contains("(stopped)")
    })
}

#[test]
#[ignore = "needs io_uring, and root for a socket buffer of 4 MiB"]
fn newcomers_wait_while_a_flow_is_served() {
    for io in ["uring", "epoll"] {
        // Newcomers stay half open, so that limit must not be what keeps them out.
        let runtime = format!("shards = 1\nio = '{io}'\nmax_half_open = 100_000");
        let gateway = Gateway::start(&config(&runtime, echo_backend()));
        let (mut card, crowd) = (Card::connect(gateway.address()), Card::new(gateway.address()));
        let knock = |number: u16| crowd.put(&Pdu { source: 1024 + number, ..crowd.pdu(SYN) });

        gateway.signal(Signal::STOP);
        wait_for("the gateway to stop", || is_stopped(&gateway).then_some(()));
        (0..AHEAD).for_each(knock);
        // It is sent only this once.
        card.put(&Pdu { data: b"mine".to_vec(), ..card.pdu(ACK) });
        card.next = card.next.wrapping_add(1);
        (AHEAD..NEWCOMERS).for_each(knock);
        gateway.signal(Signal::CONT);

        assert_eq!(card.receive(), b"mine");
        let ignored =
            || gateway.metric("tpgate_packets_dropped_total", &[("reason", "overloaded")]);
        assert!(ignored() > 0, "{io}");
        // A newcomer asks again, for as long as the queue is still being read.
        let mut later = Card::new(gateway.address()).open_patiently();
        later.send(b"again");
        assert_eq!(later.receive(), b"again");
    }
}
