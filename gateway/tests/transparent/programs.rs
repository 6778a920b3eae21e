//! curl, iperf3 and ssh, unchanged, over a link with delay and loss.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::path::Path;
use std::process::{Command, Stdio};
use std::thread;

use tpgate_testkit::namespace::{Host, run};

use crate::site::*;
use crate::support::wait_for;

const LEN: usize = 500_000;

#[track_caller]
fn output(command: &mut Command) -> Vec<u8> {
    let output = command.output().unwrap();
    let words = String::from_utf8_lossy(if output.stderr.is_empty() {
        &output.stdout
    } else {
        &output.stderr
    });
    assert!(output.status.success(), "{command:?}: {words}");
    output.stdout
}

fn patiently(host: &Host, line: &str) -> Command {
    let mut command = host.command("timeout");
    command.arg("60").args(line.split_whitespace());
    command
}

fn serve(host: &Host, command: &mut Command, port: u16) -> Process {
    let process = Process::start(command.stdout(Stdio::null()).stderr(Stdio::null()));
    let sockets = || host.run(&format!("ss -Hltn sport = :{port}"));
    wait_for("the server", || (!sockets().is_empty()).then_some(()));
    process
}

fn curl(site: &Site, address: &str) {
    let listener = listen(&site.server, address, 0);
    let url = format!("http://{}/", listener.local_addr().unwrap());
    thread::spawn(move || {
        let (mut stream, _) = listener.accept().unwrap();
        BufReader::new(&stream).lines().map_while(Result::ok).find(String::is_empty);
        // Without a length, only a clean end of the connection says that the body is whole.
        stream.write_all(&[b"HTTP/1.0 200 OK\r\n\r\n", &noise(LEN)[..]].concat()).unwrap();
    });
    let body = output(&mut patiently(&site.client, &format!("curl -qsSg --noproxy * {url}")));
    assert!(body == noise(LEN), "{} bytes", body.len());
}

/// It makes one connection for control, and one for each direction.
fn iperf3(site: &Site, address: &str, port: u16) {
    let mut server = site.server.command("iperf3");
    let _server = serve(&site.server, server.args(["-s1", "-p", &port.to_string()]), port);
    let line = format!("iperf3 -c {address} -p {port} --bidir -t 2 --json");
    let report: serde_json::Value =
        serde_json::from_slice(&output(&mut patiently(&site.client, &line))).unwrap();
    for direction in ["sum_received", "sum_received_bidir_reverse"] {
        assert!(report["end"][direction]["bytes"].as_u64() > Some(0), "{report}");
    }
}

fn start_sshd(host: &Host, folder: &Path) -> Process {
    let at = folder.display();
    run(&format!(
        "mkdir -p /run/sshd; cd {at}; for key in host user; do ssh-keygen -qt ed25519 -N '' -f $key; done"
    ));
    let config = format!(
        "HostKey {at}/host\nAuthorizedKeysFile {at}/user.pub\nPidFile none\nStrictModes no\n\
         PasswordAuthentication no\nKbdInteractiveAuthentication no\nUsePAM yes\n"
    );
    fs::write(folder.join("sshd_config"), config).unwrap();
    fs::write(folder.join("data"), noise(LEN)).unwrap();
    serve(host, host.command("/usr/sbin/sshd").arg("-Def").arg(folder.join("sshd_config")), 22)
}

fn ssh(site: &Site, version: usize, folder: &Path) {
    let line = format!(
        "ssh -F none -i {}/user -o BatchMode=yes -o IdentitiesOnly=yes -o StrictHostKeyChecking=no
        -o UserKnownHostsFile=/dev/null {} echo ${{SSH_CLIENT%%\\ *}}; cat",
        folder.display(),
        SERVER[version]
    );
    let data = fs::File::open(folder.join("data")).unwrap();
    let echo = output(patiently(&site.client, &line).stdin(data));
    let expected = [CLIENT[version].as_bytes(), b"\n", &noise(LEN)].concat();
    assert!(echo.ends_with(&expected), "{} bytes", echo.len());
}

/// Runs all three in both versions of IP, which makes ten connections.
fn run_programs(site: &Site, gateways: &[Gateway]) {
    let folder = tempfile::tempdir().unwrap();
    let (folder, _sshd) = (folder.path(), start_sshd(&site.server, folder.path()));
    thread::scope(|scope| {
        for (version, address) in SERVER.into_iter().enumerate() {
            scope.spawn(move || curl(site, address));
            scope.spawn(move || iperf3(site, address, 5201 + version as u16));
            scope.spawn(move || ssh(site, version, folder));
        }
    });
    for gateway in gateways {
        assert_eq!(gateway.metric("tpgate_flows_accepted_total", &[]), 10);
        let plain = gateway.metric("tpgate_scps_plain_connections_total", &[("listener", "sat0")]);
        assert_eq!(plain, if gateways.len() == 2 { 0 } else { 10 });
    }
}

#[test]
#[ignore = "needs root, curl, iperf3 and ssh"]
fn through_a_pair() {
    let site = Site::new(LOSSY);
    run_programs(&site, &site.pair());
}

#[test]
#[ignore = "needs root, curl, iperf3 and ssh"]
fn through_one_gateway_at_the_clients_end() {
    let site = Site::new(LOSSY);
    run_programs(&site, &[Gateway::start(&site.near, "")]);
}

#[test]
#[ignore = "needs root, curl, iperf3 and ssh"]
fn through_one_gateway_at_the_servers_end() {
    let site = Site::new(LOSSY);
    run_programs(&site, &[Gateway::start(&site.far, "")]);
}
