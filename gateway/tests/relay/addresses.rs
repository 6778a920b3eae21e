//! Wildcard binds and IPv6.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};

use crate::peer::card::Card;
use crate::peer::mux::Mux;
use crate::rig::{Rig, exchange_on};

on_every_runtime!(a_wildcard_bind_answers_from_the_address_written_to);

/// The card hears only from the address that it wrote to.
fn exchange_at(address: SocketAddr, mux: &mut Mux) {
    let mut card = Card::connect(address);
    let (flow, attributes) = mux.opened();
    assert_eq!(attributes[&3], card.address().to_string().as_bytes());
    assert_eq!(attributes[&4], address.to_string().as_bytes());
    exchange_on(&mut card, mux, flow);
}

fn dial_from(address: SocketAddr, mux: &mut Mux) {
    for link in 0..mux.links.len() {
        let card = Card::new(address);
        mux.dial(link, 1, card.address(), card.port);
        let mut card = card.accept();
        let (flow, attributes) = mux.opened();
        assert_eq!(attributes[&4], address.to_string().as_bytes());
        exchange_on(&mut card, mux, flow);
    }
}

fn a_wildcard_bind_answers_from_the_address_written_to(rig: Rig) {
    let (gateway, mut mux) = Rig { bind: "0.0.0.0:0", ..rig }.start_mux(&[]);
    let port = gateway.address().port();
    for host in 1..=3 {
        exchange_at(([127, 0, 0, host], port).into(), &mut mux);
    }
    dial_from((Ipv4Addr::LOCALHOST, port).into(), &mut mux);
}

fn serves_ipv6(rig: Rig) {
    let (gateway, mut mux) = Rig { bind: "[::1]:0", ..rig }.start_mux(&[]);
    (0..6).for_each(|_| exchange_at(gateway.address(), &mut mux));
    dial_from(gateway.address(), &mut mux);

    let (gateway, mut mux) = Rig { bind: "[::]:0", ..rig }.start_mux(&[]);
    let port = gateway.address().port();
    exchange_at(([127, 0, 0, 2], port).into(), &mut mux);
    for address in [(Ipv6Addr::LOCALHOST, port).into(), (Ipv4Addr::LOCALHOST, port).into()] {
        exchange_at(address, &mut mux);
        dial_from(address, &mut mux);
    }
}

#[test]
#[ignore = "needs IPv6"]
fn ipv6_and_dual_stack_on_epoll() {
    serves_ipv6(Rig::new("epoll", 2));
}

#[test]
#[ignore = "needs IPv6 and io_uring"]
fn ipv6_and_dual_stack_on_uring() {
    serves_ipv6(Rig::new("uring", 2));
}
