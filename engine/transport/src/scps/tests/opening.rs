//! The three opens, and what the SYNs agree on.

use super::host::{Host, settings};

#[test]
fn passive_open() {
    let mut host = Host::listening(settings());
    host.on("S 0 mss=1000 ts=5/0 scps=6000", &["S. 0 ack=1 mss=1460 ts=0/5 scps=6000 !ws"]);
    host.on("P. 1+10 ack=1 ts=6/0", &[". 1 ack=11"]);
    host.write(5, &["P. 1+5 ack=11"]);
}
