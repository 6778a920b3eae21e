//! Rate control (6.2.2.12) and multiple forward transmission (3.7).

use super::super::host::{Host, route, settings_on};
use super::best_effort::{WILLING, best_effort};
use super::{SNACK, millis, open, open_on, unhindered};
use crate::scps::{Congestion, RouteSettings, Settings};
use crate::{Cause, DropReason, Flow};

/// A full segment, of 1,040 bytes with its headers, takes 10 ms.
pub(super) fn paced() -> RouteSettings {
    RouteSettings { rate: Some(832_000), ..unhindered() }
}

/// The bytes of IP that each host sends while their common clock runs for `duration` ms.
pub(super) fn race<const N: usize>(hosts: &mut [Host; N], duration: u64) -> [usize; N] {
    let mut bytes = [0; N];
    for _ in 0..duration {
        for (host, bytes) in hosts.iter_mut().zip(&mut bytes) {
            let lens = host.packets().into_iter().map(|packet| match packet.protocol {
                6 => packet.encode().len(),
                _ => 20 + packet.data.len(),
            });
            *bytes += lens.sum::<usize>();
            host.now = host.now + millis(1);
        }
    }
    bytes
}

/// 6.2.2.12.3, 5.2.2.2. The first may be 5 ms early.
#[test]
fn segments_are_paced_at_the_rate() {
    let mut host = open_on(paced());
    host.write(4000, &[". 1+1000"]);
    host.after(5, &[". 1001+1000"]);
    host.after(10, &[". 2001+1000"]);
    host.on(". 1 ack=1 snack=0/1", &[]);
    host.after(10, &[". 1+1000"]);
    host.after(10, &["P. 3001+1000"]);
}

#[test]
fn a_new_rate_applies_to_a_running_flow() {
    let mut hosts = [open_on(paced())];
    let route = hosts[0].settings.default_route.clone();
    hosts[0].queue(60_000).unwrap();
    assert_eq!(race(&mut hosts, 95), [10 * 1040]);
    route.set_rate(Some(416_000)).unwrap();
    race(&mut hosts, 20);
    assert_eq!(race(&mut hosts, 200), [10 * 1040]);
    assert!(route.set_rate(None).is_err() && route.set_rate(Some(0)).is_err());
    assert_eq!(route.rate(), Some(416_000));
}

#[test]
fn a_sender_asks_for_little_more_than_it_has_sent() {
    let mut hosts = [open_on(paced())];
    let first = hosts[0].flow().0.send_goal().unwrap();
    hosts[0].queue(60_000).unwrap();
    race(&mut hosts, 95);
    assert!(first < 40_000 && hosts[0].flow().0.send_goal() == Some(first + 10_000));
}

/// 5.2.2.2
#[test]
fn the_overhead_of_the_link_counts() {
    let mut host = open_on(RouteSettings { overhead: 520, ..paced() });
    host.write(3000, &[". 1+1000"]);
    host.after(10, &[". 1001+1000"]);
    host.after(15, &["P. 2001+1000"]);
}

/// 5.2.2.2
#[test]
fn the_rate_counts_every_byte_of_a_header() {
    for fields in [SNACK, "scps=7021"] {
        let mut hosts = [open(Settings { records: true, ..settings_on(paced()) }, fields)];
        (0..4000).for_each(|_| hosts[0].queue(10).unwrap());
        let [bytes] = race(&mut hosts, 1000);
        assert!((103_000..105_000).contains(&bytes), "{bytes}");
    }
}

/// 5.2.2.2: the rate is the route's.
#[test]
fn connections_share_one_rate_evenly() {
    let settings = settings_on(paced());
    let mut hosts = [(); 4].map(|()| open(settings.clone(), SNACK));
    hosts.iter_mut().for_each(|host| host.queue(60_000).unwrap());
    race(&mut hosts, 100);
    assert_eq!(race(&mut hosts, 1000), [25 * 1040; 4]);
}

