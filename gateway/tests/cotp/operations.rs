//! Stopping, reloading, upgrading and capturing while flows are live.

use std::collections::BTreeSet;
use std::process::Command;

use rustix::process::{Pid, kill_process};

use crate::entity::{Network, Peer};
use crate::peer::server::Server;
use crate::rig::Rig;
use crate::setup::{Setup, network, output_of};
use crate::support::{BINARY, Gateway, Signal, field, wait_for};
use crate::tpdu::{AK, DR, DT};
use tpgate_testkit::namespace::in_namespace;

on_every_runtime!(
    a_drain_closes_the_connection_of_class_0,
    a_drain_waits_for_data_in_flight_and_takes_no_new_flows,
    flows_that_outlast_the_drain_are_released,
    a_reload_leaves_flows_with_their_backend,
    an_upgrade_leaves_flows_with_the_old_process,
);

fn a_drain_closes_the_connection_of_class_0(rig: Rig) {
    let mut gateway = Setup::tpkt(rig).start_echo();
    let silent = Network::tcp(gateway.address());
    let mut peer = Peer::connect(&Network::tcp(gateway.address()), 0, 1);
    peer.assert_echo(b"open");
    assert!(gateway.stop().success());
    peer.network.expect_end();
    silent.stream().end();
    assert!(gateway.logs().iter().all(|line| !line.contains("resetting")));
}

fn a_drain_waits_for_data_in_flight_and_takes_no_new_flows(rig: Rig) {
    for class in [2, 3, 4] {
        let mut gateway = Setup::of_class(rig, class).start_echo();
        let network = network(&gateway, class);
        let [mut idle, mut busy] =
            [1, 2].map(|reference| Peer::connect(&network, class, reference));
        idle.assert_echo(b"open");
        busy.send(b"in flight");
        busy.expect(DT);
        gateway.signal(Signal::TERM);
        assert_eq!(idle.released().reason(), 2);
        assert_eq!(Peer::new(&network, class, 3).refused(&[]), 129);
        busy.received += 1;
        busy.acknowledge(AK);
        assert_eq!(busy.expect(DR).reason(), 2);
        assert!(gateway.wait().success());
        assert!(gateway.logs().iter().all(|line| !line.contains("resetting")), "class {class}");
    }
}

fn flows_that_outlast_the_drain_are_released(rig: Rig) {
    for class in [2, 4] {
        let rig = Rig { runtime: "drain_timeout = '100ms'", ..rig };
        let mut gateway = Setup::of_class(rig, class).start_echo();
        let mut peer = Peer::connect(&network(&gateway, class), class, 1);
        peer.send(b"never acknowledged");
        peer.expect(DT);
        assert!(gateway.stop().success());
        assert_eq!(peer.expect(DR).reason(), 2);
    }
}

fn a_reload_leaves_flows_with_their_backend(rig: Rig) {
    for class in [0, 4] {
        let setup = Setup::of_class(rig, class);
        let ((gateway, first), second) = (setup.start(), Server::up());
        let (mut old, mut stream) =
            (Peer::connect(&network(&gateway, class), class, 1), first.accept());
        let verdict = gateway.reload(&setup.text(second.address()));
        assert!(verdict.contains("reloaded"), "{verdict}");
        Peer::connect(&network(&gateway, class), class, 2).exchange(&mut second.accept());
        old.exchange(&mut stream);
    }
}

/// The process that an upgrade has started. Dropping it kills it.
struct Successor(Pid);

impl Drop for Successor {
    fn drop(&mut self) {
        kill_process(self.0, Signal::KILL).ok();
    }
}

fn an_upgrade_leaves_flows_with_the_old_process(rig: Rig) {
    for class in [0, 3, 4] {
        let mut gateway = Setup::of_class(rig, class).start_echo();
        let open = |gateway: &Gateway, reference| {
            let mut peer = Peer::connect(&network(gateway, class), class, reference);
            peer.assert_echo(b"open");
            peer
        };
        let old: Vec<_> = (1..=4).map(|reference| open(&gateway, reference)).collect();
        gateway.signal(Signal::USR2);
        let pid = field(&gateway.wait_for_log("upgrading"), "pid").unwrap().parse().unwrap();
        let _successor = Successor(Pid::from_raw(pid).unwrap());
        gateway.wait_for_log("handed over");

        let mut new: Vec<_> = (5..=8).map(|reference| open(&gateway, reference)).collect();
        for mut peer in old {
            peer.assert_echo(b"old");
            peer.release(&[]);
        }
        wait_for("the old process to exit", || (!gateway.is_running()).then_some(()));
        new.push(open(&gateway, 9));
        new.iter_mut().for_each(|peer| peer.assert_echo(b"new"));
    }
}

/// The TPDU types that tshark finds in a capture of whole sessions.
fn captured_types(setup: Setup, class: u8, network: impl Fn(&Gateway) -> Network) -> String {
    let folder = tempfile::tempdir().unwrap();
    let (socket, file) = (folder.path().join("control"), folder.path().join("capture"));
    let admin = format!("[admin]\nlisten = '127.0.0.1:0'\ncontrol = '{}'", socket.display());
    let gateway = Setup { backend: &admin, ..setup }.start_echo();
    let mut ctl = Command::new(BINARY);
    ctl.args(["ctl", "capture", "--count", "30", "--duration", "30s", "--socket"]).arg(socket);
    let mut ctl = ctl.arg("--write").arg(&file).spawn().unwrap();
    let status = wait_for("the capture", || {
        let mut peer = Peer::connect(&network(&gateway), class, 1);
        peer.assert_echo(b"captured");
        peer.release(&[]);
        ctl.try_wait().unwrap()
    });
    assert!(status.success());

    let mut tshark = Command::new("tshark");
    if setup.carrier == "tpkt" {
        tshark.args(["-d", &format!("tcp.port=={},tpkt", gateway.address().port())]);
    }
    tshark.args(["--disable-protocol", "t125", "-T", "fields", "-e", "cotp.type"]);
    let lines = output_of(tshark.args(["-e", "_ws.malformed", "-r"]).arg(file));
    assert_eq!(lines.lines().filter(|line| line.starts_with("0x")).count(), 30, "{lines}");
    let types: BTreeSet<_> = lines.split([',', '\t', '\n']).filter(|it| !it.is_empty()).collect();
    Vec::from_iter(types).join(" ")
}

const WITH_RELEASE: &str = "0x06 0x08 0x0c 0x0d 0x0e 0x0f";

#[test]
#[ignore = "needs tshark"]
fn tshark_decodes_a_capture_of_tpkt() {
    for (class, types) in [(0, "0x0d 0x0e 0x0f"), (3, WITH_RELEASE)] {
        let setup = Setup::of_class(Rig::new("epoll", 2), class);
        assert_eq!(captured_types(setup, class, |gateway| network(gateway, class)), types);
    }
}

#[test]
#[ignore = "needs root and tshark"]
fn tshark_decodes_a_capture_of_ip() {
    in_namespace(|| {
        let rig = Rig { bind: "127.0.0.1", ..Rig::new("epoll", 2) };
        let setup = Setup { carrier: "ip", ..Setup::of_class(rig, 4) };
        let network = |_: &Gateway| Network::ip_from(2, [127, 0, 0, 1].into());
        assert_eq!(captured_types(setup, 4, network), WITH_RELEASE);
    });
}
