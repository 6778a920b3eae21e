//! A host, a router and a process that change under running flows.

use std::io::{Read, Write};
use std::process::Command;

use rustix::process::{Pid, kill_process};
use tpgate_testkit::namespace::{Host, in_namespace, run};

use crate::peer::card::Card;
use crate::peer::pdu::{ACK, Pdu, SYN};
use crate::support::echo::backend_at;
use crate::support::{BINARY, Gateway, Signal, field, wait_for};
use crate::{ADMIN, assert_echo, connect_host, echo_backend, listener, plug_in, start, ways};

const BIND: &str = "192.0.2.2:6001";

type Change<'a> = &'a dyn Fn(&Host);

fn config(shards: usize) -> String {
    format!("[runtime]\nshards = {shards}\n{}{}", listener("cattp", BIND, "far"), echo_backend())
}

/// The second exchange has to take the bypass in both directions. The first may find the way.
#[track_caller]
fn assert_bypasses(gateway: &Gateway, card: &mut Card) {
    assert_echo(card, 10);
    let before = ways(gateway);
    assert_echo(card, 10);
    let after = ways(gateway);
    assert!(after[0] > before[0] && after[1] > before[1], "{before:?} and {after:?}");
    assert_eq!(after[2..], before[2..]);
}

fn wait_for_count(gateway: &Gateway, text: &str, count: usize) {
    let seen = || gateway.logs().iter().filter(|line| line.contains(text)).count();
    wait_for(&format!("{text:?} {count} times"), || (seen() >= count).then_some(()));
}

