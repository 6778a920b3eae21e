//! `one_flow_per_identity`: a card that comes back through another NAT port.

use std::process::Command;

use crate::peer::card::Card;
use crate::peer::mux::{CLOSE, DATA, Mux, OPEN};
use crate::peer::pdu::{ACK, Pdu};
use crate::peer::server::{End, Server};
use crate::rig::{Rig, connect, exchange, exchange_on, expect_closed};
use crate::support::{BINARY, Gateway, config_file};

const ON: &str = "one_flow_per_identity = true";
const MUX: &str = "mode = 'mux'\nlinks = 1";
const REPLACED: u16 = 15;

on_every_runtime!(
    each_new_flow_ends_the_last_on_whichever_shard,
    a_connection_mode_backend_sees_a_reset,
    an_unfinished_handshake_ends_nothing_and_an_overtaken_one_ends_itself,
    other_identities_and_peers_without_one_are_left_alone,
    it_is_off_by_default,
);

fn config(protocol: &str, listener: &str, backend: &str, server: &Server) -> String {
    format!(
        "[[listener]]\nprotocol = '{protocol}'\nbind = '127.0.0.1:0'\nbackend = 'ota'\n{listener}\n\
         [backend.ota]\nservers = ['{}']\n{backend}\n",
        server.address()
    )
}

fn start(rig: Rig, listener: &str, backend: &str) -> (Gateway, Server) {
    let server = Server::up();
    (rig.start_text(&config("cattp", listener, backend, &server)), server)
}

fn start_mux(rig: Rig, listener: &str) -> (Gateway, Mux) {
    let (gateway, server) = start(rig, listener, MUX);
    (gateway, Mux::accept(&server, rig.shards, &[]))
}

fn each_new_flow_ends_the_last_on_whichever_shard(rig: Rig) {
    let (gateway, mut mux) = start_mux(rig, ON);
    let mut old = (Card::connect(gateway.address()), mux.opened().0);
    // Each card has another UDP port, so with two shards nearly every run crosses between them.
    // The old cards stay, so that no new one gets a port whose flow is still in CLOSE-WAIT.
    let mut replaced = Vec::new();
    for _ in 0..16 {
        old.0.send(b"last words");
        let mut new = (Card::connect(gateway.address()), mux.opened().0);
        assert_eq!(mux.expect(old.1, DATA), b"last words");
        assert_eq!((mux.closed(old.1), old.0.wait_for_reset()), (REPLACED, 2));
        exchange_on(&mut new.0, &mut mux, new.1);
        replaced.push(std::mem::replace(&mut old, new));
    }
    expect_closed(&gateway, "replaced", 16);
}

fn a_connection_mode_backend_sees_a_reset(rig: Rig) {
    let (gateway, server) = start(rig, ON, "");
    let (_old_card, mut old_stream) = connect(&gateway, &server);
    let (mut card, mut stream) = connect(&gateway, &server);
    assert_eq!(old_stream.end(), End::Reset);
    exchange(&mut card, &mut stream);
}

fn an_unfinished_handshake_ends_nothing_and_an_overtaken_one_ends_itself(rig: Rig) {
    let (gateway, mut mux) = start_mux(rig, ON);
    let delayed = Card::new(gateway.address());
    let syn_ack = delayed.knock().unwrap();
    let (mut card, flow) = (Card::connect(gateway.address()), mux.opened().0);
    Card::new(gateway.address()).knock().unwrap();
    // The late ACK carries an SDU, which no backend will get and so must not be acknowledged.
    let seq = syn_ack.ack.wrapping_add(1);
    delayed.put(&Pdu { seq, ack: syn_ack.seq, data: b"late".to_vec(), ..delayed.pdu(ACK) });
    let answer = delayed.get(|pdu| pdu.ack == seq || pdu.reset_reason().is_some());
    assert_eq!(answer.reset_reason(), Some(2));
    exchange_on(&mut card, &mut mux, flow);
    expect_closed(&gateway, "replaced", 1);
    assert!(mux.has_no(OPEN) && mux.has_no(CLOSE));
}

fn stay_open(gateway: &Gateway, mux: &mut Mux, identities: &[&[u8]]) {
    let open = |identity: &&[u8]| {
        let card = Card::new(gateway.address()).with(|card| card.identity = identity.to_vec());
        (card.open(), mux.opened().0)
    };
    for (mut card, flow) in identities.iter().map(open).collect::<Vec<_>>() {
        exchange_on(&mut card, mux, flow);
    }
    assert!(mux.has_no(CLOSE));
}

fn other_identities_and_peers_without_one_are_left_alone(rig: Rig) {
    let (gateway, mut mux) = start_mux(rig, ON);
    stay_open(&gateway, &mut mux, &[b"one", b"one more", b"", b""]);
}

fn it_is_off_by_default(rig: Rig) {
    let (gateway, mut mux) = start_mux(rig, "");
    stay_open(&gateway, &mut mux, &[b"same", b"same"]);
}

#[test]
fn a_protocol_without_identities_refuses_the_key() {
    for protocol in ["scps", "efcp"] {
        let file = config_file(config(protocol, ON, "", &Server::down()));
        let output = Command::new(BINARY).args(["check", "--config"]).arg(file.path()).output();
        let message = String::from_utf8(output.unwrap().stderr).unwrap();
        assert!(message.contains("peers have no identity"), "{message}");
    }
}
