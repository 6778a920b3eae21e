//! `tpgate-bench load --memif` and `--addresses`, against the real gateway.

#![allow(clippy::unwrap_used, reason = "helpers of tests")]

mod support;

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};

use support::{Bench, Running, load, number, wait_until};

const BENCH: &str = env!("CARGO_BIN_EXE_tpgate-bench");

/// Two shards, and a limit of one flow for each source, which only an address for each card can pass.
fn start_gateway(folder: &Path, backend: &str) -> Running {
    let listener = |protocol, bind| {
        format!(
            "[[listener]]\nprotocol = '{protocol}'\ncarrier = 'memif'\ndevice = 'memif.sock'\n\
             bind = '{bind}'\nbackend = 'echo'\n"
        )
    };
    let config = format!(
        "runtime.shards = 2\nsources.max_flows = 1\nsources.exempt = '2001:2::/48'\n\
         backend.echo.servers = ['{backend}']\n{}{}",
        listener("cattp", "192.0.2.2:6001"),
        listener("scps", "[2001:db8::2]:6002"),
    );
    std::fs::write(folder.join("tpgate.toml"), config).unwrap();
    let mut command = Command::new(Path::new(BENCH).with_file_name("tpgate"));
    let gateway = Running::start(command.args(["run", "--config"]).arg(folder.join("tpgate.toml")));
    wait_until("the gateway listens", || folder.join("memif.sock").exists());
    gateway
}

#[test]
#[ignore = "needs tpgate built beside tpgate-bench"]
fn any_count_of_threads_loads_both_protocols_from_an_address_for_each_card() {
    let mut backend = Command::new(BENCH);
    backend.args(["backend", "--listen", "127.0.0.1:0"]).stdout(Stdio::piped());
    let (mut backend, mut line) = (Running(backend.spawn().unwrap()), String::new());
    BufReader::new(backend.0.stdout.take().unwrap()).read_line(&mut line).unwrap();
    let folder = tempfile::tempdir().unwrap();
    let _gateway = start_gateway(folder.path(), line.split_whitespace().last().unwrap());
    let socket = folder.path().join("memif.sock");

    for (url, flags) in [
        ("cattp://192.0.2.2:6001", "--threads 1 --addresses 198.18.0.0/24 --delay 5ms"),
        ("cattp://192.0.2.2:6001", "--threads 3 --addresses 198.18.1.0/24 --sockets 2"),
        ("scps://[2001:db8::2]:6002", "--threads 2 --io epoll"),
    ] {
        let load_flags = "--flows 60 --rate 300 --duration 1s --size 64..3000";
        let flags = format!("--memif {} {flags} {load_flags}", socket.display());
        let result = load(url, &flags).result(0);
        assert_eq!((number(&result, "/exchanges"), number(&result, "/failures")), (300.0, 0.0));
    }
}

#[test]
fn a_missing_server_and_a_small_network_are_named() {
    let error = |flags: &str, text| {
        Bench::start(&format!("load cattp://192.0.2.2:6001 {flags}"), &[])
            .finish()
            .assert_error(text)
    };
    error("--memif /nonexistent/memif.sock", "cannot connect to a memif server at /nonexistent");
    error("--memif x --flows 15 --addresses 198.18.0.0/28", "has room for 14 of 15 flows");
}