/// 5.2.2.2
#[test]
fn a_rate_bounds_congestion_control_too() {
    let mut hosts = [open_on(RouteSettings { congestion: Congestion::VanJacobson, ..paced() })];
    hosts[0].queue(60_000).unwrap();
    assert_eq!(race(&mut hosts, 45), [5 * 1040]);
    assert_eq!(race(&mut hosts, 500), [5 * 1040]);
}

/// 5.2.2.2. Each takes 100 ms here, and a second of them is the most that is remembered.
#[test]
fn acknowledgements_take_their_share_but_never_wait() {
    for (count, wait) in [(3, 295), (60, 1095)] {
        let mut host = open_on(RouteSettings { rate: Some(3200), ..unhindered() });
        for rank in 0..count {
            host.receive_ranks([rank]);
            host.expect(&[". 1"]);
        }
        host.queue(10).unwrap();
        host.after(wait, &["P. 1+10"]);
    }
}

/// 3.4.2.1, 6.2.2.12.5
#[test]
fn rate_control_has_no_slow_start_and_no_back_off() {
    let mut host = open_on(unhindered());
    assert_eq!(host.burst(60_000), 60);
    (0..3).for_each(|_| host.after(1100, &[". 1+1000", "P. 59001+1000"]));
    host.on(". 1 ack=60001", &[]);
    assert_eq!(host.burst(60_000), 60);
}

/// 6.2.2.6 c could not be kept.
#[test]
fn rate_control_does_not_negotiate_ecn() {
    Host::connecting(settings_on(unhindered())).expect(&["S 0"]);
    Host::listening(settings_on(unhindered())).on("SEC 0", &["S. 0"]);
}

fn twice() -> RouteSettings {
    RouteSettings { transmissions: 2, ..unhindered() }
}

fn open_twice(settings: Settings, syn_fields: &str) -> Host {
    let mut host = Host::listening(settings);
    host.on(&format!("S 0 {syn_fields}"), &["S. 0"; 2]);
    host.wait(100);
    host.on(". 1 ack=1", &[]);
    host
}

/// 3.7.2.1, 3.7.2.2
#[test]
fn syn_data_and_fin_go_several_times_and_nothing_else() {
    Host::connecting(settings_on(twice())).expect(&["S 0"; 2]);
    let mut host = open_twice(settings_on(twice()), SNACK);
    host.write(1500, &[". 1+1000", ". 1+1000", "P. 1001+500", "P. 1001+500"]);
    host.on(". 1+1000 ack=1501", &[". 1501 ack=1001"]);
    host.close(Cause::Normal, &["F. 1501"; 2]);
    host.close(Cause::Fault, &["R. 1502"]);
}

/// 3.7.2.3 to 3.7.2.5
#[test]
fn copies_count_as_one_transmission() {
    let mut host = open_twice(Settings { r1: 2, ..best_effort(3, twice()) }, WILLING);
    host.write(10, &["P. 1+10"; 2]);
    assert_eq!(host.counter("r1_reached"), 0);
    host.after(1100, &["P. 1+10"; 2]);
    host.wait(100);
    host.on(". 1 ack=1 snack=0/1", &["P. 1+10"; 2]);
    host.wait(5000);
    assert_eq!((host.counter("r1_reached"), host.abandoned.len()), (1, 1));
}

/// 5.2.2.2
#[test]
fn copies_are_paced_and_stop_when_acknowledged() {
    let mut host = open_twice(settings_on(RouteSettings { transmissions: 2, ..paced() }), SNACK);
    host.write(2000, &[". 1+1000"]);
    host.after(5, &[". 1+1000"]);
    host.after(10, &["P. 1001+1000"]);
    host.on(". 1 ack=2001", &[]);
    host.wait(1000);
}

/// 3.7.3
#[test]
fn the_copies_of_the_peer_are_delivered_once() {
    let mut host = open_on(route());
    host.on(". 1+1000 ack=1", &[". 1 ack=1001"]);
    host.drops(". 1+1000 ack=1", DropReason::Duplicate, &[". 1 ack=1001"]);
    assert_eq!(host.sdu_lens(), [1000]);
}
