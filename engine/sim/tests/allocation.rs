//! The packet path does not use the allocator.

use allocation_counter::measure;
use tpgate_shard::ProtocolSettings;
use tpgate_sim::Exchange;
use tpgate_transport::{Identity, Protocol, cattp, cotp, efcp, scps};

fn assert_steady<P: Protocol>(gateway: ProtocolSettings, peer: P::Settings, rounds: usize) {
    assert_settles(Exchange::<P>::new(gateway, peer, 16), rounds);
}

fn assert_settles<P: Protocol>(mut exchange: Exchange<P>, rounds: usize) {
    let mut run = || (0..rounds).for_each(|_| exchange.round(&[7; 1000]));
    assert!(measure(&mut run).count_total > 0, "the buffers have to come from somewhere");
    assert_eq!(measure(&mut run).count_total, 0);
}

#[test]
fn a_steady_cattp_exchange_allocates_nothing() {
    let gateway = ProtocolSettings::Cattp(cattp::Settings::default());
    // Long enough for credit to come back several times.
    assert_steady::<cattp::Connection>(gateway, cattp::Settings::default(), 400);
}

#[test]
fn a_steady_exchange_over_http_allocates_nothing() {
    let mut card = cattp::Settings::default();
    card.identification = Identity::from_iccid("8949012345678901234").expect("an ICCID");
    let gateway = ProtocolSettings::Cattp(cattp::Settings::default());
    // There are more flows than connections, so some of them queue.
    assert_settles(Exchange::<cattp::Connection>::over_http(gateway, card, 100), 100);
}

#[test]
fn a_steady_scps_exchange_allocates_nothing() {
    for records in [false, true] {
        let mut settings = scps::Settings::default();
        settings.records = records;
        // Its credit is larger, and comes back once in this time.
        assert_steady::<scps::Connection>(ProtocolSettings::Scps(settings.clone()), settings, 1100);
    }
}

#[test]
fn a_steady_cotp_exchange_of_class_4_allocates_nothing() {
    let settings = cotp::Settings::connectionless();
    assert_steady::<cotp::Connection>(ProtocolSettings::Cotp(settings.clone()), settings, 400);
}

#[test]
fn a_steady_efcp_exchange_allocates_nothing() {
    let gateway = ProtocolSettings::Efcp(efcp::Settings::default());
    assert_steady::<efcp::Connection>(gateway, efcp::Settings::default(), 400);
}
