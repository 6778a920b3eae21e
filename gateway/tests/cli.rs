//! The command line, and `tpgate demo`.

#![allow(clippy::unwrap_used)]

mod support;

use std::process::{Command, Output};

use support::BINARY;

fn tpgate(arguments: &[&str]) -> Output {
    let folder = tempfile::tempdir().unwrap();
    Command::new(BINARY).args(arguments).current_dir(&folder).output().unwrap()
}

#[test]
fn the_demo_runs_in_an_empty_folder() {
    let output = tpgate(&["demo"]);
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    let account = String::from_utf8(output.stdout).unwrap();
    assert!(
        account.ends_with("10 flows, 60 SDUs and 252960 bytes each way. Every byte matched.\n"),
        "{account}"
    );
    let peers = account.lines().filter(|line| line.contains("% "));
    let has_lost: Vec<_> =
        peers.map(|line| line.split_whitespace().nth_back(2).unwrap() != "0").collect();
    assert_eq!(
        has_lost,
        [[true; 2], [true; 2], [false; 2], [true; 2], [true; 2]].concat(),
        "{account}"
    );
}

#[test]
fn the_version_is_the_crates() {
    assert_eq!(
        tpgate(&["--version"]).stdout,
        format!("tpgate {}\n", env!("CARGO_PKG_VERSION")).into_bytes()
    );
}

#[test]
fn a_wrong_command_line_exits_with_2_and_says_why() {
    for (arguments, text) in [
        ("", "Usage"),
        ("run", "--config"),
        ("connect 127.0.0.1:6001", "the scheme is missing"),
        ("connect cotp://127.0.0.1", "the port is missing"),
        ("connect cotp://127.0.0.1:102/102", "write hexadecimal"),
        ("connect cotp://127.0.0.1:102 --class 5", "0 to 4"),
        ("connect cotp://127.0.0.1:102 --class 2 --carrier udp", "class 4 goes with"),
        ("connect cotp://127.0.0.1:102 --carrier ip", "has no port"),
        ("connect cotp://127.0.0.1:102 --connect-data 01", "class 0 has none"),
        ("connect cotp://127.0.0.1:102 --qos 1", "--qos is for efcp:// only"),
        ("connect efcp://127.0.0.1:6001 --qos 40000", "out of range"),
        ("connect scps://127.0.0.1:6001 --iccid 8949012345678901234", "for cattp:// only"),
        ("connect udp://127.0.0.1:6001", "udp:// is unknown"),
        ("connect cattp://127.0.0.1", "the port is missing"),
        ("connect cattp://::1:6001", "brackets"),
        ("connect cattp://127.0.0.1:6001/ota", "the transport port must be a number"),
        ("connect cattp://127.0.0.1:6001/0", "the transport port must be a number"),
        ("connect cattp://127.0.0.1:6001 --iccid 1234", "starts with 89"),
        ("connect cattp://127.0.0.1:6001 --timeout 0", "least timeout"),
        ("connect cattp://127.0.0.1:6001 --wait soon", "such as 500ms"),
    ] {
        let output = tpgate(&arguments.split_whitespace().collect::<Vec<_>>());
        assert_eq!(output.status.code(), Some(2), "{arguments}");
        assert!(String::from_utf8_lossy(&output.stderr).contains(text), "{arguments}: {output:?}");
    }
}

#[test]
fn the_manual_names_every_command_and_option() {
    let manual =
        [include_str!("../../docs/operations.md"), include_str!("../../docs/connect.md")].concat();
    let help = |arguments: &[&str]| String::from_utf8(tpgate(arguments).stdout).unwrap();
    let overview = help(&["--help"]);
    let commands = overview.lines().skip_while(|line| *line != "Commands:").skip(1);
    let commands: Vec<_> = commands
        .map_while(|line| line.split_whitespace().next())
        .filter(|it| *it != "help")
        .collect();
    assert!(commands.contains(&"connect"));
    for command in commands {
        assert!(manual.contains(&format!("`tpgate {command}")), "{command}");
        for option in help(&[command, "--help"])
            .split_whitespace()
            .filter(|it| it.starts_with("--") && *it != "--help")
        {
            assert!(manual.contains(option), "{command} {option}");
        }
    }
}
