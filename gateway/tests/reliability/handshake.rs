//! What happens to the backend while a slow card is in its handshake.

use std::net::{SocketAddr, UdpSocket};

use crate::backend::{Backend, listen, serve_if_asked};
use crate::fleet::{Fleet, Plan};
use crate::kind::Kind;
use crate::service::Service;
use crate::support::{PATIENCE, Signal, wait_for};

/// One card, whose packets move only when the test passes them on.
struct SlowPath {
    socket: UdpSocket,
    fleet: Fleet,
    card: Option<SocketAddr>,
    gateway: SocketAddr,
}

impl SlowPath {
    fn half_open(service: &Service) -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let plan = Plan { lasting: 1, churn: 0, ..Plan::LIGHT };
        let fleet = Fleet::start(Kind::Cattp, socket.local_addr().unwrap(), plan);
        let mut path = Self { socket, fleet, card: None, gateway: service.address() };
        path.pass();
        service.wait_for_metric("tpgate_flows", &[("state", "half_open")], 1);
        path
    }

    /// Passes one packet on, and gives its length.
    fn pass(&mut self) -> usize {
        let mut packet = [0; 2048];
        let (len, from) = self.socket.recv_from(&mut packet).unwrap();
        let card = *self.card.get_or_insert(from);
        self.socket.send_to(&packet[..len], if from == card { self.gateway } else { card }).unwrap()
    }

    fn pass_until_data(&mut self) {
        while self.pass() < Plan::LIGHT.sdu_len {}
    }
}

#[test]
fn after_a_reload_the_flow_gets_the_new_backend() {
    let config = |name| Kind::Cattp.listener(name) + &Backend::default().named(name);
    let service = Service::start(&config("old"));
    let mut path = SlowPath::half_open(&service);
    service.reload(&config("new"));
    while path.fleet.tally().echoes == 0 {
        path.pass();
    }
    assert_eq!(service.metric("tpgate_backend_server_flows", &[("backend", "new")]), 1);
}

#[test]
fn without_a_server_the_first_sdu_is_not_acknowledged() {
    serve_if_asked();
    let (backend, listener) = (Backend { confirm: true, ..Backend::default() }, listen());
    let section = backend.section("store", listener.local_addr().unwrap());
    let process = backend.spawn(listener);
    let service =
        Service::start(&format!("runtime.shards = 1\n{section}{}", Kind::Cattp.listener("store")));
    let mut path = SlowPath::half_open(&service);
    drop(process);
    service.wait_for_log("server is down");
    // So that it reads the end of the handshake and the SDU in one batch.
    service.signal(Signal::STOP);
    path.pass_until_data();
    service.signal(Signal::CONT);
    path.socket.set_nonblocking(true).unwrap();
    wait_for("the reset", || {
        while path.socket.peek_from(&mut [0]).is_ok() {
            path.pass();
        }
        path.fleet.tally().turned_away.pop()
    });
    assert_eq!(path.fleet.acknowledged().values().sum::<u32>(), 0);
}
