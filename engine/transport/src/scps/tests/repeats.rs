//! Timestamps on segments that arrive again because their acknowledgement was lost.

use super::host::{Host, settings};
use crate::DropReason;

fn with_ten_bytes() -> Host {
    let mut host = Host::established(settings(), "mss=1000 ts=5/0");
    host.on(". 1+10 ack=1 ts=6/0", &[". 1 ack=11 ts=0/6"]);
    host
}

/// RFC 7323 4.3. The first copy's timestamp would pass a whole outage off as a round trip.
#[test]
fn the_answer_echoes_the_repeat() {
    let mut host = with_ten_bytes();
    host.drops(". 1+10 ack=1 ts=30006/0", DropReason::Duplicate, &[". 1 ack=11 ts=0/30006"]);
    host.drops(". 1+10 ack=1 ts=6/0", DropReason::Duplicate, &[". 1 ack=11 ts=0/30006"]);
}

/// Or a guessed segment could make all later ones look old.
#[test]
fn numbers_that_the_peer_never_used_set_no_timestamp() {
    let mut host = with_ten_bytes();
    host.drops(". -900+10 ack=1 ts=30006/0", DropReason::Duplicate, &[". 1 ack=11 ts=0/6"]);
}
