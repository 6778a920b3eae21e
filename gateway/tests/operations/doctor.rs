//! `doctor` fails for the addresses and paths that `run` refuses.

use std::net::{TcpListener, UdpSocket};
use std::process::Command;

use serde_json::Value;

use crate::site::Site;
use crate::support::{BINARY, Gateway, config_file};

fn config(bind: &str, more: &str) -> String {
    format!(
        "runtime.shards = 1\nbackend.b.servers = '127.0.0.1:1'\n{more}\n\
         [[listener]]\nprotocol = 'cattp'\nbackend = 'b'\nbind = '{bind}'\n"
    )
}

fn status(config: &str, check: &str) -> Value {
    let file = config_file(config);
    let output = Command::new(BINARY).args(["doctor", "--json", "-c"]).arg(file.path()).output();
    let report: Value = serde_json::from_slice(&output.unwrap().stdout).unwrap();
    let mut findings = report["findings"].as_array().unwrap().iter();
    findings.find(|finding| finding["check"] == check).unwrap()["status"].clone()
}

#[test]
fn what_run_refuses_is_a_failure() {
    let (udp, tcp) =
        (UdpSocket::bind("127.0.0.1:0").unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    let [udp, tcp] = [udp.local_addr(), tcp.local_addr()].map(|it| it.unwrap().to_string());
    let (any, file) = ("127.0.0.1:0", config_file(""));
    let control = |path: &str| format!("admin = {{ listen = 'off', control = '{path}' }}");
    for (text, check) in [
        (config(any, "log.flows = 'no such folder/flows'"), "flow_records"),
        (config(any, "log.flows = '.'"), "flow_records"),
        (config(any, &control("no such folder/control")), "control_socket"),
        (config(any, &control(file.path().to_str().unwrap())), "control_socket"),
        (config(any, &format!("admin.listen = '{tcp}'")), "addresses"),
        (config(&udp, ""), "addresses"),
    ] {
        assert_eq!(status(&text, check), "failure", "{text}");
        assert_eq!(Gateway::spawn(&text).wait().code(), Some(1), "{text}");
    }
}

#[test]
fn a_running_gateway_is_only_a_warning() {
    let mut site = Site::start();
    let text = site
        .config
        .replace("bind = '127.0.0.1:0'", &format!("bind = '{}'", site.gateway.address()));
    let checks = ["addresses", "control_socket", "flow_records"];
    assert_eq!(checks.map(|check| status(&text, check)), ["warning", "warning", "ok"]);
    site.gateway.stop();
    assert_eq!(status(&site.config, "control_socket"), "ok");
    assert_eq!(status(&config("127.0.0.1:0", ""), "addresses"), "ok");
}
