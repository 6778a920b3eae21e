//! Congestion control, and losses that are not congestion (3.4.2, 6.2.2.11).

use super::super::host::{Host, route, settings};
use super::super::packet::{Packet, checksum};
use super::{SNACK, open, open_on};
use crate::scps::{Congestion, Loss, RouteSettings};

/// A sender that always has data, and a peer that acknowledges a whole round at once.
pub(super) struct Rounds {
    pub(super) host: Host,
    acked: usize,
    /// The segments in flight.
    pub(super) window: usize,
}

impl Rounds {
    pub(super) fn new(mut host: Host) -> Self {
        (0..20).for_each(|_| host.queue(60_000).unwrap());
        Self { window: host.numbers().len(), acked: 0, host }
    }

    fn on(route: RouteSettings) -> Self {
        Self::new(open_on(route))
    }

    fn ack(&self) -> String {
        format!(". 1 ack={}", self.acked * 1000 + 1)
    }

    /// The size of the round that follows an acknowledgement after `rtt` ms.
    pub(super) fn next(&mut self, rtt: u64) -> usize {
        self.host.wait(rtt);
        self.acked += self.window;
        self.window = self.host.draws(&self.ack()).len();
        self.window
    }

    /// The peer reports the first segment of the round, which goes again.
    fn lose_one(&mut self) {
        self.host.wait(100);
        let resent = self.host.draws(&format!("{} snack=0/1", self.ack()));
        assert_eq!(resent, [self.acked as u32 * 1000 + 1]);
    }

    fn hear_of_corruption(&mut self) {
        self.window += self.host.draws(&format!("{} win=65000 corrupt", self.ack())).len();
    }
}

fn vegas() -> RouteSettings {
    RouteSettings { congestion: Congestion::Vegas, ..route() }
}

fn corrupting() -> RouteSettings {
    RouteSettings { loss: Loss::Corruption, ..route() }
}

/// An ICMP error that quotes `transport` of a packet of ours.
pub(super) fn icmp(host: &Host, kind_and_code: [u8; 2], protocol: u8, transport: &[u8]) -> Vec<u8> {
    let (local, peer) = (host.notation.local, host.notation.peer);
    let quoted = Packet { protocol, ..Packet::new(local, peer) }.wrap(transport);
    let mut message = [&kind_and_code[..], &[0; 6], &quoted[..28]].concat();
    let sum = checksum(&message);
    message[2..4].copy_from_slice(&sum.to_be_bytes());
    Packet { protocol: 1, ..Packet::new(peer, local) }.wrap(&message)
}

/// 3.4.2.2 a, 5.2.2.5
#[test]
fn van_jacobson_doubles_up_to_the_threshold_and_then_adds_one() {
    let mut rounds = Rounds::on(RouteSettings { ssthresh: Some(30_000), ..route() });
    assert_eq!(rounds.window, 10);
    assert_eq!([100; 4].map(|rtt| rounds.next(rtt)), [20, 30, 31, 32]);
}

#[test]
fn a_threshold_chooses_van_jacobson_in_place_of_the_default() {
    let congestion = RouteSettings::default().congestion;
    let mut rounds = Rounds::on(RouteSettings { ssthresh: Some(30_000), congestion, ..route() });
    assert_eq!([100; 4].map(|rtt| rounds.next(rtt)), [20, 30, 31, 32]);
}

/// 3.4.2.3, 3.4.2.8.2 a
#[test]
fn van_jacobson_halves_for_a_loss() {
    let mut rounds = Rounds::on(route());
    rounds.next(100);
    rounds.lose_one();
    assert_eq!([100; 2].map(|rtt| rounds.next(rtt)), [10, 11]);
}

/// 3.4.2.7
#[test]
fn a_timeout_backs_off_and_starts_slowly() {
    for route in [route(), vegas()] {
        let mut host = Rounds::on(route).host;
        for wait in [1100, 2200, 4400] {
            host.after(wait, &[". 1+1000"]);
        }
        assert_eq!(host.counter("timeouts"), 3);
    }
}

/// 3.4.2.2 b
#[test]
fn vegas_doubles_in_every_other_round_until_a_queue_forms() {
    let mut rounds = Rounds::on(vegas());
    assert_eq!([100; 5].map(|rtt| rounds.next(rtt)), [10, 20, 20, 40, 40]);
    assert_eq!(rounds.next(125), 33);
}

/// 3.4.2.2 b
#[test]
fn vegas_keeps_two_to_four_segments_queued() {
    let mut rounds = Rounds::on(RouteSettings { ssthresh: Some(10_000), ..vegas() });
    let windows = [100, 100, 133, 133, 200, 200, 100].map(|rtt| rounds.next(rtt));
    assert_eq!(windows, [11, 12, 12, 12, 11, 10, 11]);
    rounds.lose_one();
    assert_eq!(rounds.next(100), 8);
}

