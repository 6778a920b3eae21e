//! `tpgate check`, which needs no privileges.

use std::process::Command;

use crate::site::TRANSPARENT;
use crate::support::{BINARY, config_file};

/// Whether the file is valid, and what is printed.
fn check(text: &str) -> (bool, String) {
    let file = config_file(text);
    let output =
        Command::new(BINARY).args(["check", "--config"]).arg(file.path()).output().unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
fn check_shows_the_devices_and_the_rules() {
    let (is_valid, text) = check(&format!(
        "{TRANSPARENT}scps.precedence = 2
        rule = [
            {{ ports = [179, '5000-5009'], accelerate = false }},
            {{ clients = '192.0.2.0/24', servers = ['198.51.100.1', '2001:db8::/32'], precedence = 9 }},
        ]"
    ));
    let expected = "\
transparent sat0: splits TCP that is routed between lan0 (lan) and sat0 (link)
  creates the TUN devices tpg-lan-2a78b2 and tpg-link-2a78b2
  diverts to them with BPF programs on lan0, and changes no route or firewall rule
  port 179 or ports 5000-5009 -> routed as before
  clients 192.0.2.0/24, servers 198.51.100.1/32 or 2001:db8::/32 -> accelerated at precedence 9
  other connections -> accelerated at precedence 2
";
    assert!(is_valid && text.contains(expected), "{text}");
}

#[test]
fn what_cannot_work_is_refused_with_its_cause() {
    for (more, cause) in [
        ("[[transparent]]\nlan = 'a'", "has no `link`"),
        ("[[transparent]]\nlan = 'a'\nlink = 'a'", "the same device"),
        ("[[transparent]]\nlan = 'a/b'\nlink = 'c'", "cannot be a device's name"),
        (
            "[[transparent]]\nlan = 'sat0'\nlink = 'lan0'",
            "two [[transparent]] sections are between",
        ),
        ("[[transparent]]\nlan = 'a'\nlink = 'b'\nname = 'sat0-lan'", "two listeners are named"),
        ("[backend.sat0]\nservers = '127.0.0.1:1'", "a backend is named `sat0`"),
        ("[[transparent]]\nlan = 'a'\nlink = 'sat0'\nscps.rate = 9600", "`sat0` has the routes"),
        ("rule = [{ precedence = 1 }]", "no condition"),
        ("rule = [{ ports = [] }]", "`ports` is empty"),
        ("rule = [{ servers = 'example' }]", "is not a prefix"),
        ("rule = [{ ports = 1, accelerate = false, precedence = 1 }]", "has no effect"),
        ("scps.max_precedence = 3\nrule = [{ ports = 1, precedence = 4 }]", "0 to 3"),
        ("scps.transactions = true", "has no effect"),
        ("scps.best_effort.r2 = 2", "has no effect"),
        ("scps.opens = 'udp'", "cannot be carried as datagrams"),
    ] {
        let (is_valid, text) = check(&format!("{TRANSPARENT}{more}"));
        assert!(!is_valid && text.contains(cause), "{more}: {text}");
    }
}
