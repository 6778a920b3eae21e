//! What the two ends of a connection see.

use std::io::{ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::thread;
use std::time::Duration;

use socket2::SockRef;

use crate::site::*;
use crate::support::wait_for;

fn abort(stream: TcpStream) {
    SockRef::from(&stream).set_linger(Some(Duration::ZERO)).unwrap();
}

#[test]
#[ignore = "needs root"]
fn either_side_opens_and_both_ends_see_the_real_addresses() {
    let site = Site::new(LOSSY);
    let near = Gateway::start(&site.near, "");
    let far = Gateway::start(&site.far, "[runtime]\nshards = 3\npin = false\nio = 'epoll'");
    for (from, to, addresses) in
        [(&site.client, &site.server, SERVER), (&site.server, &site.client, CLIENT)]
    {
        for address in addresses {
            let ends = connect(from, &listen(to, address, 0));
            assert_eq!(ends.server.peer_addr().unwrap(), ends.client.local_addr().unwrap());
            assert_eq!(ends.server.local_addr().unwrap(), ends.client.peer_addr().unwrap());
            ends.exchange(200_000);
        }
    }
    for gateway in [near, far] {
        assert_eq!(gateway.split(), 4);
        assert_eq!(
            gateway.metric("tpgate_scps_plain_connections_total", &[("listener", "sat0")]),
            0
        );
        gateway.wait_for_metric("tpgate_flows", &[("state", "open")], 0);
    }
}

#[test]
#[ignore = "needs root"]
fn a_refusal_reaches_the_client_in_place_of_the_handshake() {
    let site = Site::new(CLEAN);
    let gateways = site.pair();
    for address in SERVER {
        let closed = SocketAddr::new(address.parse().unwrap(), 9);
        assert_eq!(dial(&site.client, closed).unwrap_err().kind(), ErrorKind::ConnectionRefused);
    }
    assert_eq!(gateways.each_ref().map(Gateway::split), [2, 2]);
}

#[test]
#[ignore = "needs root"]
fn a_half_close_leaves_the_other_direction_open() {
    let site = Site::new(CLEAN);
    let gateways = site.pair();
    let [one, other] = site.connect_both();
    for (first, last) in [(&one.client, &one.server), (&other.server, &other.client)] {
        transfer(first, last, 1000);
        finish(first, last);
        transfer(last, first, 1_000_000);
        finish(last, first);
    }
    for gateway in gateways {
        for reason in ["peer_closed", "backend_closed"] {
            gateway.wait_for_metric("tpgate_flows_closed_total", &[("reason", reason)], 2);
        }
    }
}

#[test]
#[ignore = "needs root"]
fn an_abort_arrives_as_a_reset_after_the_data_before_it() {
    let site = Site::new(CLEAN);
    let _gateways = site.pair();
    let [one, other] = site.connect_both();
    for (mut from, mut to) in [(one.client, one.server), (other.server, other.client)] {
        transfer(&from, &to, 1000);
        from.set_nodelay(true).unwrap();
        from.write_all(b"last").unwrap();
        abort(from);
        let mut last = [0; 4];
        to.read_exact(&mut last).unwrap();
        assert_eq!(&last, b"last");
        assert_reset(&to);
    }
    let Ends { client, server } = site.connect(SERVER[0], 0);
    finish(&client, &server);
    abort(client);
    wait_for("the reset after a FIN", || server.take_error().unwrap());
}

#[test]
#[ignore = "needs root"]
fn a_client_that_does_not_read_holds_the_server_back_and_loses_nothing() {
    let site = Site::new(CLEAN);
    let gateways = site.pair();
    let Ends { mut client, mut server } = site.connect(SERVER[0], 0);
    finish(&client, &server);
    let (data, mut written) = (noise(64 << 20), 0);
    server.set_write_timeout(Some(Duration::from_millis(500))).unwrap();
    while let Ok(len) = server.write(&data[written..]) {
        written += len;
        assert!(written < data.len(), "nothing held the server back");
    }
    server.shutdown(Shutdown::Write).unwrap();
    let mut received = Vec::new();
    client.read_to_end(&mut received).unwrap();
    assert!(received == data[..written], "{} of {written} bytes", received.len());
    gateways.iter().for_each(|it| it.wait_for_metric("tpgate_buffer_bytes", &[], 0));
}

#[test]
#[ignore = "needs root"]
fn a_client_may_use_its_port_again_at_once() {
    let site = Site::new(CLEAN);
    let gateways = site.pair();
    let listener = listen(&site.server, SERVER[0], 0);
    for _ in 0..3 {
        let ends = connect_from(&site, 40_000, &listener);
        ends.exchange(1000);
        finish(&ends.server, &ends.client);
        finish(&ends.client, &ends.server);
    }
    assert_eq!(gateways[1].metric("tpgate_flows_accepted_total", &[]), 3);
}

#[test]
#[ignore = "needs root"]
fn many_connections_at_once_are_within_the_default_limits_of_a_source() {
    let site = Site::new(CLEAN);
    let gateways = site.pair();
    let listeners: Vec<_> = (0..100).map(|at| listen(&site.server, SERVER[at % 2], 0)).collect();
    thread::scope(|scope| {
        for listener in &listeners {
            scope.spawn(|| connect(&site.client, listener).exchange(20_000));
        }
    });
    for gateway in gateways {
        assert_eq!(gateway.metric("tpgate_flows_accepted_total", &[]), 100);
        assert_eq!(gateway.metric("tpgate_scps_failed_claims_total", &[]), 0);
        gateway.wait_for_metric("tpgate_flows", &[("state", "open")], 0);
    }
}

#[test]
#[ignore = "needs root"]
fn beyond_a_limit_connections_go_through_unaccelerated() {
    for (limit, reason) in [
        ("[sources]\nmax_flows = 1", "source_full"),
        ("[runtime]\nshards = 2\npin = false\nmax_flows = 3", "full"),
    ] {
        let site = Site::new(CLEAN);
        let gateway = Gateway::start(&site.near, limit);
        let all = [(); 2].map(|()| site.connect(SERVER[0], 0));
        all.iter().for_each(|ends| ends.exchange(10_000));
        assert_eq!(gateway.split(), 1);
        assert!(gateway.metric("tpgate_flows_refused_total", &[("reason", reason)]) > 0);
    }
}
