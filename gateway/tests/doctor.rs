//! `tpgate doctor` on hosts that the tests have restricted, and the tuning script.

#![allow(clippy::unwrap_used)]

mod support;

use std::process::{Command, Output};
use std::thread;

use rustix::thread::{CpuSet, sched_getcpu, sched_setaffinity};
use serde_json::Value;
use support::{BINARY, config_file};
use tpgate_testkit::namespace::{in_namespace, run};

const UDP: &str = "bind = '127.0.0.1:6001'";
const XDP: &str = "bind = '192.0.2.1:6001'\ncarrier = 'xdp'\ndevice = 'veth0'";

/// Runs the program with two shards and this listener, after the shell commands in `setup`.
fn tpgate(setup: &str, arguments: &str, listener: &str) -> Output {
    let file = config_file(format!(
        "[runtime]\nshards = 2\n[admin]\nlisten = '127.0.0.1:0'\n\
         [backend.b]\nservers = ['127.0.0.1:7000']\nmode = 'mux'\n\
         [[listener]]\nprotocol = 'cattp'\nbackend = 'b'\n{listener}"
    ));
    let script = format!("{setup}\nexec \"$0\" {arguments} --config \"$1\"");
    Command::new("sh").args(["-ec", &script, BINARY]).arg(file.path()).output().unwrap()
}

/// One check's finding. The exit status has to agree with them all.
#[track_caller]
fn expect(setup: &str, listener: &str, check: &str, status: &str) -> Value {
    let output = tpgate(setup, "doctor --json", listener);
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    let findings = report["findings"].as_array().unwrap();
    let has_failed = findings.iter().any(|finding| finding["status"] == "failure");
    assert_eq!(output.status.code(), Some(has_failed.into()), "{report:#}");
    let finding = findings.iter().find(|finding| finding["check"] == check).unwrap();
    assert_eq!(finding["status"], status, "{finding:#}");
    finding.clone()
}

#[track_caller]
fn is_mended_by_its_remedy(listener: &str, check: &str, status: &str) {
    run(expect("", listener, check, status)["remedy"].as_str().unwrap());
    expect("", listener, check, "ok");
}

#[test]
fn the_defaults_need_no_file_and_no_other_program() {
    let output = Command::new(BINARY).arg("doctor").env("PATH", "/nonexistent").output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    let text = String::from_utf8(output.stdout).unwrap();
    assert!(text.contains(" Linux ") && text.ends_with("failures: 0\n"), "{text}");
}

#[test]
fn a_wrong_configuration_exits_with_2() {
    let output = tpgate("", "doctor", "bind = 'nowhere'");
    assert!(output.status.code() == Some(2) && output.stdout.is_empty(), "{output:?}");
}

#[test]
fn it_asks_for_the_descriptors_that_run_does() {
    let finding = expect("ulimit -n 40", UDP, "descriptors", "failure");
    let (command, _) = finding["remedy"].as_str().unwrap().split_once("  #").unwrap();
    let refusal = String::from_utf8(tpgate("ulimit -n 40", "run", UDP).stderr).unwrap();
    assert!(refusal.contains(&format!("`{command}`")), "{command}: {refusal}");
    expect(command, UDP, "descriptors", "ok");
}

#[test]
fn a_narrow_affinity_mask_is_a_warning() {
    let narrowed = thread::spawn(|| {
        let mut mask = CpuSet::new();
        mask.set(sched_getcpu());
        sched_setaffinity(None, &mask).unwrap();
        expect("", UDP, "shards", "warning")
    });
    assert!(narrowed.join().unwrap()["remedy"].as_str().unwrap().contains("shards = 1;"));
}

#[test]
#[ignore = "needs root, ip and ethtool"]
fn the_remedies_mend_a_device() {
    in_namespace(|| {
        expect("", XDP, "device", "failure");
        run("ip link add veth0 mtu 9000 numrxqueues 4 numtxqueues 4 type veth peer name veth1
             ethtool -L veth0 rx 1 tx 1");
        for check in ["device", "device_queues", "device_vlan"] {
            assert!(expect("PATH=/nonexistent", XDP, check, "warning")["remedy"].is_null());
        }
        is_mended_by_its_remedy(XDP, "device", "failure");
        is_mended_by_its_remedy(XDP, "device_mtu", "failure");
        is_mended_by_its_remedy(XDP, "device_queues", "warning");
        is_mended_by_its_remedy(XDP, "device_vlan", "warning");
        expect("", XDP, "capabilities", "ok");
    });
}

#[test]
#[ignore = "needs root and nft"]
fn the_remedy_exempts_a_port_from_connection_tracking() {
    in_namespace(|| {
        expect("", UDP, "conntrack", "ok");
        run("nft 'add table ip t; add chain ip t c { type filter hook input priority 0; }
                  add rule ip t c ct state established accept'");
        is_mended_by_its_remedy(UDP, "conntrack", "warning");
    });
}

#[test]
#[ignore = "needs bash"]
fn the_tuning_script_passes_its_tests() {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/../tuning/test.sh");
    let output = Command::new("bash").arg(script).output().unwrap();
    assert!(output.status.success(), "{output:?}");
}
