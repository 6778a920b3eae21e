//! Handshakes that meet an outage or a choosy peer, and paths that swallow large packets (RFC 4821).

use std::time::Duration;

use super::host::{Host, settings};
use crate::Ending;
use crate::scps::{Service, Settings};

#[test]
fn a_syn_keeps_trying_until_the_connect_timeout() {
    let connect_timeout = Some(Duration::from_secs(120));
    let mut host = Host::connecting(Settings { connect_timeout, ..settings() });
    host.output();
    for seconds in [1, 2, 4, 8].into_iter().chain([10; 10]) {
        host.after(seconds * 1000, &["SEC 0"]);
    }
    host.wait(5000);
    assert_eq!(host.ended(), Some((Ending::HandshakeTimeout, 0)));
}

#[test]
fn a_handshake_outlasts_a_signalled_outage_and_goes_on_at_its_end() {
    let mut host = Host::connecting(settings());
    host.settings.default_route.set_available(false);
    (0..100).for_each(|_| assert_eq!(host.run(60_000).len(), 1));
    host.settings.default_route.set_available(true);
    host.expect(&["SEC 0"]);
    host.on("S. 0 ack=1", &[". 1 ack=1"]);
    host.write(10, &["P. 1+10"]);
}

#[test]
fn a_handshakes_last_segment_is_checked_on_even_without_keep_alive() {
    let mut host = Host::connecting(settings());
    host.output();
    host.on("S. 0 ack=1", &[". 1 ack=1"]);
    host.after(15_000, &[". 0 ack=1"]);
    host.on(". 1 ack=1", &[]);
    host.wait(3_600_000);
}

/// The reference implementation's end systems ignore protocol 6.
#[test]
fn either_protocol_is_tried_and_the_answer_decides() {
    for protocol in [6, 106] {
        let mut host = Host::connecting(Settings { opens: Service::Either, ..settings() });
        host.expect(&["SEC 0 proto=6"]);
        host.after(1000, &["SEC 0 proto=106"]);
        host.on(&format!("S. 0 ack=1 proto={protocol}"), &[&format!(". 1 proto={protocol}")]);
    }
}

#[test]
fn segments_that_shrank_in_an_outage_grow_back_with_one_probe() {
    let mut host = Host::established(settings(), "mss=1460");
    host.write(1460, &["P. 1+1460"]);
    for wait in [1000, 2000, 4000] {
        host.after(wait, &["P. 1+1460"]);
    }
    host.after(8000, &[". 1+1240", "P. 1241+220"]);
    host.on(". 1 ack=1461", &[]);
    host.write(3000, &[". 1461+1460", ". 2921+1240"]);
    host.on(". 1 ack=4161", &["P. 4161+300"]);
    host.write(1460, &["P. 4461+1460"]);
    assert_eq!(host.counter("mtu_black_holes"), 0);
}