#[test]
#[ignore = "needs root, iproute2, ethtool and AF_XDP"]
fn the_queues_are_opened_again_after_each_change_of_the_device() {
    in_namespace(|| {
        let host = connect_host(2);
        run("ethtool -L near tx 1");
        host.run("ethtool -L far rx 1");
        let gateway = start(&host, &config(2));
        let mut card = Card::connect(gateway.address());
        let changes: [(Change<'_>, u64); 5] = [
            (&|host| drop(host.run("ip link set far mtu 1400")), 1),
            (&|host| drop(host.run("ethtool -L far rx 2")), 2),
            (&|host| drop(host.run("ip link set far address 02:00:00:00:00:03")), 2),
            (
                &|host| {
                    interrupt(&gateway, host, "set far down", &|| {
                        drop(host.run("ip link set far up"))
                    })
                },
                2,
            ),
            (&|host| interrupt(&gateway, host, "delete far", &|| plug_in(host, 3)), 3),
        ];
        for (number, (change, queues)) in changes.into_iter().enumerate() {
            change(&host);
            wait_for_count(&gateway, "AF_XDP is on", number + 2);
            run("ip neighbour flush dev near");
            gateway.wait_for_metric("tpgate_io_bypass_queues", &[], queues);
            gateway.wait_until_ready();
            assert_bypasses(&gateway, &mut card);
        }
    });
}

/// Takes the device away, and brings it back once the gateway has reported that.
fn interrupt(gateway: &Gateway, host: &Host, change: &str, restore: &dyn Fn()) {
    let seen = gateway.logs().len();
    host.run(&format!("ip link {change}"));
    // The admin server's address is on that device too, so only the log can be read meanwhile.
    wait_for("the carrier to be down", || {
        let is_news = |line: &String| line.contains("carrier is down") && line.contains("AF_XDP");
        gateway.logs().iter().skip(seen).any(is_news).then_some(())
    });
    restore();
}

#[test]
#[ignore = "needs root, iproute2 and AF_XDP"]
fn a_flow_follows_its_router_but_not_a_forger() {
    in_namespace(|| {
        let host = connect_host(1);
        let gateway = start(&host, &config(1));
        let mut card = Card::connect(gateway.address());
        assert_bypasses(&gateway, &mut card);
        run("ip link set near address 02:00:00:00:00:77");
        while card.poll().is_some() {}
        // Each of these draws an acknowledgement, which goes to the former address.
        let (sent, far_off) = (ways(&gateway)[1], card.next.wrapping_add(30_000));
        for (seq, ack) in [(far_off, card.received), (card.next.wrapping_sub(1), !card.received)] {
            card.put(&Pdu { seq, ack, data: b"forged".into(), ..card.pdu(ACK) });
        }
        wait_for("the acknowledgement", || (ways(&gateway)[1] > sent).then_some(()));
        assert!(card.poll().is_none());
        assert_bypasses(&gateway, &mut card);
    });
}

#[test]
#[ignore = "needs root, iproute2 and AF_XDP"]
fn a_frame_for_another_mac_address_is_left_to_the_kernel() {
    in_namespace(|| {
        let host = connect_host(1);
        let gateway = start(&host, &config(1));
        let mut card = Card::connect(gateway.address());
        run("ip neighbour replace 192.0.2.2 lladdr 02:00:00:00:00:99 dev near");
        let stray = Card::new(gateway.address());
        stray.put(&stray.pdu(SYN));
        run("ip neighbour delete 192.0.2.2 dev near");
        assert_echo(&mut card, 10);
        assert!(stray.poll().is_none());
    });
}

#[test]
#[ignore = "needs root, iproute2, ethtool and AF_XDP"]
fn a_queue_that_cannot_send_still_answers() {
    in_namespace(|| {
        let host = connect_host(3);
        host.run("ethtool -L far rx 3 tx 1");
        let gateway = start(&host, &config(2));
        gateway.wait_for_log("some shards have no transmit queue");
        (0..24).for_each(|_| assert_echo(&mut Card::connect(gateway.address()), 10));
        assert_eq!(gateway.metric("tpgate_io_send_errors_total", &[]), 0);
    });
}

#[test]
#[ignore = "needs root, iproute2 and AF_XDP"]
fn frames_that_the_device_drops_and_an_empty_fill_ring_are_counted() {
    in_namespace(|| {
        let host = connect_host(1);
        // A veth drops what is too large for its other end, as this backend's greeting is.
        run("ip link set near mtu 1000");
        let greeting = [&1200u32.to_be_bytes()[..], &[7; 1200]].concat();
        let server = backend_at("192.0.2.1:0", move |mut stream| {
            stream.write_all(&greeting).and_then(|()| stream.read(&mut [0])).ok();
        });
        let backend = format!("[backend.b]\nservers = '{server}'\n");
        let gateway = start(&host, &(listener("cattp", BIND, "far") + &backend));
        let card = Card::connect(gateway.address());
        let is_counted = |name| (gateway.metric(name, &[]) > 0).then_some(());
        wait_for("a send error", || is_counted("tpgate_io_send_errors_total"));

        gateway.signal(Signal::STOP);
        (0..5000).for_each(|_| card.put_bytes(b"more than the ring holds"));
        gateway.signal(Signal::CONT);
        for name in ["tpgate_io_ring_exhaustions_total", "tpgate_io_kernel_drops_total"] {
            wait_for(name, || is_counted(name));
        }
    });
}

#[test]
#[ignore = "needs root, iproute2 and AF_XDP"]
fn the_documented_capabilities_are_enough() {
    in_namespace(|| {
        let host = connect_host(1);
        let mut command: Command = host.command("setpriv");
        command.args(["--bounding-set=-all,+net_admin,+net_raw,+bpf,+ipc_lock", BINARY]);
        let gateway = Gateway::spawn_with(command, &(config(1) + ADMIN)).started();
        assert_bypasses(&gateway, &mut Card::connect(gateway.address()));
    });
}

/// Kills the process of an upgrade, which is no child of the test.
struct Successor(Pid);

impl Drop for Successor {
    fn drop(&mut self) {
        let _ = kill_process(self.0, Signal::KILL);
    }
}

#[test]
#[ignore = "needs root, iproute2 and AF_XDP"]
fn an_upgrade_loses_no_flow_and_ends_on_the_bypass() {
    in_namespace(|| {
        let host = connect_host(2);
        let mut gateway = start(&host, &config(2));
        let connect = |gateway: &Gateway| [(); 8].map(|()| Card::connect(gateway.address()));
        let mut old_cards = connect(&gateway);
        gateway.signal(Signal::USR2);
        let pid = field(&gateway.wait_for_log("upgrading"), "pid").unwrap();
        let _successor = Successor(Pid::from_raw(pid.parse().unwrap()).unwrap());
        gateway.wait_for_log("handed over");
        wait_for_count(&gateway, "started", 2);
        let mut new_cards = connect(&gateway);
        old_cards.iter_mut().chain(&mut new_cards).for_each(|card| assert_echo(card, 3000));
        gateway.wait_until_ready();

        old_cards.iter().for_each(|card| card.close(0));
        while gateway.is_running() {
            new_cards.iter_mut().for_each(|card| assert_echo(card, 100));
        }
        assert!(gateway.exit_status().success());
        wait_for_count(&gateway, "AF_XDP is on", 2);
        new_cards.iter_mut().for_each(|card| assert_bypasses(&gateway, card));
        assert!(!gateway.logs().iter().any(|line| line.contains("carrier is down")));
    });
}

#[test]
#[ignore = "needs root, iproute2 and AF_XDP"]
fn a_change_of_the_device_during_an_upgrade_loses_no_flow() {
    in_namespace(|| {
        let host = connect_host(1);
        let gateway = start(&host, &config(1));
        let mut old_card = Card::connect(gateway.address());
        gateway.signal(Signal::USR2);
        let pid = field(&gateway.wait_for_log("upgrading"), "pid").unwrap();
        let _successor = Successor(Pid::from_raw(pid.parse().unwrap()).unwrap());
        wait_for_count(&gateway, "started", 2);
        host.run("ip link set far address 02:00:00:00:00:03");
        gateway.wait_for_log("this process leaves AF_XDP");
        run("ip neighbour flush dev near");
        let mut new_card = Card::connect(gateway.address());
        [&mut old_card, &mut new_card].into_iter().for_each(|card| assert_echo(card, 3000));

        old_card.close(0);
        wait_for_count(&gateway, "AF_XDP is on", 2);
        assert_bypasses(&gateway, &mut new_card);
    });
}