/// 6.2.2.11.1, 3.4.2.4
#[test]
fn where_loss_means_corruption_nothing_slows_down() {
    let mut rounds = Rounds::on(corrupting());
    rounds.lose_one();
    assert_eq!(rounds.next(100), 20);
    let mut host = Rounds::on(corrupting()).host;
    (0..3).for_each(|_| host.after(1100, &[". 1+1000", ". 9001+1000"]));
}

/// 3.4.2.5, 6.2.2.6
#[test]
fn an_ecn_echo_is_congestion_whatever_loss_means() {
    let mut host = Host::listening(super::settings_on(corrupting()));
    host.on(&format!("SEC 0 {SNACK}"), &["SE. 0"]);
    host.on(". 1 ack=1", &[]);
    let mut rounds = Rounds::new(host);
    rounds.host.on("E. 1 ack=1", &[]);
    assert_eq!((rounds.next(100), rounds.host.counter("congestion_echoes")), (5, 1));
}

/// 3.4.2.8.4, 6.2.2.11.1
#[test]
fn a_source_quench_is_congestion_whatever_loss_means() {
    let mut rounds = Rounds::on(corrupting());
    let notation = rounds.host.notation;
    let quoted =
        Packet { seq: notation.ours.wrapping_add(1), ..Packet::new(notation.local, notation.peer) };
    let quench = icmp(&rounds.host, [4, 0], 6, &quoted.segment());
    rounds.host.receive_bytes(&quench).unwrap();
    assert_eq!(rounds.host.draws(". 1 ack=1001"), []);
    rounds.acked = 1;
    rounds.window = 9;
    assert_eq!((rounds.next(100), rounds.host.counter("icmp_errors")), (5, 1));
}

/// 3.4.2.8.2 b, 3.4.2.8.3 b
#[test]
fn corruption_experienced_excuses_losses_for_two_round_trips() {
    let mut rounds = Rounds::on(route());
    rounds.hear_of_corruption();
    rounds.lose_one();
    assert_eq!(rounds.next(100), 20);
    rounds.lose_one();
    assert_eq!((rounds.next(100), rounds.host.counter("corruption_received")), (10, 1));
}

/// 3.4.2.8.3 a
#[test]
fn corruption_experienced_undoes_a_recent_reduction() {
    let mut rounds = Rounds::on(route());
    rounds.lose_one();
    rounds.hear_of_corruption();
    assert_eq!(rounds.next(100), 20);

    let mut rounds = Rounds::on(route());
    rounds.lose_one();
    assert_eq!([600, 600].map(|rtt| rounds.next(rtt)), [5, 6]);
    rounds.hear_of_corruption();
    assert_eq!(rounds.window, 6);
}

/// 3.4.2.6 a, b
#[test]
fn a_signal_of_corruption_is_passed_on_once_in_each_of_two_round_trips() {
    let mut host = open_on(route());
    host.settings.default_route.mark_corrupted();
    assert_eq!(host.packets()[0].options, [23, 2, 0, 0]);
    for (rank, option) in ["!corrupt", "corrupt", "!corrupt", "!corrupt"].into_iter().enumerate() {
        host.now = host.now + super::millis(60);
        host.on(&format!(". {}+1000 ack=1", rank * 1000 + 1), &[&format!(". 1 {option}")]);
    }
}

/// 3.4.2.6 c, 3.2.4.5
#[test]
fn corruption_experienced_is_never_echoed_or_sent_to_plain_tcp() {
    open_on(route()).on(". 1+1000 ack=1 corrupt", &[". 1 ack=1001 !corrupt"]);
    let mut host = open(settings(), "mss=1000");
    host.settings.default_route.mark_corrupted();
    host.on(". 1+1000 ack=1 corrupt", &[". 1 ack=1001 !corrupt"]);
    assert_eq!(host.counter("corruption_received"), 0);
}

/// 5.2.2.9
#[test]
fn a_signal_of_corruption_excuses_losses_until_it_ages() {
    let mut rounds = Rounds::on(RouteSettings { corruption_age: super::millis(450), ..route() });
    rounds.host.settings.default_route.mark_corrupted();
    rounds.host.expect(&[". 10001 corrupt"]);
    rounds.host.now = rounds.host.now + super::millis(200);
    rounds.lose_one();
    assert_eq!(rounds.next(100), 20);
    rounds.lose_one();
    assert_eq!(rounds.next(100), 10);
}
