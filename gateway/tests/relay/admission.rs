//! Who may begin a flow, and what one source may take.

use std::net::UdpSocket;

use crate::peer::card::Card;
use crate::peer::mux::{DATA, Mux};
use crate::peer::pattern;
use crate::peer::pdu::{ACK, Pdu, SEG, SYN};
use crate::peer::server::{End, Server};
use crate::rig::{Rig, exchange, expect_closed};
use crate::support::{Gateway, wait_for};

on_every_runtime!(
    lists_keep_sources_out,
    a_source_has_its_own_limit_of_flows,
    new_flows_are_held_to_a_rate,
    a_source_has_its_own_limit_of_memory,
    a_peer_that_stalls_inside_an_sdu_is_reset,
);

fn start(rig: Rig, sources: &str, listener: &str) -> (Gateway, Server) {
    let server = Server::up();
    let gateway = rig.start_text(&format!(
        "[sources]\nexempt = ['127.0.0.9']\n{sources}\n\
         [[listener]]\nprotocol = 'cattp'\nbind = '127.0.0.1:0'\nbackend = 'ota'\n{listener}\n\
         [backend.ota]\nservers = ['{}']\n",
        server.address()
    ));
    (gateway, server)
}

fn card(gateway: &Gateway, host: u8) -> Card {
    Card::on(UdpSocket::bind(format!("127.0.0.{host}:0")).unwrap(), gateway.address())
}

/// Sends the first segments of an SDU that never ends.
fn begin_sdu(card: &mut Card, segments: u16) {
    for _ in 0..segments {
        card.put(&Pdu { data: pattern(0, 1000), ..card.pdu(ACK | SEG) });
        let seq = card.next;
        card.next = seq.wrapping_add(1);
        if card.get(|pdu| pdu.ack == seq || pdu.reset_reason().is_some()).reset_reason().is_some() {
            break;
        }
    }
}

fn lists_keep_sources_out(rig: Rig) {
    let (gateway, server) = start(rig, "", "allow = '127.0.0.0/30'\ndeny = '127.0.0.2'");
    let kept_out = [card(&gateway, 2), card(&gateway, 4)];
    kept_out.iter().for_each(|card| card.put(&card.pdu(SYN)));
    gateway.wait_for_metric("tpgate_packets_dropped_total", &[("reason", "denied")], 2);
    assert_eq!(gateway.metric("tpgate_packets_sent_total", &[]), 0);
    exchange(&mut card(&gateway, 3).open(), &mut server.accept());
}

fn a_source_has_its_own_limit_of_flows(rig: Rig) {
    let (gateway, _server) = start(rig, "max_flows = 5", "");
    let cards: Vec<_> = (0..5).map(|_| card(&gateway, 2).open()).collect();
    assert_eq!(card(&gateway, 2).knock().err(), Some(2));
    assert!(gateway.metric("tpgate_flows_refused_total", &[("reason", "source_full")]) > 0);
    let _others: Vec<_> = [3, 9, 9, 9, 9, 9, 9].map(|host| card(&gateway, host).open()).into();
    cards[0].close(0);
    expect_closed(&gateway, "peer_closed", 1);
    card(&gateway, 2).open();
}

fn new_flows_are_held_to_a_rate(rig: Rig) {
    // At one a second, a test would have to be very slow for none to be refused.
    let (for_source, overall) =
        (start(rig, "new_flows = 1", ""), start(Rig { runtime: "new_flows = 1", ..rig }, "", ""));
    let refuses = |gateway, host| (0..20).any(|_| card(gateway, host).knock().is_err());
    assert!(refuses(&for_source.0, 2) && !refuses(&for_source.0, 9) && refuses(&overall.0, 9));
    assert!(card(&for_source.0, 3).knock().is_ok());
    for (gateway, _) in [&for_source, &overall] {
        assert!(gateway.metric("tpgate_flows_refused_total", &[("reason", "rate_exceeded")]) > 0);
    }
}

