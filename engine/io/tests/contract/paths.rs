//! Trouble on one peer's path stays its own. Each test has a network namespace.

use std::net::SocketAddr;

use tpgate_io::{Epoll, Path, Reads, Steering, StreamCommand, UdpOptions, Uring, bind_group};
use tpgate_testkit::namespace::{Host, in_namespace, run};

use crate::datagrams::{bind, client, receive};
use crate::driver::{BackEnd, Driver, pattern};

fn path_to(peer: &str) -> Path {
    let peer: SocketAddr = peer.parse().unwrap();
    Path { peer, local: if peer.is_ipv4() { [0; 4].into() } else { [0; 16].into() } }
}

fn narrow_path<I: BackEnd>() {
    let (narrow, wide) = (client("127.0.0.2:7".parse().unwrap()), "127.0.0.3:7");
    let mut driver = Driver::<I>::new([bind("127.0.0.1:0".parse().unwrap())]);
    // This socket takes a train as one datagram if it was sent as one, and not otherwise.
    let wide_socket = bind(wide.parse().unwrap());
    let wide_socket = std::os::fd::AsFd::as_fd(&wide_socket).try_clone_to_owned().unwrap();
    let wide_socket = std::net::UdpSocket::from(wide_socket);
    wide_socket.set_nonblocking(false).unwrap();
    for _ in 0..2 {
        for peer in ["127.0.0.2:7", wide] {
            (0..3).for_each(|_| driver.send(path_to(peer), &pattern(1200)));
        }
        driver.turn();
        (0..3).for_each(|_| assert_eq!(receive(&narrow).0, pattern(1200)));
        assert_eq!(receive(&wide_socket).0.len(), 3600);
    }
    assert_eq!((driver.io.counters().gso_fallbacks, driver.io.counters().send_errors), (1, 0));
}

#[test]
#[ignore = "needs root and io_uring"]
fn a_narrow_path_leaves_segmentation_offload_to_the_others() {
    in_namespace(|| {
        run("ip route add local 127.0.0.2 dev lo mtu lock 1000 table local");
        narrow_path::<Epoll>();
        narrow_path::<Uring>();
    });
}

/// Sends a train to each of 1,000 peers on narrow paths, ten in a turn, and returns the refusals.
fn refusals<I: BackEnd>(wide_peer: Option<&str>) -> u64 {
    let mut driver = Driver::<I>::new([bind("127.0.0.1:0".parse().unwrap())]);
    for turn in 0..100 {
        let narrow = (1..=10).map(|host| format!("127.1.{turn}.{host}:9"));
        for peer in narrow.chain(wide_peer.map(String::from)) {
            (0..3).for_each(|_| driver.send(path_to(&peer), &pattern(1200)));
        }
        driver.turn();
    }
    assert_eq!(driver.io.counters().send_errors, 0);
    driver.io.counters().gso_fallbacks
}

#[test]
#[ignore = "needs root and io_uring"]
fn segmentation_offload_is_paused_only_when_every_path_refuses_it() {
    in_namespace(|| {
        run("ip route add local 127.1.0.0/16 dev lo mtu lock 1000 table local");
        for refusals in [refusals::<Epoll>, refusals::<Uring>] {
            assert_eq!((refusals(None), refusals(Some("127.0.0.3:9"))), (260, 1000));
        }
    });
}

/// `prefix` and a number make an address on the link, where only number 1 answers.
fn vanished_neighbours<I: BackEnd>(prefix: &str, suffix: &str) {
    let mut options = UdpOptions::default();
    options.send_buffer = 212_992;
    let sockets = bind_group("[::]:0".parse().unwrap(), Steering::new(1, 0), &options).unwrap();
    let mut driver = Driver::<I>::new(sockets);
    let path = |number: usize| path_to(&format!("{prefix}{number}{suffix}:9"));
    driver.send(path(1), b"resolves the neighbour");
    driver.turn();
    for _ in 0..3 {
        for ghost in 10..90 {
            (0..8).for_each(|_| driver.send(path(ghost), &pattern(1200)));
        }
        driver.turn();
    }
    let withheld = driver.io.counters().send_errors;
    assert!(withheld > 0);
    for _ in 0..50 {
        (0..8).for_each(|_| driver.send(path(1), &pattern(1200)));
        driver.send(path_to("198.51.100.1:9"), b"behind the healthy neighbour");
        driver.send(path_to("203.0.113.1:9"), b"on a device without neighbours");
        driver.turn();
    }
    assert_eq!(driver.io.counters().send_errors, withheld);
}

