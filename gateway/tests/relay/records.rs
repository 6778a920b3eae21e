//! The record that each flow leaves.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::peer::card::Card;
use crate::peer::mux::OPEN;
use crate::rig::{Rig, connect, exchange, exchange_on, expect_closed};
use crate::support::wait_for;

#[test]
fn an_ended_flow_leaves_its_figures_and_its_reason() {
    let folder = TempDir::new().unwrap();
    for (masks, identity) in [(false, "8949012345678901234"), (true, "894901*************")] {
        let path = folder.path().join(masks.to_string());
        let log = format!("[log]\nflows = {path:?}\nmask_identities = {masks}");
        let (mut gateway, server) =
            Rig { backend: &log, cattp: "initial_timeout = '300ms'", ..Rig::new("epoll", 2) }
                .start();
        let (mut card, mut stream) = connect(&gateway, &server);
        exchange(&mut card, &mut stream);
        stream.send(b"late");
        wait_for("a retransmission", || {
            (gateway.metric("tpgate_packets_retransmitted_total", &[]) > 0).then_some(())
        });
        card.receive();
        drop(stream);
        card.wait_for_reset();
        // The records are complete when the process has ended.
        assert!(gateway.stop().success());
        let record: Value = serde_json::from_str(&fs::read_to_string(path).unwrap()).unwrap();
        let facts = ["identity", "peer", "server", "bytes_from_peer", "bytes_to_peer", "reason"]
            .map(|key| &record[key]);
        assert_eq!(
            json!(facts),
            json!([identity, card.address(), server.address(), 7, 12, "backend_closed"])
        );
        assert!(
            record["retransmissions"].as_u64() > Some(0)
                && record["duration_ms"].as_u64() >= Some(300)
        );
        assert!(record["began"].as_str() < record["ended"].as_str(), "{record}");
    }
}

#[test]
fn a_file_that_nobody_reads_holds_up_no_flow() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("fifo");
    assert!(Command::new("mkfifo").arg(&path).status().unwrap().success());
    let log = format!("[log]\nflows = {path:?}");
    let (mut gateway, mut mux) = Rig { backend: &log, ..Rig::new("epoll", 1) }.start_mux(&[]);
    // A pipe holds about 150 records.
    for port in 1..=600 {
        let card = Card::new(gateway.address()).with(|card| card.port = port).open();
        let (flow, _) = mux.opened();
        card.close(0);
        mux.closed(flow);
    }
    expect_closed(&gateway, "peer_closed", 600);
    let mut card = Card::connect(gateway.address());
    let (flow, _) = mux.opened();
    exchange_on(&mut card, &mut mux, flow);
    assert!(mux.has_no(OPEN) && gateway.stop().success());
}
