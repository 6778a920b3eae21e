//! The credit that we take back when memory is scarce.

use super::host::{Host, MEMORY};
use crate::DropReason;

/// Runs a turn while there is no memory.
fn starve(host: &mut Host, expected: &[&str]) {
    host.buffers.set_limit(0);
    host.sends(expected);
    host.buffers.set_limit(MEMORY);
}

/// 11.2.3.2 and 11.2.3.3 a.
#[test]
fn class_3_takes_credit_back_by_a_reject_and_bears_what_was_under_way() {
    let mut host = Host::open(3);
    starve(&mut host, &["51 000b 00"]);
    starve(&mut host, &[]);
    host.receive("f0 000a 80 | a").unwrap();
    host.drops("f0 000a 81 | b", DropReason::OutOfWindow, &["64 000b 01"]);
    host.drops("f0 000a 82 | c", DropReason::OutOfWindow, &["64 000b 01"]);
    host.drops("f0 000a 80 | a", DropReason::Duplicate, &["64 000b 01"]);
    host.on("f0 000a 81 | b", &["64 000b 02"]);
    assert_eq!(host.sdus, ["a", "b"]);
    assert_eq!(host.ending(), None);
}

/// 12.2.3.8.2.
#[test]
fn class_4_numbers_the_acknowledgements_that_take_credit_back() {
    let mut host = Host::open(4);
    starve(&mut host, &["61 000b 00 8a020001 ck"]);
    host.drops("f0 000a 81 ck | b", DropReason::OutOfWindow, &["64 000b 00 8a020001 ck"]);
    starve(&mut host, &["61 000b 00 8a020002 ck"]);
    host.on("f0 000a 80 ck | a", &["64 000b 01 ck"]);
    host.receive("f0 000a 81 ck | b").unwrap();
    starve(&mut host, &["61 000b 02 ck"]);
}

#[test]
fn class_2_keeps_its_word() {
    starve(&mut Host::open(2), &[]);
}
