//! What one connection leaves to the next in the model of their path.

use std::time::Duration;

use super::host::{Host, route, settings_on};
use crate::scps::sharing::{BlackHole, PathKey, Request, Share};
use crate::scps::{Congestion, RouteSettings, Settings};
use crate::{Cause, Instant};

const RTT: Duration = Duration::from_millis(100);

fn bbr() -> Settings {
    settings_on(RouteSettings { congestion: Congestion::Bbr, ..route() })
}

/// A connection that begins at this second, with a round trip of [`RTT`].
fn open_at(settings: &Settings, second: u64, syn_fields: &str) -> Host {
    let mut host = Host::listening(settings.clone());
    host.wait(second * 1000);
    host.on(&format!("S 0 sackok {syn_fields}"), &["S. 0"]);
    host.wait(100);
    host.on(". 1 ack=1", &[]);
    host
}

/// Another flow's part in the host's path.
fn neighbour(host: &Host, segment: u16) -> Share {
    let key = PathKey { peer: Some(host.notation.peer.ip()), carrier: 0 };
    host.settings.default_route.paths.join(key, segment, RTT, host.now)
}

/// The sizes of the segments that go at once for `len` bytes.
fn burst(host: &mut Host, len: usize) -> Vec<usize> {
    host.queue(len).unwrap();
    host.packets().iter().map(|packet| packet.data.len()).collect()
}

#[test]
fn short_connections_do_not_wear_the_estimate_down() {
    let settings = bbr();
    let exchange = |second, len| {
        let mut host = open_at(&settings, second, "mss=1000");
        burst(&mut host, len);
        host.wait(100);
        host.on(&format!("F. 1 ack={}", len + 1), &[&format!(". {} ack=2", len + 1)]);
        host.close(Cause::Normal, &[&format!("F. {}", len + 1)]);
        host.wait(100);
        host.on(&format!(". 2 ack={}", len + 2), &[]);
        settings.default_route.estimate()
    };
    assert_eq!(exchange(0, 8000), Some(640_000));
    (1..30).for_each(|second| assert_eq!(exchange(second, 100), Some(640_000), "{second}"));
}

#[test]
fn a_flow_whose_reader_has_stopped_does_not_make_the_path_seem_busy() {
    let mut host = open_at(&bbr(), 0, "mss=1000");
    assert_eq!(burst(&mut host, 30_000).len(), 10);
    host.wait(100);
    host.on(". 1 ack=10001 win=0", &[]);
    let mut other = neighbour(&host, 1000);
    other.admit(Request { len: 100, in_flight: 0, precedence: 0 }, host.now).unwrap();
    assert!(other.note_sent(100, host.now).is_app_limited);
}

#[test]
fn a_flow_with_tiny_segments_does_not_narrow_the_window_of_the_next() {
    let mut host = open_at(&bbr(), 0, "mss=1000");
    drop(neighbour(&host, 88));
    assert_eq!(burst(&mut host, 30_000).len(), 10);
}

#[test]
fn later_flows_keep_below_a_black_hole_until_it_is_due_for_a_probe() {
    let probe_at = Instant::ZERO + Duration::from_secs(300);
    for (second, options, sizes) in
        [(0, "", [1260, 1260]), (0, "ts=1/0", [1248, 1248]), (300, "", [1460, 1260])]
    {
        let mut host = open_at(&bbr(), second, &format!("mss=1460 {options}"));
        neighbour(&host, 1460).set_black_hole(Some(BlackHole { mtu: 1300, probe_at }));
        assert_eq!(burst(&mut host, 5000)[..2], sizes);
    }
}