#[test]
#[ignore = "needs root, io_uring and IPv6"]
fn vanished_neighbours_leave_room_in_the_send_buffer() {
    in_namespace(|| {
        let far = Host::new();
        run(&format!(
            "ip link add near type veth peer name far netns {}; ip link set near up
             ip address add 192.0.2.2/24 dev near; ip address add 2001:db8::2/64 dev near nodad
             ip route add 198.51.100.0/24 via 192.0.2.1
             ip tuntap add tunnel mode tun; ip link set tunnel up; ip route add 203.0.113.0/24 dev tunnel",
            far.id()
        ));
        far.run("ip address add 192.0.2.1/24 dev far; ip address add 2001:db8::1/64 dev far nodad; ip link set far up");
        tpgate_testkit::wait_for("both addresses to be resolved", || {
            let socket = std::net::UdpSocket::bind("[::]:0").unwrap();
            ["192.0.2.1:9", "[2001:db8::1]:9"].iter().for_each(|to| drop(socket.send_to(b"", to)));
            (run("ip neighbour show nud reachable").lines().count() >= 2).then_some(())
        });
        for (prefix, suffix) in [("192.0.2.", ""), ("[2001:db8::", "]")] {
            vanished_neighbours::<Epoll>(prefix, suffix);
            vanished_neighbours::<Uring>(prefix, suffix);
        }
    });
}

fn returned_neighbour<I: BackEnd>() {
    let mut options = UdpOptions::default();
    options.send_buffer = 212_992;
    let sockets = bind_group("0.0.0.0:0".parse().unwrap(), Steering::new(1, 0), &options).unwrap();
    let mut driver = Driver::<I>::new(sockets);
    let is_half_full = (10..50).cycle().take(1000).any(|ghost| {
        driver.send(path_to(&format!("192.0.2.{ghost}:9")), &pattern(1200));
        driver.turn();
        driver.io.counters().send_errors > 0
    });
    assert!(is_half_full);
    run("ip neighbour replace 192.0.2.1 dev near nud failed");
    driver.send(path_to("192.0.2.1:9"), b"makes the kernel ask again");
    driver.turn();
    assert_eq!(driver.io.counters().send_errors, 1);
    tpgate_testkit::wait_for("the neighbour to be resolved", || {
        run("ip neighbour show nud reachable").contains("192.0.2.1 ").then_some(())
    });
    run("ip neighbour flush dev near");
}

#[test]
#[ignore = "needs root and io_uring"]
fn a_neighbour_that_has_returned_is_found_while_the_send_buffer_is_half_full() {
    in_namespace(|| {
        let far = Host::new();
        run(&format!(
            "ip link add near type veth peer name far netns {}; ip link set near up
             ip address add 192.0.2.2/24 dev near
             echo 100 >/proc/sys/net/ipv4/neigh/near/mcast_solicit",
            far.id()
        ));
        far.run("ip address add 192.0.2.1/24 dev far; ip link set far up");
        returned_neighbour::<Epoll>();
        returned_neighbour::<Uring>();
    });
}

fn connect_without_source<I: BackEnd>() {
    let mut driver = Driver::<I>::new(None::<tpgate_io::Attachment>);
    driver.command(0, StreamCommand::Connect("[::1]:9".parse().unwrap(), Reads::Paced));
    assert_eq!(driver.event(0), format!("ConnectFailed({})", libc::ENETUNREACH));
}

#[test]
#[ignore = "needs root, io_uring and IPv6"]
fn a_host_without_an_ipv6_address_is_not_taken_to_lack_ports() {
    in_namespace(|| {
        run("ip address del ::1 dev lo");
        connect_without_source::<Epoll>();
        connect_without_source::<Uring>();
    });
}
