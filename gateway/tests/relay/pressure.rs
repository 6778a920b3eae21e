//! Megabytes against a slow reader, followed at once by a close.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use crate::peer::card::Card;
use crate::peer::pattern;
use crate::peer::server::End;
use crate::rig::{Rig, connect, exchange};
use crate::support::Gateway;

on_every_runtime!(a_slow_backend_closes_the_window, a_slow_card_stops_the_backend);

const SDU_LEN: usize = 60_000;
/// More than the kernel buffers for a connection.
const SDUS: usize = 400;
/// A sender that makes no progress for this long counts as held up.
const STALL: Duration = Duration::from_millis(300);
const CATTP: &str = "max_pdu = 8192\nwindow = 8\nack_delay = '0s'";

#[track_caller]
fn assert_little_is_held(gateway: &Gateway) {
    for gauge in ["tpgate_buffer_bytes", "tpgate_backend_queued_bytes"] {
        let bytes = gateway.metric(gauge, &[]);
        assert!(bytes < 2 << 20, "{gauge} is {bytes}");
    }
}

fn a_slow_backend_closes_the_window(rig: Rig) {
    let (gateway, server) = Rig { cattp: CATTP, ..rig }.start();
    let (mut card, mut stream) = connect(&gateway, &server);
    let last = (0..SDUS).find(|&salt| {
        card.queue(&pattern(salt, SDU_LEN));
        while !card.flush_within(STALL) {
            assert_eq!(card.reset, None);
            if card.gateway_window == 0 {
                return true;
            }
        }
        false
    });
    let count = last.expect("the window never closed") + 50;
    assert_little_is_held(&gateway);
    let (mut other, mut its_stream) = connect(&gateway, &server);
    exchange(&mut other, &mut its_stream);

    thread::scope(|scope| {
        scope.spawn(|| {
            (count - 49..count).for_each(|salt| card.send(&pattern(salt, SDU_LEN)));
            card.close(0);
        });
        (0..count).for_each(|salt| assert!(stream.receive() == pattern(salt, SDU_LEN)));
        assert_eq!(stream.end(), End::Fin);
    });
}

fn a_slow_card_stops_the_backend(rig: Rig) {
    let (gateway, server) = Rig { cattp: CATTP, ..rig }.start();
    let mut card = Card::new(gateway.address()).with(|card| card.window = 0).open();
    let (mut stream, written) = (server.accept(), &AtomicUsize::new(0));
    thread::scope(|scope| {
        scope.spawn(move || {
            for salt in 0..SDUS {
                stream.send(&pattern(salt, SDU_LEN));
                written.fetch_add(1, Relaxed);
            }
        });
        let mut before = usize::MAX;
        while std::mem::replace(&mut before, written.load(Relaxed)) != before {
            assert!(!card.run(STALL, |card| !card.sdus.is_empty()));
        }
        assert!(before < SDUS, "the backend was never held up");
        assert_little_is_held(&gateway);
        let (mut other, mut its_stream) = connect(&gateway, &server);
        exchange(&mut other, &mut its_stream);

        card.set_window(8);
        (0..SDUS).for_each(|salt| assert!(card.receive() == pattern(salt, SDU_LEN)));
        assert_eq!(card.wait_for_reset(), 0);
    });
}