fn a_source_has_its_own_limit_of_memory(rig: Rig) {
    let (gateway, server) = start(rig, "buffer_memory = '64 KiB'", "");
    let mut cards = [2, 3, 2].map(|host| (card(&gateway, host).open(), server.accept()));
    cards.iter_mut().for_each(|(card, _)| begin_sdu(card, 40));
    assert_eq!(cards[2].1.end(), End::Reset);
    expect_closed(&gateway, "source_memory", 1);
    for (card, stream) in &mut cards[..2] {
        card.send(b"end");
        assert_eq!(stream.receive().len(), 40_003);
    }
    // What has become an SDU counts no more.
    begin_sdu(&mut cards[0].0, 60);
    assert_eq!(gateway.metric("tpgate_flows", &[("state", "open")]), 2);
}

#[test]
fn a_source_cannot_hoard_what_it_is_sent() {
    let (gateway, server) = start(Rig::new("epoll", 1), "buffer_memory = '64 KiB'", "");
    let mut flows = [2, 2, 2, 2, 2, 2, 2, 2, 3]
        .map(|host| (card(&gateway, host).with(|it| it.window = 0).open(), server.accept()));
    flows.iter_mut().for_each(|(_, stream)| stream.send(&pattern(0, 50_000)));
    let [hoarders @ .., (other, _)] = &mut flows;
    other.set_window(8);
    assert_eq!(other.receive(), pattern(0, 50_000));
    // Two SDUs take the source over its limit, and the others wait outside the buffers.
    assert!(gateway.metric("tpgate_buffer_bytes", &[("direction", "to_peer")]) < 350_000);
    std::thread::scope(|scope| {
        for (card, _) in hoarders {
            card.set_window(8);
            scope.spawn(|| assert_eq!(card.receive(), pattern(0, 50_000)));
        }
    });
    assert_eq!(gateway.metric("tpgate_flows", &[("state", "open")]), 9);
}

/// Credit cannot be taken back, so a mux backend cannot be made to wait.
#[test]
fn a_source_that_hoards_mux_data_loses_flows_only_if_another_needs_the_memory() {
    let hoard = |other_host| {
        let server = Server::up();
        let gateway = Rig { runtime: "buffer_memory = '4 MiB'", ..Rig::new("epoll", 1) }
            .start_text(&format!(
                "[sources]\nbuffer_memory = '1 MiB'\n\
             [[listener]]\nprotocol = 'cattp'\nbind = '127.0.0.1:0'\nbackend = 'ota'\n\
             [backend.ota]\nservers = ['{}']\nmode = 'mux'\nlinks = 1\n",
                server.address()
            ));
        let mut mux = Mux::accept(&server, 1, &[]);
        let mut open =
            |host| (card(&gateway, host).with(|it| it.window = 0).open(), mux.opened().0);
        let (other, hoarders) = (open(other_host), [2; 27].map(&mut open));
        hoarders.iter().for_each(|&(_, flow)| mux.send(flow, DATA, &pattern(0, 60_000)));
        (gateway, (server, mux, other, hoarders))
    };
    let ((alone, _peers), (crowded, _more_peers)) = (hoard(2), hoard(3));
    let ended =
        |it: &Gateway| it.metric("tpgate_flows_closed_total", &[("reason", "source_memory")]);
    wait_for("a flow to be ended", || (ended(&crowded) > 0).then_some(()));
    assert_eq!(ended(&alone), 0);
}

fn a_peer_that_stalls_inside_an_sdu_is_reset(rig: Rig) {
    let (gateway, server) = start(rig, "", "stall_timeout = '300ms'");
    let [(mut idle, mut idle_stream), (mut stalling, mut stream)] =
        [1, 1].map(|host| (card(&gateway, host).open(), server.accept()));
    exchange(&mut idle, &mut idle_stream);
    begin_sdu(&mut stalling, 1);
    assert_eq!(stream.end(), End::Reset);
    expect_closed(&gateway, "stalled", 1);
    exchange(&mut idle, &mut idle_stream);
}
