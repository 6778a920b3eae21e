//! Precedence (3.2.2.2). It is the upper four bits of the traffic class.

use super::super::host::{Host, settings, settings_on};
use super::rate::{paced, race};
use super::{SNACK, open};
use crate::scps::Settings;
use crate::{Ending, Flow};

fn between(precedence: u8, max_precedence: u8) -> Settings {
    Settings { precedence, max_precedence, ..settings() }
}

/// 3.2.2.2.2, 3.2.2.2.3 a, 5.3.2.8
#[test]
fn every_segment_carries_the_precedence_as_its_dscp() {
    for mut host in [Host::listening(between(10, 15)), Host::listening(between(10, 15)).over_ipv6()]
    {
        host.connect();
        host.expect(&["SEC 0 class=a0"]);
        host.on("S. 0 ack=1", &[". 1 class=a0"]);
        host.write(10, &["P. 1+10 class=a0"]);
    }
}

/// 3.2.2.2.3 b
#[test]
fn an_answer_raises_the_precedence() {
    let mut host = Host::connecting(between(2, 7));
    host.expect(&["SEC 0 class=20"]);
    host.on("S. 0 ack=1 class=70", &[". 1 class=70"]);
    assert_eq!(host.flow().0.precedence(), 7);
}

/// 3.2.2.2.3 c
#[test]
fn an_answer_above_the_limit_is_reset() {
    let mut host = Host::connecting(between(2, 7));
    host.output();
    host.on("S. 0 ack=1 class=80", &["R. 1"]);
    assert_eq!(host.ended(), Some((Ending::Incompatible, 0)));
}

/// 3.2.2.2.1, 3.2.2.2.3 d
#[test]
fn a_listener_takes_the_higher_precedence() {
    Host::listening(between(2, 7)).on("S 0 class=70", &["S. 0 class=70"]);
    Host::listening(between(2, 7)).on("S 0 class=10", &["S. 0 class=20"]);
}

/// 3.2.2.2.3 e
#[test]
fn a_request_above_the_limit_is_reset() {
    let mut host = Host::listening(between(2, 7));
    host.on("S 0 class=80", &["R. 0 ack=1"]);
    assert!(host.connection.is_none());
}

/// 3.2.2.2.3 f. A segment that already has its slot keeps it.
#[test]
fn a_route_serves_the_highest_precedence_first() {
    let settings = settings_on(paced());
    let mut hosts =
        ["00", "30", "90"].map(|class| open(settings.clone(), &format!("{SNACK} class={class}")));
    hosts.iter_mut().for_each(|host| host.queue(20_000).unwrap());
    let rounds = [(); 3].map(|()| race(&mut hosts, 200).map(|bytes| bytes / 1040));
    assert!(rounds[0][2] >= 17 && rounds[1][1] >= 16 && rounds[2][0] >= 17, "{rounds:?}");
}
