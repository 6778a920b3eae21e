//! Cards that restart, fall silent or lose their handshake. The simulator has the slow radios.

use std::thread;
use std::time::Duration;

use crate::peer::card::Card;
use crate::peer::mux::{DATA, attribute};
use crate::peer::pdu::{ACK, Pdu, RST, SYN};
use crate::rig::{Rig, connect, exchange_on, expect_closed};
use crate::support::{Gateway, Signal};

const HEADERS_LEN: usize = 28;

on_every_runtime!(
    a_card_that_restarts_with_its_old_number_gets_a_new_flow,
    the_backend_hears_of_the_card_that_completed_the_handshake,
    an_unanswered_handshake_ends_with_a_reset_within_the_amplification_bound,
    the_silence_timeout_ends_the_flow_of_a_silent_card,
    a_stopping_gateway_waits_to_send_a_distant_cards_reset,
);

/// A card that begins every connection with the number 0.
fn numbered_0(gateway: &Gateway) -> Card {
    Card::new(gateway.address()).with(|card| card.next = 0)
}

/// SYN-SENT as in Annex A.6: the card resets whatever acknowledges another number than its SYN's.
fn reopen(card: Card) -> Card {
    let card = card.with(|card| card.next = 0);
    for _ in 0..3 {
        card.put(&card.pdu(SYN));
        let answer = card.get(|_| true);
        if answer.flags & SYN != 0 {
            return card.complete(&answer);
        } else if answer.ack != 0 {
            card.put(&Pdu { seq: answer.ack.wrapping_add(1), variable: vec![4], ..card.pdu(RST) });
        }
    }
    panic!("three SYNs drew no SYN+ACK");
}

/// Both cases leave the gateway acknowledging the SYN: no data at all, and data that is unconfirmed.
fn a_card_that_restarts_with_its_old_number_gets_a_new_flow(rig: Rig) {
    for has_unconfirmed in [false, true] {
        let (gateway, mut mux) = rig.start_mux(&attribute(4, &[]));
        let (card, old) = (numbered_0(&gateway).open(), mux.opened().0);
        if has_unconfirmed {
            card.put(&Pdu { data: b"response".to_vec(), ..card.pdu(ACK) });
            mux.expect(old, DATA);
        }
        let (mut card, new) = (reopen(card), mux.opened().0);
        expect_closed(&gateway, "peer_reset", 1);
        mux.send(new, DATA, b"command");
        assert_eq!(card.receive(), b"command");
    }
}

fn the_backend_hears_of_the_card_that_completed_the_handshake(rig: Rig) {
    let (gateway, mut mux) = rig.start_mux(&[]);
    let first = numbered_0(&gateway);
    first.knock().unwrap();
    let mut second = first.with(|card| card.identity = b"the next card".to_vec()).open();
    let (flow, attributes) = mux.opened();
    assert!(attributes.values().any(|value| value == b"the next card"), "{attributes:?}");
    exchange_on(&mut second, &mut mux, flow);
}

fn an_unanswered_handshake_ends_with_a_reset_within_the_amplification_bound(rig: Rig) {
    let cattp = "initial_timeout = '50ms'\nmin_timeout = '50ms'\nhandshake_timeout = '2s'";
    let (gateway, _server) = Rig { cattp, ..rig }.start();
    let card = Card::new(gateway.address());
    let answers = [card.knock().unwrap(), card.get(|_| true), card.get(|_| true)];
    assert_eq!(answers.each_ref().map(Pdu::reset_reason), [None, None, Some(5)]);
    let size = |pdu: &Pdu| pdu.to_bytes().len() + HEADERS_LEN;
    assert!(answers.iter().map(size).sum::<usize>() < 3 * size(&card.pdu(SYN)));
}

fn the_silence_timeout_ends_the_flow_of_a_silent_card(rig: Rig) {
    let (gateway, server) =
        Rig { cattp: "preset = 'nb-iot'\nsilence_timeout = '300ms'", ..rig }.start();
    let (card, mut stream) = connect(&gateway, &server);
    stream.send(b"command");
    assert_eq!(card.get(|pdu| pdu.data.is_empty()).reset_reason(), Some(5));
    expect_closed(&gateway, "retries_exceeded", 1);
}

/// The RST keeps its distance from the ACK that the card is still owed.
fn a_stopping_gateway_waits_to_send_a_distant_cards_reset(rig: Rig) {
    let (gateway, mut mux) = Rig { cattp: "ack_delay = '10s'", ..rig }.start_mux(&[]);
    let card = Card::new(gateway.address());
    let syn_ack = card.knock().unwrap();
    thread::sleep(Duration::from_millis(50));
    let (card, flow) = (card.complete(&syn_ack), mux.opened().0);
    card.put(&Pdu { data: b"response".to_vec(), ..card.pdu(ACK) });
    mux.expect(flow, DATA);
    gateway.signal(Signal::TERM);
    assert_eq!(card.get(|pdu| pdu.flags & RST != 0).reset_reason(), Some(2));
}
