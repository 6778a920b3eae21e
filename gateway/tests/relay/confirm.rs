//! A mux backend that has the peer's acknowledgements wait for it.

use std::time::Duration;

use crate::peer::card::Card;
use crate::peer::mux::{CLOSE, DATA, attribute, frame};
use crate::peer::pattern;
use crate::rig::Rig;
use crate::support::Signal;

const CONFIRM: u8 = 14;
const CONFIRMS: u8 = 0x02;
/// Longer than an acknowledgement is otherwise held, and than the card waits to send again.
const SILENCE: Duration = Duration::from_millis(400);

on_every_runtime!(
    an_sdu_is_acknowledged_when_it_is_confirmed,
    an_end_confirms_nothing,
    a_drain_waits_for_the_answers_in_flight
);

fn an_sdu_is_acknowledged_when_it_is_confirmed(rig: Rig) {
    let (gateway, mut mux) = rig.start_mux(&attribute(4, &[]));
    let mut card = Card::connect(gateway.address());
    let (flow, _) = mux.opened();
    // What the backend has not had, it cannot confirm.
    mux.send(flow, CONFIRM, &5u32.to_be_bytes());
    mux.sync(flow.0);
    for sdu in [pattern(0, 3000), pattern(1, 10)] {
        card.queue(&sdu);
    }
    assert!(!card.flush_within(SILENCE));
    assert_eq!(
        [mux.expect(flow, DATA), mux.expect(flow, DATA)],
        [pattern(0, 3000), pattern(1, 10)]
    );
    mux.send(flow, CONFIRM, &1u32.to_be_bytes());
    assert!(!card.flush_within(SILENCE));
    mux.links[flow.0].write(&frame(DATA, CONFIRMS, flow.1, b"reply"));
    assert_eq!(card.receive(), b"reply");
    assert!(card.flush_within(Duration::ZERO), "the reply did not carry the acknowledgement");
    assert!(mux.has_no(DATA), "a retransmission reached the backend");
}

fn an_end_confirms_nothing(rig: Rig) {
    let (gateway, mut mux) = rig.start_mux(&attribute(4, &[]));
    let mut card = Card::connect(gateway.address());
    let (flow, _) = mux.opened();
    card.queue(b"request");
    assert!(!card.flush_within(SILENCE));
    mux.expect(flow, DATA);
    mux.send(flow, CLOSE, &[0, 0]);
    assert_eq!(card.wait_for_reset(), 0);
    assert!(!card.flush_within(Duration::ZERO));
}

fn a_drain_waits_for_the_answers_in_flight(rig: Rig) {
    let (gateway, mut mux) = rig.start_mux(&attribute(4, &[]));
    let mut card = Card::connect(gateway.address());
    let (flow, _) = mux.opened();
    [b"one", b"two"].iter().for_each(|sdu| card.queue(*sdu));
    card.flush_within(SILENCE);
    let requests = [mux.expect(flow, DATA), mux.expect(flow, DATA)];
    gateway.signal(Signal::TERM);
    gateway.wait_for_metric("tpgate_draining", &[], 1);
    for sdu in requests {
        mux.links[flow.0].write(&frame(DATA, CONFIRMS, flow.1, &sdu));
        assert_eq!(card.receive(), sdu);
    }
    assert_eq!((card.wait_for_reset(), mux.closed(flow)), (2, 7));
}
